"""Reads the values in a row as Python, NumPy and data frames write them."""

import dataclasses
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from types import SimpleNamespace
from typing import Any
from uuid import UUID

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.schema.frames import entries, frame_columns, is_frame

_MAY_BE_NAN = (float, int, np.floating, np.datetime64, np.timedelta64)
# The types of pandas' and NumPy's markers for a missing value. Names spare us importing pandas.
_MISSING_TYPES = ("NAType", "NaTType", "MaskedConstant")
# Up to here, a float holds every whole number exactly.
_EXACT_IN_FLOAT = 2**53
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
FRACTION = re.compile(r"[-+]?\d*\.\d+(?:e[-+]?\d+)?")
TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def is_missing(value: Any) -> bool:
    """None, NaN and their like. A list or an array is never missing, whatever it holds."""
    if isinstance(value, _MAY_BE_NAN):
        return bool(value != value)
    if isinstance(value, Decimal):
        return value.is_nan()
    if isinstance(value, Enum):
        return is_missing(value.value)
    return value is None or type(value).__name__ in _MISSING_TYPES


def unwrapped(value: Any) -> Any:
    """The value of an Enum's member, which is what the member counts as. Others are unchanged."""
    return unwrapped(value.value) if isinstance(value, Enum) else value


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_) and not isinstance(
        value, np.timedelta64
    )


def as_text(value: Any) -> str | None:
    """A category's name, under which 7, 7.0 and "7" are the same. None if it cannot be one."""
    if isinstance(value, Enum):
        return as_text(value.value)
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, np.timedelta64):
        return None
    if isinstance(value, numbers.Integral | UUID) or type(value).__name__ == "Interval":
        return str(value)
    if is_number(value) and float(value).is_integer() and value == int(value):
        return str(int(value))
    return None


def as_category(value: Any) -> str | None:
    """The same, where the user has said that even fractions are categories."""
    text = as_text(value := unwrapped(value))
    return repr(float(value)) if text is None and is_number(value) else text


def as_id(value: Any) -> str | None:
    """An id's exact text: that of a category, or of bytes. None if it cannot be one."""
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="backslashreplace")
    return as_text(value)


def as_list(value: Any) -> list[Any] | None:
    """The entries of a list, a tuple, a set or an array. None for anything else."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    for method in ("tolist", "to_list", "to_pylist"):
        if hasattr(value, method):
            return found if isinstance(found := getattr(value, method)(), list) else None
    return None


def as_time(value: Any) -> datetime | None:
    """The clock time as it is written, in whatever zone."""
    if isinstance(value, Enum):
        return as_time(value.value)
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    try:
        return datetime.fromisoformat(value) if _ISO_DATE.match(value) else None
    except (ValueError, TypeError):
        return None


def as_plain(value: Any) -> Any:
    """A field's value as JSON and TOML can hold it: text, a number, a boolean or a list of them.

    The field reads the result as it reads `value`. A value that no field takes is unchanged.
    """
    if type(value) is float and value == value:
        return value  # First, because an embedding has thousands.
    value = unwrapped(value)
    if is_missing(value):
        return None
    if isinstance(value, str):
        return str(value)
    if isinstance(value, set | frozenset):
        return sorted(map(as_plain, value), key=str)
    if isinstance(value, np.ndarray):
        return as_plain(value.tolist())
    if (items := as_list(value)) is not None:
        return [as_plain(item) for item in items]
    if time := as_time(value):
        return time.isoformat()
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not is_number(value):
        return value if (text := as_id(value)) is None else text
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, Decimal) and abs(value) > _EXACT_IN_FLOAT and as_text(value):
        return int(value)
    return float(value)


def as_record(value: Any) -> Mapping[str, Any] | None:
    """The fields of a dict or of an object that is like one, or None if it is not.

    These are: a named tuple, a dataclass, an attrs or Pydantic model, a SimpleNamespace,
    a pandas Series, and a row of sqlite3 or SQLAlchemy.
    """
    if isinstance(value, Mapping):
        return value
    if isinstance(value, str | int | Enum | type) or is_frame(value):
        return None
    kind = type(value)
    if hasattr(value, "_asdict"):
        return dict(value._asdict())
    if hasattr(kind, "iloc"):
        return dict(value.items())
    if isinstance(value, SimpleNamespace):
        return vars(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(kind, "__attrs_attrs__"):
        return {field.name: getattr(value, field.name) for field in kind.__attrs_attrs__}
    if hasattr(kind, "model_fields") or (hasattr(kind, "keys") and hasattr(kind, "__getitem__")):
        return dict(value)
    return None


def as_row(name: str, row: Any) -> Mapping[str, Any]:
    """The same as `as_record`, but it refuses what is not a row. `name` is for the error."""
    if (record := as_record(row)) is None:
        raise InputError(f"{name} must be a dict of fields, not {type(row).__name__}")
    return record


def as_columns(name: str, rows: Any) -> tuple[dict[str, Sequence[Any]], int]:
    """The columns of a data frame or of some rows, and the number of rows."""
    if is_frame(rows):
        columns, count = frame_columns(name, rows)
    elif isinstance(rows, str | bytes | Mapping) or not isinstance(rows, Iterable):
        raise InputError(
            f"{name} must be a DataFrame or a list of dicts, not {type(rows).__name__}"
        )
    else:
        records = [as_row(f"each of {name}", row) for row in entries(name, rows)]
        labels = dict.fromkeys(label for record in records for label in record)
        columns = {label: [record.get(label) for record in records] for label in labels}
        count = len(records)
    return {label: _without_enums(cells) for label, cells in columns.items()}, count


def _without_enums(cells: Sequence[Any]) -> Sequence[Any]:
    if isinstance(cells, list) and any(issubclass(kind, Enum) for kind in set(map(type, cells))):
        return [unwrapped(cell) for cell in cells]
    return cells


def rows_at(columns: Mapping[str, Sequence[Any]], rows: Iterable[int]) -> Iterator[dict[str, Any]]:
    """Back from columns to dicts."""
    plain = [
        c.tolist() if isinstance(c, np.ndarray) and c.dtype.kind != "M" else c
        for c in columns.values()
    ]
    return (dict(zip(columns, [column[row] for column in plain], strict=True)) for row in rows)
