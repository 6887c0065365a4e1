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

    def after(self, trial: str, held_out: bool, reward: float) -> "Comparison":
        if trial != self.trial:
            return self
        if held_out:
            return self._replace(holdout=self.holdout.after(reward))
        return self._replace(bandit=self.bandit.after(reward))

    def lift(self) -> Lift | None:
        """Robbins's normal mixture with an estimated variance (Waudby-Smith et al. 2021)."""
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
            low=value - margin,
            high=value + margin,
            holdout_mean=self.holdout.mean,
            holdout_rewards=self.holdout.rewards,
            bandit_rewards=self.bandit.rewards,
        )
