"""The algebra of self-tuning models, whose first feature is the constant 1.

A block's statistics carry three more sums: Σy², the observations' weight, and Σ|y|. With Σy²,
the statistics form the Gram matrix of the rows [x, y], which is called the augmented matrix here.
Most of these functions take one such matrix or a stack of them.
"""

from typing import NamedTuple

import numpy as np

from banditfleet.common.model.statistics import Floats, Statistics, cholesky

# The number of fields of Extras.
EXTRAS = 3
# Added to what may be zero before it divides, or before its logarithm is taken.
TINY = 1e-100
# Stands in for Σy² during a Cholesky factorisation, so that the last pivot is always positive.
_HUGE = 1e300
# A residual sum of squares below this share of Σy² is rounding error.
_MIN_RESIDUAL_SHARE = 1e-9
# The noise of all blocks counts as this many observations in the estimate for each.
_NOISE_PRIOR = 4


class Extras(NamedTuple):
    """The sums that a block keeps beside its Gram matrix and its moment vector."""

    sum_of_squares: float  # Σy²
    weight: float  # the number of observations, less what was forgotten
    magnitude: float  # Σ|y|


def extras_of(block: Statistics) -> Extras:
    return Extras(*block.values[-EXTRAS:].tolist())


def to_matrix(block: Statistics) -> Floats:
    """The block's augmented matrix."""
    matrix = np.empty((block.dim + 1, block.dim + 1))
    matrix[:-1, :-1] = block.gram()
    matrix[-1, :-1] = matrix[:-1, -1] = block.moment
    matrix[-1, -1] = block.values[-EXTRAS]
    return matrix


def from_matrix(matrix: Floats, count: int, weight: float, magnitude: float) -> Statistics:
    extras = matrix[-1, -1], weight, magnitude
    return Statistics.of(matrix[:-1, :-1], matrix[-1, :-1], count, extras)


def shifted(matrices: Floats, centre: float | Floats) -> Floats:
    """The augmented matrices that the rewards y − centre would have given."""
    result, by = matrices.copy(), np.asarray(centre)[..., None]
    result[..., -1, :] -= by * result[..., 0, :]
    result[..., :, -1] -= by * result[..., :, 0]
    return result


def penalised(matrices: Floats, centre: float | Floats, penalties: Floats) -> Floats:
    """The augmented matrices for the rewards y − centre, with the ridge penalties added."""
    result, size = shifted(matrices, centre), len(penalties)
    result[..., range(size), range(size)] += penalties
    return result


def factored(matrices: Floats) -> tuple[Floats, Floats]:
    """The Cholesky factors of V and the residual sums of squares, from penalised matrices."""
    sum_of_squares, padded = matrices[..., -1, -1], matrices.copy()
    # The factor's last row is L⁻¹ times the moment vector, whatever stands in for Σy².
    padded[..., -1, -1] = _HUGE
    try:
        factors = np.linalg.cholesky(padded)
    except np.linalg.LinAlgError:
        each = [cholesky(matrix, TINY) for matrix in padded.reshape(-1, *padded.shape[-2:])]
        factors = np.reshape(each, padded.shape)
    # Rounded totals can leave a residual below zero.
    residuals = sum_of_squares - (factors[..., -1, :-1] ** 2).sum(axis=-1)
    return np.asarray(factors[..., :-1, :-1], np.float64), np.maximum(
        residuals, _MIN_RESIDUAL_SHARE * np.abs(sum_of_squares) + TINY
    )


def log_det(factors: Floats) -> Floats:
    """log det V, from the Cholesky factors of V."""
    return np.asarray(2 * np.log(factors.diagonal(0, -2, -1)).sum(axis=-1))


def noise_variances(residuals: Floats, weights: Floats) -> Floats:
    """Each block's noise variance, shrunk a little towards the pooled one of all blocks."""
    pooled = residuals.sum() / max(weights.sum(), 1)
    return np.asarray((residuals + _NOISE_PRIOR * pooled) / (weights + _NOISE_PRIOR))


def feature_unit(diagonal: Floats) -> float:
    """The features' mean squared norm, the constant aside, from their Gram matrix's diagonal."""
    total = float(diagonal[1:].sum())
    return total / float(diagonal[0]) if total > 0 and diagonal[0] > 0 else 1.0
