"""Reads the values in a row as Python, NumPy and pandas write them."""

import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from banditfleet.common.errors import InputError

_MAY_BE_NAN = (float, int, np.floating, np.datetime64, np.timedelta64, Decimal)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
FRACTION = re.compile(r"[-+]?\d*\.\d+(?:e[-+]?\d+)?")
TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def is_missing(value: Any) -> bool:
    if isinstance(value, _MAY_BE_NAN):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_) and not isinstance(
        value, np.timedelta64
    )


def as_text(value: Any) -> str | None:
    """A category's name, under which 7, 7.0 and "7" are the same. None if it cannot be one."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, np.timedelta64):
        return None
    if isinstance(value, numbers.Integral | UUID) or type(value).__name__ == "Interval":
        return str(value)
    if is_number(value) and float(value).is_integer():
        return str(int(value))
    return None


def as_category(value: Any) -> str | None:
    """The same, where the user has said that even fractions are categories."""
    text = as_text(value)
    return repr(float(value)) if text is None and is_number(value) else text


def as_time(value: Any) -> datetime | None:
    """The clock time as it is written, in whatever zone."""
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


def as_row(name: str, row: Any) -> Mapping[str, Any]:
    """A dict, a pandas Series or a named tuple."""
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if hasattr(row, "iloc") and not hasattr(row, "columns"):
        return dict(row.items())
    raise InputError(f"{name} must be a dict of fields, not {type(row).__name__}")


def as_columns(name: str, rows: Any) -> tuple[dict[str, Sequence[Any]], int]:
    """The columns of a DataFrame or of some dicts, and the number of rows."""
    if hasattr(rows, "columns"):
        if len({*rows.columns}) < len(rows.columns):
            raise InputError(f"{name} has two columns of one name")
        return {label: rows[label].to_numpy() for label in rows.columns}, len(rows)
    if isinstance(rows, str | bytes | Mapping) or not isinstance(rows, Iterable):
        raise InputError(
            f"{name} must be a DataFrame or a list of dicts, not {type(rows).__name__}"
        )
    records = [as_row(f"each of {name}", row) for row in rows]
    labels = dict.fromkeys(label for record in records for label in record)
    return {label: [record.get(label) for record in records] for label in labels}, len(records)


def rows_at(columns: Mapping[str, Sequence[Any]], rows: Iterable[int]) -> Iterator[dict[str, Any]]:
    """Back from columns to dicts."""
    plain = [
        c.tolist() if isinstance(c, np.ndarray) and c.dtype.kind != "M" else c
        for c in columns.values()
    ]
    return (dict(zip(columns, [column[row] for column in plain], strict=True)) for row in rows)
