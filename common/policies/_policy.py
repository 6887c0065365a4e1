"""What a policy is, and what it sees."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from banditfleet.common.model.statistics import Floats

if TYPE_CHECKING:
    from banditfleet.common.model.settings import Settings


class Fit(Protocol):
    """A ridge regression, as a policy reads it."""

    count: int
    information: float  # log det V − d·log λ


class Policy(ABC):
    """Scores candidates, by their predicted rewards and what is still unknown about them.

    There is one for each learner, so it may keep a few numbers of its own.
    """

    # It estimates the noise, so an unseen context need not be added to the stated scale.
    measures_noise = False

    def __init__(self, settings: "Settings") -> None:
        self._settings = settings
        self._confidence = -2 * math.log(settings.delta)
        self._prior = math.sqrt(settings.regularization) * settings.theta_bound
        self._variance = settings.noise_scale**2
        self._ones = np.ones(settings.dim)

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

    def observe(self, error: float, shrink: float) -> None:
        """A prediction missed by `error`, whose variance was `shrink` times that of the noise."""

    def _squared_norms(self, whitened: Floats) -> Floats:
        whitened *= whitened
        squares: Floats = self._ones.dot(whitened)
        return squares

    def _noise_term(self, fit: Fit, variance: float) -> float:
        return math.sqrt(variance * (max(fit.information, 0) + self._confidence))
