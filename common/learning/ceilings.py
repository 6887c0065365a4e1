"""Keeps a prediction from rising far above the most that its action can pay.

A price earns at most itself, and a click at most 1, but a linear model does not know that. It
overshoots where an action is safe, and so prefers it to one that would pay more.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from banditfleet.common.model.statistics import Floats

# An action's highest reward is taken for its ceiling once it has come this many times, among at
# least this many rewards that were not all equal. Continuous rewards never have a ceiling.
_REPEATS, _OBSERVATIONS = 3, 10
# The share of a prediction's excess over the ceiling that is kept, so that ties stay broken.
_KEPT_EXCESS = 0.1


class Ceilings:
    def __init__(self, record: Mapping[str, Sequence[Any]]) -> None:
        # By action: its highest reward, how often that came, and its number of rewards.
        self._highest = {key: (float(h), int(r), int(n)) for key, (h, r, n) in record.items()}
        # By action, for those that have one.
        self._known: dict[str, float] = {}
        for key in self._highest:
            self._judge(key)

    def record(self) -> dict[str, Sequence[Any]]:
        return dict(self._highest)

    def take(self, key: str, reward: float) -> None:
        highest, repeats, count = self._highest.get(key) or (reward, 0, 0)
        if reward > highest:
            highest, repeats = reward, 0
        self._highest[key] = highest, repeats + (reward == highest), count + 1
        self._judge(key)

    def apply(self, predicted: list[float] | Floats, keys: Sequence[str]) -> None:
        """Lower these actions' predictions in place: a number for each, or a row for each."""
        for index, key in enumerate(keys if self._known else ()):
            if (ceiling := self._known.get(key)) is not None:
                excess = predicted[index] - ceiling
                predicted[index] -= (1 - _KEPT_EXCESS) * excess * (excess > 0)

    def _judge(self, key: str) -> None:
        highest, repeats, count = self._highest[key]
        if _REPEATS <= repeats < count and count >= _OBSERVATIONS:
            self._known[key] = highest
        else:
            self._known.pop(key, None)
