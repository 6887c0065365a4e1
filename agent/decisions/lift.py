"""What the bandit earns beyond a holdout, with an interval that may be looked at any time."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

# Rewards that each side needs before its mean is near enough to normal.
_ENOUGH = 30
_ALPHA = 0.05
# The interval is tightest, for its kind, at about ten times this many rewards on the smaller side.
_TUNED_FOR = 60


@dataclass(frozen=True, kw_only=True)
class Lift:
    """The bandit's mean reward less the holdout's, and a 95% interval that holds at all times."""

    value: float
    low: float
    high: float
    holdout_mean: float
    holdout_rewards: int
    bandit_rewards: int


class _Side(NamedTuple):
    rewards: int = 0
    mean: float = 0.0
    scatter: float = 0.0

    def after(self, reward: float) -> "_Side":
        mean = self.mean + (reward - self.mean) / (self.rewards + 1)
        return _Side(self.rewards + 1, mean, self.scatter + (reward - self.mean) * (reward - mean))

    def without(self, reward: float) -> "_Side":
        if self.rewards <= 1:
            return _Side()
        mean = self.mean + (self.mean - reward) / (self.rewards - 1)
        scatter = self.scatter - (reward - self.mean) * (reward - mean)
        return _Side(self.rewards - 1, mean, max(scatter, 0.0))


class Comparison(NamedTuple):
    # The holdout's share and baseline. A change begins anew, since the two sides would otherwise
    # mix different times in different proportions.
    trial: str = ""
    bandit: _Side = _Side()
    holdout: _Side = _Side()

    @staticmethod
    def from_plain(plain: Any) -> "Comparison":
        return Comparison(plain[0], _Side(*plain[1]), _Side(*plain[2])) if plain else Comparison()

    def under(self, trial: str) -> "Comparison":
        return self if trial in ("", self.trial) else Comparison(trial)

    def after(
        self, trial: str, held_out: bool, before: float | None, reward: float | None
    ) -> "Comparison":
        """Once a decision's reward is `reward` instead of `before`. None stands for no reward."""
        if trial != self.trial:
            return self
        side = self.holdout if held_out else self.bandit
        side = side if before is None else side.without(before)
        side = side if reward is None else side.after(reward)
        return self._replace(holdout=side) if held_out else self._replace(bandit=side)

    def lift(self, unseen: float = 0.0) -> Lift | None:
        """Robbins's normal mixture with an estimated variance (Waudby-Smith et al. 2021).

        unseen: how many rewards may still come later than any has so far, for each one known. They
            would magnify the difference, so the interval's outer ends allow for them.
        """
        sides = self.bandit, self.holdout
        if min(side.rewards for side in sides) < _ENOUGH:
            return None
        # A side that has had no click yet looks noiseless, so each is taken to be as noisy as both.
        pooled = sum(side.scatter for side in sides) / (sum(side.rewards for side in sides) - 2)
        variance = sum(max(s.scatter / (s.rewards - 1), pooled) / s.rewards for s in sides)
        if not variance:
            variance = (self.bandit.mean - self.holdout.mean) ** 2 / self.holdout.rewards**2
        age = 1 / sum(_TUNED_FOR / side.rewards for side in sides)
        margin = math.sqrt(variance * (1 + 1 / age) * math.log((1 + age) / _ALPHA**2))
        value = self.bandit.mean - self.holdout.mean
        return Lift(
            value=value,
            low=min(value - margin, (value - margin) * (1 + unseen)),
            high=max(value + margin, (value + margin) * (1 + unseen)),
            holdout_mean=self.holdout.mean,
            holdout_rewards=self.holdout.rewards,
            bandit_rewards=self.bandit.rewards,
        )
