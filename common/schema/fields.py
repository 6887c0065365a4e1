"""The kinds of field. Each turns a value into a few centred numbers."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_CATEGORIES, MAX_NAME_LENGTH
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.values import (
    FRACTION,
    TRUTH,
    as_category,
    as_text,
    as_time,
    is_missing,
    is_number,
)

# In standard deviations. One wild value must not outweigh a hundred sound ones.
_CLIP = 5.0
# The size of a category's indicator, beside a standardised number.
_INDICATOR = 0.6
_PLAIN = frozenset({float, int, np.float64})

# It gives packed numbers, which join far quicker than lists do. It raises InputError for a value of
# the wrong type.
Writer = Callable[[Any], bytes]


def packed(numbers: Sequence[float]) -> bytes:
    return struct.pack(f"{len(numbers)}d", *numbers)


class Field(ABC):
    kind: ClassVar[str]

    @property
    @abstractmethod
    def variances(self) -> list[float]:
        """The mean square of each number that it writes."""

    @abstractmethod
    def writer(self, name: str) -> Writer: ...

    def column(self, write: Writer, values: Sequence[Any]) -> Floats:
        cells = values.tolist() if _is_array(values, "biufO") else values  # type: ignore[attr-defined]
        try:
            # Most columns repeat themselves, so each distinct cell is written once.
            written = {cell: write(cell) for cell in set(cells)}
            return self._table(written.__getitem__, cells)
        except (TypeError, KeyError):
            return self._table(write, cells)

    def _table(self, write: Writer, cells: Sequence[Any]) -> Floats:
        return np.frombuffer(b"".join(map(write, cells))).reshape(len(cells), len(self.variances))

    def plain(self) -> dict[str, Any]:
        """As a schema file has it."""
        given = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}  # type: ignore[arg-type]
        return {"type": self.kind} | {
            k: list(v) if type(v) is tuple else v for k, v in given.items()
        }


@dataclass(frozen=True)
class Category(Field):
    """`shares` are how often each value occurs; equal if omitted. Any other value is "other"."""

    kind: ClassVar[str] = "category"
    values: tuple[str, ...]
    shares: tuple[float, ...] = ()

    @property
    def variances(self) -> list[float]:
        return [_INDICATOR**2 * share * (1 - share) for share in self._shares()]

    def writer(self, name: str) -> Writer:
        off = [-_INDICATOR * share for share in self._shares()]
        other = packed(off)
        name_of = as_category if any(map(FRACTION.fullmatch, self.values)) else as_text
        rows = {
            value: packed([*off[:i], off[i] + _INDICATOR, *off[i + 1 :]])
            for i, value in enumerate(self.values)
        }

        def write(value: Any) -> bytes:
            if type(value) is not str:
                if is_missing(value):
                    return other
                if (text := name_of(value)) is None:
                    raise _wrong(name, "a category: text or a whole number", value)
                value = text
            return rows.get(value, other)

        return write

    def _shares(self) -> Sequence[float]:
        return self.shares or [1 / len(self.values)] * len(self.values)


@dataclass(frozen=True)
class Number(Field):
    """With a `knee`, it is log(1 + value/knee) that has this mean and sd.

    missing: the share of rows that lack it. Above 0, being missing is a feature too.
    values, shares: whole numbers that may be mere codes, and so are categories as well.
    """

    kind: ClassVar[str] = "number"
    mean: float
    sd: float
    knee: float = 0.0
    missing: float = 0.0
    values: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()

    @property
    def variances(self) -> list[float]:
        gap = [_INDICATOR**2 * self.missing * (1 - self.missing)] if self.missing else []
        codes = Category(self.values, self.shares).variances if self.values else []
        return [1 - self.missing, *gap, *codes]

    def writer(self, name: str) -> Writer:
        mean, unit, knee = self.mean, 1 / self.sd, self.knee
        flags = [-_INDICATOR * self.missing] if self.missing else []
        present, absent = packed(flags), packed([0.0, *(flag + _INDICATOR for flag in flags)])
        code = Category(self.values, self.shares).writer(name) if self.values else None
        pack = struct.Struct("d").pack
        # Between these, a plain number takes the short way.
        reach = 0.0 if knee or present or code else _CLIP * self.sd
        low, high = mean - reach, mean + reach

        def write(value: Any) -> bytes:
            plain = type(value) in _PLAIN
            if plain and low < value < high:
                return pack((value - mean) * unit)
            if not (plain and 0 <= value < 1e300):
                if is_missing(value):
                    return absent + (code(None) if code else b"")
                value = _finite(name, value)
            z = ((math.log1p(value / knee if value > 0 else 0) if knee else value) - mean) * unit
            first = pack(z if -_CLIP < z < _CLIP else math.copysign(_CLIP, z)) + present
            return first + code(None if value % 1 else str(int(value))) if code else first

        return write

    def column(self, write: Writer, values: Sequence[Any]) -> Floats:
        if not _is_array(values, "biuf") or self.missing or self.values:
            return super().column(write, values)
        numbers = np.asarray(values, np.float64)
        if not np.isfinite(numbers).all():
            return super().column(write, values)
        if self.knee:
            numbers = np.log1p(np.maximum(numbers, 0) / self.knee)
        return np.clip((numbers - self.mean) * (1 / self.sd), -_CLIP, _CLIP)[:, None]


@dataclass(frozen=True)
class Boolean(Field):
    kind: ClassVar[str] = "boolean"

    @property
    def variances(self) -> list[float]:
        return [1.0]

    def writer(self, name: str) -> Writer:
        unknown, true, false = (packed([number]) for number in (0, 1, -1))

        def write(value: Any) -> bytes:
            if is_missing(value):
                return unknown
            if (truth := TRUTH.get((as_text(value) or "").lower())) is None:
                raise _wrong(name, "true or false", value)
            return true if truth else false

        return write


@dataclass(frozen=True)
class Time(Field):
    """The hour and the season as points on circles, and the weekday as a category."""

    kind: ClassVar[str] = "time"
    _WEEKDAYS: ClassVar[Category] = Category(tuple("0123456"))

    @property
    def variances(self) -> list[float]:
        return [0.5] * 4 + [2.25 * variance for variance in self._WEEKDAYS.variances]

    def writer(self, name: str) -> Writer:
        weekday = self._WEEKDAYS.writer(name)
        days = [(1.5 * np.frombuffer(weekday(day))).tobytes() for day in range(7)]

        def write(value: Any) -> bytes:
            if is_missing(value):
                return packed([0] * 11)
            if (time := as_time(value)) is None:
                raise _wrong(name, "a datetime, or text like 2026-01-31T14:00", value)
            hour = (time.hour + time.minute / 60) * math.tau / 24
            season = time.timetuple().tm_yday * math.tau / 365.25
            circles = math.cos(hour), math.sin(hour), math.cos(season), math.sin(season)
            return packed(circles) + days[time.weekday()]

        return write

    def column(self, write: Writer, values: Sequence[Any]) -> Floats:
        # One by one, because equal times in different zones have different hours.
        return self._table(write, values)


_KINDS: dict[str, Any] = {kind.kind: kind for kind in (Number, Category, Boolean, Time)}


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
    clean = {key: _checked_key(key, f"{key} of {where}", value) for key, value in keys.items()}
    if len(clean.get("shares", ())) not in (0, len(clean.get("values", ()))):
        raise InputError(f"{where} needs one share for each value")
    made: Field = kind(**clean)
    return made


def _checked_key(key: str, name: str, value: Any) -> Any:
    if key not in ("values", "shares"):
        if isinstance(value, bool):
            raise InputError(f"{name} must be a number, not {value}")
        if key == "sd" or (key == "knee" and value):
            return checks.positive(name, value)
        return checks.number(name, value, *((0, 1) if key == "missing" else ()))
    if not isinstance(value, list | tuple):
        raise InputError(f"{name} must be a list, not {value!r:.60}")
    if len(value) > MAX_CATEGORIES:
        raise InputError(f"{name} has {len(value)} entries; the limit is {MAX_CATEGORIES}")
    if key == "shares":
        return tuple(checks.number(name, share, 0, 1) for share in value)
    texts = tuple(map(as_text, value))
    if len({*texts}) < len(texts) or any(t is None or len(t) > MAX_NAME_LENGTH for t in texts):
        raise InputError(
            f"{name} must be distinct whole numbers, or texts of up to {MAX_NAME_LENGTH} characters"
        )
    return texts


def _is_array(values: Sequence[Any], kinds: str) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in kinds


def _finite(name: str, value: Any) -> float:
    if type(value) not in _PLAIN and not is_number(value):
        raise _wrong(name, "a number", value)
    try:
        if math.isfinite(number := float(value)):
            return number
    except OverflowError:
        pass
    raise InputError(f"field {name!r} must be finite")


def _wrong(name: str, wanted: str, value: Any) -> InputError:
    shown = "a Forecast" if type(value).__name__ == "Forecast" else f"{value!r:.60}"
    return InputError(f"field {name!r} must be {wanted}, not {shown}")
