"""Keeps one wild reward, such as a typo or a sentinel, from outweighing all that was learned."""

from collections.abc import Sequence
from math import inf

# A reward counts as at most this many times the range of all before it beyond that range. It takes
# this many rewards to know a range.
_REACH, _ENOUGH = 10, 100


class RewardRange:
    """A capped reward widens the range, so rewards that stay large soon count in full."""

    def __init__(self, record: Sequence[float] = ()) -> None:
        self._count, self._low, self._high = map(float, record or (0, inf, -inf))

    def record(self) -> Sequence[float]:
        return (self._count, self._low, self._high) if self._count else ()

    def capped(self, reward: float) -> float:
        if self._low <= reward <= self._high or self._count < _ENOUGH:
            return reward
        reach = _REACH * (self._high - self._low) or inf
        return min(max(reward, self._low - reach), self._high + reach)

    def take(self, reward: float) -> float:
        """What it counts as."""
        if not self._low <= reward <= self._high:
            reward = self.capped(reward)
            self._low, self._high = min(self._low, reward), max(self._high, reward)
        self._count += 1
        return reward
