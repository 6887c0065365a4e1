"""V⁻¹ and θ̂ of each block, laid out so that one product with a row serves all of them."""

from math import hypot, sqrt

import numpy as np

from banditfleet.common.learning.ridge import MAX_SHRINK
from banditfleet.common.model.statistics import Floats

# Sherman-Morrison updates wait until there are this many: writing V⁻¹ costs more than reading it.
_WAITING = 7


class Inverses:
    """Inverses that are kept up to date by the formula of Sherman and Morrison (1950).

    A slot has the rows of a matrix A, then θ̂, then the rank-one updates u that wait to be applied
    to A, so that V⁻¹ = A − Σ u·uᵀ.
    """

    def __init__(self, inverses: Floats, thetas: Floats) -> None:
        self._size = size = inverses.shape[-1]
        self._waiting = [0] * len(inverses)
        # The vector of the last `of_all` and its products, until an update outdates them.
        self._last: tuple[Floats, Floats] | None = None
        room = np.zeros((len(inverses), _WAITING, size))
        self._set(np.concatenate([inverses, thetas, room], axis=1))

    def copy_of_first(self) -> int:
        """Add a slot that starts as a copy of slot 0, and return its number."""
        self._set(np.concatenate([self._cache, self._cache[:1]]))
        self._waiting.append(0)
        return len(self._cache) - 1

    def of_all(self, features: Floats, first: int) -> tuple[list[float], list[float]]:
        """For each slot from `first` on: the prediction for one vector, and xᵀV⁻¹x."""
        size = self._size
        product = self._flat[first].dot(features).reshape(-1, size + 1 + _WAITING)
        self._last = features, product
        variances = product[:, :size].dot(features).tolist()
        for index, waiting in enumerate(product[:, size + 1 :].tolist()):
            variances[index] -= hypot(*waiting) ** 2
        return product[:, size].tolist(), variances

    def of_rows(self, slot: int, rows: Floats) -> tuple[Floats, Floats]:
        """For each row x: its prediction in one slot, and xᵀV⁻¹x."""
        size = self._size
        product = rows.dot(self._cache[slot].T)
        waiting = product[:, size + 1 :]
        variances = np.einsum("ij,ij->i", product[:, :size], rows)
        return product[:, size], variances - np.einsum("ij,ij->i", waiting, waiting)

    def update(self, slot: int, features: Floats, reward: float) -> tuple[float, float]:
        """Apply a Sherman-Morrison update. Returns the prediction's error, and 1 + xᵀV⁻¹x.

        If that factor is MAX_SHRINK, nothing was learned, and the inverses must be made anew.
        """
        size, (matrix, theta, waiting), count = self._size, self._parts[slot], self._waiting[slot]
        last, self._last = self._last, None
        if last and last[0] is features:
            product = last[1][slot - len(self._parts)]
        else:
            product = self._cache[slot].dot(features)
        step = product[:size] - product[size + 1 :].dot(waiting)
        error, shrink = reward - product.item(size), 1.0 + float(step.dot(features))
        if not 1 <= shrink < MAX_SHRINK:
            return error, MAX_SHRINK
        np.multiply(step, 1 / sqrt(shrink), waiting[count])
        theta += step * (error / shrink)
        self._waiting[slot] = count = (count + 1) % _WAITING
        if not count:
            matrix -= waiting.T.dot(waiting.copy())
            waiting.fill(0)
        return error, shrink

    def _set(self, cache: Floats) -> None:
        size = self._size
        self._cache, self._flat = cache, [cache[first:].reshape(-1, size) for first in (0, 1)]
        self._parts = [(rows[:size], rows[size], rows[size + 1 :]) for rows in cache]
        self._last = None
