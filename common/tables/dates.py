"""A column of times. One reading must fit all of its cells, or it is refused with the cause."""

import logging
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from banditfleet.common.model.statistics import Integers
from banditfleet.common.tables.column import Column, Spelling, plain_name
from banditfleet.common.tables.moments import PIVOT, TWO_CLOCKS, Moment, Reading, read_moment
from banditfleet.common.tables.packed_dates import counts_of, spelt_out
from banditfleet.common.tables.time_parts import counts_periods, is_week, joined_time
from banditfleet.common.tables.zones import UnreadableError, Zones, given_zone

_log = logging.getLogger("banditfleet")
DATE_ORDERS = ("dmy", "mdy", "ymd")
_LOOSE = re.compile(r"(?<![\d:./-])\d\d?([-/. ]) ?\d\d?\1 ?\d", re.ASCII)
_WEEK = re.compile(r"w(?:eek)? ?\d", re.IGNORECASE)
# How power markets mark the hour that a clock change repeats.
_REPEAT_MARK = re.compile(r"(?<![\d:])(0?[123](?::00){0,2}) ?(?:X|\*|DST)$")


class Times(NamedTuple):
    # Each row's rank in time, and the name of each rank.
    ranks: Integers
    names: list[str]
    # They had zones, and the names are in UTC.
    zoned: bool = False
    # They were numbers of weeks, and the names are their first days.
    weekly: bool = False


def read_times(
    columns: Sequence[Column], spelling: Spelling, series: Integers | None = None
) -> Times:
    """`series`: rows of one series have a time twice only when the clocks go back."""
    if len(columns) > 1 and counts_periods(columns[-1]):
        days, last = read_times(columns[:-1], spelling), columns[-1]
        periods = np.array(list(map(int, last.cells)))[last.codes]
        keys, ranks = np.unique(days.ranks * 1000 + periods, return_inverse=True)
        return Times(ranks, [f"{days.names[key // 1000]} #{key % 1000}" for key in keys.tolist()])
    first, *rest = (c.merged([_REPEAT_MARK.sub(r"\1", cell) for cell in c.cells]) for c in columns)
    column = spelt_out(first, spelling.date_order) if not rest or spelling.date_order else first
    if rest:
        column = joined_time([column, *rest])
        by_parts = all(re.match(r"\d+-\d+-", cell) for cell in column.cells)
        if by_parts and not any(map(_LOOSE.search, (cell for c in columns for cell in c.cells))):
            spelling = spelling._replace(date_order="ymd")
    elif numbers := counts_of(column):
        keys, ranks = np.unique(numbers, return_inverse=True)
        return Times(ranks[column.codes], [f"{key:.15g}" for key in keys.tolist()])

    times = _zoned(column, _moments(column, spelling, len(columns) > 1), spelling)
    times, codes = _unfolded(column, times, series)
    instants = [_instant(time) for time in times]
    ordered = {instant: rank for rank, instant in enumerate(sorted(set(instants)))}
    names = [
        time.isoformat(" ").removesuffix(" 00:00:00") + " (again)" * fold
        for _, fold, time in ordered
    ]
    ranks = np.array([ordered[instant] for instant in instants], dtype=np.int64)
    weekly = is_week(column.name) or bool(_WEEK.search(column.cells[0]))
    return Times(ranks[codes], names, times[0].tzinfo is not None, weekly)


def read_clock_times(column: Column, spelling: Spelling) -> list[datetime]:
    """For each distinct cell, what the clock on the wall showed."""
    return [moment.local for moment in _moments(column, spelling, False)]


def _moments(column: Column, spelling: Spelling, clock_has_own_column: bool) -> list[Moment]:
    cells = column.cells
    if is_week(column.name):
        cells = [re.sub(r"^(\d{4})[-/](\d\d?)$", r"\1-W\2", cell) for cell in cells]
    readings, must_agree = _readings(column, cells, spelling.date_order, clock_has_own_column)
    fitting: list[list[Moment]] = []
    # The reading that got furthest has the likeliest cause.
    failure = -1, ""
    for reading in readings:
        moments: list[Moment] = []
        try:
            moments.extend(read_moment(cell, reading) for cell in cells)
        except UnreadableError as error:
            failure = max(failure, (len(moments), str(error)), key=lambda pair: pair[0])
            continue
        fitting.append(moments)
        if not must_agree:
            break
    if not fitting:
        raise column.error(column.cells[failure[0]], failure[1])
    for cell, *options in zip(column.cells, *fitting, strict=True) if fitting[1:] else ():
        if len(days := sorted({option.local for option in options})) > 1:
            raise column.error(
                cell, f"may be {days[0]:%F} or {days[1]:%F}: give --date-order dmy, mdy or ymd"
            )
    years = {m.short_year: cell for m, cell in zip(fitting[0], column.cells, strict=True)}
    before = [cell for year, cell in years.items() if year in range(PIVOT - 10, PIVOT)]
    if before and years.keys() & range(PIVOT, 100):
        raise column.error(
            before[0], f"would be read as 20xx, but years from {PIVOT} as 19xx: write four digits"
        )
    return fitting[0]


def _readings(
    column: Column, cells: list[str], order: str | None, clock_has_own_column: bool
) -> tuple[list[Reading], bool]:
    """Those to try. Either all that fit must agree, or the first that fits is meant."""
    usual = Reading(order or "dmy", bool(order), _holds_ranges(column, clock_has_own_column))
    if any(map(_WEEK.search, cells)):
        calendars = ["ISO", "epidemiological", "strftime"]
        if re.search(r"epi|mmwr", plain_name(column.name)) or "EW" in cells[0]:
            calendars.remove("ISO")
        return [usual._replace(calendar=calendar) for calendar in calendars], False
    marks = {match[1] for cell in cells if (match := _LOOSE.search(cell))}
    # With dots, or with a month's name, the day comes first if it can.
    orders = [order] if order else DATE_ORDERS if marks else ("dmy", "ymd")
    return [usual._replace(order=each) for each in orders], bool(marks - {"."})


def _holds_ranges(column: Column, clock_has_own_column: bool) -> bool:
    """Whether 07:00-08:00 is a range. Ranges keep their length, and offsets their value."""
    matches = [match for cell in column.cells if (match := TWO_CLOCKS.search(cell))]
    pairs = [(int(m[1]) * 60 + int(m[2]), int(m[3]) * 60 + int(m[4])) for m in matches]
    ends, lengths = {end for _, end in pairs}, {(end - start) % 1440 for start, end in pairs}
    if any(end > 720 or end % 30 for end in ends) or any(len(m[3]) < 2 for m in matches):
        return True
    if len(matches) < len(column.cells) or len(ends) != len(lengths):
        return len(matches) == len(column.cells) and len(lengths) < len(ends)
    if not clock_has_own_column and "T" not in column.cells[0]:
        doubt = "may end in a range or in an offset: write 07:00 - 08:00, or 07:00 -08:00"
        if max(ends) - min(ends) > 60:
            raise column.error(column.cells[0], doubt)
        _log.warning("%s. It is taken as an offset", column.error(column.cells[0], doubt))
    return clock_has_own_column


def _zoned(column: Column, moments: list[Moment], spelling: Spelling) -> list[datetime]:
    named = {moment.zone for moment in moments}
    zones, times = Zones(given_zone(spelling.time_zone), named), []
    for cell, (local, name, _) in zip(column.cells, moments, strict=True):
        try:
            if not (zone := zones.named(name, local)) and len(named) > 1:
                raise UnreadableError("has no time zone, unlike the others: give --time-zone")
            time = local.replace(tzinfo=zone)
            if zone and time.astimezone(UTC).astimezone(zone).replace(tzinfo=None) != local:
                hint = ". For times that end an hour, give no --time-zone" * (not name)
                raise UnreadableError(f"did not occur in {zone}: the clock change skipped it{hint}")
        except UnreadableError as error:
            raise column.error(cell, str(error)) from None
        except OverflowError:
            raise column.error(cell, "is out of range") from None
        times.append(time)
    return times


def _may_repeat(time: datetime) -> bool:
    if isinstance(time.tzinfo, ZoneInfo):
        return time.utcoffset() != time.replace(fold=1).utcoffset()
    # Nearly all places turn their clocks back in the small hours of a Sunday in autumn.
    in_season = time.month in (3, 4, 10, 11) and time.weekday() == 6
    return in_season and 1 <= time.hour <= 3 and time.tzinfo is not UTC


def _unfolded(
    column: Column, times: list[datetime], series: Integers | None
) -> tuple[list[datetime], Integers]:
    """If only the hour of a clock change repeats, its second rows get times of their own."""
    if series is None:
        return times, column.codes
    keys = series * len(times) + column.codes
    order = keys.argsort(kind="stable")
    repeats = np.diff(keys[order]) == 0
    first, second = order[:-1][repeats], order[1:][repeats]
    twice = np.unique(column.codes[second]).tolist()
    in_triples = (repeats[1:] & repeats[:-1]).any()
    if not twice or in_triples or not all(_may_repeat(times[code]) for code in twice):
        return times, column.codes
    # A table that runs backwards has the later one first.
    later = first if times[column.codes[0]] > times[column.codes[-1]] else second
    codes = column.codes.copy()
    codes[later] = len(times) + np.searchsorted(twice, codes[later])
    message = "%s: %s comes twice, and is taken as the hour that a clock change repeats"
    _log.warning(message, column.where(second.min()), column.cells[column.codes[second.min()]])
    return [*times, *(times[code].replace(fold=1) for code in twice)], codes


def _instant(time: datetime) -> tuple[datetime, int, datetime]:
    """It sorts in order of time: the hour, whether that is being repeated, and the time."""
    fold = 0 if isinstance(time.tzinfo, ZoneInfo) else time.fold
    time = time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
    return time.replace(minute=0, second=0, microsecond=0), fold, time
