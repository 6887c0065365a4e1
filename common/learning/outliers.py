"""Keeps one wild reward, such as a typo or a sentinel, from outweighing all that was learned."""

from collections.abc import Sequence
from math import inf

# A reward may lie outside the range of all earlier ones by at most this many times that range.
_MAX_RANGES_BEYOND = 10
# Nothing is capped until there have been this many rewards.
_MIN_REWARDS = 100


class RewardRange:
    """Winsorises rewards by their range so far.

    A capped reward widens the range, so rewards that stay large soon count in full.
    """

    def __init__(self, record: Sequence[float] = ()) -> None:
        self._count, self._low, self._high = map(float, record[:3] or (0, inf, -inf))
        # Whether the rewards have had at most two values. Early records do not say.
        self._binary = bool(record[3]) if len(record) > 3 else True

    @property
    def two_values(self) -> tuple[float, float] | None:
        """The lowest reward and the highest, if there has been at least one and no other."""
        return (self._low, self._high) if self._binary and self._count else None

    def record(self) -> Sequence[float]:
        return (self._count, self._low, self._high, self._binary) if self._count else ()

    def capped(self, reward: float) -> float:
        if self._low <= reward <= self._high or self._count < _MIN_REWARDS:
            return reward
        reach = _MAX_RANGES_BEYOND * (self._high - self._low) or inf
        return min(max(reward, self._low - reach), self._high + reach)

    def allow(self, reward: float) -> None:
        """This reward is never to be capped."""
        if self._low < self._high and reward not in (self._low, self._high):
            self._binary = False
        self._low, self._high = min(self._low, reward), max(self._high, reward)

    def take(self, reward: float) -> float:
        """Count a reward into the range, and return it capped."""
        if self._binary or not self._low <= reward <= self._high:
            self.allow(reward := self.capped(reward))
        self._count += 1
        return reward
