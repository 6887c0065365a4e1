"""Fits the fields of a very wide table into a model of a workable size."""

import logging
import math
from dataclasses import replace

from banditfleet.common.limits import MAX_FIELDS, MAX_LINEAR, MAX_MODEL_BYTES
from banditfleet.common.schema.fields import Category, Field, Number
from banditfleet.common.schema.token_fields import Id
from banditfleet.common.schema.values import FRACTION

_log = logging.getLogger("banditfleet")
# Time and bytes grow with the square of the dense numbers, so inference aims at no more than this.
_BUDGET = 256
# Categories may list this many values between them, whatever the other fields take.
_LEAST_FOR_CATEGORIES = 64
# A block of totals is about half of a square matrix of doubles.
_BYTES_PER_SQUARED_FEATURE = 4
# Room in a block for the constant, the reward and the matrix's diagonal.
_SPARE_FEATURES = 8


def dense_budget(blocks: int, size: int) -> int:
    """The dense numbers to aim at, in a model with so many blocks and non-linear features."""
    features = math.isqrt(MAX_MODEL_BYTES // (_BYTES_PER_SQUARED_FEATURE * blocks))
    return min(_BUDGET, features - size - _SPARE_FEATURES)


def narrowed(fields: dict[str, Field], budget: int) -> dict[str, Field]:
    """The same fields with fewer listed values, if they have more than `budget` dense numbers.

    A value that is not listed still earns a sparse effect. Columns are left out only if the
    fields exceed a schema's limits even then.
    """
    if (numbers := sum(isinstance(field, Number) for field in fields.values())) > _BUDGET:
        _log.warning(
            "there are %d columns of numbers, so the model is large and slow. If they are an "
            "embedding, one field that holds them as a list (a vector) is far cheaper",
            numbers,
        )
    listed = [len(f.values) for f in fields.values() if isinstance(f, Category | Number)]
    room = max(budget - (_width(fields) - sum(listed)), _LEAST_FOR_CATEGORIES)
    most = max(listed, default=0)
    while sum(min(count, most) for count in listed) > room:
        most -= 1
    fields = {name: _listing_at_most(most, field) for name, field in fields.items()}
    if _width(fields) > MAX_LINEAR:
        fields = {name: _narrowest(field) for name, field in fields.items()}

    kept: dict[str, Field] = {}
    width = 0
    for name, field in fields.items():
        if len(kept) < MAX_FIELDS and width + len(field.variances) <= MAX_LINEAR:
            kept[name] = field
            width += len(field.variances)
    if left_out := [name for name in fields if name not in kept]:
        _log.warning(
            "each of %d columns from %r on is left out: a schema holds %d fields and %d numbers",
            len(left_out),
            left_out[0],
            MAX_FIELDS,
            MAX_LINEAR,
        )
    return kept


def commonest(category: Category, most: int) -> Category | Id:
    """The category with only its `most` commonest values, or an id if that leaves none."""
    ranked = sorted(zip(category.values, category.shares, strict=True), key=lambda pair: -pair[1])
    kept = ranked[:most]
    # A category takes fractions only if it lists one, and an id never does.
    fractions = [pair for pair in ranked if FRACTION.fullmatch(pair[0])]
    if fractions and fractions[0] not in kept:
        kept.append(fractions[0])
    if not kept:
        return Id()
    values, shares = zip(*sorted(kept), strict=True)
    return Category(values, shares)


def _listing_at_most(most: int, field: Field) -> Field:
    if isinstance(field, Category):
        return commonest(field, most)
    if isinstance(field, Number) and len(field.values) > most:
        return replace(field, values=(), shares=())
    return field


def _narrowest(field: Field) -> Field:
    field = _listing_at_most(0, field)
    return replace(field, missing=0.0) if isinstance(field, Number) else field


def _width(fields: dict[str, Field]) -> int:
    return sum(len(field.variances) for field in fields.values())
