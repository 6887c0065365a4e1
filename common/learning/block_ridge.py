"""A ridge regression for each block, with the rewards' offset and noise taken from the totals."""

import math
from typing import NamedTuple

import numpy as np

from banditfleet.common.learning.inverses import Inverses
from banditfleet.common.learning.ridge import MAX_SHRINK
from banditfleet.common.model import blocks
from banditfleet.common.model.blocks import TINY
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY, Totals
from banditfleet.common.model.triangular import divide_lower

# A fit is made anew from the totals when their count has grown by half, or by this many.
_MAX_UPDATES = 1024
# A weak signal cannot afford the non-linear features. So the marginal likelihood picks one of these
# factors on their penalty, once there are this many observations.
_DAMPINGS, _DAMP_AFTER = (1.0, 8.0, 64.0), 1000
# The noise is taken to be at least this share of the mean reward.
_MIN_RELATIVE_NOISE = 1e-7
# Fewer degrees of freedom than this are rounding error.
_MIN_DEGREES = 1e-9


class Tuning(NamedTuple):
    """The hyperparameters that a fit took from the totals.

    They are saved as a list in this order, so that a restart changes no decision.
    """

    # Predictions are pulled towards this reward.
    centre: float
    # The features' mean squared norm.
    unit: float
    # The factor on the penalty of the non-linear features.
    damping: float
    # The effective number of parameters, tr(V⁻¹W), and the share that other sites' data gave.
    degrees_of_freedom: float
    reliance: float
    # The noisiest block's noise variance, over the pooled one. The noisiest is used because an
    # action that has always failed looks noiseless.
    noisiest: float
    # The fit is made anew at this count of observations, when these will have moved.
    expires: int


class BlockRidge:
    """The regressions of all blocks. `slots` gives each block's position, from 1.

    Slot 0 holds the prior, and stands for every block that has no observations yet.
    """

    def __init__(
        self, spec: ModelSpec, shared: Totals, own: Totals, tuning: Tuning | None = None
    ) -> None:
        totals, size = shared + own, spec.width
        self.slots = {key: slot for slot, key in enumerate(sorted(totals.blocks), 1)}
        parts = [totals.blocks[key] for key in self.slots]
        matrices = np.array([np.zeros((size + 1, size + 1)), *map(blocks.to_matrix, parts)])
        self.observations, self.named = totals.count, spec.named
        weights = np.array([0, *(blocks.extras_of(part).weight for part in parts)])
        self.count = float(weights.sum())
        self.weight = max(float(matrices[:, 0, 0].sum()), 0.0)
        if tuning:
            centre, unit, damping = tuning[:3]
        else:
            centre = float(matrices[:, 0, -1].sum()) / self.weight if self.weight > TINY else 0.0
            unit, damping = spec.unit(own if own.count else totals), 1.0
            if self.weight >= _DAMP_AFTER and spec.linear < size:
                damping = min(
                    _DAMPINGS,
                    key=lambda d: _deviance(
                        matrices[1:], weights[1:], centre, spec.penalties(unit, d)
                    ),
                )

        penalties = spec.penalties(unit, damping)
        matrices = blocks.penalised(matrices, centre, penalties)
        factors, residuals = blocks.factored(matrices)
        inverses = np.array([np.diag(1 / penalties), *map(_inverse, factors[1:])])
        thetas = matrices[:, -1:, :-1] @ inverses
        thetas[:, 0, 0] += centre
        self.inverses = Inverses(inverses, thetas)
        # While all rewards are equal, the bonus must still outweigh the predictions' rounding.
        residuals += weights * (_MIN_RELATIVE_NOISE * centre) ** 2
        self._residual = float(residuals.sum())

        degrees = float((size - inverses.diagonal(0, 1, 2) @ penalties).sum())
        noisiest = (
            float(blocks.noise_variances(residuals, weights).max())
            * max(self.count, 1)
            / self._residual
        )
        expires = totals.count + min(max(int(self.count / 2), 1), _MAX_UPDATES)
        # The degrees of freedom, tr(V⁻¹W), add up over the data, so the shared totals have a part.
        borrowed = sum(
            np.vdot(inverses[self.slots[key]], b.gram()) for key, b in shared.blocks.items()
        )
        reliance = min(max(float(borrowed) / max(degrees, _MIN_DEGREES), 0.0), 1.0)
        made = Tuning(centre, unit, damping, max(degrees, 1.0), reliance, noisiest, expires)
        self.tuning = tuning or made
        self.degrees_of_freedom, self.reliance = (
            self.tuning.degrees_of_freedom,
            self.tuning.reliance,
        )

    @property
    def noise(self) -> float:
        """The estimated standard deviation of the noise."""
        return math.sqrt(self.tuning.noisiest * self._residual / max(self.count - 1, 1))

    def slot_for(self, key: str = ONLY) -> int:
        if key not in self.slots:
            self.slots[key] = self.inverses.copy_of_first()
        return self.slots[key]

    def update(self, slot: int, features: Floats, reward: float) -> tuple[float, float, bool]:
        """Learn from one reward.

        Returns the prediction's error, the factor 1 + xᵀV⁻¹x by which its variance shrinks, and
        whether the fit still holds. If not, it must be made anew from the totals.
        """
        error, shrink = self.inverses.update(slot, features, reward)
        if shrink == MAX_SHRINK:
            return error, shrink, False
        squared_error = error * error / shrink
        # An error that outweighs all before it, as a first click's does, has moved the centre.
        holds = squared_error <= self._residual
        self._residual += squared_error
        self.observations += 1
        self.count += 1
        self.weight += 1
        return error, shrink, holds and self.observations < self.tuning.expires


def _deviance(matrices: Floats, weights: Floats, centre: float, penalties: Floats) -> float:
    """Twice the negative log marginal likelihood, up to a constant."""
    factors, residuals = blocks.factored(blocks.penalised(matrices, centre, penalties))
    log_det_ratio = (blocks.log_det(factors) - np.log(penalties).sum()).sum()
    return float(log_det_ratio + weights @ np.log(blocks.noise_variances(residuals, weights)))


def _inverse(factor: Floats) -> Floats:
    root = divide_lower(factor, np.eye(len(factor)))
    return root.T @ root
