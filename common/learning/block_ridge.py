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

_MAX_UPDATES = 1024
# Factors on the penalty of the non-linear features, which a weak signal cannot afford; and the
# observations that it takes to tell.
_DAMPINGS, _DAMP_AFTER = (1.0, 8.0, 64.0), 1000


class Tuning(NamedTuple):
    """What a fit took from the totals. It is saved, so that a restart changes nothing."""

    # Predictions are pulled towards this reward.
    centre: float
    # The features' mean squared norm.
    unit: float
    damping: float
    degrees_of_freedom: float
    reliance: float
    # The noisiest block's variance over the mean. One that has always failed looks noiseless.
    noisiest: float
    # The fit is made anew at this count of observations, when these will have moved.
    expires: int


class BlockRidge:
    """Slot 0 stands for every block that has no observations yet."""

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
                    key=lambda d: _cost(matrices[1:], weights[1:], centre, spec.penalties(unit, d)),
                )

        penalties = spec.penalties(unit, damping)
        matrices = blocks.penalised(matrices, centre, penalties)
        factors, residuals = blocks.factored(matrices)
        inverses = np.array([np.diag(1 / penalties), *map(_inverse, factors[1:])])
        thetas = matrices[:, -1:, :-1] @ inverses
        thetas[:, 0, 0] += centre
        self.inverses = Inverses(inverses, thetas)
        # While all rewards are equal, the bonus must still outweigh the predictions' rounding.
        residuals += weights * (1e-7 * centre) ** 2
        self._residual = float(residuals.sum())

        settled = float((size - inverses.diagonal(0, 1, 2) @ penalties).sum())
        noisiest = (
            float(blocks.noise_variances(residuals, weights).max())
            * max(self.count, 1)
            / self._residual
        )
        expires = totals.count + min(max(int(self.count / 2), 1), _MAX_UPDATES)
        # tr(V⁻¹W) counts the parameters that some data settles, and adds up over the data.
        borrowed = sum(
            np.vdot(inverses[self.slots[key]], b.gram()) for key, b in shared.blocks.items()
        )
        reliance = min(max(float(borrowed) / max(settled, 1e-9), 0.0), 1.0)
        made = Tuning(centre, unit, damping, max(settled, 1.0), reliance, noisiest, expires)
        self.tuning = tuning or made
        self.degrees_of_freedom, self.reliance = (
            self.tuning.degrees_of_freedom,
            self.tuning.reliance,
        )

    @property
    def noise(self) -> float:
        return math.sqrt(self.tuning.noisiest * self._residual / max(self.count - 1, 1))

    def slot_for(self, key: str = ONLY) -> int:
        if key not in self.slots:
            self.slots[key] = self.inverses.copy_of_first()
        return self.slots[key]

    def update(self, slot: int, features: Floats, reward: float) -> tuple[float, float, bool]:
        """The reward less its prediction, the variance's shrink, and whether the fit holds."""
        error, shrink = self.inverses.update(slot, features, reward)
        if shrink == MAX_SHRINK:
            return error, shrink, False
        surprise = error * error / shrink
        # One surprise that outweighs all before it, as a first click does, has moved the centre.
        holds = surprise <= self._residual
        self._residual += surprise
        self.observations += 1
        self.count += 1
        self.weight += 1
        return error, shrink, holds and self.observations < self.tuning.expires


def _cost(matrices: Floats, weights: Floats, centre: float, penalties: Floats) -> float:
    """Twice the negative log marginal likelihood, up to a constant."""
    factors, residuals = blocks.factored(blocks.penalised(matrices, centre, penalties))
    volume = (blocks.log_det(factors) - np.log(penalties).sum()).sum()
    return float(volume + weights @ np.log(blocks.noise_variances(residuals, weights)))


def _inverse(factor: Floats) -> Floats:
    root = divide_lower(factor, np.eye(len(factor)))
    return root.T @ root
