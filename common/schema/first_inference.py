"""Inference for schemas of format 1, on which that for format 2 builds.

Sites of earlier releases infer exactly these fields from a sample, and join a model only if its
schema has them. So no result of this module may change.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, cast

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.limits import MAX_NAME_LENGTH, MAX_VALUE
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.fields import Boolean, Category, Field, Number, Time
from banditfleet.common.schema.values import (
    FRACTION,
    as_category,
    as_text,
    as_time,
    is_missing,
    is_number,
)

_COMMONEST = 32
_MAX_CODES = 12
_SKEWED = 1.5
# Fewer rows cannot show that a column never repeats itself.
_ENOUGH = 20
_ID = re.compile(r"(?:^|[\W_])(?i:id|uuid|guid|key|index|idx)$|[a-z](?:Id|ID)$|^Unnamed: 0$")
CODE_NAME = re.compile(
    r"(?:^|[\W_])(?:code|zip|zipcode|postcode|type|category|class)$", re.IGNORECASE
)


def infer_field(name: str, column: Sequence[Any], *, category: bool) -> Field | str:
    """The field, or why the column is left out. `category`: the user says that it is one."""
    if not (values := present(column)):
        return "it has no values in the sample"
    if all(isinstance(value, timedelta | np.timedelta64) for value in values):
        return "it holds durations: give them as numbers, such as seconds"
    if not category:
        if all(isinstance(value, bool | np.bool_) for value in values):
            return Boolean()
        if all(map(is_number, values)):
            return _numeric(name, values, len(column))
        if all(map(as_time, values)):
            return Time()
    counts = text_counts(name, values, category=category)
    if not category and _is_id(name, len(counts), len(values), unique_suffices=True):
        return "it looks like an id"
    return _category(counts, len(column))


def present(column: Sequence[Any]) -> list[Any]:
    """The values that are not missing, with each forecast's mean in its place."""
    return [
        float(value.weights @ value.values) if isinstance(value, Forecast) else value
        for value in column
        if not is_missing(value)
    ]


def text_counts(name: str, values: list[Any], *, category: bool) -> Counter[str]:
    """How often each value occurs, by its text. It refuses values that cannot be categories."""
    texts = list(map(as_category if category else as_text, values))
    mixed = not category and any(map(is_number, values))
    if None in texts or mixed:
        odd = next((v for v in values if not is_number(v) and (mixed or as_text(v) is None)), None)
        odd = values[texts.index(None)] if odd is None else odd
        raise InputError(
            f"column {name!r} must hold only numbers, only text, or only times, "
            f"but has {odd!r:.60} among its values: convert it, or ignore it"
        )
    counts = Counter(text for text in texts if text is not None)
    fractions = sum(1 for text in counts if FRACTION.fullmatch(text))
    if not category and fractions > max(_COMMONEST, len(counts) / 2):
        raise InputError(
            f"column {name!r} holds numbers as text, such as {values[0]!r:.60}: convert them, "
            "or name it among the categories"
        )
    return counts


def _is_id(name: str, distinct: int, count: int, *, unique_suffices: bool) -> bool:
    if _ID.search(name):
        return distinct > count / 2 and count > 2
    return unique_suffices and count >= _ENOUGH and distinct > 0.9 * count


def _category(counts: Counter[str], rows: int) -> Category | str:
    usable = [(-count, text) for text, count in counts.items() if len(text) <= MAX_NAME_LENGTH]
    kept = sorted(text for _, text in sorted(usable)[:_COMMONEST])
    if not kept:
        return "it is long text"
    return Category(tuple(kept), tuple(round(counts[text] / rows, 3) for text in kept))


def _numeric(name: str, values: list[Any], rows: int) -> Field | str:
    numbers = finite_numbers(name, values)
    if (numbers == numbers.round()).all():
        counts_rows = bool((np.diff(numbers) == 1).all())
        if _is_id(name, len({*values}), len(values), unique_suffices=counts_rows):
            return "it looks like an id"
        if _ID.search(name) or CODE_NAME.search(name):
            return _category(Counter(str(int(value)) for value in values), rows)
    return number_field(values, numbers, rows)


def finite_numbers(name: str, values: list[Any]) -> Floats:
    if not all(abs(value) <= MAX_VALUE for value in values):
        raise InputError(f"column {name!r} must be finite, and at most {MAX_VALUE:g}")
    return np.array(values, dtype=np.float64)


def number_field(values: list[Any], typical: Floats, rows: int) -> Number:
    """The field for `values`, out of so many rows, with the knee, mean and sd of `typical`."""
    varies = typical.min() < typical.max()
    if knee := knee_of(typical):
        typical = np.log1p(typical / knee)
    # A column that has not varied yet may do so later, perhaps by as much as its size.
    sd = float(f"{typical.std() if varies else abs(typical[0]) or 1:.2g}")
    digits = (1 if varies else 0) - math.floor(math.log10(sd))
    missing = float(f"{1 - len(values) / rows:.2g}")
    field = Number(round(float(typical.mean()), digits), sd, knee, missing)

    distinct = np.unique(np.array(values, dtype=np.float64))
    if (distinct == distinct.round()).all() and 2 < len(distinct) <= min(
        _MAX_CODES, len(values) / 5
    ):
        codes = cast(Category, _category(Counter(str(int(value)) for value in values), rows))
        return replace(field, values=codes.values, shares=codes.shares)
    return field


def knee_of(numbers: Floats) -> float:
    """Where a skewed column's scale turns from linear to logarithmic. 0 if it is not skewed."""
    if len(np.unique(numbers)) <= 2 or numbers.min() < 0:
        return 0.0
    centred = numbers - numbers.mean()
    if not np.mean((centred / centred.std()) ** 3) > _SKEWED:
        return 0.0
    return float(f"{np.quantile(numbers[numbers > 0], 0.1):.2g}")
