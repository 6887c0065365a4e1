"""One HTML page for a run, or for a comparison of several."""

import os
from collections.abc import Iterable
from pathlib import Path

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.experiments import _charts as charts
from banditfleet.experiments._comparison_page import comparison_page
from banditfleet.experiments._run_page import run_page
from banditfleet.experiments._sweep import cell_summaries
from banditfleet.server.environment.result import (
    REPORT,
    SUMMARY,
    Result,
    Summary,
    read_summary,
    replacing,
)


def report(
    folders: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    out: str | os.PathLike[str] | None = None,
) -> Path:
    """Write a page for the runs, trials or sweeps in `folders`, and return its path.

    By default it is report.html in the folder if there is one, else comparison.html here.
    """
    charts.require_plotting()
    several = (
        folders if isinstance(folders, Iterable) and not isinstance(folders, str) else [folders]
    )
    paths = [checks.path("a result folder", folder) for folder in several]
    if not paths:
        raise InputError("give at least one result folder")
    try:
        if len(paths) == 1 and (paths[0] / SUMMARY).exists():
            text = run_page(Result.load(paths[0]))
        else:
            text = comparison_page([summary for path in paths for summary in _summaries(path)])
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"a summary is damaged: {type(error).__name__}: {error}") from error
    target = Path(out) if out else paths[0] / REPORT if len(paths) == 1 else Path("comparison.html")
    with replacing(target) as file:
        file.write(text)
    return target


def _summaries(folder: Path) -> list[Summary]:
    files = list(folder.glob(SUMMARY)) or sorted(folder.glob(f"*/{SUMMARY}"))
    if summaries := cell_summaries(folder) or [read_summary(file) for file in files]:
        return summaries
    raise InputError(f"{folder} holds no {SUMMARY}, and no trials or sweep")
