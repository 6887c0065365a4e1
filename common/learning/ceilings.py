"""What each action can pay at most, as its own rewards show it.

A price earns at most itself, and a click at most 1, but a linear model does not know that. It
overshoots where an action is safe, and so prefers it to one that would pay more. And where actions
have different stakes, as prices have, one that has never paid may have the highest of all.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from banditfleet.common.model.statistics import Floats

# An action's highest reward is taken for its ceiling once it has come this many times, among at
# least this many rewards that were not all equal. Continuous rewards never have a ceiling.
_REPEATS, _OBSERVATIONS = 3, 10
# The share of a prediction's excess over the ceiling that is kept, so that ties stay broken.
_KEPT_EXCESS = 0.1


class Ceilings:
    """`record` is what `record()` gave, or empty."""

    def __init__(self, record: Mapping[str, Sequence[Any]]) -> None:
        # By action: its highest reward, how often that came, and its number of rewards.
        self._highest = {key: (float(h), int(r), int(n)) for key, (h, r, n) in record.items()}
        self._survey()

    def record(self) -> dict[str, Sequence[Any]]:
        return dict(self._highest)

    def take(self, key: str, reward: float) -> None:
        before, repeats, count = self._highest.get(key) or (reward, 0, 0)
        highest, begins_to_vary = max(before, reward), repeats == count and reward != before
        repeats = (repeats if highest == before else 0) + (reward == highest)
        self._highest[key] = highest, repeats, count + 1
        # Only these events can change what the survey finds.
        has_ceiling = _has_ceiling(repeats, count + 1)
        if not count or begins_to_vary or has_ceiling != (key in self._known):
            self._survey()

    def drop(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._highest.pop(key, None)
        self._survey()

    def apply(self, predicted: list[float] | Floats, keys: Sequence[str]) -> None:
        """Lower these actions' predictions in place: a number for each, or a row for each."""
        for index, key in enumerate(keys if self._known else ()):
            if (ceiling := self._known.get(key)) is not None:
                excess = predicted[index] - ceiling
                predicted[index] -= (1 - _KEPT_EXCESS) * excess * (excess > 0)

    def _survey(self) -> None:
        entries = self._highest.items()
        self._known = {key: highest for key, (highest, *counts) in entries if _has_ceiling(*counts)}
        unvaried = {key for key, (_, repeats, count) in entries if repeats == count}
        # The actions whose rewards have all been equal, so that nothing shows what they can pay.
        # There are none if all known ceilings are the same, as for clicks.
        self.unknown_stakes = unvaried if len(set(self._known.values())) > 1 else set()


def _has_ceiling(repeats: int, count: int) -> bool:
    return _REPEATS <= repeats < count and count >= _OBSERVATIONS
