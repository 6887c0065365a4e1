"""Random numbers that no version of NumPy or Python can change, for a fleet to agree on."""

import hashlib
from statistics import NormalDist

import numpy as np

from banditfleet.common.model.statistics import Floats


def uniform(seed: int, purpose: str, *shape: int) -> Floats:
    """Strictly between 0 and 1: SHAKE-128 of the seed and the purpose, four bytes for each."""
    data = hashlib.shake_128(f"{seed} {purpose}".encode()).digest(4 * int(np.prod(shape)))
    return np.asarray((np.frombuffer(data, "<u4").reshape(shape) + 0.5) / 2**32)


def normal(seed: int, purpose: str, *shape: int) -> Floats:
    levels = uniform(seed, purpose, *shape).ravel().tolist()
    return np.array(list(map(NormalDist().inv_cdf, levels))).reshape(shape)


def orthogonal(seed: int, purpose: str, count: int, dim: int) -> Floats:
    """Rows of length 1, each at right angles to those before it until `dim` of them span all."""
    rows = normal(seed, purpose, count, dim)
    for index, row in enumerate(rows):
        earlier = rows[index - index % dim : index]
        row -= (earlier @ row) @ earlier
        row /= np.linalg.norm(row)
    return rows
