"""Times that are written as one number: dates with no marks between their parts, and counts."""

import re
from datetime import datetime, timedelta
from typing import Any

from banditfleet.common.tables.column import Column
from banditfleet.common.tables.numbers import read_number

_PACKED = re.compile(r"((?:1[6-9]|2[0-2])\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?", re.ASCII)
_UNMARKED = re.compile(r"(\d{5,8})((?: \d\d?:.*)?)", re.ASCII)
_LAYOUTS = {"dmy": "%d%m%y", "mdy": "%m%d%y", "ymd": "%y%m%d"}
# Dates that would sort wrongly as numbers: the shape of every cell, and a telltale in any one.
_DATES_AS_NUMBERS = (
    (r"(?:\d{3,4}|(?:0?[1-9]|1[0-2])[.,])(?:19|20)\d\d", ""),
    (r"(?:19|20)\d\d[.,](?:[1-9]|1[0-2])", r"[.,]1\d"),
    (r"[0-3]?\d[.,](?:0[1-9]|1[0-2])", ""),
    (r"[0-3]\d[0-3]\d{3}", r"^0[1-9](?!00)"),
)
_NEEDS_ORDER = "looks like a date, and would sort wrongly: give --date-order, or write 2024-01-31"


def spelt_out(column: Column, order: str | None) -> Column:
    """With 20240131 as a date, and 310124 or 01312024 too if the order is given."""
    if order and (cells := _in_order(column.cells, order)):
        return column.with_cells(cells)
    packed = [_packed(f"{number:.15g}") for number in _numbers(column.cells)]
    return column.with_cells(list(map(str, packed))) if packed and all(packed) else column


def counts_of(column: Column) -> list[float] | None:
    """Step numbers, Unix times and spreadsheet serials order themselves. Broken dates do not."""
    if not (numbers := _numbers(column.cells)):
        return None
    for shape, telltale in _DATES_AS_NUMBERS:
        if all(re.fullmatch(shape, cell) for cell in column.cells):
            for cell in filter(re.compile(telltale).search, column.cells):
                raise column.error(cell, _NEEDS_ORDER)
    if not _is_sorted(numbers):
        for cells in filter(None, (_in_order(column.cells, order) for order in _LAYOUTS)):
            if _is_sorted(cells):
                raise column.error(column.cells[0], _NEEDS_ORDER)
    packed = [_packed(f"{number:.15g}") for number in numbers]
    if packed.count(None) < len(packed) / 2:
        raise column.error(column.cells[packed.index(None)], "is not a date like the others")
    return numbers


def _numbers(cells: list[str]) -> list[float]:
    """Empty unless all of them are numbers."""
    numbers = []
    for cell in cells:
        if (value := read_number(cell, ".")) is None and (value := read_number(cell, ",")) is None:
            return []
        numbers.append(value)
    return numbers


def _packed(cell: str) -> datetime | None:
    """YYYYMMDD, perhaps with hours, minutes and seconds."""
    if not (match := _PACKED.fullmatch(cell)):
        return None
    year, month, day, hour, minute, second = map(int, match.groups("0"))
    try:
        if (hour, minute, second) == (24, 0, 0):
            return datetime(year, month, day) + timedelta(days=1)
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None


def _in_order(cells: list[str], order: str) -> list[str] | None:
    """As ISO dates, if all of them are dates of six digits, or all of eight."""
    parts = [match.groups() for cell in cells if (match := _UNMARKED.fullmatch(cell))]
    lengths = {len(digits) for digits, _ in parts}
    months = all(re.fullmatch(r"(19|20)\d\d(0\d|1[012])", cell) for cell in cells)
    if len(parts) < len(cells) or (months and order == "ymd"):
        return None
    width = 6 if max(lengths) <= 6 else 8
    layout = _LAYOUTS[order] if width == 6 else _LAYOUTS[order].replace("y", "Y")
    try:
        days = [datetime.strptime(digits.zfill(width), layout).date() for digits, _ in parts]
    except ValueError:
        return None
    # A spreadsheet drops the first zero. Only their order shows that no other is missing.
    if lengths != {width} and not (lengths <= {width - 1, width} and _is_sorted(days)):
        return None
    # Spreadsheet serials have five digits.
    if lengths == {5} or min(days).year < 1900:
        return None
    return [f"{day}{clock}" for day, (_, clock) in zip(days, parts, strict=True)]


def _is_sorted(values: list[Any]) -> bool:
    return sorted(values) in (values, values[::-1])
