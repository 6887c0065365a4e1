"""How large a site's rewards and features are, to tell when it uses the wrong unit."""

import math
from typing import NamedTuple

from banditfleet.common.model.blocks import extras_of
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals

# Sizes that differ by this factor are in different units. A schema clips numbers at five standard
# deviations, so there a wrong unit shows as far less.
_WRONG_UNIT_FACTOR, _WRONG_UNIT_FACTOR_WHEN_CLIPPED = 20.0, 3.5
# The observations that it takes to judge a size. Fewer may all be small by chance, or all lie far
# from a schema's mean.
ENOUGH = 5


class Size(NamedTuple):
    value: float
    # About how many observations it rests on.
    evidence: float


def sizes_of(spec: ModelSpec, totals: Totals) -> dict[str, Size]:
    """The typical sizes of a site's "rewards" and "features", unless they are all zero."""
    parts, sizes = [totals.blocks[key] for key in sorted(totals.blocks)], {}
    sum_of_squares, weight, magnitude = (
        sum(extras_of(part)[i] for part in parts) for i in range(3)
    )
    if sum_of_squares > 0 and magnitude > 0:
        # The size of a typical reward other than zero: 1 for clicks, however rare they are.
        sizes["rewards"] = Size(sum_of_squares / magnitude, magnitude * magnitude / sum_of_squares)
    norms = sum(float(part.diagonal()[1 : spec.linear].sum()) for part in parts)
    if norms > 0 and weight > 0 and (weight >= ENOUGH or not spec.schema):
        sizes["features"] = Size(math.sqrt(norms / weight), weight)
    return {name: size for name, size in sizes.items() if 0 < size.value < math.inf}


def tolerated(spec: ModelSpec, measure: str, typical: float) -> tuple[float, float]:
    """The least and greatest size that fit a fleet whose median site has the `typical` one."""
    if spec.schema and measure == "features":
        return 0.0, max(typical, 1.0) * _WRONG_UNIT_FACTOR_WHEN_CLIPPED
    return typical / _WRONG_UNIT_FACTOR, typical * _WRONG_UNIT_FACTOR
