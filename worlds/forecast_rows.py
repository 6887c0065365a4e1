"""Finds a forecast table's columns, keeps the wanted and whole rows, and joins the truth."""

from __future__ import annotations

import itertools
import logging
import re
import unicodedata
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.tables.column import Column, is_missing, joined, looks_numeric
from banditfleet.common.tables.dates import Times, read_times
from banditfleet.common.tables.folders import open_table
from banditfleet.common.tables.numbers import blanked, equal_to, read_numbers
from banditfleet.common.tables.table import Table, header_naming
from banditfleet.worlds.instance import spelling_of
from banditfleet.worlds.options import Options

_log = logging.getLogger("banditfleet")
# What a truth file may call its time column, if not what the forecasts do.
_USUAL_TIMES = ("target_end_date", "date", "time", "timestamp", "datetime")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_FLAGS = ("true", "false", "yes", "no", "na")


class Condition(NamedTuple):
    column: str
    equal: bool
    value: str


class Rows(NamedTuple):
    times: Times
    sites: Integers
    site_names: list[str]
    # A column for each that was asked for.
    numbers: Floats
    # One that knows where the rows came from.
    source: Column
    notes: dict[str, Any]

    def take(self, rows: NDArray[np.bool_] | Integers) -> Rows:
        times, sites = (
            _used(self.times.ranks[rows], self.times.names),
            _used(self.sites[rows], self.site_names),
        )
        taken = self.numbers[rows], self.source.take(rows)
        return Rows(Times(*times, *self.times[2:]), *sites, *taken, self.notes)

    def refuse(self, wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any():
            raise InputError(f"{self.source.where(self.first(wrong))}: {cause}")

    def first(self, among: NDArray[np.bool_]) -> int:
        return int(np.flatnonzero(among)[self.source.places[among].argmin()])


def open_named(path: str, named: Sequence[str | None], options: Options) -> Table:
    """`named` are the columns by which its header is recognised."""

    def is_data(cells: list[str]) -> bool:
        return sum(looks_numeric(cell) or cell.lower() in _FLAGS for cell in cells) > 1

    beside = [Path(options.truth)] if options.truth and options.truth != path else []
    as_header = header_naming(named)
    return open_table(
        [Path(path)], spelling_of(options), lambda source: Table(source, as_header, is_data), beside
    )


def conditions_of(options: Options) -> list[Condition]:
    found = []
    for condition in options.where:
        if not (match := re.fullmatch(r"([^=]*?[^=<>!])(!=|==?)(.*)", condition)):
            raise InputError(f"--where must be COLUMN=VALUE or COLUMN!=VALUE, not {condition!r}")
        found.append(Condition(match[1], match[2] != "!=", match[3].strip()))
    return found


def applies_to(truth: Table, condition: Condition) -> bool:
    """A condition on a forecast's file or folder says nothing of the truth's."""
    return truth.has(condition.column) and condition.column not in ("file", "folder")


class Layout(NamedTuple):
    time: list[int]
    site: list[int]
    # A row needs all of these numbers, and one or more of those.
    needed: list[int]
    members: Sequence[int] = ()
    # Rows of one forecast differ in it.
    level: int | None = None


def read_rows(
    table: Table,
    layout: Layout,
    conditions: Sequence[Condition],
    options: Options,
    *,
    is_truth: bool = False,
) -> Rows:
    time, site, needed, members, level = layout
    tested = [table.find_one("--where", condition.column) for condition in conditions]
    columns = table.columns([*time, *site, *needed, *members, *tested])
    kept = np.ones(len(columns[time[0]].codes), dtype=np.bool_)
    for index, condition in zip(tested, conditions, strict=True):
        kept = _narrowed(kept, columns[index], condition, table.file, is_truth)

    columns |= {index: blanked(columns[index], options.missing) for index in (*needed, *members)}
    # NA is a fine name for a site: Namibia, or North America.
    gaps = {i: columns[i].test(lambda cell: is_missing(cell) and not cell.isalpha()) for i in site}
    gaps |= {index: columns[index].test(is_missing) for index in (*time, *needed)}
    if members:
        gaps[members[0]] = np.all([columns[i].test(is_missing) for i in members], axis=0)
    absent = kept & np.any([*gaps.values()], axis=0)
    notes = {
        "rows": len(kept),
        "rows_filtered": int((~kept).sum()),
        "rows_dropped": int(absent.sum()),
    }
    if absent.sum() == kept.sum():
        worst = columns[max(gaps, key=lambda index: int(gaps[index][kept].sum()))].name
        raise InputError(f"{table.file}: every row has a missing value, most in column {worst}")
    if absent.any() and not is_truth:
        message = "%d rows dropped for missing values, the first at %s"
        _log.warning(message, notes["rows_dropped"], columns[time[0]].where(absent.argmax()))
    columns = {index: column.take(kept & ~absent) for index, column in columns.items()}

    sites, names = np.zeros_like(columns[time[0]].codes), [""]
    if site:
        column = joined([columns[index] for index in site])
        ordered, ranks = np.unique(column.cells, return_inverse=True)
        sites, names = ranks[column.codes].astype(np.int64), ordered.tolist()
    series = sites if level is None else sites * len(sites) + columns[level].codes
    times = read_times([columns[i] for i in time], spelling_of(options), series)
    numeric = [columns[index] for index in (*needed, *members)]
    numbers = read_numbers(numeric, table.separator, options.decimal)
    return Rows(times, sites, names, numbers, numeric[0], notes)


def with_truth(rows: Rows, table: Table, options: Options) -> Rows:
    """The rows that have an outcome in the truth's table, with that as their first number."""
    time = options.truth_time or options.time or ""
    if not (options.truth_time or table.has(time)):
        time = next(filter(table.has, _USUAL_TIMES), time)
        if time != options.time:
            _log.warning("%s: taking column %r as the time (see --truth-time)", table.file, time)
    site = table.find("--truth-site", options.truth_site) if options.truth_site else []
    layout = Layout(
        table.find("--truth-time", time),
        site or _shared_sites(table, options),
        [table.find_one("--outcome", options.outcome or "")],
    )
    shared = [condition for condition in conditions_of(options) if applies_to(table, condition)]
    truth = read_rows(table, layout, shared, options, is_truth=True)
    if truth.times.zoned != rows.times.zoned:
        raise InputError(
            f"only one of {options.data} and {table.file} has time zones: give --time-zone"
        )
    truth = truth.take(np.lexsort((truth.sites, truth.times.ranks)))
    keys, outcomes = truth.times.ranks * len(truth.site_names) + truth.sites, truth.numbers[:, 0]
    truth.refuse(
        np.append(False, (np.diff(keys) == 0) & (np.diff(outcomes) != 0)),
        "a second outcome for the same time and site: pick rows with --where, or give --site",
    )

    times = _positions(*_comparable(rows.times, truth.times))[rows.times.ranks]
    named = _as_in_truth(rows.site_names, table, len(layout.site), options)
    sites = _positions(named, truth.site_names)[rows.sites]
    wanted = times * len(truth.site_names) + sites
    found = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    matched = (times >= 0) & (sites >= 0) & (keys[found] == wanted)
    if not matched.any():
        ours, theirs = (
            (r.times.names[r.times.ranks[0]], r.site_names[r.sites[0]]) for r in (rows, truth)
        )
        raise InputError(
            f"no forecast has a match in {table.file}: a forecast's time and site are "
            f"{ours!r:.100}, and an outcome's {theirs!r:.100}"
        )
    notes = {"rows_unmatched": int((~matched).sum()), "truth_rows": truth.notes["rows"]}
    if not matched.all():
        message = "%d rows have no match in %s and are left out, the first at %s"
        _log.warning(
            message, notes["rows_unmatched"], table.file, rows.source.where(matched.argmin())
        )
    numbers = np.column_stack([outcomes[found], rows.numbers])
    return rows._replace(numbers=numbers, notes=rows.notes | notes).take(matched)


def _shared_sites(truth: Table, options: Options) -> list[int]:
    """A site column such as the horizon tells forecasts apart, and the truth has none."""
    parts = [part for part in (options.site or "").split(",") if _names_site(truth, part)]
    return truth.find("--truth-site", ",".join(parts) or options.site) if options.site else []


def _names_site(truth: Table, column: str) -> bool:
    return bool(column) and truth.has(column.strip())


def _as_in_truth(names: list[str], truth: Table, parts: int, options: Options) -> list[str]:
    """Only the parts that the truth has: those of the same names, or else the first."""
    shared = [_names_site(truth, part) for part in (options.site or "").split(",")]
    if parts >= len(names[0].split(" / ")):
        return names
    shared = shared if sum(shared) == parts else [True] * parts
    return [" / ".join(itertools.compress(name.split(" / "), shared)) for name in names]


def _comparable(*both: Times) -> list[list[str]]:
    """One file's weeks may be taken to start on Monday, and the other's on Sunday."""
    if all(times.weekly and all(map(_DAY.fullmatch, times.names)) for times in both):
        days = [list(map(date.fromisoformat, times.names)) for times in both]
        if sorted(tuple({day.weekday() for day in each}) for each in days) == [(0,), (6,)]:
            middles = ([day + timedelta(3) for day in each] for each in days)
            return [[f"{m.year}W{(m.timetuple().tm_yday + 6) // 7}" for m in ms] for ms in middles]
    return [times.names for times in both]


def _positions(names: Sequence[str], among: Sequence[str]) -> Integers:
    """-1 for one that is not there. One file may have as 1 the code that the other has as 01."""

    def loose(name: str) -> str:
        return re.sub(
            r"(?<![^ ])0*(\d+)(?:\.0)?(?![^ ])", r"\1", unicodedata.normalize("NFC", name)
        )

    known = {loose(name): index for index, name in enumerate(among)}
    known |= {name: index for index, name in enumerate(among)}
    return np.array([known.get(name, known.get(loose(name), -1)) for name in names], np.int64)


def _narrowed(
    kept: NDArray[np.bool_], column: Column, condition: Condition, file: str, is_truth: bool
) -> NDArray[np.bool_]:
    matches = column.test(equal_to(condition.value))
    if not (condition.equal or matches.any() or is_truth):
        _log.warning("%s: column %s has no %r to leave out", file, column.name, condition.value)
    kept = kept & (matches if condition.equal else ~matches)
    if not kept.any():
        raise InputError(
            f"{file}: no row is left by --where on {column.name}, "
            f"whose values include {column.cells[:8]!r:.300}"
            + ". A row must meet every --where"
            * bool(matches.any())
        )
    return kept


def _used(codes: Integers, names: list[str]) -> tuple[Integers, list[str]]:
    used, codes = np.unique(codes, return_inverse=True)
    return codes, [names[code] for code in used.tolist()]
