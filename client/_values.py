"""Writes what a Bandit takes as JSON's types, so that the service reads it as a Bandit would.

The values of NumPy, pandas, polars and Arrow are known by their methods, so none is imported.
The Bandit's own readers in `common.schema` need NumPy. A test holds the two to the same results.
"""

import dataclasses
import json
import math
import numbers
from collections.abc import Iterable, Mapping
from decimal import Decimal
from enum import Enum
from hashlib import sha256
from types import SimpleNamespace
from typing import Any

from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_NAME_LENGTH

_UNCHANGED_TYPES = (str, int, bool, type(None))
# The types of pandas' and NumPy's markers for a missing value.
_MISSING_TYPES = ("NAType", "NaTType", "MaskedConstant")
# Up to here, a float holds every whole number exactly.
_EXACT_IN_FLOAT = 2**53
# An action is called by the first of these that it has.
_NAME_KEYS = ("name", "id", "item_id", "sku")
# What turns a frame into a list of dicts: in polars, and in Arrow.
_RECORD_METHODS = ("to_dicts", "to_pylist")


def plain_row(name: str, row: Any) -> dict[str, Any]:
    """`name` is for the error."""
    if (record := _record(row)) is None:
        raise InputError(f"{name} must be a dict of fields, not {type(row).__name__}")
    return {str(_unwrapped(key)): plain(value) for key, value in record.items()}


def plain_actions(given: Any) -> tuple[list[str], Any]:
    """The names of the actions on offer, and the actions as the service takes them."""
    if isinstance(given, Mapping):
        names = list(map(action_name, given))
        described = [plain_row(f"action {key!r:.60}", each) for key, each in given.items()]
        # The service refuses a name that is listed twice, but would not see one in a dict.
        actions: Any = dict(zip(names, described, strict=True))
        if len(actions) < len(names):
            raise InputError(f"action {max(names, key=names.count)!r} is listed twice")
    else:
        if isinstance(given, str | bytes) or (items := _entries(given)) is None:
            raise InputError(f"actions must be a list of names or of dicts, not {given!r:.60}")
        named = list(map(_named_action, items))
        names, actions = [name for name, _ in named], [action for _, action in named]
    if not names:
        raise InputError("there are no actions")
    return names, actions


def action_name(value: Any) -> str:
    """The name under which 7, 7.0 and "7" are the same."""
    name = plain(value)
    if isinstance(name, bool):
        return str(name).lower()
    if isinstance(name, int) or (isinstance(name, float) and name.is_integer()):
        return str(int(name))
    if not isinstance(name, str):
        raise InputError(f"an action's name must be text or a whole number, not {value!r:.60}")
    return name


def action_names(name: str, given: Any) -> list[str]:
    """`name` is for the error."""
    if isinstance(given, str | bytes | Mapping) or (items := _entries(given)) is None:
        raise InputError(f"{name} must be a list of actions' names, not {given!r:.60}")
    return list(map(action_name, items))


def plain(value: Any) -> Any:
    """A field's value. Anything else becomes text, since the schema may ignore its field."""
    if type(value) in _UNCHANGED_TYPES:
        return value
    if type(value) is float:
        return None if math.isnan(value) else value
    value = _unwrapped(value)
    kind = type(value).__name__
    if value is None or kind in _MISSING_TYPES:
        return None
    if isinstance(value, str | int):
        return value
    if isinstance(value, bytes | bytearray):  # An id.
        return value.decode(errors="backslashreplace")
    if kind == "datetime64":
        return plain(value.astype("datetime64[us]").item())
    if kind == "timedelta64":  # NumPy counts it as an integer.
        return None if value != value else str(value)
    if isinstance(value, numbers.Real | Decimal):
        return _number(value)
    if hasattr(value, "categorical") and hasattr(value, "weights"):  # A Forecast.
        if value.categorical:
            return {"probabilities": value.weights.tolist()}
        return {"members": value.values.tolist(), "weights": value.weights.tolist()}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, Mapping):
        return plain_row("a value", value)
    if getattr(value, "shape", None) == ():  # NumPy's booleans, and arrays of no dimensions.
        return plain(value.item())
    if (items := _entries(value)) is None:
        return str(value)
    return list(map(plain, items))


def _number(value: Any) -> int | float | None:
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, Decimal) and value.is_nan():
        return None
    nearest = float(value)
    # A large whole Decimal may be an id, whose last digits a float would lose.
    if _EXACT_IN_FLOAT <= abs(nearest) < math.inf and isinstance(value, Decimal):
        return int(value) if value == int(value) else nearest
    return None if math.isnan(nearest) else nearest


def _named_action(item: Any) -> tuple[str, Any]:
    if (record := _record(item)) is None:
        return (name := action_name(item)), name
    attributes = plain_row("an action", record)
    key = next((key for key in _NAME_KEYS if key in record), None)
    name = action_name(record[key]) if key else _name_from_attributes(record)
    return name, attributes | {key or _NAME_KEYS[0]: name}


def _entries(value: Any) -> Iterable[Any] | None:
    """The items of a collection, or a frame's rows as dicts. None if it is neither."""
    if isinstance(value, set | frozenset):
        return sorted(value, key=lambda item: str(_unwrapped(item)))
    kind = type(value)
    if hasattr(kind, "collect_schema") and hasattr(kind, "collect"):  # A lazy frame.
        return _entries(value.collect())
    items: Iterable[Any] | None = value if isinstance(value, Iterable) else None
    if method := next((name for name in _RECORD_METHODS if hasattr(kind, name)), None):
        items = getattr(value, method)()
    elif hasattr(kind, "iloc") and hasattr(kind, "columns"):
        items = value.to_dict("records")
    return items


def _record(value: Any) -> Mapping[Any, Any] | None:
    """The fields of a dict or of an object that is like one, or None if it is not."""
    kind = type(value)
    if isinstance(value, Mapping):
        return value
    if isinstance(value, str | int | Enum | type) or hasattr(kind, "columns"):
        return None
    if dataclasses.is_dataclass(value) or hasattr(kind, "__attrs_attrs__"):
        declared = getattr(kind, "__attrs_attrs__", None) or dataclasses.fields(value)
        return {field.name: getattr(value, field.name) for field in declared}
    if hasattr(value, "_asdict"):  # A named tuple, or a row of SQLAlchemy.
        value = value._asdict()
    elif hasattr(kind, "iloc"):  # A pandas Series.
        value = value.items()
    elif isinstance(value, SimpleNamespace):
        value = vars(value)
    elif not (hasattr(kind, "model_fields") or hasattr(kind, "keys")):  # Pydantic, or sqlite3.
        return None
    return dict(value)


def _name_from_attributes(attributes: Mapping[Any, Any]) -> str:
    """What a Bandit calls an action that has no name. A fallback must be able to name it too."""

    def written(value: Any) -> Any:
        is_array = type(value).__name__ == "ndarray"
        return plain(value) if is_array or isinstance(value, Decimal | Enum) else str(value)

    by_name = {str(key): _unwrapped(value) for key, value in attributes.items()}
    if len(name := json.dumps(by_name, default=written)) <= MAX_NAME_LENGTH:
        return name
    ending = "... " + sha256(name.encode()).hexdigest()[:16]
    return name[: MAX_NAME_LENGTH - len(ending)] + ending


def _unwrapped(value: Any) -> Any:
    """An Enum's member counts as its value."""
    while isinstance(value, Enum):
        value = value.value
    return value
