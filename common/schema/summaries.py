"""The rounded summaries that inference keeps of columns of numbers and of vectors."""

import logging
import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.fields import QUANTILE_LEVELS, Number
from banditfleet.common.schema.first_inference import knee_of, number_field
from banditfleet.common.schema.token_fields import Vector

_log = logging.getLogger("banditfleet")
# Fewer values cannot show that a column has only two levels, or that one value is out of place.
_ENOUGH = 20
# Outliers are at most this many distinct values at each end, in at most this share of the rows.
_MAX_OUTLIERS = 5
_MAX_OUTLIER_SHARE = 0.25
# The gap that sets them apart, as a multiple of the range of all other values. In a skewed column
# wide gaps are normal, so there it must be wider, and exceed that range on a log scale as well.
_GAP = 10
_GAP_IF_SKEWED = 30


def summarised_number(name: str, values: list[Any], numbers: Floats, rows: int) -> Number:
    """`numbers` are `values` as an array, and `rows` counts the missing ones too."""
    low, high = _typical_range(numbers)
    is_typical = (low <= numbers) & (numbers <= high)
    if not is_typical.all():
        _log.warning(
            "column %r has %s, far from its other values (%g to %g), which alone set its scale. "
            "If that stands for no value, give None in its place",
            name,
            " and ".join(f"{value:.15g}" for value in np.unique(numbers[~is_typical])),
            low,
            high,
        )
    typical = numbers[is_typical]
    return replace(number_field(values, typical, rows), quantiles=_quantiles(typical))


def summarised_vector(vectors: Floats) -> Vector:
    """From a matrix with a vector in each row."""
    length, mean = vectors.shape[1], vectors.mean(axis=0)
    if (vectors == vectors[0]).all():
        return Vector(length)
    scale = math.sqrt(((vectors - mean) ** 2).sum(axis=1).mean())
    spread = scale / math.sqrt(length)
    return Vector(length, tuple(_rounded(m, spread) for m in mean.tolist()), _rounded(scale, scale))


def _typical_range(numbers: Floats) -> tuple[float, float]:
    """The lowest and the highest value, once any outliers such as 99999 are set aside."""
    distinct = np.unique(numbers)
    last = len(distinct) - 1
    trims = product(range(_MAX_OUTLIERS + 1), repeat=2) if len(numbers) >= _ENOUGH else iter(())
    for below, above in sorted(trims, key=sum, reverse=True):
        # The range of only two values is no measure of how far a third may lie.
        if last - above - below < 2 or not below + above:
            continue
        low, high = distinct[below], distinct[last - above]
        gap_below = low - distinct[below - 1] if below else math.inf
        gap_above = distinct[last - above + 1] - high if above else math.inf
        if min(gap_below, gap_above) <= _GAP * (high - low):
            continue
        rest = numbers[(low <= numbers) & (numbers <= high)]
        if len(rest) < (1 - _MAX_OUTLIER_SHARE) * len(numbers):
            continue
        if above and (knee := knee_of(rest)):
            bottom, top, beyond = np.log1p(np.array([low, high, high + gap_above]) / knee)
            if gap_above <= _GAP_IF_SKEWED * (high - low) or beyond - top <= top - bottom:
                continue
        return low, high
    return distinct[0], distinct[last]


def _quantiles(numbers: Floats) -> tuple[float, ...]:
    """Each is rounded only so far that it stays apart from its neighbours."""
    if len(numbers) >= _ENOUGH:
        exact = np.quantile(numbers, QUANTILE_LEVELS, method="nearest")
    else:
        exact = np.quantile(numbers, QUANTILE_LEVELS)
    rounded = []
    for value in exact.tolist():
        gaps = np.abs(exact[exact != value] - value)
        rounded.append(_rounded(value, gaps.min() if len(gaps) else abs(value) or 1))
    return tuple(sorted(rounded))


def _rounded(value: float, spread: float) -> float:
    """To the second significant digit of `spread`. Adding zero turns -0.0 into 0.0."""
    return round(value, 1 - math.floor(math.log10(spread))) + 0.0
