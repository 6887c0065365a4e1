"""Reads a table of forecasts and outcomes, in any of the forecast forms."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.tables.dates import read_times
from banditfleet.common.tables.numbers import read_number, read_numbers
from banditfleet.common.tables.table import (
    Column,
    Table,
    is_missing,
    looks_numeric,
    plain_name,
)
from banditfleet.common.tables.text import decode, read_bytes

if TYPE_CHECKING:
    from banditfleet.worlds.experiment import Experiment

_log = logging.getLogger("banditfleet")
_LONG = ("quantile_level", "quantile_value")
_FORMS = (("members",), ("probabilities",), ("quantiles",), _LONG, ("mean", "sd"), ("point",))


@dataclass(frozen=True)
class Records:
    """Forecasts in order of time, then of site."""

    times: Integers
    sites: Integers
    outcomes: Floats
    forecast: Callable[[int], Forecast]
    time_names: list[str]
    site_names: list[str]
    notes: dict[str, Any]


def read_records(path: Path, options: Experiment) -> Records:
    form = _form(options)
    if not (options.time and options.outcome):
        raise InputError("the forecasts world needs --time and --outcome")
    table = _open(path, options.outcome, options.encoding)
    # First, because the header is recognised by it.
    outcome = table.find_one("--outcome", options.outcome)
    time = table.find("--time", options.time)
    site = [table.find_one("--site", options.site)] if options.site else []
    values = _forecast_columns(table, form, options, taken={*time, *site, outcome})
    columns, notes = _complete_rows(table, options, time, site, [outcome, *values])

    times, time_names = read_times([columns[i] for i in time], options.date_order)
    sites, site_names = _sites(columns[site[0]]) if site else (np.zeros_like(times), [""])
    numbers = read_numbers(
        [columns[i] for i in (outcome, *values)], table.separator, options.decimal
    )
    order = np.lexsort((numbers[:, 1], sites, times))
    times, sites, numbers = times[order], sites[order], numbers[order]
    rows = _Rows(table.file, columns[outcome].lines[order])

    follows = np.append(False, (np.diff(times) == 0) & (np.diff(sites) == 0))
    same_level = np.append(False, np.diff(numbers[:, 1]) == 0) if form == _LONG else True
    rows.refuse(
        follows & same_level,
        "a second forecast for the same time and site: pick rows with --where"
        + ("" if site else ", or give --site"),
    )
    changed = np.append(False, np.diff(numbers[:, 0]) != 0)
    rows.refuse(
        follows & changed, "the outcome differs from that of the forecast's other quantiles"
    )
    starts = np.flatnonzero(~follows)

    outcomes, cells = numbers[starts, 0] + options.offset, numbers[:, 1:]
    if form == ("probabilities",):
        cells = _probabilities(cells, rows)
        outcomes = _categories(outcomes, cells.shape[1], options.edges, rows)
    names = [table.name_of(index) for index in values]
    forecast = _maker(form, cells, names, np.append(starts, len(cells)), options.offset, rows)
    notes |= {"forecasts": len(starts), "sites": len(site_names), "forecast_columns": names}
    return Records(times[starts], sites[starts], outcomes, forecast, time_names, site_names, notes)


@dataclass(frozen=True)
class _Rows:
    file: str
    lines: Integers

    def refuse(self, wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any():
            raise InputError(f"{self.file}, line {self.lines[wrong].min()}: {cause}")


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _form(options: Experiment) -> tuple[str, ...]:
    given = tuple(name for form in _FORMS for name in form if getattr(options, name))
    if given not in _FORMS:
        forms = "; ".join(" with ".join(map(_flag, form)) for form in _FORMS)
        raise InputError(f"the forecasts world needs exactly one of: {forms}")
    if options.edges and not options.probabilities:
        raise InputError("--edges goes with --probabilities")
    return given


def _open(path: Path, outcome: str, encoding: str | None) -> Table:
    def is_header(cells: list[str]) -> bool:
        if sum(map(bool, cells)) < 2:
            return False
        if outcome.isdigit():
            return sum(map(bool, cells)) > 2 and not any(map(looks_numeric, cells))
        return plain_name(outcome) in map(plain_name, cells)

    def is_data(cells: list[str]) -> bool:
        return sum(looks_numeric(cell) or cell == "NA" for cell in cells) > 1

    return Table(str(path), decode(read_bytes(path), str(path), encoding), is_header, is_data)


def _forecast_columns(
    table: Table, form: tuple[str, ...], options: Experiment, taken: set[int]
) -> list[int]:
    if form[0] not in ("members", "probabilities", "quantiles"):
        return [table.find_one(_flag(name), getattr(options, name)) for name in form]
    # A wildcard that also matches the outcome must not hand the agent the answer.
    found = [i for i in table.find(_flag(form[0]), getattr(options, form[0])) if i not in taken]
    if not found:
        raise InputError(f"{_flag(form[0])} matches only the time, site or outcome column")
    # A wildcard over cat0, cat1, cat2 means that order, wherever the columns stand.
    parts = {i: re.split("([0-9]+)", plain_name(table.name_of(i))) for i in found}
    if "," not in getattr(options, form[0]) and len({tuple(p[::2]) for p in parts.values()}) == 1:
        found.sort(key=lambda i: list(map(int, parts[i][1::2])))
    return found


def _complete_rows(
    table: Table, options: Experiment, time: list[int], site: list[int], numeric: list[int]
) -> tuple[dict[int, Column], dict[str, Any]]:
    conditions = []
    for condition in options.where:
        if not (match := re.fullmatch(r"([^=]*?[^=<>!])(!=|==?)(.*)", condition)):
            raise InputError(f"--where must be COLUMN=VALUE or COLUMN!=VALUE, not {condition!r}")
        conditions.append((table.find_one("--where", match[1]), match[2] != "!=", match[3].strip()))
    columns = table.columns([*time, *site, *numeric, *(index for index, _, _ in conditions)])

    kept = np.ones(len(columns[time[0]].codes), dtype=np.bool_)
    for index, equal, value in conditions:
        column = columns[index]
        matches = column.test(_equals(value))
        kept &= matches == equal
        if not (equal or matches.any()):
            _log.warning("%s: column %s has no %r to leave out", table.file, column.name, value)
        if not kept.any():
            raise InputError(
                f"{table.file}: no row is left by --where on {column.name}, "
                f"whose values include {column.cells[:8]!r:.300}"
            )
    # NA is a fine name for a site: Namibia, or North America.
    tests = [columns[index].test(lambda c: is_missing(c) and not c.isalpha()) for index in site]
    tests += [columns[index].test(is_missing) for index in (*time, *numeric)]
    tests += [columns[index].test(_equals(text)) for index in numeric for text in options.missing]
    absent = kept & np.any(tests, axis=0)
    notes = {
        "rows": len(kept),
        "rows_filtered": int((~kept).sum()),
        "rows_dropped": int(absent.sum()),
    }
    if absent.sum() == kept.sum():
        needed = (columns[index] for index in (*time, *site, *numeric))
        worst = max(needed, key=lambda column: int(column.test(is_missing)[kept].sum()))
        raise InputError(
            f"{table.file}: every row has a missing value, most in column {worst.name}"
        )
    if absent.any():
        line = columns[time[0]].lines[absent][0]
        message = "%s: %d rows dropped for missing values, the first on line %d"
        _log.warning(message, table.file, notes["rows_dropped"], line)
    return {index: column.take(kept & ~absent) for index, column in columns.items()}, notes


def _equals(value: str) -> Callable[[str], bool]:
    """Text matches in any case, and 1 matches 1.0 and 1,0."""
    number = read_number(value, ".")

    def matches(cell: str) -> bool:
        if number is None:
            return cell.casefold() == value.casefold()
        as_written = read_number(cell, ".")
        return number == (read_number(cell, ",") if as_written is None else as_written)

    return matches


def _sites(column: Column) -> tuple[Integers, list[str]]:
    names, ranks = np.unique(column.cells, return_inverse=True)
    return ranks[column.codes].astype(np.int64), names.tolist()


def _probabilities(cells: Floats, rows: _Rows) -> Floats:
    """A single column is the chance of an event, which is the upper of two categories."""
    if cells.shape[1] == 1:
        cells = np.hstack([(100 if (cells > 1).mean() > 0.05 else 1) - cells, cells])
    total = cells.sum(axis=1)
    whole = 100 if np.median(total) > 10 else 1
    wrong = (cells < 0).any(axis=1) | (abs(total / whole - 1) > 0.055)
    rows.refuse(wrong, f"the probabilities must be non-negative and sum to {whole}")
    return cells


def _categories(outcomes: Floats, size: int, edges: str | None, rows: _Rows) -> Floats:
    if edges is None:
        cause = f"the outcome is not a category from 0 to {size - 1}: give --edges"
        rows.refuse(~np.isin(outcomes, np.arange(size)), cause)
        return outcomes
    cuts = [read_number(edge.strip(), ".") for edge in edges.split(",")]
    known = [cut for cut in cuts if cut is not None]
    if len(cuts) != size - 1 or cuts != sorted(set(known)):
        raise InputError(f"--edges must be {size - 1} rising numbers, not {edges!r}")
    return np.searchsorted(known, outcomes).astype(np.float64)


def _maker(
    form: tuple[str, ...],
    cells: Floats,
    names: list[str],
    bounds: Integers,
    offset: float,
    rows: _Rows,
) -> Callable[[int], Forecast]:
    """Forecasts are made when they are needed, so that only the numbers stay in memory."""
    match form[0]:
        case "probabilities":
            return lambda i: Forecast.categories(cells[i])
        case "mean":
            rows.refuse(cells[:, 1] < 0, "the standard deviation is negative")
            return lambda i: Forecast.normal(cells[i, 0] + offset, cells[i, 1])
        case "quantiles":
            named = _levels_in(names, rows.file)
            return lambda i: Forecast.quantiles(named, cells[i] + offset)
        case "quantile_level":
            levels, values = cells[:, 0] / (100 if np.median(cells[:, 0]) > 1 else 1), cells[:, 1]
            rows.refuse((levels < 0) | (levels > 1), "the quantile level is not between 0 and 1")
            return lambda i: Forecast.quantiles(
                levels[bounds[i] : bounds[i + 1]], values[bounds[i] : bounds[i + 1]] + offset
            )
    # Sorted, so that the order of the columns changes no rounding.
    members = np.sort(cells, axis=1) + offset
    return lambda i: Forecast.ensemble(members[i])


def _levels_in(names: list[str], file: str) -> Floats:
    """q0.1 and q10 both mean the tenth percentile."""
    for point in (r"(?<=0)(?<!\d0)[_p](?=\d)", r"(?<=\d)[_p](?=\d+$)"):
        found = [re.findall(r"\d*[.,]?\d+", re.sub(point, ".", name)) for name in names]
        # Otherwise a level such as 97_5 has been split in two.
        if len(set(map(len, found))) == 1:
            break
    else:
        found = [[] for _ in names]
    levels: Floats = np.array(
        [float(numbers[-1].replace(",", ".")) if numbers else -1 for numbers in found]
    )
    levels = levels / (100 if levels.max() > 1 else 1)
    padded = any(re.match(r"0\d\d", numbers[-1]) for numbers in found if numbers)
    # Levels that all lie in one tail are mere numbering, such as q1, q2, q3.
    if (
        padded
        or not 0 <= levels.min() <= 0.5 <= levels.max() <= 1
        or len(set(levels)) < len(levels)
    ):
        raise InputError(
            f"{file}: the quantile columns {names!r:.200} need distinct levels in their names, "
            "on both sides of the median, such as q0.1 and q0.9, or q10 and q90"
        )
    return levels
