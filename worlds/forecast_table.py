"""Reads a table of forecasts and outcomes, in any of the forecast forms."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.tables.column import plain_name
from banditfleet.common.tables.numbers import read_number
from banditfleet.common.tables.table import Table
from banditfleet.worlds.forecast_rows import (
    Layout,
    Rows,
    applies_to,
    conditions_of,
    open_named,
    read_rows,
    with_truth,
)
from banditfleet.worlds.options import Options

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


def read_records(options: Options) -> Records:
    form = _form(options)
    rows, names = _read(form, options)
    rows = rows.take(np.lexsort((rows.numbers[:, 1], rows.sites, rows.times.ranks)))
    times, sites, outcomes, cells = (
        rows.times.ranks, rows.sites, rows.numbers[:, 0], rows.numbers[:, 1:]
    )  # fmt: skip
    follows = np.append(False, (np.diff(times) == 0) & (np.diff(sites) == 0))
    changed = np.append(False, np.diff(outcomes) != 0)
    again = (
        "a second forecast for the same time and site: pick rows with --where, "
        f"or {'add to' if options.site else 'give'} --site the columns that tell them apart"
    )
    if form == _LONG:
        rows.refuse(follows & np.append(False, np.diff(cells[:, 0]) == 0), again)
        rows.refuse(
            follows & changed, "the outcome differs from that of the forecast's other quantiles"
        )
    elif follows.any():
        # Several forecasts of one event have one outcome. Two bets may have one by chance.
        if not changed[follows].any() and (follows.sum() > 9 or len(np.unique(outcomes)) > 9):
            rows.refuse(follows, again)
        message = (
            "%d rows share their time and site with another and count as separate events, the "
            "first at %s. If they are other sites or other forecasts, give --site or --where"
        )
        _log.warning(message, follows.sum(), rows.source.where(rows.first(follows)))
    starts = np.flatnonzero(~follows) if form == _LONG else np.arange(len(times))

    outcomes = outcomes[starts] + options.offset
    if form == ("probabilities",):
        cells = _probabilities(cells, rows)
        outcomes = _categories(outcomes, cells.shape[1], options, rows)
    forecast = _maker(form, cells, names, np.append(starts, len(cells)), options.offset, rows)
    notes: dict[str, Any]
    notes = {"forecasts": len(starts), "sites": len(rows.site_names), "forecast_columns": names}
    played = times[starts], sites[starts], outcomes
    notes["digest"] = hashlib.sha256(np.array(played, "<f8").tobytes()).hexdigest()[:16]
    if gaps := int(np.isnan(cells).any(axis=1).sum()):
        notes["rows_with_gaps"] = gaps
        _log.warning("%d rows lack some of their forecast's columns, and use the rest", gaps)
    return Records(*played, forecast, rows.times.names, rows.site_names, rows.notes | notes)


def _read(form: tuple[str, ...], options: Options) -> tuple[Rows, list[str]]:
    """Rows whose numbers are the outcome and then the forecast's columns; and those' names."""
    if not (options.time and options.outcome):
        raise InputError("the forecasts world needs --time and --outcome")
    if not options.truth and (options.truth_time or options.truth_site):
        raise InputError("--truth-time and --truth-site go with --truth")
    named = options.outcome, options.time, options.site
    table = open_named(options.data or "", [*named, *(getattr(options, n) for n in form)], options)
    conditions, truth = conditions_of(options), None
    if options.truth:
        truth = open_named(options.truth, [*named, options.truth_time, options.truth_site], options)
        conditions = [c for c in conditions if table.has(c.column) or not applies_to(truth, c)]
    outcome = [] if truth else [table.find_one("--outcome", options.outcome)]
    time = table.find("--time", options.time)
    site = table.find("--site", options.site) if options.site else []
    values = _forecast_columns(table, form, options, taken={*time, *site, *outcome})
    layout = Layout(time, site, [*outcome, *values], level=values[0] if form == _LONG else None)
    if form[0] in ("members", "quantiles"):
        layout = Layout(time, site, outcome, values)
    rows = read_rows(table, layout, conditions, options)
    return with_truth(rows, truth, options) if truth else rows, list(map(table.name_of, values))


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _form(options: Options) -> tuple[str, ...]:
    given = tuple(name for form in _FORMS for name in form if getattr(options, name))
    if given not in _FORMS:
        forms = "; ".join(" with ".join(map(_flag, form)) for form in _FORMS)
        raise InputError(f"the forecasts world needs exactly one of: {forms}")
    if options.edges and not options.probabilities:
        raise InputError("--edges goes with --probabilities")
    return given


def _forecast_columns(
    table: Table, form: tuple[str, ...], options: Options, taken: set[int]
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


def _probabilities(cells: Floats, rows: Rows) -> Floats:
    """A single column is the chance of an event, which is the upper of two categories."""
    if cells.shape[1] == 1:
        cells = np.hstack([(100 if (cells > 1).mean() > 0.05 else 1) - cells, cells])
    total = cells.sum(axis=1)
    whole = 100 if np.median(total) > 10 else 1
    wrong = (cells < 0).any(axis=1) | (abs(total / whole - 1) > 0.055)
    rows.refuse(wrong, f"the probabilities must be non-negative and sum to {whole}")
    return cells


def _categories(outcomes: Floats, size: int, options: Options, rows: Rows) -> Floats:
    if (edges := options.edges) is None:
        if (wrong := ~np.isin(outcomes, np.arange(size))).any():
            odd = f"{outcomes[rows.first(wrong)]:g}"
            rows.refuse(
                wrong,
                f"the outcome {odd} is not a category from 0 to {size - 1}: leave such rows out "
                f"with --where '{options.outcome}!={odd}', or give --edges",
            )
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
    rows: Rows,
) -> Callable[[int], Forecast]:
    """Forecasts are made when they are needed, so that only the numbers stay in memory."""
    there = ~np.isnan(cells)
    match form[0]:
        case "probabilities":
            return lambda i: Forecast.categories(cells[i])
        case "mean":
            rows.refuse(cells[:, 1] < 0, "the standard deviation is negative")
            return lambda i: Forecast.normal(cells[i, 0] + offset, cells[i, 1])
        case "quantiles":
            named = _levels_in(names, rows.source.files[0])
            return lambda i: Forecast.quantiles(named[there[i]], cells[i, there[i]] + offset)
        case "quantile_level":
            levels, values = cells[:, 0] / (100 if np.median(cells[:, 0]) > 1 else 1), cells[:, 1]
            rows.refuse((levels < 0) | (levels > 1), "the quantile level is not between 0 and 1")
            return lambda i: Forecast.quantiles(
                levels[bounds[i] : bounds[i + 1]], values[bounds[i] : bounds[i + 1]] + offset
            )
    # Sorted, so that the order of the columns changes no rounding. Gaps come last.
    members = np.sort(cells, axis=1) + offset
    return lambda i: Forecast.ensemble(members[i, : there[i].sum()])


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
