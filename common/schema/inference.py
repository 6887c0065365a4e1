"""Tells from a sample what kind of field a column is. Only rounded summaries are kept."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.limits import MAX_NAME_LENGTH, MAX_VALUE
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
_CODE = re.compile(r"(?:^|[\W_])(?:code|zip|zipcode|postcode|type|category|class)$", re.IGNORECASE)


def infer_field(name: str, column: Sequence[Any], *, category: bool) -> Field | str:
    """The field, or why the column is left out. `category`: the user says that it is one."""
    values: list[Any] = [
        float(value.weights @ value.values) if isinstance(value, Forecast) else value
        for value in column
        if not is_missing(value)
    ]
    if not values:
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
    if not category and _is_id(name, len(counts), len(values), unique_suffices=True):
        return "it looks like an id"
    return _category(counts, len(column))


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
    if not all(abs(value) <= MAX_VALUE for value in values):
        raise InputError(f"column {name!r} must be finite, and at most {MAX_VALUE:g}")
    numbers = np.array(values, dtype=np.float64)
    distinct, codes = len(np.unique(numbers)), {}
    if (numbers == numbers.round()).all():
        counts_rows = bool((np.diff(numbers) == 1).all())
        if _is_id(name, len({*values}), len(values), unique_suffices=counts_rows):
            return "it looks like an id"
        counts = Counter(str(int(value)) for value in values)
        if _ID.search(name) or _CODE.search(name):
            return _category(counts, rows)
        if 2 < distinct <= min(_MAX_CODES, len(values) / 5):
            coded = vars(_category(counts, rows))
            codes = {key: coded[key] for key in ("values", "shares")}

    knee, centred = 0.0, numbers - numbers.mean()
    if distinct > 2 and numbers.min() >= 0 and np.mean((centred / centred.std()) ** 3) > _SKEWED:
        knee = float(f"{np.quantile(numbers[numbers > 0], 0.1):.2g}")
        numbers = np.log1p(numbers / knee)
    # A column that has not varied yet may do so later, perhaps by as much as its size.
    sd = float(f"{numbers.std() if distinct > 1 else abs(numbers[0]) or 1:.2g}")
    digits = (1 if distinct > 1 else 0) - math.floor(math.log10(sd))
    missing = float(f"{1 - len(values) / rows:.2g}")
    return Number(round(float(numbers.mean()), digits), sd, knee, missing, **codes)
