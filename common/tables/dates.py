"""Dates in their usual spellings. One reading must fit a whole column."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Integers
from banditfleet.common.tables.numbers import read_number
from banditfleet.common.tables.table import Column

DATE_ORDERS = ("dmy", "mdy", "ymd")
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})(?:\.?[T ,_]+(.+)|\.)?", re.ASCII)
_PACKED = re.compile(r"((?:1[6-9]|2[0-2])\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?", re.ASCII)
# Dates that would sort wrongly as numbers: the shape of every cell, and a telltale in any one.
_DATES_AS_NUMBERS = (
    (r"(?:\d{3,4}|(?:0?[1-9]|1[0-2])[.,])(?:19|20)\d\d", ""),
    (r"(?:19|20)\d\d[.,](?:[1-9]|1[0-2])", r"[.,]1\d"),
    (r"[0-3]?\d[.,](?:0[1-9]|1[0-2])", ""),
    (r"[0-3]\d[0-3]\d{3}", r"^0[1-9](?!00)"),
)


def read_times(columns: Sequence[Column], order: str | None) -> tuple[Integers, list[str]]:
    """Each row's rank in time, and the name of each rank.

    Several columns are year, month, day and so on; or a date and a time of day.
    """
    column = columns[0] if len(columns) == 1 else _joined(columns)
    numbers = [_count(cell) for cell in column.cells]
    packed = [None if number is None else _packed(f"{number:.15g}") for number in numbers]
    keys: Sequence[datetime | float]
    if all(packed):
        keys = list(filter(None, packed))
    elif None not in numbers:
        keys = _counts(column, [n for n in numbers if n is not None], packed)
    else:
        keys = _dates(column, order)
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    names = [
        key.isoformat(" ").removesuffix(" 00:00:00") if isinstance(key, datetime) else f"{key:.15g}"
        for key in ranks
    ]
    return np.array([ranks[key] for key in keys], dtype=np.int64)[column.codes], names


def _count(cell: str) -> float | None:
    value = read_number(cell, ".")
    return read_number(cell, ",") if value is None else value


def _counts(column: Column, numbers: list[float], packed: list[datetime | None]) -> list[float]:
    """Step numbers, Unix times and spreadsheet serials order themselves. Broken dates do not."""
    for shape, telltale in _DATES_AS_NUMBERS:
        if all(re.fullmatch(shape, cell) for cell in column.cells):
            for cell in filter(re.compile(telltale).search, column.cells):
                raise column.error(cell, "looks like a date that is no number: write 2024-01-31")
    if packed.count(None) < len(packed) / 2:
        raise column.error(column.cells[packed.index(None)], "is not a date like the others")
    return numbers


def _joined(columns: Sequence[Column]) -> Column:
    rows, codes = np.unique(
        np.column_stack([c.codes for c in columns]), axis=0, return_inverse=True
    )
    cells = []
    for row in rows.tolist():
        parts = [
            re.sub(r"^([\d.,]+)[.,]0{1,2}$", r"\1", column.cells[code])
            for column, code in zip(columns, row, strict=True)
        ]
        if re.fullmatch(r"\d[.,' \xa0]?\d{3}", parts[0]):
            parts[0] = re.sub(r"\D", "", parts[0])
        if day := _packed(parts[0]):
            parts[0] = str(day.date())
        if len(parts) == 2 and not parts[0].isdigit():
            cells.append(f"{parts[0]} {parts[1]}{':00' * parts[1].isdigit()}")
        else:
            clock = ":".join(part.zfill(2) for part in [*parts[3:], "0", "0", "0"][:3])
            cells.append(f"{'-'.join([*parts, '1'][:3])} {clock}")
    name = ",".join(column.name for column in columns)
    return Column(columns[0].file, name, cells, codes.ravel(), columns[0].lines)


def _packed(cell: str) -> datetime | None:
    """YYYYMMDD, perhaps with hours, minutes and seconds."""
    if not (match := _PACKED.fullmatch(cell)):
        return None
    year, month, day, hour, minute, second = map(int, match.groups("0"))
    try:
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None


def _dates(column: Column, order: str | None) -> list[datetime]:
    loose = [m for cell in column.cells if (m := _NUMERIC.fullmatch(cell)) and len(m[1]) <= 2]
    # Dots mean that the day comes first wherever they are used.
    dotted = all(match[2] == "." for match in loose)
    readings: list[list[datetime]] = []
    failures: list[tuple[int, str]] = []
    for candidate in [order] if order else DATE_ORDERS:
        dates: list[datetime] = []
        for cell in column.cells:
            if (date := _parse(cell, candidate)) is None:
                failures.append((len(dates), cell))
                break
            dates.append(date)
        else:
            readings.append(dates)
            if dotted:
                break
    if not readings:
        raise column.error(max(failures)[1], "is not a date, or not in the order of the others")
    for cell, *options in zip(column.cells, *readings, strict=True):
        if len(distinct := sorted(set(options))) > 1:
            raise column.error(
                cell,
                f"may be {distinct[0]:%F} or {distinct[1]:%F}: give --date-order dmy, mdy or ymd",
            )
    zoned = [date.tzinfo is not None for date in readings[0]]
    if any(zoned) and not all(zoned):
        raise column.error(column.cells[zoned.index(False)], "has no time zone, unlike the others")
    try:
        return [d.astimezone(UTC).replace(tzinfo=None) if d.tzinfo else d for d in readings[0]]
    except (OverflowError, ValueError):
        raise InputError(f"{column.file}: column {column.name} has a date out of range") from None


def _parse(cell: str, order: str) -> datetime | None:
    if match := _NUMERIC.fullmatch(cell):
        order = "ymd" if len(match[1]) > 2 else order
        parts = dict(zip(order, (match[1], match[3], match[4]), strict=True))
        if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
            return None
        year = int(parts["y"])
        year += 0 if len(parts["y"]) == 4 else 1900 if year >= 69 else 2000
        try:
            day = datetime(year, int(parts["m"]), int(parts["d"]))
        except ValueError:
            return None
        cell = f"{day.date()} {match[5] or '00:00'}"
    elif re.fullmatch(r"\d{4}[-/]\d\d?", cell):
        return _parse(f"{cell}{cell[4]}1", order)
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        return _spelled(cell) if match or re.search(r"[A-Za-z]{3}", cell) else None


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("abbreviations such as CST stand for several zones")
    return offset


def _spelled(cell: str) -> datetime | None:
    """Month names and 12-hour clocks. Two defaults show up a missing year or month."""
    from dateutil import parser

    try:
        first, second = (
            parser.parse(cell, default=datetime(y, y, 1), tzinfos=_zone) for y in (1, 2)
        )
    except (ValueError, OverflowError):
        return None
    return first if first == second else None
