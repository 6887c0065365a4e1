"""Which actions are retired, in a form on which sites and their coordinator converge.

Each action has the time of its latest retirement and of its latest revival, and copies are merged
by taking the later of each: a last-writer-wins set. So news may be repeated, reordered or relayed
by anybody. A change is dated after all that its author knew of, whatever the author's clock says.
"""

import heapq
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.model.totals import DROPPED
from banditfleet.proto.v1 import sync_pb2 as pb

# Beside those of the schema's actions, only this many of the latest retirements are remembered.
MAX_REMEMBERED = 1000
# Every reader of JSON holds whole numbers up to this exactly.
_LATEST = 2**53


class Dates(NamedTuple):
    """In milliseconds since 1970, or 0 for never."""

    retired: int = 0
    revived: int = 0


_NEVER = Dates()
# The dates of some actions, by name.
News = Mapping[str, Dates]


class Retirements:
    """It is never changed in place."""

    def __init__(self, dates: News | None = None) -> None:
        self.dates = dates or {}
        self.retired = frozenset(name for name, d in self.dates.items() if d.retired > d.revived)

    def retiring(self, name: str, now: float) -> News:
        was = self.dates.get(name, _NEVER)
        return {name: was._replace(retired=_after(was, now))}

    def reviving(self, names: Iterable[str], now: float) -> News:
        dates = {name: self.dates[name] for name in names}
        return {name: was._replace(revived=_after(was, now)) for name, was in dates.items()}

    def merged(self, news: News, usual: Collection[str]) -> "Retirements":
        """Itself, if nothing is new. The `usual` names are the schema's, and never forgotten."""
        dates = dict(self.dates)
        for name, theirs in news.items():
            dates[name] = Dates(*map(max, theirs, dates.get(name, _NEVER)))
        others = dates.keys() - usual
        surplus = len(others) - MAX_REMEMBERED
        for name in heapq.nsmallest(surplus, others, key=lambda name: (max(dates[name]), name)):
            del dates[name]
        return self if dates == self.dates else Retirements(dates)

    def retired_since(self, earlier: "Retirements") -> set[str]:
        """The actions whose data is void, which includes those that have been revived again."""
        before = earlier.dates
        return {n for n, d in self.dates.items() if d.retired > before.get(n, _NEVER).retired}


class Briefing:
    """What the other end of one stream is known to know, so that only changes are sent."""

    def __init__(self) -> None:
        self._known: dict[str, Dates] = {}
        self._last: Retirements | None = None

    def heard(self, news: News) -> None:
        self._known.update(news)

    def news_in(self, ours: Retirements) -> pb.Retirements | None:
        """What to send, which then counts as known."""
        if ours is self._last:
            return None
        news = [
            pb.Retirement(action=name, retired=dates.retired, revived=dates.revived)
            for name, dates in sorted(ours.dates.items())
            if dates != self._known.get(name)
        ]
        self._known, self._last = dict(ours.dates), ours
        return pb.Retirements(actions=news) if news else None


def from_message(message: pb.Retirements) -> News:
    return from_plain({each.action: (each.retired, each.revived) for each in message.actions})


def from_plain(plain: Mapping[str, Any]) -> News:
    """From `Retirements.dates`, as JSON gives it back."""
    return {
        checked_name(name): Dates(*(checks.integer("a date", d, 0, _LATEST) for d in dates))
        for name, dates in plain.items()
    }


def checked_name(name: Any) -> str:
    if name == DROPPED:
        raise InputError(f"no action may be called {DROPPED!r}")
    return checks.label("an action's name", name)


def check_retirable(name: str, live: Collection[str], baselines: Collection[str | None]) -> None:
    """Refuse to retire an action that is not among the `live` ones, is the last, or is needed."""
    if name not in live:
        raise InputError(f"the model has no action {name!r}{checks.suggestion(name, live)}")
    if name in baselines:
        raise InputError(f"{name!r} is the baseline of a holdout: end or change that first")
    if len(live) == 1:
        raise InputError(f"{name!r} is the model's last action: offer another one first")


def _after(dates: Dates, now: float) -> int:
    return min(max(int(1000 * now), max(dates) + 1), _LATEST)
