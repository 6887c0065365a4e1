"""How far each group of sparse effects is to be believed, judged by its past predictions.

Thousands of words or ids that do not matter still each get some effect, by chance. Where clicks are
rare, that noise outweighs the real differences between actions long before the priors have shrunk.
So a group's effects are multiplied by their calibration slope: the least-squares coefficient of the
errors on the effects, each as it stood before its error was learned.
"""

from collections.abc import Iterable, Sequence
from math import sqrt

from banditfleet.common.model.blocks import TINY

# The sums forget by this factor at each observation, and so span about 20,000 of them.
_DECAY = 1 - 1 / 20_000
# A slope near 0 loses this many standard errors, so that luck earns nothing. One of 1 loses none.
_MARGIN = 1.5


class Trust:
    """`record` is what `record()` gave, or empty."""

    def __init__(self, record: Iterable[Sequence[float]]) -> None:
        # By group, with e an error and d the group's effect: Σ e·d, Σ d², Σ e² and Σ 1.
        self._sums = {int(group): tuple(map(float, sums)) for group, *sums in record}
        self._slopes = {group: _slope(*sums) for group, sums in self._sums.items()}

    def record(self) -> list[list[float]]:
        return [[group, *sums] for group, sums in self._sums.items()]

    def of(self, group: int) -> float:
        """From 0 to 1. A group is trusted in full until its errors speak against it."""
        return self._slopes.get(group, 1.0)

    def learn(self, groups: Iterable[int], effects: Iterable[float], error: float) -> None:
        """Take one observation's error, with the group and the effect of each of its tokens."""
        for group, effect in _by_group(groups, effects).items():
            products, effect_squares, error_squares, count = self._sums.get(group) or (0, 0, 0, 0)
            self._sums[group] = sums = (
                _DECAY * products + error * effect,
                _DECAY * effect_squares + effect * effect,
                _DECAY * error_squares + error * error,
                _DECAY * count + 1,
            )
            self._slopes[group] = _slope(*sums)

    def revise(self, groups: Iterable[int], effects: Iterable[float], change: float) -> None:
        """An earlier observation's error has changed, as it does when its reward comes late."""
        for group, effect in _by_group(groups, effects).items():
            if group in self._sums:
                products, effect_squares, error_squares, count = self._sums[group]
                sums = products + change * effect, effect_squares, error_squares + change**2, count
                self._sums[group], self._slopes[group] = sums, _slope(*sums)


def _by_group(groups: Iterable[int], effects: Iterable[float]) -> dict[int, float]:
    by_group: dict[int, float] = {}
    for group, effect in zip(groups, effects, strict=True):
        by_group[group] = by_group.get(group, 0.0) + effect
    return by_group


def _slope(products: float, effect_squares: float, error_squares: float, count: float) -> float:
    """The posterior mean under a prior of N(1, 1), less a margin, and kept between 0 and 1."""
    noise = error_squares / count + TINY
    mean = min((products + noise) / (effect_squares + noise), 1.0)
    standard_error = sqrt(noise / (effect_squares + noise))
    return max(mean - _MARGIN * standard_error * (1 - mean), 0.0)
