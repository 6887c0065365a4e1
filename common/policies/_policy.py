"""What a policy is, and what it sees."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from banditfleet.common.model.encoders import Encoder, LinearEncoder
from banditfleet.common.model.statistics import Floats

# By how many times the squared errors may exceed what σ and S allow: at first, and later on.
_EARLY, _EARLY_SLACK, _SLACK = 100, 25, 4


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
        # Surprise sums the squared prediction errors, each divided by what the model's own
        # uncertainty adds to it. Scatter sums the rewards' squared distances from their mean.
        self._seen, self._surprise, self._mean, self._scatter = record or (0.0, 0.0, 0.0, 0.0)

    @property
    def record(self) -> list[float]:
        return [self._seen, self._surprise, self._mean, self._scatter]

    @abstractmethod
    def radius(self, fit: Fit) -> float:
        """The confidence set's radius, β. A decision's width is β times its norm in V⁻¹."""

    def scores(
        self, fit: Fit, predicted: Floats, whitened: Floats, seed: Sequence[int]
    ) -> tuple[Floats, Floats]:
        """The best score is played. Also the candidates' squared norms in V⁻¹.

        `whitened` has a column of that norm for each candidate, and may be overwritten.
        """
        squares = self._squared_norms(whitened)
        scores = np.sqrt(squares)
        scores *= self.radius(fit)
        scores += predicted
        return scores, squares

    def observe(self, reward: float, error: float, shrink: float) -> None:
        """A prediction missed by `error`, whose variance was `shrink` times that of the noise."""
        self._seen = seen = self._seen + 1
        self._surprise += error * error / shrink
        step = reward - self._mean
        self._mean += step / seen
        self._scatter += step * (reward - self._mean)

    def out_of_scale(self, fit: Fit) -> bool:
        """The rewards are in other units than σ and S, by which compact messages are rounded."""
        return False

    def contradicted(self) -> bool:
        """The rewards void the guarantee.

        The surprise is at most the noise's sum of squares plus λ‖θ*‖², whatever the actions were.
        """
        allowed = self._prior * self._prior + self._variance * (self._seen + 30)
        slack = _EARLY_SLACK if self._seen < _EARLY else _SLACK
        return self._surprise > slack * allowed and self.guaranteed

    def _squared_norms(self, whitened: Floats) -> Floats:
        whitened *= whitened
        squares: Floats = self._ones.dot(whitened)
        return squares

    def _noise_term(self, fit: Fit, variance: float) -> float:
        return math.sqrt(variance * (max(fit.information, 0) + self._confidence))
