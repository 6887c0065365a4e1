"""Finds passing bursts of outlying rewards, such as the timeouts of an outage.

A burst is learned like any other data, since the change may last. It is found out only when later
rewards of the same action are again what the model predicted before it. Real rare rewards, such as
purchases, are outliers too, but they do not come in a run.
"""

import math
from dataclasses import dataclass, field
from statistics import median

from banditfleet.common.model.statistics import Floats

# A reward is an outlier if it is this many standard deviations from its prediction.
_OUTLIER = 6.0
# A run of outliers has passed once so many usual rewards have come in a row that this would have
# had the following probability while it lasted. That takes at least, and at most, so many.
_CHANCE_OF_CALM, _MIN_CALM, _MAX_CALM = 1e-3, 4, 24
# A longer run is taken for a lasting change, and left to the filters that follow drift.
_MAX_OUTLIERS = 10_000
# Runs are followed for this many actions at once.
_MAX_RUNS = 100
# Outliers are a burst only if they are this share of the action's decisions in their span.
_MIN_DENSITY = 0.2
# By Chebyshev's inequality, at most 1/z² of rewards lie z standard deviations out. Chance must be
# less likely than the first of these to crowd so many outliers together, and less likely than the
# second to do so with outliers of their size.
_CHANCE_OF_ANY, _CHANCE_OF_THEIR_SIZE = 1e-3, 1e-6
_MIN_OUTLIERS = 3


@dataclass
class Run:
    """One action's outliers on one side, and the usual rewards since the last of them."""

    # The block's coefficients and the noise before the first, and the side: 1 or −1.
    theta: Floats
    noise: float
    side: float
    # By the decision's id, each outlier's distance from its prediction, in standard deviations.
    outliers: dict[str, float] = field(default_factory=dict)
    # How many rewards have come from the first outlier to the last.
    length: int = 0
    # The features of the usual rewards since then.
    calm: list[Floats] = field(default_factory=list)

    def is_too_dense_for_chance(self, decisions: int) -> bool:
        """`decisions`: how many the action had, from the first outlier's making to the last's."""
        count = len(self.outliers)
        if count < _MIN_DENSITY * decisions:
            return False
        ways = math.log(math.comb(max(decisions, count) - 1, count - 1))
        limits = (_OUTLIER, _CHANCE_OF_ANY), (median(self.outliers.values()), _CHANCE_OF_THEIR_SIZE)
        return all(ways - 2 * (count - 1) * math.log(z) < math.log(chance) for z, chance in limits)

    def misleads(self, theta: Floats, weight: float) -> bool:
        """Whether the outliers have moved the predictions for the usual rewards that followed.

        If they have not, the features tell the two apart, as the hour tells night from day. `theta`
        and `weight` are the block's now.
        """
        moved = self.side * float((theta - self.theta).dot(sum(self.calm))) / len(self.calm)
        return moved > self.noise * sum(self.outliers.values()) / max(weight, 1) / 4

    def has_passed(self) -> bool:
        needed = math.log(_CHANCE_OF_CALM) / math.log(1 - len(self.outliers) / (self.length + 1))
        return len(self.calm) >= min(max(needed, _MIN_CALM), _MAX_CALM)


class Bursts:
    """It lives in memory, so a run that a restart interrupts stays learned."""

    def __init__(self) -> None:
        self._runs: dict[str, Run] = {}

    def note(
        self, action: str, key: str, features: Floats, reward: float, theta: Floats, noise: float
    ) -> Run | None:
        """Call this before the reward is learned. Returns a run that it shows to have passed."""
        run = self._runs.get(action)
        if run is None or len(run.theta) != len(theta):  # The schema may have been updated.
            error = reward - float(theta.dot(features))
            if not abs(error) > _OUTLIER * noise > 0:
                return None
            run = self._runs[action] = Run(theta.copy(), noise, math.copysign(1, error))
            if len(self._runs) > _MAX_RUNS:
                del self._runs[next(iter(self._runs))]
        distance = run.side * (reward - float(run.theta.dot(features))) / run.noise
        if distance > _OUTLIER:
            run.outliers[key] = distance
            run.length += 1 + len(run.calm)
            run.calm.clear()
            if len(run.outliers) > _MAX_OUTLIERS:
                del self._runs[action]
            return None
        run.calm.append(features)
        if not run.has_passed():
            return None
        del self._runs[action]
        return run if len(run.outliers) >= _MIN_OUTLIERS else None
