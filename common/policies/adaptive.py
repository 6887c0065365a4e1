"""Optimism that grows with leverage, with the noise estimated. It has no guarantee.

A candidate's leverage is about d/n if it is as well explored as the average one, so the bonus
grows only for those that are passed over. Where varied candidates explore by themselves, play is
then nearly greedy. MOSS (Audibert and Bubeck 2009) does the same for unrelated arms.

σ and S are only its first guess at the rewards' unit. It drops them when rewards say otherwise.
"""

import math
from collections.abc import Sequence

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.policies._policy import Fit, Policy

# The stated noise scale counts as this many observations in the estimate of the noise.
_NOISE_PRIOR = 4
# A stated scale that is over _OVERSTATED times the rewards' standard deviation gives way to it,
# once there have been _MIN_REWARDS rewards.
_OVERSTATED, _MIN_REWARDS = 4, 8
# λ·xᵀV⁻¹x is 1 for a unit vector in an untried direction. Above this, one counts as untried.
_UNTRIED = 0.1


class Adaptive(Policy):
    measures_noise = True

    def radius(self, fit: Fit) -> float:
        noise = self._noise_term(fit, max(self._variance, self._estimated_variance()))
        return self._settings.radius_scale * math.hypot(noise, self._prior)

    def scores(
        self, fit: Fit, predicted: Floats, whitened: Floats, seed: Sequence[int]
    ) -> tuple[Floats, Floats]:
        settings, unit, norm = self._settings, self._unit(), fit.norm()
        estimate = self._estimated_variance()
        if rescaled := self.out_of_scale(fit):
            # The penalty now pulls predictions down by more than actions differ, and that error
            # passes for noise. The rewards' spread bounds the noise, and ignores their offset.
            predicted = predicted + fit.shrinkage(whitened)
            estimate = min(estimate, self._reward_variance())
        variances = self._squared_norms(whitened)
        log_leverage = np.log1p(variances / (1 + variances) * ((fit.count + 1) / settings.dim))
        bonus: Floats = np.sqrt(variances * log_leverage)
        bonus *= math.sqrt(2 * max(estimate, unit * unit * self._stated_variance()))

        # An untried direction may be as good as all that has been found, even if S denies it.
        unexpected = norm - unit * settings.theta_bound / settings.dim**0.25
        if unexpected > 0 and (rescaled or settings.regularization * variances.max() > _UNTRIED):
            bonus += (
                unexpected * np.minimum(settings.regularization * variances, 1) ** 3 * log_leverage
            )
        return predicted + settings.radius_scale * bonus, variances

    def out_of_scale(self, fit: Fit) -> bool:
        return self._unit() < 1 or fit.norm() > 2 * self._settings.theta_bound

    def _stated_variance(self) -> float:
        # The prior's term keeps untried directions attractive, whatever the noise and penalty are.
        return max(self._variance, self._prior**2 / math.sqrt(self._settings.dim))

    def _estimated_variance(self) -> float:
        return (self._squared_errors + _NOISE_PRIOR * self._variance) / (self._seen + _NOISE_PRIOR)

    def _reward_variance(self) -> float:
        """The variance of the rewards themselves."""
        return self._squared_deviations / max(self._seen - 1, 1)

    def _unit(self) -> float:
        """The factor, at most 1, by which σ and S must shrink to be believable."""
        if self._seen < _MIN_REWARDS or self._squared_deviations <= 0:
            return 1.0
        unit = math.sqrt(self._reward_variance() / self._stated_variance())
        return unit if unit * _OVERSTATED < 1 else 1.0
