"""How large a site's rewards and features are, to tell when it uses the wrong unit."""

import math
from typing import NamedTuple

from banditfleet.common.model.blocks import extras_of
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals

# Sizes that differ by this factor are in different units. A schema clips numbers at five standard
# deviations, so there a wrong unit shows as far less.
_GROSS, _GROSS_WHEN_CLIPPED = 20.0, 3.5
# A few observations may all be small, or all lie far from a schema's mean, by chance.
ENOUGH = 5


class Size(NamedTuple):
    value: float
    # About how many observations it rests on.
    evidence: float


def sizes_of(spec: ModelSpec, totals: Totals) -> dict[str, Size]:
    """Of `rewards` and of `features`, where they are not all zero."""
    parts, sizes = [totals.blocks[key] for key in sorted(totals.blocks)], {}
    squares, weight, magnitude = (sum(extras_of(part)[i] for part in parts) for i in range(3))
    if squares > 0 and magnitude > 0:
        # That of a typical reward other than zero: 1 for clicks, however rare they are.
        sizes["rewards"] = Size(squares / magnitude, magnitude * magnitude / squares)
    norms = sum(float(part.diagonal()[1 : spec.linear].sum()) for part in parts)
    if norms > 0 and weight > 0 and (weight >= ENOUGH or not spec.schema):
        sizes["features"] = Size(math.sqrt(norms / weight), weight)
    return {name: size for name, size in sizes.items() if 0 < size.value < math.inf}


def tolerated(spec: ModelSpec, measure: str, typical: float) -> tuple[float, float]:
    """The sizes that fit a fleet whose median site has this one."""
    if spec.schema and measure == "features":
        return 0.0, max(typical, 1.0) * _GROSS_WHEN_CLIPPED
    return typical / _GROSS, typical * _GROSS
