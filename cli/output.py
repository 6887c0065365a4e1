"""Progress bars, tables and log lines."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import one_line
from banditfleet.common.storage.results import leading_figures

_SECONDS_BETWEEN_LINES = 2.0
# Rich takes over a millisecond to lay out a row.
_MOST_FITTED_ROWS = 100


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar stands in for it. One write, so that lines
        # from two threads cannot mix.
        with contextlib.suppress(OSError):
            print(one_line(self.format(record)) + "\n", end="", file=sys.stderr, flush=True)


def show_logs(*, as_service: bool) -> None:
    levels = ("debug", "info", "warning", "error")
    given = os.environ.get("BANDITFLEET_LOG_LEVEL") or "info"
    level = checks.one_of("BANDITFLEET_LOG_LEVEL", given.lower(), levels)
    handler = _Handler()
    if as_service:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    else:
        # A command reports the error that ends it, so logging it too would say it twice.
        handler.addFilter(lambda record: record.levelno < logging.ERROR)
    logger = logging.getLogger("banditfleet")
    logger.addHandler(handler)
    logger.setLevel(level.upper())


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere a line every few seconds and at the end."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return

    shown, due = -1, time.monotonic() + _SECONDS_BETWEEN_LINES

    def print_line(done: int, total: int) -> None:
        nonlocal shown, due
        if done != shown and (done == total or time.monotonic() > due):
            print(f"{label}: {done:,} of {total:,}", flush=True)
            shown, due = done, time.monotonic() + _SECONDS_BETWEEN_LINES

    yield print_line


def print_table(rows: Sequence[Mapping[str, Any]], *, header: bool = True) -> None:
    if len(rows) > _MOST_FITTED_ROWS:
        _print_long_table(rows, header)
        return
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, show_header=header, pad_edge=False)
    for position, name in enumerate(rows[0]):
        table.add_column(name, justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(one_line(_shown(value))) for value in row.values()))
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def _print_long_table(rows: Sequence[Mapping[str, Any]], header: bool) -> None:
    lines = [list(rows[0])] if header else []
    lines += [[one_line(_shown(value)) for value in row.values()] for row in rows]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *values in lines:
        print("  ".join([name.ljust(first), *map(str.rjust, values, others)]))


def print_summary(summary: Mapping[str, Any]) -> None:
    values = {"rounds": summary["rounds_played"], "agents": summary["settings"]["agents"]}
    data = summary.get("data", {})
    values |= {name: data.get(name) or None for name in ("rows_dropped", "rows_unmatched")}
    values["columns"] = ", ".join(data.get("roles", ())) or None
    if columns := data.get("forecast_columns"):
        values["forecast_columns"] = ", ".join(
            columns
            if len(columns) < 6
            else [*columns[:2], f"{len(columns) - 4} more", *columns[-2:]]
        )
    values |= leading_figures(summary)
    if summary["settings"]["world"] == "table" and summary["best_possible_reward"] > 0:
        share = summary["regret"] / summary["best_possible_reward"]
        values["share of the best reward missed"] = f"{share:.1%}"
    rows = [
        {"name": name.replace("_", " "), "value": v} for name, v in values.items() if v is not None
    ]
    print_table(rows, header=False)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:z,.2f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
