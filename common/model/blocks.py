"""The algebra of self-tuning models, whose first feature is the constant 1.

A block's statistics carry three more sums: Σy², the observations' weight, and Σ|y|. With the
first, they form the Gram matrix of the rows [x, y]. The functions here work on stacks of those.
"""

from typing import NamedTuple

import numpy as np

from banditfleet.common.model.statistics import Floats, Statistics, cholesky

EXTRAS = 3
TINY = 1e-100
# The noise of all blocks counts as this many observations in the estimate for each.
_NOISE_PRIOR = 4


class Extras(NamedTuple):
    squares: float
    weight: float
    magnitude: float


def extras_of(block: Statistics) -> Extras:
    return Extras(*block.values[-EXTRAS:].tolist())


def to_matrix(block: Statistics) -> Floats:
    matrix = np.empty((block.dim + 1, block.dim + 1))
    matrix[:-1, :-1] = block.gram()
    matrix[-1, :-1] = matrix[:-1, -1] = block.moment
    matrix[-1, -1] = block.values[-EXTRAS]
    return matrix


def from_matrix(matrix: Floats, count: int, weight: float, magnitude: float) -> Statistics:
    extras = matrix[-1, -1], weight, magnitude
    return Statistics.of(matrix[:-1, :-1], matrix[-1, :-1], count, extras)


def shifted(matrices: Floats, centre: float | Floats) -> Floats:
    """Those of y − centre."""
    result, by = matrices.copy(), np.asarray(centre)[..., None]
    result[..., -1, :] -= by * result[..., 0, :]
    result[..., :, -1] -= by * result[..., :, 0]
    return result


def penalised(matrices: Floats, centre: float | Floats, penalties: Floats) -> Floats:
    """Those of y − centre, with the penalties added."""
    result, size = shifted(matrices, centre), len(penalties)
    result[..., range(size), range(size)] += penalties
    return result


def factored(matrices: Floats) -> tuple[Floats, Floats]:
    """From penalised ones: the Cholesky factors of V, and the residual sums of squares."""
    squares, roomy = matrices[..., -1, -1], matrices.copy()
    # With room in the corner, the factor's last row is L⁻¹ times the moment, whatever Σy² is.
    roomy[..., -1, -1] = 1e300
    try:
        factors = np.linalg.cholesky(roomy)
    except np.linalg.LinAlgError:
        each = [cholesky(matrix, TINY) for matrix in roomy.reshape(-1, *roomy.shape[-2:])]
        factors = np.reshape(each, roomy.shape)
    # Rounded totals can leave a residual below zero.
    residuals = squares - (factors[..., -1, :-1] ** 2).sum(axis=-1)
    return np.asarray(factors[..., :-1, :-1], np.float64), np.maximum(
        residuals, 1e-9 * np.abs(squares) + TINY
    )


def log_det(factors: Floats) -> Floats:
    return np.asarray(2 * np.log(factors.diagonal(0, -2, -1)).sum(axis=-1))


def noise_variances(residuals: Floats, weights: Floats) -> Floats:
    """Each block's, drawn a little towards that of all blocks."""
    pooled = residuals.sum() / max(weights.sum(), 1)
    return np.asarray((residuals + _NOISE_PRIOR * pooled) / (weights + _NOISE_PRIOR))


def feature_unit(diagonal: Floats) -> float:
    """The features' mean squared norm, the constant aside, from their Gram matrix's diagonal."""
    total = float(diagonal[1:].sum())
    return total / float(diagonal[0]) if total > 0 and diagonal[0] > 0 else 1.0
