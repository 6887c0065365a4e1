"""Reads and checks a field's entry in a schema file."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_CATEGORIES, MAX_NAME_LENGTH, MAX_VECTOR_LENGTH
from banditfleet.common.schema.fields import QUANTILE_LEVELS, Boolean, Category, Field, Number, Time
from banditfleet.common.schema.token_fields import Id, Tags, Text, Vector
from banditfleet.common.schema.values import as_list, as_text

_KINDS: dict[str, Any] = {
    kind.kind: kind for kind in (Number, Category, Boolean, Time, Id, Text, Tags, Vector)
}
_TYPES_OF_FORMAT_1 = {"number", "category", "boolean", "time"}
_KEYS_OF_FORMAT_1 = {"type", "mean", "sd", "knee", "missing", "values", "shares"}


def format_needed(field: Field) -> int:
    """The oldest version of the schema's format that can hold this field."""
    fits = field.kind in _TYPES_OF_FORMAT_1 and field.plain().keys() <= _KEYS_OF_FORMAT_1
    return 1 if fits else 2


def field_from(name: str, given: Any) -> Field:
    """From a schema file's entry: a table, the name of a type, or a list of categories."""
    where = f"field {checks.label('a field name', name)!r}"
    if isinstance(given, str):
        given = {"type": given}
    elif isinstance(given, list | tuple):
        given = {"type": "category", "values": given}
    if not isinstance(given, Mapping):
        raise InputError(f"{where} must be a table, a type or a list, not {given!r:.60}")
    keys = dict(given)
    kind = _KINDS[checks.one_of(f"the type of {where}", keys.pop("type", None), _KINDS)]
    if (
        kind is Number
        and keys.keys() >= {"low", "high"}
        and not keys.keys() & {"mean", "sd", "knee"}
    ):
        low, high = (checks.number(f"{end} of {where}", keys.pop(end)) for end in ("low", "high"))
        if not low < high:
            raise InputError(f"low must be below high in {where}")
        keys |= {"mean": (low + high) / 2, "sd": (high - low) / 4}
    known = [part.name for part in fields(kind)]
    for key in keys.keys() - known:
        raise InputError(f"{where} cannot have {key!r}{checks.suggestion(str(key), known)}")
    if kind is Number and not keys.keys() >= {"mean", "sd"}:
        raise InputError(f"{where} needs mean and sd, or low and high")
    if kind is Category and not keys.get("values"):
        raise InputError(f"{where} needs values")
    if kind is Vector and "length" not in keys:
        raise InputError(f"{where} needs a length")
    clean = {key: _checked(kind, key, f"{key} of {where}", value) for key, value in keys.items()}
    if kind is Vector and len(clean.get("mean", ())) not in (0, clean["length"]):
        raise InputError(f"{where} needs a mean of {clean['length']} numbers, or none")
    if len(clean.get("shares", ())) not in (0, len(clean.get("values", ()))):
        raise InputError(f"{where} needs one share for each value")
    made: Field = kind(**clean)
    return made


def _checked(kind: type[Field], key: str, name: str, value: Any) -> Any:
    """The value of one key, as the field holds it. `name` is what errors call the key."""
    match key:
        case "values":
            return _category_values(name, value)
        case "shares":
            return tuple(checks.number(name, s, 0, 1) for s in _list(name, value, MAX_CATEGORIES))
        case "quantiles":
            return _quantiles(name, value)
        case "mean" if kind is Vector:
            return tuple(_number(name, entry) for entry in _list(name, value, MAX_VECTOR_LENGTH))
        case "length":
            return checks.integer(name, value, 1, MAX_VECTOR_LENGTH)
        case "local":
            if not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, not {value!r:.60}")
            return value
        case "zone":
            return _zone(name, value)
        case "missing":
            return _number(name, value, 0, 1)
    number = _number(name, value)
    is_scale = key == "sd" or (key in ("knee", "scale") and number)
    return checks.positive(name, number) if is_scale else number


def _number(name: str, value: Any, *bounds: float) -> float:
    if isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value}")
    return checks.number(name, value, *bounds)


def _list(name: str, value: Any, limit: int) -> list[Any]:
    if isinstance(value, set | frozenset) or (entries := as_list(value)) is None:
        raise InputError(f"{name} must be a list, not {value!r:.60}")
    if len(entries) > limit:
        raise InputError(f"{name} has {len(entries)} entries; the limit is {limit}")
    return entries


def _category_values(name: str, value: Any) -> tuple[str | None, ...]:
    texts = tuple(map(as_text, _list(name, value, MAX_CATEGORIES)))
    if len({*texts}) < len(texts) or any(t is None or len(t) > MAX_NAME_LENGTH for t in texts):
        raise InputError(
            f"{name} must be distinct whole numbers, or texts of up to {MAX_NAME_LENGTH} characters"
        )
    return texts


def _quantiles(name: str, value: Any) -> tuple[float, ...]:
    count = len(QUANTILE_LEVELS)
    numbers = [_number(name, entry) for entry in _list(name, value, count)]
    if len(numbers) not in (0, count) or numbers != sorted(numbers):
        raise InputError(f"{name} must be {count} numbers, from the lowest to the highest")
    return tuple(numbers)


def _zone(name: str, value: Any) -> str:
    if (zone := checks.instance(name, value, str)) == "":
        return zone
    try:
        ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = available_timezones()
        hint = checks.suggestion(zone, known) if known else ": install tzdata, which lists them"
        raise InputError(
            f"{name} must name a time zone, such as 'Asia/Tokyo', not {zone!r:.60}{hint}"
        ) from None
    return zone
