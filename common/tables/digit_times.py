"""Tells a column of times that are written as bare digits from a column of numbers."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

from banditfleet.common.tables.column import name_words

_TIME_WORDS = frozenset(
    {"day", "hour", "dt", "ts", "created", "updated", "at", "epoch", "unix", "when", "datum"}
)
# By their number of digits. Years of four digits come first, as they fit less often by chance.
_LAYOUTS = {
    6: ("YYMMDD",),
    8: ("YYYYMMDD", "YYMMDDHH"),
    10: ("YYYYMMDDHH", "YYMMDDHHMM"),
    12: ("YYYYMMDDHHMM", "YYMMDDHHMMSS"),
    14: ("YYYYMMDDHHMMSS",),
}
_UNIX_UNITS = {10: "seconds", 13: "milliseconds", 16: "microseconds", 19: "nanoseconds"}
_UNIX_SECONDS = range(10**9, 2**31)  # From 2001 to 2038.
# A spreadsheet counts days from here. These counts are the years 2000 to 2049.
_SERIAL_ZERO, _SERIALS = datetime(1899, 12, 30), range(36_526, 54_789)
_YEARS = range(1900, 2100)
# The share of numbers that pass for a time is below 4%, so this many in a row is no accident.
_ENOUGH_WITHOUT_A_NAME = 8
_DIGITS = re.compile(r"(\d+)(?:\.0)?", re.ASCII)


def digit_times(name: str, cells: Sequence[str]) -> tuple[str, list[datetime]] | None:
    """The layout that fits all of these distinct cells, and their times; or None if none does."""
    digits = [match[1] for cell in cells if (match := _DIGITS.fullmatch(cell))]
    if len(digits) < len(cells) or len(widths := {*map(len, digits)}) != 1:
        return None
    (width,) = widths
    words = name_words(name)
    named = not _TIME_WORDS.isdisjoint(words) or bool(re.search(r"(?i)date|time|yymm", name))
    if words[-1:] == ["id"] or not (named or len(digits) >= _ENOUGH_WITHOUT_A_NAME):
        return None
    readers: dict[str, Callable[[str], datetime]] = {}
    for layout in _LAYOUTS.get(width, ()):
        # Numbers that are close together, such as postcodes, may all fit a year of two digits.
        if named or layout.startswith("YYYY"):
            readers[layout] = _packed_reader(layout)
    if named and width in _UNIX_UNITS:
        readers[f"Unix time in {_UNIX_UNITS[width]}"] = _unix_time
    if "date" in words:
        readers["a spreadsheet's count of days"] = _serial_date
    for layout, read in readers.items():
        try:
            return layout, [read(text) for text in digits]
        except ValueError:
            continue
    return None


def _packed_reader(layout: str) -> Callable[[str], datetime]:
    year_digits = layout.count("Y")

    def read(text: str) -> datetime:
        year = int(text[:year_digits]) + (2000 if year_digits == 2 else 0)
        if year not in _YEARS:
            raise ValueError(text)
        parts = [int(text[start : start + 2]) for start in range(year_digits, len(text), 2)]
        month, day, hour, minute, second = [*parts, 0, 0, 0][:5]
        return datetime(year, month, day, hour, minute, second)

    return read


def _serial_date(text: str) -> datetime:
    if int(text) not in _SERIALS:
        raise ValueError(text)
    return _SERIAL_ZERO + timedelta(days=int(text))


def _unix_time(text: str) -> datetime:
    if (seconds := int(text[:10])) not in _UNIX_SECONDS:
        raise ValueError(text)
    return datetime.fromtimestamp(seconds, UTC)
