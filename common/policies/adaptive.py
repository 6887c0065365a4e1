"""Optimism in proportion to neglect, with the noise estimated. It has no guarantee.

A candidate's leverage is about d/n if it is as well explored as the average one, so the bonus
grows only for those that are passed over. Where varied candidates explore by themselves, play is
then nearly greedy. MOSS does the same for unrelated arms.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.policies._policy import Fit, Policy

if TYPE_CHECKING:
    from banditfleet.common.model.settings import Settings

# The stated noise scale counts as this many observations in the estimate of the noise.
_NOISE_PRIOR = 4


class Adaptive(Policy):
    measures_noise = True

    def __init__(self, settings: "Settings") -> None:
        super().__init__(settings)
        # Squared prediction errors, each divided by what the model's own uncertainty adds to it.
        # Their mean estimates the noise variance.
        self._surprise = _NOISE_PRIOR * self._variance
        self._surprises = _NOISE_PRIOR

    def radius(self, fit: Fit) -> float:
        noise = self._noise_term(fit, self._estimated_variance())
        return self._settings.radius_scale * math.hypot(noise, self._prior)

    def scores(
        self, fit: Fit, predicted: Floats, whitened: Floats, seed: Sequence[int]
    ) -> tuple[Floats, Floats]:
        dim, squares = self._settings.dim, self._squared_norms(whitened)
        # The floor keeps untried directions attractive, whatever the noise and the penalty are.
        variance = max(self._estimated_variance(), self._prior**2 / math.sqrt(dim))
        neglect = np.log1p(squares / (1 + squares) * ((fit.count + 1) / dim))
        bonus: Floats = np.sqrt(squares * neglect)
        bonus *= self._settings.radius_scale * math.sqrt(2 * variance)
        return predicted + bonus, squares

    def observe(self, error: float, shrink: float) -> None:
        self._surprise += error * error / shrink
        self._surprises += 1

    def _estimated_variance(self) -> float:
        return max(self._variance, self._surprise / self._surprises)
