"""Piecewise linear curves, by which the reward may bend along one number.

Stored and shared models depend on every constant here.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.fields import QUANTILE_LEVELS, Number
from banditfleet.common.schema.parts import Spread

# The most features that one number's curve gets.
_MAX_FEATURES = 7
# The standard deviation of a number's curve features together, beside 1 for the number itself.
_SCALE = 0.5
# A number's distribution is stood in for by this many evenly spaced quantiles.
_GRID = 101
# A curve with less variance than this is a straight line, but for rounding.
_MIN_VARIANCE = 1e-6
_NORMAL_QUANTILES = np.array([NormalDist().inv_cdf(level) for level in QUANTILE_LEVELS])


class Curves:
    """The curve features of some numbers, as one product of hinges max(z − knot, 0) and a matrix.

    numbers: each with the position of its standardised value z in a vector of numbers, and the
        factor by which that is scaled to become a feature.
    budget: the most features in all. They are shared out evenly.
    """

    def __init__(self, numbers: Sequence[tuple[Number, int, float]], budget: int) -> None:
        curved = [each for each in numbers if each[0].curved]
        each_gets = min(budget // max(len(curved), 1), _MAX_FEATURES)
        sources: list[int] = []
        knots: list[float] = []
        bases = []
        # For each number that has a curve: its position, and how many features the curve has.
        self.sizes: list[tuple[int, int]] = []
        for field, position, scale in curved if each_gets else ():
            if found := _basis(field, each_gets):
                sources += [position] * len(found[0])
                knots += found[0].tolist()
                bases.append(found[1] * scale)
                self.sizes.append((position, found[1].shape[1]))
        self.width = sum(size for _, size in self.sizes)
        self._sources, self._knots = np.array(sources, np.int64), np.array(knots)
        self._matrix = np.zeros((len(knots), self.width))
        row = column = 0
        for basis in bases:
            self._matrix[row : (row := row + len(basis)), column : column + basis.shape[1]] = basis
            column += basis.shape[1]
        # A missing number has z = 0, and every curve is 0 there.
        self._at_zero = np.maximum(-self._knots, 0) @ self._matrix

    def of(self, numbers: Floats) -> Floats:
        """The features of one vector of numbers, or of each row of a matrix."""
        hinges = numbers.take(self._sources, axis=-1)
        hinges -= self._knots
        features: Floats = np.maximum(hinges, 0, out=hinges).dot(self._matrix)
        features -= self._at_zero
        return features

    def shift(self, numbers: Floats, spread: Spread) -> Floats:
        """The expected curves of a forecast field, less the curves at its mean."""
        at_mean = np.atleast_2d(numbers)[0]
        points = np.tile(at_mean, (len(spread.weights), 1))
        points[:, spread.place] += spread.deviations
        return np.asarray(spread.weights @ self.of(points) - self.of(at_mean))


def _basis(field: Number, count: int) -> tuple[Floats, Floats] | None:
    """The knots, and the matrix that takes their hinges to at most `count` features.

    A curve rises or falls along each stretch between two quantiles. The features are cosine
    mixtures of those ramps, less their least-squares line, which the number itself provides.
    """
    quantiles = (
        field.standardised(np.array(field.quantiles)) if field.quantiles else _NORMAL_QUANTILES
    )
    first, last = QUANTILE_LEVELS[[0, -1]]
    grid, edges = (
        np.interp(np.linspace(first, last, size), QUANTILE_LEVELS, quantiles)
        for size in (_GRID, count + 2)
    )
    edges = np.unique(edges.round(9))
    if (ramps := len(edges) - 1) < 2:
        return None
    # The first knot lies below every value, so its hinge is a straight line.
    knots = np.append(-1000.0, edges)
    slopes = np.diag(1 / np.diff(edges))
    to_ramps = np.pad(slopes, ((1, 1), (0, 0))) - np.pad(slopes, ((2, 0), (0, 0)))
    cosines = np.cos(np.pi * np.outer(np.arange(ramps) + 0.5, np.arange(1, ramps)) / ramps)
    matrix = to_ramps @ cosines
    hinges = np.maximum(grid[:, None] - knots, 0)
    hinges -= hinges.mean(axis=0)
    line = hinges[:, 0]
    matrix[0] -= line @ hinges @ matrix / (line @ line)
    variance = float(((hinges @ matrix) ** 2).sum()) / _GRID
    return (knots, matrix * (_SCALE / variance**0.5)) if variance > _MIN_VARIANCE else None
