"""What a policy is, and what it sees."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from banditfleet.common.model.encoders import Encoder, LinearEncoder
from banditfleet.common.model.statistics import Floats

# The squared errors may be _SLACK times what σ and S allow before the user is warned, or
# _EARLY_SLACK times during the first _EARLY observations.
_EARLY, _EARLY_SLACK, _SLACK = 100, 25, 4
# Room for chance in the noise's sum of variances, counted in observations.
_CHANCE_MARGIN = 30


class PolicySettings(Protocol):
    """The fields of `Settings` that a policy reads."""

    @property
    def dim(self) -> int: ...
    @property
    def noise_scale(self) -> float: ...
    @property
    def theta_bound(self) -> float: ...
    @property
    def regularization(self) -> float: ...
    @property
    def delta(self) -> float: ...
    @property
    def radius_scale(self) -> float: ...


class Fit(Protocol):
    """A ridge regression, as a policy reads it."""

    count: int
    information: float  # log det V − d·log λ

    def norm(self) -> float:
        """‖θ̂‖."""

    def shrinkage(self, whitened: Floats) -> Floats:
        """What the penalty has taken off each candidate's prediction, to second order."""


class Policy(ABC):
    """Scores candidates, by their predicted rewards and what is still unknown about them.

    Each learner has its own. `record` is what it has seen of the rewards, and survives a restart.
    """

    # It estimates the noise, so an unseen context need not be added to the stated scale.
    measures_noise = False
    # Its confidence set holds if σ and S are true, so the user must hear when they are not.
    guaranteed = False
    # The encoder of the models that it plays on. This selects their kind: see common/kinds.py.
    encoder: type[Encoder] = LinearEncoder

    def __init__(self, settings: PolicySettings, record: Sequence[float] = ()) -> None:
        self._settings = settings
        self._confidence = -2 * math.log(settings.delta)
        self._prior = math.sqrt(settings.regularization) * settings.theta_bound
        self._variance = settings.noise_scale**2
        self._ones = np.ones(settings.dim)
        # The number of rewards; the sum of squared prediction errors, each divided by 1 + xᵀV⁻¹x;
        # and the rewards' mean and sum of squared deviations, by Welford's method.
        self._seen, self._squared_errors, self._mean, self._squared_deviations = record or (
            0.0,
            0.0,
            0.0,
            0.0,
        )

    @property
    def record(self) -> list[float]:
        return [self._seen, self._squared_errors, self._mean, self._squared_deviations]

    @abstractmethod
    def radius(self, fit: Fit) -> float:
        """The confidence set's radius, β. A decision's width is β times its norm in V⁻¹."""

    def scores(
        self, fit: Fit, predicted: Floats, whitened: Floats, seed: Sequence[int]
    ) -> tuple[Floats, Floats]:
        """Each candidate's score, of which the best is played, and its variance xᵀV⁻¹x.

        `whitened` has a column V^(−½)·x for each candidate, and may be overwritten.
        """
        variances = self._squared_norms(whitened)
        scores = np.sqrt(variances)
        scores *= self.radius(fit)
        scores += predicted
        return scores, variances

    def observe(self, reward: float, error: float, shrink: float) -> None:
        """A prediction missed by `error`, whose variance was `shrink` times that of the noise."""
        self._seen = seen = self._seen + 1
        self._squared_errors += error * error / shrink
        step = reward - self._mean
        self._mean += step / seen
        self._squared_deviations += step * (reward - self._mean)

    def out_of_scale(self, fit: Fit) -> bool:
        """Whether rewards are in other units than σ and S, by which compact messages round."""
        return False

    def contradicted(self) -> bool:
        """Whether the rewards seen so far void the guarantee.

        Whatever the actions were, the errors' sum is at most the noise's plus λ‖θ*‖².
        """
        allowed = self._prior * self._prior + self._variance * (self._seen + _CHANCE_MARGIN)
        slack = _EARLY_SLACK if self._seen < _EARLY else _SLACK
        return self._squared_errors > slack * allowed and self.guaranteed

    def _squared_norms(self, whitened: Floats) -> Floats:
        whitened *= whitened
        variances: Floats = self._ones.dot(whitened)
        return variances

    def _noise_term(self, fit: Fit, variance: float) -> float:
        return math.sqrt(variance * (max(fit.information, 0) + self._confidence))
