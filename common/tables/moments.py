"""The grammar of one cell that holds a time. Every character must be accounted for."""

import re
from datetime import date, datetime, timedelta
from typing import NamedTuple

from banditfleet.common.tables.zones import OFFSET, UnreadableError

# Two-digit years from this one on are 19xx.
PIVOT = 69
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTH_NUMBERS = {
    **{word: n for n, name in enumerate(_MONTHS, 1) for word in (name, name[:3])},
    "sept": 9,
}
_MONTH = rf"(?P<name>{'|'.join(sorted(MONTH_NUMBERS, key=len, reverse=True))})\.?"
_WEEKDAY = "|".join(word for name in _WEEKDAYS for word in (name, name[:4], name[:3])) + "|thurs"
_TH, _GAP = r"(?:st|nd|rd|th|\.)?", r"(?:[-/., ] ?| of )?"
_PLACE = r"[a-z_]+(?:/[a-z_][-+a-z_0-9]*){1,2}"
_ZONE = rf"(?:UTC?|GMT)? ?{OFFSET}|{_PLACE}|(?!to\b|bis\b)[a-z]{{1,5}}"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:(?P<mark>[:.h]?)(?P<minute>\d\d|(?<=:)\d)"
    r"(?:(?P=mark)(?P<second>\d\d|(?<=:)\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?| ?(?P<unit>h|hrs|uhr)\b)?"
    rf"(?: ?[(\[]?(?P<zone>{_ZONE})[)\]]?"
    rf"(?:(?<=\d)(?:\[{_PLACE}\]| \([a-z ]+\))|(?<=[-+]\d{{4}}) [a-z]{{3,5}})?)?"
)
# The first that fits the start of a cell is taken. a, b and c are in an order to be settled.
_DAYS = (
    r"(?P<y>\d{4})(?P<s>[-/. ]) ?(?P<m>\d\d?)(?P=s) ?(?P<d>\d\d?)\.?",
    r"(?P<a>\d\d?)(?P<s>[-/. ]) ?(?P<b>\d\d?)(?P=s) ?(?P<c>\d{4}|\d\d?)\.?",
    r"(?P<y>[12]\d{3})(?P<m>\d\d)(?P<d>\d\d)",
    rf"(?P<y>\d{{4}}){_GAP}{_MONTH}{_GAP}(?P<d>\d\d?){_TH}",
    rf"(?P<a>\d\d?){_TH}{_GAP}{_MONTH}{_GAP}'?(?P<c>\d{{4}}|\d\d)",
    rf"{_MONTH}{_GAP}(?P<d>\d\d?){_TH}[-/., ] ?'?(?P<y>\d{{4}}|\d\d)",
    r"(?P<y>\d{4})[-/ ]?(?:E?W|KW|week ?)(?P<week>\d\d?)(?:-?(?P<weekday_number>[1-7]))?",
    r"(?:E?W|KW|week) ?(?P<week>\d\d?)[-/, ]+(?P<y>\d{4})",
    r"(?P<y>\d{4})-(?P<ordinal>\d{3})",
)
_SPANS = (
    r"(?P<y>\d{4})(?:[-/]|[- ]?M)(?P<m>\d\d?)",
    r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
    rf"{_MONTH}{_GAP}'?(?P<y>\d{{4}}|(?P<maybe_day>\d\d))",
    rf"(?P<y>\d{{4}}){_GAP}{_MONTH}",
    r"(?P<y>\d{4})[-/ ]?Q(?P<quarter>[1-4])",
    r"Q(?P<quarter>[1-4])[-/ ]?(?P<y>\d{4})",
)
_THEN = r"(?:[T ,_:]+|,? at | - (?=\d\d?:)|-(?=\d\d(?:$|:)))"
_LEAD = rf"(?:(?P<weekday>{_WEEKDAY})\.?,? )?"
_FORMS = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        *(rf"{_LEAD}{day}(?:{_THEN}{_CLOCK}| (?P<own>{_ZONE}))?" for day in _DAYS),
        *_SPANS,
        rf"{_LEAD}{_MONTH} (?P<d>\d\d?) {_CLOCK} (?P<y>\d{{4}})",
        *(rf"(?=\d\d?(?::| ?[ap]\.?m)|\d+ ?(?:Z|UTC)){_CLOCK},? {_LEAD}{day}" for day in _DAYS),
    )
]
_CLOCK_ALONE = re.compile(_CLOCK, re.ASCII | re.IGNORECASE)
_BETWEEN = re.compile(r" ?(?:--|[-–—/~]|\.\.) ?| (?:to|bis) ")
_DURATION = re.compile(r"P(?:\d+[YMWD])*(?:T(?:\d+[HMS])+)?")
_TYPOGRAPHY = str.maketrans("−", "-")
_LONGEST = 120
# 07:00-08:00 is a range, or a time and its offset from UTC.
TWO_CLOCKS = re.compile(r"(?<![\d:+])(\d\d?):(\d\d)-(\d\d?):(\d\d)$", re.ASCII)


class Reading(NamedTuple):
    """What a whole column settles for each of its cells."""

    order: str
    order_is_given: bool = False
    ranges: bool = False
    calendar: str = "ISO"


class Moment(NamedTuple):
    local: datetime
    zone: str
    short_year: int | None


def read_moment(cell: str, reading: Reading) -> Moment:
    """A time, or the start of a range."""
    cell = " ".join(cell.translate(_TYPOGRAPHY).split())
    if len(cell) > _LONGEST:
        raise UnreadableError("is not a date")
    refusal = None
    if not (reading.ranges and TWO_CLOCKS.search(cell)):
        try:
            if moment := _single(cell, reading):
                return moment
        except UnreadableError as error:
            refusal = error
    inner = cell[1:-1].replace(", ", " - ") if re.fullmatch(r"[\[(].*[)\]]", cell) else cell
    for gap in _BETWEEN.finditer(inner):
        try:
            if start := _range(inner[: gap.start()], inner[gap.end() :], reading):
                return start
        except UnreadableError as error:
            refusal = refusal or error
    if re.fullmatch(rf"(?:\d\d?{_TH}{_GAP})?{_MONTH}(?:{_GAP}\d\d?{_TH})?", cell, re.IGNORECASE):
        raise refusal or UnreadableError("is not a date: it has no year")
    if ":" in cell and _CLOCK_ALONE.fullmatch(cell):
        raise UnreadableError("is not a date, only a time of day: give --time DATE,TIME")
    raise refusal or UnreadableError("is not a date in any known form, such as 2024-01-31 18:00")


def _range(first: str, last: str, reading: Reading) -> Moment | None:
    if not (start := _single(first, reading)):
        return None
    if clock := _CLOCK_ALONE.fullmatch(last) if re.search(r":|[ T]\d\d?$", first) else None:
        _clock(clock.groupdict())
        if clock["half"] and not re.search(r"(?i)\d ?[ap]\.?m", first):
            raise UnreadableError("has AM or PM at only one end of its range")
        return start._replace(zone=start.zone or clock["zone"] or "")
    if end := _single(last, reading):
        # When the clocks go back, a range may end up to an hour before it starts.
        if end.local < start.local - timedelta(hours=1):
            raise UnreadableError("is a range that ends before it starts")
        return start._replace(zone=start.zone or end.zone)
    return start if _DURATION.fullmatch(last) else None


def _single(text: str, reading: Reading) -> Moment | None:
    if not (match := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)):
        return None
    parts = {name: value for name, value in match.groupdict().items() if value}
    if "minute" not in parts and re.fullmatch(r"-\d\d?", parts.get("zone", "")):
        return None  # 07-08 is a range of hours.
    if "name" in parts:
        parts["m"] = str(MONTH_NUMBERS[parts["name"].lower()])
    if "b" in parts:
        parts |= dict(zip(reading.order, (parts["a"], parts["b"], parts["c"]), strict=True))
    elif "a" in parts:
        year_first = reading.order == "ymd" and len(parts["c"]) == 2
        parts |= dict(zip("yd" if year_first else "dy", (parts["a"], parts["c"]), strict=True))
    if int(parts.get("maybe_day", 99)) <= 31 and not reading.order_is_given:
        raise UnreadableError("is not a date, unless the number is a year: give --date-order mdy")
    year = int(parts["y"])
    short = year if len(parts["y"]) == 2 else None
    try:
        if len(parts["y"]) not in (2, 4) or len(parts.get("d", "")) > 2:
            raise ValueError("its parts are not in the order of the others")
        day = _day(
            year if short is None else year + (1900 if year >= PIVOT else 2000), parts, reading
        )
        local = datetime(day.year, day.month, day.day) + _clock(parts)
    except (ValueError, OverflowError) as error:
        raise UnreadableError(f"is not a date: {error}") from None
    if not _WEEKDAYS[day.weekday()].startswith(parts.get("weekday", "").lower()):
        raise UnreadableError(f"is not a date: {day} was a {_WEEKDAYS[day.weekday()].title()}")
    return Moment(local, (parts.get("zone") or parts.get("own", "")).strip(), short)


def _day(year: int, parts: dict[str, str], reading: Reading) -> date:
    if "week" in parts:
        start = _week(year, int(parts["week"]), reading.calendar)
        return start + timedelta(int(parts.get("weekday_number", 1)) - 1)
    if "ordinal" in parts:
        if (day := date(year, 1, 1) + timedelta(int(parts["ordinal"]) - 1)).year != year:
            raise ValueError(f"{year} has no day {parts['ordinal']}")
        return day
    month = 3 * int(parts["quarter"]) - 2 if "quarter" in parts else int(parts["m"])
    return date(year, month, int(parts.get("d", 1)))


def _week(year: int, week: int, calendar: str) -> date:
    """ISO weeks start on Monday and epidemiological ones on Sunday; the first holds 4 January.

    In strftime's, the days before the first Monday are week 0.
    """

    def first(of: int) -> date:
        held = date(of, 1, 7 if calendar == "strftime" else 4)
        return held - timedelta((held.weekday() + (calendar == "epidemiological")) % 7)

    start = first(year) + timedelta(weeks=week - 1)
    if calendar == "strftime" and not week:
        return max(start, date(year, 1, 1))
    if not first(year) <= start < first(year + 1):
        raise ValueError(f"{year} has no week {week}")
    return start


def _clock(parts: dict[str, str]) -> timedelta:
    hour, minute, second = (int(parts.get(name) or 0) for name in ("hour", "minute", "second"))
    if half := parts.get("half"):
        if not 1 <= hour <= 12:
            raise UnreadableError(f"there is no hour {hour} on a 12-hour clock")
        hour = hour % 12 + 12 * (half in "pP")
    micro = int((parts.get("fraction") or "")[:6].ljust(6, "0"))
    time = timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micro)
    if minute > 59 or second > 60 or (hour >= 24 and time > timedelta(days=1)):
        raise UnreadableError(f"{hour}:{minute:02} is no time of day")
    return time
