"""V⁻¹ and θ̂ of each block, laid out so that one product with a row serves all of them."""

from collections.abc import Sequence
from math import hypot, sqrt

import numpy as np

from banditfleet.common.learning.ridge import MAX_SHRINK
from banditfleet.common.model.statistics import Floats

# Sherman-Morrison updates wait until there are this many: writing V⁻¹ costs more than reading it.
_WAITING = 7
# One product with all slots is quicker than one for each slot on offer, unless there are more than
# this many others.
_MAX_UNWANTED = 4
# The room for slots grows by this share when it runs out.
_GROWTH = 0.25


class Inverses:
    """Inverses that are kept up to date by the formula of Sherman and Morrison (1950).

    A slot has the rows of a matrix A, then θ̂, then the rank-one updates u that wait to be applied
    to A, so that V⁻¹ = A − Σ u·uᵀ.
    """

    def __init__(self, inverses: Floats, thetas: Floats) -> None:
        self._size = size = inverses.shape[-1]
        self._waiting = [0] * len(inverses)
        # The vector of the last `of_slots`, its products and their slots, until an update.
        self._last: tuple[Floats, Floats, Sequence[int]] | None = None
        room = np.zeros((len(inverses), _WAITING, size))
        self._set(np.concatenate([inverses, thetas, room], axis=1))

    def copy_of_first(self) -> int:
        """Add a slot that starts as a copy of slot 0, and return its number."""
        slot, cache = len(self._waiting), self._cache
        if slot == len(cache):
            cache = np.concatenate([cache, np.empty((1 + int(_GROWTH * slot), *cache.shape[1:]))])
        cache[slot] = cache[0]
        self._waiting.append(0)
        self._set(cache)
        return slot

    def keep(self, slots: Sequence[int]) -> None:
        """Keep only these slots, which are numbered anew in this order."""
        self._waiting = [self._waiting[slot] for slot in slots]
        self._set(self._cache[slots])

    def of_slots(self, features: Floats, slots: Sequence[int]) -> tuple[list[float], list[float]]:
        """For each of these slots: the prediction for one vector, and xᵀV⁻¹x."""
        size, count = self._size, len(self._waiting)
        computed: Sequence[int]
        if count <= len(slots) + _MAX_UNWANTED:
            first = 0 if 0 in slots else 1
            computed, positions = range(first, count), [slot - first for slot in slots]
            product = self._flat[first].dot(features).reshape(-1, size + 1 + _WAITING)
        else:
            distinct: dict[int, int] = {}
            positions = [distinct.setdefault(slot, len(distinct)) for slot in slots]
            computed = list(distinct)
            product = np.array([self._cache[slot].dot(features) for slot in computed])
        self._last = features, product, computed
        variances = product[:, :size].dot(features).tolist()
        for index, waiting in enumerate(product[:, size + 1 :].tolist()):
            variances[index] -= hypot(*waiting) ** 2
        means = product[:, size].tolist()
        return [means[at] for at in positions], [variances[at] for at in positions]

    def of_rows(self, slot: int, rows: Floats) -> tuple[Floats, Floats]:
        """For each row x: its prediction in one slot, and xᵀV⁻¹x."""
        size = self._size
        product = rows.dot(self._cache[slot].T)
        waiting = product[:, size + 1 :]
        variances = np.einsum("ij,ij->i", product[:, :size], rows)
        return product[:, size], variances - np.einsum("ij,ij->i", waiting, waiting)

    def theta(self, slot: int) -> Floats:
        """A view, which later updates change."""
        theta: Floats = self._parts[slot][1]
        return theta

    def update(self, slot: int, features: Floats, reward: float) -> tuple[float, float]:
        """Apply a Sherman-Morrison update. Returns the prediction's error, and 1 + xᵀV⁻¹x.

        If that factor is MAX_SHRINK, nothing was learned, and the inverses must be made anew.
        """
        size, (matrix, theta, waiting), count = self._size, self._parts[slot], self._waiting[slot]
        last, self._last = self._last, None
        if last and last[0] is features and slot in last[2]:
            product = last[1][last[2].index(slot)]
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

    def revise(self, slot: int, features: Floats, change: float) -> tuple[float, float]:
        """Raise a past reward by `change`. Returns the prediction before that, and xᵀV⁻¹x."""
        size, (_, theta, waiting) = self._size, self._parts[slot]
        product, self._last = self._cache[slot].dot(features), None
        step = product[:size] - product[size + 1 :].dot(waiting)
        theta += step * change
        return product.item(size), float(step.dot(features))

    def _set(self, cache: Floats) -> None:
        """`cache` may have room for more slots than there are."""
        size, used = self._size, cache[: len(self._waiting)]
        self._cache, self._flat = cache, [used[first:].reshape(-1, size) for first in (0, 1)]
        self._parts = [(rows[:size], rows[size], rows[size + 1 :]) for rows in used]
        self._last = None
