"""The sums behind sparse effects, as they pass between sites and a coordinator.

A cell is one token's effect on one block. Its two sums add up across sites: the precision that the
data gives the effect, and the residuals weighted by that precision. Their ratio is its mean.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.model.statistics import Floats, Integers

Mask = NDArray[np.bool_]


class Cells(NamedTuple):
    """Some cells of one block. A cell that is absent has sums of zero."""

    # The tokens, in increasing order.
    keys: Integers
    # A row for each token: its precision and its residual.
    sums: Floats

    def where(self, chosen: Mask | slice) -> "Cells":
        return Cells(self.keys[chosen], self.sums[chosen])

    def scaled(self, factor: float) -> "Cells":
        return self if factor == 1 else Cells(self.keys, self.sums * factor)

    def sums_of(self, keys: Integers) -> Floats:
        positions, found = locate(self.keys, keys)
        sums = np.zeros((len(keys), 2))
        sums[found] = self.sums[positions[found]]
        return sums

    def replaced(self, changes: "Cells") -> "Cells":
        """These cells with new sums for some tokens. Those left with no precision are dropped."""
        positions, found = locate(self.keys, changes.keys)
        sums = self.sums.copy()
        sums[positions[found]] = changes.sums[found]
        gaps, new = positions[~found], changes.where(~found)
        merged = Cells(np.insert(self.keys, gaps, new.keys), np.insert(sums, gaps, new.sums, 0))
        return merged.where(merged.sums[:, 0] > 0)

    def plus(self, other: "Cells") -> "Cells":
        return self.replaced(Cells(other.keys, self.sums_of(other.keys) + other.sums))


NO_CELLS = Cells(np.zeros(0, np.int64), np.zeros((0, 2)))
# By the key of their block.
BlockCells = Mapping[str, Cells]


def locate(ordered: Integers, keys: Integers) -> tuple[Integers, Mask]:
    """Where each key is or would be in an increasing array, and whether it is there."""
    positions = ordered.searchsorted(keys)
    if not len(ordered):
        return positions, np.zeros(len(keys), np.bool_)
    return positions, ordered.take(positions, mode="clip") == keys


def count_cells(blocks: BlockCells) -> int:
    return sum(len(cells.keys) for cells in blocks.values())


def first_cells(blocks: BlockCells, most: int) -> dict[str, Cells]:
    """At most this many of the cells, in the order of their blocks. Empty blocks are left out."""
    page = {}
    for block in sorted(blocks):
        if size := min(len(blocks[block].keys), most):
            page[block], most = blocks[block].where(slice(size)), most - size
    return page


def most_precise(parts: list[Cells], most: int) -> Iterator[Mask]:
    """For each part: which of its cells are among the `most` most precise of all the parts'."""
    precisions = np.concatenate([part.sums[:, 0] for part in parts])
    kept = np.zeros(len(precisions), np.bool_)
    kept[(-precisions).argsort(kind="stable")[:most]] = True
    return iter(np.split(kept, np.cumsum([len(part.keys) for part in parts])[:-1]))
