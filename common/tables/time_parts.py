"""Joins the columns that hold the parts of a time, by what their names say that they are."""

import re
from collections.abc import Sequence
from dataclasses import replace

from banditfleet.common.errors import InputError
from banditfleet.common.tables.column import Column, combinations, plain_name
from banditfleet.common.tables.moments import MONTH_NUMBERS

_ROLES = {
    "year": r"(iso|epi|mmwr)?(year|yr)|y|yy|yyyy|jahr|ann[eé]e|a[nñ]n?o",
    "quarter": r"quarter|qtr|q",
    "month": r"month|mon|mo|mth|monat|mois|mes",
    "week": r".*week(no|num|number|ofyear)?|wk|w|ww|ew|kw|woche|semaine|semana",
    "ordinal": r"doy|yday|jday|dayofyear|julian(day)?",
    "day": r"day|d|dd|dy|mday|dayofmonth|tag|jour|d[ií]a",
    "hour": r"hour(ending|beginning|ofday)?|hr|h|hh|he|stunde|heure|hora",
    "minute": r"minutes?|min|mi",
    "second": r"seconds?|sec|ss",
    "zone": r"(time)?zone|tz|(utc)?offset",
    "date": r".*date|datum|fecha",
}
_BY_POSITION = ("year", "month", "day", "hour", "minute", "second")
# A column that counts these is no part of a time, wherever it stands.
_LONG_SPAN = re.compile(r"days|weeks|months|horizon$|lead(time)?$")
_PERIOD = re.compile(r"period|slot|interval|block|step|^sp$|^ptu$|^mtu$")


def is_week(name: str) -> bool:
    return bool(re.fullmatch(_ROLES["week"], plain_name(name)))


def counts_periods(column: Column) -> bool:
    """It numbers the parts of a day, such as half-hourly settlement periods."""
    name = plain_name(column.name)
    # The day on which the clocks go back has 25 hours.
    long_day = re.fullmatch(_ROLES["hour"], name) and {"23", "24", "25"} <= {*column.cells}
    named = _PERIOD.search(name) or (long_day and len(column.cells) <= 25)
    return bool(named) and all(re.fullmatch(r"[0-9]{1,3}", cell) for cell in column.cells)


def joined_time(columns: Sequence[Column]) -> Column:
    """Columns with no telling name are a year, a month and so on, or a date and a time of day."""
    columns = [column.with_cells(list(map(_whole, column.cells))) for column in columns]
    roles = _roles(columns)
    if "hour" in roles:
        hours = columns[roles.index("hour")]
        columns[roles.index("hour")] = hours.with_cells(_clocks(hours.cells))
    rows, codes = combinations(columns)
    cells = [_spelt(dict(zip(roles, row, strict=True))) for row in rows]
    return replace(columns[0], name=",".join(c.name for c in columns), cells=cells, codes=codes)


def _whole(cell: str) -> str:
    """Spreadsheets write 7 as 7.0, and 2024 as 2,024."""
    cell = re.sub(r"^([\d.,]+)[.,]0{1,2}$", r"\1", cell)
    return re.sub(r"\D", "", cell) if re.fullmatch(r"\d[.,' \xa0]\d{3}", cell) else cell


def _roles(columns: Sequence[Column]) -> list[str]:
    named = [
        next((r for r, form in _ROLES.items() if re.fullmatch(form, plain_name(c.name))), None)
        for c in columns
    ]
    for index, column in enumerate(columns):
        # A column named day or week may well hold whole dates.
        if named[index] not in ("zone", "hour") and not index and _holds_dates(column):
            named[index] = "date"
    order = ("date", *_BY_POSITION[3:]) if "date" in named else _BY_POSITION
    covered = {"month", "day"} if {"week", "ordinal", "quarter"} & {*named} else set()
    free = (role for role in order if role not in named and role not in covered)
    roles = [
        role or ("" if _LONG_SPAN.search(plain_name(column.name)) else next(free, ""))
        for role, column in zip(named, columns, strict=True)
    ]
    days = {*roles} - {"hour", "minute", "second", "zone"}
    whole = days in ({"date"}, {"year", "month", "day"}, {"year", "ordinal"})
    spans = [{"year", span} for span in ("month", "week", "quarter")]
    if (
        len({*roles}) < len(roles)
        or not (whole or {*roles} in spans)
        or ("minute" in roles and "hour" not in roles)
    ):
        found = ", ".join(
            f"{c.name} as {r or 'nothing'}" for c, r in zip(columns, roles, strict=True)
        )
        raise InputError(f"{columns[0].files[0]}: the --time columns make no time: {found}")
    return roles


def _holds_dates(column: Column) -> bool:
    return not any(re.fullmatch(r"\d{1,4}|[^\W\d]+", cell) for cell in column.cells)


def _clocks(cells: list[str]) -> list[str]:
    """Hours as 7, H7, 7-8, or 700 and 2330."""
    if all(re.fullmatch(r"[0-9]{1,4}", cell) for cell in cells) and max(map(len, cells)) > 2:
        return [f"{int(cell) // 100}:{int(cell) % 100:02}" for cell in cells]
    hours = [re.fullmatch(r"(?:HE? ?)?(\d\d?)(?: ?[-–] ?\d\d?)?", cell) for cell in cells]
    return [hour[1] if hour else cell for hour, cell in zip(hours, cells, strict=True)]


def _spelt(parts: dict[str, str]) -> str:
    year = parts.get("year", "").zfill(2)
    if "week" in parts:
        return f"{year}-W{parts['week'].lstrip('Ww')}"
    if "quarter" in parts:
        return f"{year}-Q{parts['quarter'].lstrip('Qq')}"
    if "ordinal" in parts:
        day = f"{year}-{parts['ordinal']:0>3}"
    elif "month" in parts:
        month = MONTH_NUMBERS.get(parts["month"].lower(), parts["month"])
        day = f"{year}-{month}-{parts.get('day', 1)}"
    else:
        # A spreadsheet's date has a midnight of its own.
        day = re.sub(r"[ T]0?0:00(:00(\.0+)?)?$", "", parts["date"])
    clock = [parts[name].zfill(2) for name in ("hour", "minute", "second") if name in parts]
    if len(clock) == 1 and clock[0].isdigit():
        clock.append("00")
    return " ".join(filter(None, [day, ":".join(clock), parts.get("zone")]))
