"""What a field is, and the kinds that write a few centred numbers. See also `token_fields`."""

import math
import struct
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any, ClassVar
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.values import (
    FRACTION,
    TRUTH,
    as_category,
    as_text,
    as_time,
    is_missing,
    is_number,
    unwrapped,
)
from banditfleet.common.schema.words import folded

# In standard deviations. One wild value must not outweigh a hundred sound ones.
CLIP = 5.0
# The size of a category's indicator, beside a standardised number.
_INDICATOR = 0.6
_PLAIN = frozenset({float, int, np.float64})
# The levels of a number's `quantiles`.
QUANTILE_LEVELS = np.linspace(0.02, 0.98, 9)

# It gives packed numbers, which join far quicker than lists do. It raises InputError for a value of
# the wrong type.
Writer = Callable[[Any], bytes]
# It gives a value's distinct tokens, and none for a missing value. It raises InputError likewise.
Tokenizer = Callable[[Any], Sequence[str]]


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

    def tokenizer(self, name: str) -> Tokenizer | None:
        """Each token earns a sparse effect. None if this kind of field has no tokens."""
        return None

    @property
    def local(self) -> bool:
        """Whether its sparse effects never leave the site."""
        return False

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
    """`shares` are how often each value occurs; equal if omitted.

    Every value that is not among `values` writes the same numbers, and is told apart by its token.
    """

    kind: ClassVar[str] = "category"
    values: tuple[str, ...]
    shares: tuple[float, ...] = ()
    local: bool = False

    @property
    def variances(self) -> list[float]:
        return [_INDICATOR**2 * share * (1 - share) for share in self._shares()]

    def writer(self, name: str) -> Writer:
        off = [-_INDICATOR * share for share in self._shares()]
        other = packed(off)
        read = self._reader(name)
        rows: dict[str | None, bytes] = {
            value: packed([*off[:i], off[i] + _INDICATOR, *off[i + 1 :]])
            for i, value in enumerate(self.values)
        }

        def write(value: Any) -> bytes:
            if type(value) is str and value in rows:
                return rows[value]
            return rows.get(read(value), other)

        return write

    def tokenizer(self, name: str) -> Tokenizer:
        read, listed = self._reader(name), frozenset(self.values)

        def tokens(value: Any) -> Sequence[str]:
            if type(value) is str and value in listed:
                return ()
            text = read(value)
            return () if text is None or text in listed else (folded(text),)

        return tokens

    def _reader(self, name: str) -> Callable[[Any], str | None]:
        """Gives the listed value that a value stands for, or else its own text. None if missing."""
        name_of = as_category if any(map(FRACTION.fullmatch, self.values)) else as_text
        listed, spellings = frozenset(self.values), Counter(map(folded, self.values))
        by_folded = {folded(value): value for value in listed if spellings[folded(value)] == 1}

        def read(value: Any) -> str | None:
            if is_missing(value):
                return None
            if (text := name_of(value)) is None:
                raise wrong_value(name, "a category: text or a whole number", value)
            if isinstance(value, Enum) and text not in listed and str(value) in listed:
                return str(value)  # Releases before 1.2 inferred such names as "Device.MOBILE".
            return text if text in listed else by_folded.get(folded(text), text)

        return read

    def _shares(self) -> Sequence[float]:
        return self.shares or [1 / len(self.values)] * len(self.values)


@dataclass(frozen=True)
class Number(Field):
    """With a `knee`, it is log(1 + value/knee) that has this mean and sd.

    missing: the share of rows that lack it. Above 0, being missing is a feature too.
    values, shares: whole numbers that may be mere codes, and so are categories as well.
    quantiles: the raw values at `QUANTILE_LEVELS`, between which its curve may bend.
    """

    kind: ClassVar[str] = "number"
    mean: float
    sd: float
    knee: float = 0.0
    missing: float = 0.0
    values: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()
    quantiles: tuple[float, ...] = ()

    @property
    def curved(self) -> bool:
        """Whether a curve could add to a straight line, which fits any two values exactly."""
        return not self.quantiles or len(set(self.quantiles)) > 2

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
        reach = 0.0 if knee or present or code else CLIP * self.sd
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
            first = pack(z if -CLIP < z < CLIP else math.copysign(CLIP, z)) + present
            return first + code(None if value % 1 else str(int(value))) if code else first

        return write

    def column(self, write: Writer, values: Sequence[Any]) -> Floats:
        if not _is_array(values, "biuf") or self.missing or self.values:
            return super().column(write, values)
        numbers = np.asarray(values, np.float64)
        if not np.isfinite(numbers).all():
            return super().column(write, values)
        return self.standardised(numbers)[:, None]

    def clipped(self, values: Floats) -> NDArray[np.bool_]:
        """Which of these raw values lie beyond what the writer can tell apart."""
        at_limit = np.abs(self.standardised(values)) == CLIP
        return np.asarray(at_limit | ((values < 0) & bool(self.knee)))

    def standardised(self, values: Floats) -> Floats:
        """The first number that the writer gives for each of these raw values."""
        numbers = np.asarray(values, np.float64)
        if self.knee:
            numbers = np.log1p(np.maximum(numbers, 0) / self.knee)
        return np.clip((numbers - self.mean) * (1 / self.sd), -CLIP, CLIP)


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
                raise wrong_value(name, "true or false", value)
            return true if truth else false

        return write


@dataclass(frozen=True)
class Time(Field):
    """The hour and the season as points on circles, and the weekday as a category.

    zone: the IANA name of the zone whose clock counts. A value that states no offset is taken to be
        in it. With no zone, each value is read by the clock that it is written in.
    """

    kind: ClassVar[str] = "time"
    _WEEKDAYS: ClassVar[Category] = Category(tuple("0123456"))
    zone: str = ""

    @property
    def variances(self) -> list[float]:
        return [0.5] * 4 + [2.25 * variance for variance in self._WEEKDAYS.variances]

    def writer(self, name: str) -> Writer:
        weekday = self._WEEKDAYS.writer(name)
        days = [(1.5 * np.frombuffer(weekday(day))).tobytes() for day in range(7)]
        zone = ZoneInfo(self.zone) if self.zone else None

        def write(value: Any) -> bytes:
            if is_missing(value):
                return packed([0] * 11)
            if (time := as_time(value)) is None:
                raise wrong_value(name, "a datetime, or text like 2026-01-31T14:00", value)
            if zone and time.tzinfo:
                try:
                    time = time.astimezone(zone)
                except OverflowError:
                    raise wrong_value(name, "a time within the years 1 to 9999", value) from None
            hour = (time.hour + time.minute / 60) * math.tau / 24
            season = time.timetuple().tm_yday * math.tau / 365.25
            circles = math.cos(hour), math.sin(hour), math.cos(season), math.sin(season)
            return packed(circles) + days[time.weekday()]

        return write

    def column(self, write: Writer, values: Sequence[Any]) -> Floats:
        # One by one, because equal times in different zones have different hours.
        return self._table(write, values)


def _is_array(values: Sequence[Any], kinds: str) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in kinds


def _finite(name: str, value: Any) -> float:
    if type(value) not in _PLAIN and not is_number(value := unwrapped(value)):
        raise wrong_value(name, "a number", value)
    try:
        if math.isfinite(number := float(value)):
            return number
    except OverflowError:
        pass
    raise InputError(f"field {name!r} must be finite")


def wrong_value(name: str, wanted: str, value: Any) -> InputError:
    shown = "a Forecast" if type(value).__name__ == "Forecast" else f"{value!r:.60}"
    return InputError(f"field {name!r} must be {wanted}, not {shown}")
