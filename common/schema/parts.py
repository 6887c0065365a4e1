"""What the features of a new model and those that updates add to it have in common."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema import draws

# Products of a row's numbers and an action's. Beyond this many, random mixtures stand in for them.
_MAX_PRODUCTS = 128


class PartKind(IntEnum):
    CONSTANT = 0
    NUMBER = 1
    CATEGORY = 2
    PRODUCT = 3
    CURVE = 4
    FOURIER = 5


class Part(NamedTuple):
    """Consecutive features that share a penalty, which the learner sets from the evidence."""

    kind: PartKind
    width: int
    # Which of the model's additions brought it, from 1. It is 0 if the model began with it.
    addition: int = 0


class Spread(NamedTuple):
    """How a forecast field's numbers may differ from their mean."""

    place: slice
    deviations: Floats
    weights: Floats


def product_factors(seed: int, row: int, action: int) -> tuple[Floats, Floats]:
    """Two matrices. A row's numbers times one, times an action's times the other, are products."""
    if row * action <= _MAX_PRODUCTS:
        return np.repeat(np.eye(row), action, axis=1), np.tile(np.eye(action), row)
    left = draws.normal(seed, "row mixtures", row, _MAX_PRODUCTS) / math.sqrt(_MAX_PRODUCTS)
    return left, draws.normal(seed, "action mixtures", action, _MAX_PRODUCTS)
