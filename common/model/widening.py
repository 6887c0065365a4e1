"""Brings what was recorded under another revision of a schema to the present features."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from banditfleet.common.model import blocks
from banditfleet.common.model.statistics import Floats, Statistics
from banditfleet.common.model.totals import Totals


def padded(array: Floats, width: int, value: float = 0.0) -> Floats:
    """`array`, with its last axis filled up to `width`."""
    if array.shape[-1] == width:
        return array
    wider = np.full((*array.shape[:-1], width), value)
    wider[..., : array.shape[-1]] = array
    return wider


def padded_rows(vectors: Iterable[Floats], width: int) -> Floats:
    """A matrix of feature vectors, some of which may be from before an update of the schema."""
    return np.array([padded(vector, width) for vector in vectors]).reshape(-1, width)


def widened(totals: Totals, width: int) -> Totals:
    """The totals that the same observations give if their further features are all zero."""
    if all(block.dim == width for block in totals.blocks.values()):
        return totals
    return Totals({key: _block(b, width) for key, b in totals.blocks.items()}, totals.epoch)


def converted(totals: Totals, matrix: Floats) -> Totals:
    """The totals that the same observations give if their features are multiplied by `matrix`."""
    found = {
        key: _with_sums(block, matrix.T @ block.gram() @ matrix, block.moment @ matrix)
        for key, block in totals.blocks.items()
    }
    return Totals(found, totals.epoch)


def _block(block: Statistics, width: int) -> Statistics:
    gram = np.pad(block.gram(), (0, width - block.dim))
    return _with_sums(block, gram, padded(block.moment, width))


def _with_sums(block: Statistics, gram: Floats, moment: Floats) -> Statistics:
    changed = Statistics.of(gram, moment, block.count, blocks.extras_of(block))
    return replace(changed, surplus=block.surplus)
