"""When each decision was made, in seconds since 1970. A time with no zone counts as UTC."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema import values
from banditfleet.common.tables.column import Column, Spelling, is_missing, plain_name
from banditfleet.common.tables.dates import read_times
from banditfleet.common.tables.digit_times import digit_times

_USUAL_NAME = re.compile(
    r"(event|decision|log|impression|exposure|request)?(timestamp|datetime|time|date|ts)(utc)?"
    r"|when|day|(created|sent|shown|decided|logged|assigned)(at|on)"
)
# Dates that describe a customer or an outcome, and say nothing of the order of the decisions.
_OTHER_EVENT = re.compile(
    r"birth|dob|born|sign|regist|join|member|since|first|last|prev|expir|due|end|updat|"
    r"conver|purchas|click|open|deliver"
)
_STARTS_LIKE_A_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d|\d{1,2}[ -][A-Za-z]{3}")
# Counts between these, which are in 1973 and 2096, are Unix times in one of the units below.
_EARLIEST_UNIX, _LATEST_UNIX = 1e8, 4e9
_TICKS_IN_A_SECOND = 1, 1e3, 1e6, 1e9
# Counts between these, which are in 2000 and 2050, are a spreadsheet's days. Day 25,569 began 1970.
_EARLIEST_SERIAL, _LATEST_SERIAL, _SERIAL_OF_1970 = 36_526, 54_789, 25_569
_SECONDS_IN_A_DAY = 86_400
_PLAIN_NUMBER = re.compile(r"-?[\d.]+(e[-+]?\d+)?")


def iso_times(texts: Iterable[Any]) -> Floats:
    """NaN for one that is no time."""
    return np.array([_seconds(values.as_time(text)) for text in texts], np.float64)


def moment(option: str, given: Any, spelling: Spelling) -> float:
    """Of `since` or `until`: a time, any text that a table may have for one, or seconds."""
    if values.is_number(given) and not isinstance(given, bool) and math.isfinite(given):
        return float(given)
    try:
        seconds, are_dates = _read([as_cells(option, [given])], spelling)
    except InputError as error:
        raise InputError(f"{option}: {str(error).partition(f'column {option}: ')[2]}") from None
    if not are_dates or math.isnan(seconds[0]):
        raise InputError(f"{option} must be a date or a time, as 2026-01-31, not {given!r:.60}")
    return float(seconds[0])


def written(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%F %T}".removesuffix(" 00:00:00")
    except (ValueError, OverflowError, OSError):
        return f"{seconds:g} seconds after 1970"


def as_cells(name: str, given: Sequence[Any]) -> Column:
    """A frame's column as a file would have it, so that both are read by the same rules."""
    texts = [
        "" if values.is_missing(value) else values.as_text(value) or str(value) for value in given
    ]
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    rows = np.arange(1, len(texts) + 1)
    return Column(["the log"], name, list(codes), np.array([codes[t] for t in texts]), rows)


def table_times(
    names: Sequence[str],
    first_cells: dict[int, str],
    column_at: Callable[[int], Column],
    named: Sequence[int],
    spelling: Spelling,
) -> tuple[Floats | None, bool, list[str]]:
    """Each row's time if the table has one; whether those are dates and not mere counts; notes.

    first_cells: an example from each column that may hold the time.
    named: the columns that the user gave, such as a date and a time of day.
    """
    if named:
        return *_read(list(map(column_at, named)), spelling), []
    plain = {index: plain_name(names[index]) for index in first_cells}
    usual = [index for index, name in plain.items() if _USUAL_NAME.fullmatch(name)]
    dated = [
        index
        for index, cell in first_cells.items()
        if _STARTS_LIKE_A_DATE.match(cell) and not _OTHER_EVENT.search(plain[index])
    ]
    days = [index for index in usual if plain[index] in ("date", "day")]
    clocks = [i for i in usual if i not in dated and ":" in first_cells[i]]
    guesses = [[days[0], clocks[0]]] if days and clocks else []
    guesses += [[index] for index in sorted(usual, key=days.__contains__)]
    guesses += [dated] if len(dated) == 1 else []
    notes = []
    for guess in guesses:
        try:
            times, are_dates = _read(list(map(column_at, guess)), spelling)
        except InputError as error:
            if guess[0] in dated:
                notes = [f"The rows stay in the order of the file, since {error}."]
            continue
        if are_dates:
            return times, True, [f"Taking {' and '.join(names[i] for i in guess)} as the time."]
    return None, False, notes


def _read(columns: Sequence[Column], spelling: Spelling) -> tuple[Floats, bool]:
    present = ~np.any([column.test(is_missing) for column in columns], axis=0)
    times = np.full(len(present), np.nan)
    if not present.any():
        return times, False
    given = [column.take(present) for column in columns]
    # Most logs are in ISO 8601, which is far quicker to read than the general grammar.
    if len(given) == 1 and not np.isnan(quick := iso_times(given[0].cells)).any():
        times[present] = quick[given[0].codes]
        return times, True
    if len(given) == 1 and (packed := _packed_times(given[0], spelling)):
        times[present] = iso_times(packed)[given[0].codes]
        return times, True
    found = read_times(given, spelling)
    are_counts = all(map(_PLAIN_NUMBER.fullmatch, found.names))
    distinct = _counted_times(found.names) if are_counts else iso_times(found.names)
    are_dates = not np.isnan(distinct).any()
    times[present] = distinct[found.ranks] if are_dates else found.ranks
    return times, are_dates


def _packed_times(column: Column, spelling: Spelling) -> list[datetime]:
    """Of each distinct cell, if all are written like YYMMDDHH and no other order was given."""
    found = None if spelling.date_order else digit_times(column.name, column.cells)
    return found[1] if found and found[0].startswith("YY") else []


def _counted_times(ascending: list[str]) -> Floats:
    """Of Unix times or a spreadsheet's days. All NaN for other counts, such as of steps."""
    counts = np.array(ascending, np.float64)
    if counts[0] >= _EARLIEST_SERIAL and counts[-1] <= _LATEST_SERIAL:
        return np.round((counts - _SERIAL_OF_1970) * _SECONDS_IN_A_DAY)
    for ticks in _TICKS_IN_A_SECOND:
        if counts[0] >= _EARLIEST_UNIX * ticks and counts[-1] <= _LATEST_UNIX * ticks:
            return counts / ticks
    return counts * np.nan


def _seconds(time: datetime | None) -> float:
    if time is None:
        return math.nan
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
