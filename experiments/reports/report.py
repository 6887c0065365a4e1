"""One HTML page for a run, or for a comparison of several."""

import os
from collections.abc import Iterable
from pathlib import Path

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.storage.files import replacing
from banditfleet.common.storage.results import (
    DECISIONS,
    REPORT,
    SUMMARY,
    Result,
    Summary,
    curves_of,
    read_summary,
)
from banditfleet.experiments.reports import charts
from banditfleet.experiments.reports.comparison_page import comparison_page
from banditfleet.experiments.reports.run_page import run_page
from banditfleet.experiments.runners.sweep import cell_summaries

Source = Result | str | os.PathLike[str]


def report(runs: Source | Iterable[Source], out: str | os.PathLike[str] | None = None) -> Path:
    """Write a page for Results, or for folders of runs, trials or sweeps, and return its path.

    By default it is report.html in the folder, if just one is given; else comparison.html here,
    or report.html for one Result.
    """
    charts.require_plotting()
    several = runs if isinstance(runs, Iterable) and not isinstance(runs, str) else [runs]
    sources = [s if isinstance(s, Result) else checks.path("a result folder", s) for s in several]
    if not sources:
        raise InputError("give at least one result")
    only = sources[0] if len(sources) == 1 else None
    default = only / REPORT if isinstance(only, Path) else REPORT if only else "comparison.html"
    target = checks.path("out", out or default)
    try:
        if isinstance(only, Path) and (only / SUMMARY).exists():
            only = Result.load(only)
        if isinstance(only, Result):
            text = run_page(only)
        else:
            text = comparison_page([summary for each in sources for summary in _summaries(each)])
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"a summary is damaged: {type(error).__name__}: {error}") from error
    with replacing(target) as file:
        file.write(text)
    return target


def _summaries(source: Result | Path) -> list[Summary]:
    if isinstance(source, Result):
        return [_with_curves(source)]
    files = list(source.glob(SUMMARY)) or sorted(source.glob(f"*/{SUMMARY}"))
    if summaries := cell_summaries(source) or list(map(_read, files)):
        return summaries
    raise InputError(f"{source} holds no {SUMMARY}, and no trials or sweep")


def _read(file: Path) -> Summary:
    """Release 1.0 kept no curves in a summary."""
    summary = read_summary(file)
    if "curves" in summary or not file.with_name(DECISIONS).exists():
        return summary
    return _with_curves(Result.load(file.parent))


def _with_curves(result: Result) -> Summary:
    return {"curves": curves_of(result.decisions, result.summary["rounds_played"])} | result.summary
