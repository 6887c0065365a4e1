"""Logged decisions, whatever they were read from, and the checks on whether they can answer."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_SLOTS
from banditfleet.common.model.statistics import Floats, Integers

# The share of decisions that may be unusable: before the log is refused, and before a warning.
_MOST_IMPOSSIBLE, _MANY_UNANSWERED = 0.05, 0.05
# Up to here, a float holds every whole number exactly.
_EXACT_IN_FLOAT = 2**53
GROWTH, _LARGEST_BATCH, _MOST_CELLS = 20, 10_000, 100_000
# The last axis of `Log.above`.
OFFER, PLAYED, SUGGESTED = range(3)
HOW_TO_STATE = (
    "If actions were assigned at random, as in an A/B test, give the chance, as in "
    "--probability 0.5, or take each action's share of the log with --probability estimate"
)


class Action(NamedTuple):
    name: str
    attributes: Mapping[str, Any] | None = None


class Batch(NamedTuple):
    """Consecutive decisions. Arrays by action and decision are (K, N)."""

    rows: slice
    context: dict[str, Any]
    actions: list[Action]
    offered: NDArray[np.bool_]
    # Positions in `actions`: of the one that was played, and of a shadow's suggestion or -1.
    played: Integers
    suggested: Integers
    rewards: Floats
    # The position of each of `actions` in the log's, in rising order.
    codes: Integers

    def positions(self, codes: Integers) -> Integers:
        """In `actions`, of these actions of the log. -1 stays -1."""
        return np.where(codes < 0, -1, self.codes.searchsorted(codes))

    def take(self, rows: Integers) -> "Batch":
        return self._replace(
            context={name: column[rows] for name, column in self.context.items()},
            offered=self.offered[:, rows],
            played=self.played[rows],
            suggested=self.suggested[rows],
            rewards=self.rewards[rows],
        )

    @property
    def names(self) -> list[str]:
        return [action.name for action in self.actions]


@dataclass(frozen=True)
class Log:
    """Each array has an entry for each decision. A missing reward, probability or time is NaN."""

    actions: list[Action]
    # The distinct sets of actions that were on offer, and each decision's.
    offers: list[Integers]
    offer: Integers
    played: Integers
    suggested: Integers
    probabilities: Floats
    rewards: Floats
    context: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Seconds since 1970; or, unless `has_dates`, numbers that only give the order.
    times: Floats | None = None
    has_dates: bool = True
    # The context was written down as the decision was made, so it can hold no later outcome.
    context_came_first: bool = False
    # For each decision, None or the fields that came with its reward, such as a forecast's outcome.
    later_context: NDArray[np.object_] | None = None
    # Which decisions have the default reward while they await another, and which of those do not
    # count yet.
    still_open: NDArray[np.bool_] | None = None
    too_young: NDArray[np.bool_] | None = None
    # In a log that is younger than the window for rewards, a bound on what each reward stands for
    # among those that will come later than any has yet.
    to_come: Floats | None = None
    # The standard error that each reward gains because chance decides which have come so far.
    timing_errors: Floats | None = None
    # In a log of lists, each slot is a decision: its slot from 0, and its list's number if known.
    slots: Integers | None = None
    lists: Integers | None = None
    # By decision and slot above it, the OFFER, and the actions PLAYED and SUGGESTED; otherwise -1.
    # With it, probabilities are given the slots above. Without it, they are marginal.
    above: Integers | None = None

    def __len__(self) -> int:
        return len(self.played)

    def take(self, rows: Any) -> "Log":
        context = {name: column[rows] for name, column in self.context.items()}
        arrays = {n: a[rows] for n, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, context=context, **arrays)

    def without(self, columns: Collection[str]) -> "Log":
        return replace(self, context={n: c for n, c in self.context.items() if n not in columns})

    def played_names(self) -> tuple[list[str], Integers]:
        """The distinct names of the played actions, and each decision's position among them."""
        codes, which = np.unique(self.played, return_inverse=True)
        names = [self.actions[code].name for code in codes.tolist()]
        positions = {name: position for position, name in enumerate(sorted({*names}))}
        return list(positions), np.array([positions[name] for name in names])[which]

    def batches(self) -> Iterator[Batch]:
        """Each is a twentieth of all before it, so that a model learns nearly row by row."""
        start = 0
        while start < len(self):
            size = min(start // GROWTH + 1, _LARGEST_BATCH, len(self) - start)
            while True:
                rows = slice(start, self._end_of_list(start + size))
                offers, which = np.unique(self.offer[rows], return_inverse=True)
                earlier = offers if self.above is None else self.above[rows, :, OFFER]
                needed = np.union1d(offers, earlier[earlier >= 0])
                union = np.unique(np.concatenate([self.offers[offer] for offer in needed]))
                if size == 1 or size * len(union) <= _MOST_CELLS:
                    break
                size //= 2
            offered = np.zeros((len(union), len(offers)), np.bool_)
            for column, offer in enumerate(offers):
                offered[union.searchsorted(self.offers[offer]), column] = True
            yield Batch(
                rows,
                {name: column[rows] for name, column in self.context.items()},
                [self.actions[index] for index in union],
                offered[:, which],
                union.searchsorted(self.played[rows]),
                np.where(self.suggested[rows] < 0, -1, union.searchsorted(self.suggested[rows])),
                self.rewards[rows],
                union,
            )
            start = rows.stop

    def _end_of_list(self, stop: int) -> int:
        """Batches hold whole lists, so that no policy learns from a list while it fills it."""
        lists, last = self.lists, min(stop + MAX_SLOTS, len(self))
        while lists is not None and stop < last and lists[stop] == lists[stop - 1]:
            stop += 1
        return stop


def old_enough(log: Log) -> Log:
    """Without the open decisions that do not count yet, and with a note on those that do."""
    if log.still_open is None or log.too_young is None or not log.still_open.any():
        return log
    note = (
        f"{_share(log.still_open)} still await a reward. By their age, "
        f"{(log.still_open & ~log.too_young).sum():,} of them count with the default reward, and "
        "the others do not count yet."
    )
    return replace(log.take(~log.too_young), notes=[*log.notes, note])


def usable(log: Log, default_reward: float | None) -> tuple[Log, list[str]]:
    """Without the decisions that say nothing, and a warning for each kind of those."""
    count, log = len(log), old_enough(log)
    if len(log) < min(count, 2):
        raise InputError(
            "this log cannot answer yet: its decisions await their rewards, and too few have come "
            "to tell how long that takes. With --max-age 0, all count with the default reward"
        )
    warnings, chances = list(log.warnings), log.probabilities
    impossible = (chances <= 0) | (chances > 1 + 1e-9)
    for wrong, what in (
        (np.isnan(chances), "no probability"),
        (impossible, "an impossible probability"),
    ):
        if wrong.any():
            first = int(wrong.argmax())
            story = f"{_share(wrong)} have {what}, the first being number {first + 1}"
            if wrong is impossible:
                story += f" with {chances[first]:g}: it must be above 0 and at most 1"
            if wrong.mean() > _MOST_IMPOSSIBLE and (wrong is impossible or wrong.all()):
                hint = "" if wrong is impossible else f". {HOW_TO_STATE}"
                raise InputError(f"this log cannot answer: {story}{hint}")
            warnings.append(f"{story}. They are left out, which may bias every estimate.")
    unanswered = np.isnan(log.rewards)
    if default_reward is not None:
        log = replace(log, rewards=np.where(unanswered, default_reward, log.rewards))
    elif unanswered.any():
        story = f"{_share(unanswered)} have no reward, and are left out"
        if unanswered.mean() > _MANY_UNANSWERED:
            warnings.append(
                f"{story}. That is too many to trust the estimates, unless rewards go missing at "
                "random. If no answer means 0, as with clicks, give --default-reward 0."
            )
        else:
            log = replace(log, notes=[*log.notes, f"{story}."])
    kept = ~(np.isnan(log.rewards) | np.isnan(chances) | impossible)
    if kept.sum() < 2:
        hint = ": if no reward means 0, give --default-reward 0" * bool(unanswered.any())
        raise InputError(f"this log cannot answer: it has under two decisions with a reward{hint}")
    return log if kept.all() else log.take(kept), warnings


def _share(which: NDArray[np.bool_]) -> str:
    return f"{which.sum():,} of {len(which):,} decisions ({which.mean():.1%})"


def as_column(values: Sequence[Any]) -> Any:
    """Floats if all are numbers, which saves memory; but not if that would merge large ids."""
    kinds = {*map(type, values)}
    if kinds <= {float, int} and not (
        int in kinds and any(type(v) is int and abs(v) > _EXACT_IN_FLOAT for v in values)
    ):
        return np.array(values, np.float64)
    return np.fromiter(values, object, len(values))
