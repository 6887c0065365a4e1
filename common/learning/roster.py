"""The actions that a site knows: when each was last offered, and which are retired.

Names that have long not been offered make room for new ones. A pause is long only beside what the
action has learned, so a seasonal action with much data outlasts thousands of short-lived ones.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from typing import Any

from banditfleet.common.model.retirements import Retirements, from_plain
from banditfleet.common.model.spec import ModelSpec

# A name is idle once it has not been offered for this many decisions, and for this many more for
# each of its observations.
_LEAST_PAUSE, _PAUSE_PER_OBSERVATION = 100, 25
# This many idle names keep their data. Each name that comes back after losing its data raises the
# number by one, as in an adaptive replacement cache (Megiddo and Modha 2003).
_IDLE_KEPT = 64
# This many of the latest names to have made room are remembered, to notice their coming back.
_EVICTED_REMEMBERED = 2048
# Idle names are looked for each time that this many new ones have come.
_REVIEW_EVERY = 32
# A full model frees this share of its room at once.
_FREED_WHEN_FULL = 1 / 16


class Roster:
    """`record` is what `record()` gave, or empty. `observed` are the names that have data."""

    def __init__(self, spec: ModelSpec, record: Mapping[str, Any], observed: Iterable[str]) -> None:
        self.retirements = Retirements(from_plain(record.get("retirements", {})))
        # The number of decisions so far, and by name, what it was at the latest offer.
        self._clock = int(record.get("clock", 0))
        self.last_offered = dict.fromkeys(observed if spec.named else (), self._clock)
        self.last_offered |= {name: int(at) for name, at in record.get("offered", {}).items()}
        self._idle_kept = int(record.get("idle_kept", _IDLE_KEPT))
        # Whether the totals have a block that counts dropped observations, which takes room.
        self._has_dropped = bool(record.get("has_dropped"))
        # Oldest first, each with whether it had data.
        self.evicted: dict[str, bool] = {}
        self._next_review = self._idle_kept

    def record(self) -> dict[str, Any]:
        return {
            "retirements": dict(self.retirements.dates),
            "clock": self._clock,
            "offered": dict(self.last_offered),
            "idle_kept": self._idle_kept,
            "has_dropped": self._has_dropped,
        }

    def note_offer(self, names: Iterable[str], decisions: int) -> None:
        self._clock = clock = self._clock + decisions
        last_offered = self.last_offered
        for name in names:
            if name not in last_offered and self.evicted.pop(name, False):
                self._idle_kept += 1
            last_offered[name] = clock

    def admits_reward(self, name: str, spec: ModelSpec) -> bool:
        """Whether a reward is learned. It may come after its action was retired, or made room."""
        if name in self.retirements.retired:
            return False
        if name not in self.last_offered:
            if name not in spec.usual_keys and len(self._present(spec)) >= self._room(spec):
                self._has_dropped = True
                return False
            self.last_offered[name] = self._clock
        return True

    def needs_review(self, offered: Collection[str], spec: ModelSpec) -> bool:
        """Whether to look for names that could make room, before these are offered."""
        most = len(self.last_offered) + len(offered)
        if most + len(spec.usual_keys) <= self._room(spec) and most <= self._next_review:
            return False
        if not (new := {name for name in offered if name not in self.last_offered}):
            return False
        present = self._present(spec) | new
        return len(present) > self._room(spec) or len(self.last_offered) >= self._next_review

    def review(
        self, offered: Collection[str], counts: Mapping[str, int], spec: ModelSpec
    ) -> list[str]:
        """Choose the names that make room. `counts` are this site's observations of each."""
        needed = (set(spec.usual_keys) - self.retirements.retired).union(offered)
        spec.check_room(len(needed))
        pauses = {n: self._clock - at for n, at in self.last_offered.items() if n not in needed}
        # The least valuable come first: those with little data, and a long pause.
        ranked = sorted(pauses, key=lambda n: (counts.get(n, 0) / math.sqrt(pauses[n] + 1), n))
        idle = [
            name
            for name in ranked
            if pauses[name] > _LEAST_PAUSE + _PAUSE_PER_OBSERVATION * counts.get(name, 0)
        ]
        leaving = dict.fromkeys(idle[: max(len(idle) - self._idle_kept, 0)])
        if (staying := len(needed) + len(ranked) - len(leaving)) > self._room(spec, leaving):
            surplus = staying - int((1 - _FREED_WHEN_FULL) * (spec.max_blocks - 1))
            leaving |= dict.fromkeys([name for name in ranked if name not in leaving][:surplus])
        self.evicted |= {name: name in counts for name in leaving}
        for name in list(islice(self.evicted, max(len(self.evicted) - _EVICTED_REMEMBERED, 0))):
            del self.evicted[name]
        self._next_review = len(self.last_offered) - len(leaving) + _REVIEW_EVERY
        return list(leaving)

    def drop(self, names: Iterable[str]) -> None:
        for name in names:
            self.last_offered.pop(name, None)
            self._has_dropped = True

    def _present(self, spec: ModelSpec) -> set[str]:
        """The schema's actions always have room."""
        return (set(spec.usual_keys) - self.retirements.retired).union(self.last_offered)

    def _room(self, spec: ModelSpec, leaving: Collection[str] = ()) -> int:
        return spec.max_blocks - bool(self._has_dropped or leaving)
