"""From whatever the user has to one log: of one model and period, in order, with probabilities."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.table import by_wildcard
from banditfleet.experiments.evaluation.censoring import Window
from banditfleet.experiments.evaluation.from_dsjson import read_dsjson
from banditfleet.experiments.evaluation.from_lines import read_lines
from banditfleet.experiments.evaluation.from_table import Roles, read_frame, read_tables
from banditfleet.experiments.evaluation.from_vw import read_vw_text
from banditfleet.experiments.evaluation.leakage import dependent_columns
from banditfleet.experiments.evaluation.log_files import LogFormat, find_logs
from banditfleet.experiments.evaluation.logs import Log
from banditfleet.experiments.evaluation.propensities import (
    Stated,
    parse_stated,
    played_shares,
    with_stated,
)
from banditfleet.experiments.evaluation.times import moment, written

# Rows are shuffled the same way every time, so that a log always gives the same estimates.
_SHUFFLE_SEED = 0


@dataclass(frozen=True)
class Selection:
    """Which decisions to use, and which columns are context whatever they look like."""

    since: Any
    until: Any
    models: Sequence[str]
    keep: Sequence[str]


def as_names(option: str, given: str | Iterable[str] | None) -> list[str]:
    if given is None:
        return []
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [checks.instance(f"each of {option}", name, str) for name in listed]


def prepared_log(
    source: Any, roles: Roles, selection: Selection, spelling: Spelling, window: Window
) -> tuple[Log, list[str]]:
    """The log, and the columns of its context that must not be learned from."""
    since, until = (
        default if given is None else moment(option, given, spelling)
        for option, given, default in (
            ("--since", selection.since, -np.inf),
            ("--until", selection.until, np.inf),
        )
    )
    if since >= until:
        raise InputError("--since must be earlier than --until, which is not included")
    for option in "time", "position", "list_id":
        if (column := getattr(roles, option)) is not None:
            checks.instance(option, column, str)
    log, stated = _read(source, roles, selection.models, spelling, window)
    if not len(log):
        raise InputError("the log holds no decision")
    if selection.since is not None or selection.until is not None:
        log = _within(log, since, until)
    if stated is not None:
        log = with_stated(log, stated)
    # Stated probabilities may be wrong, which has its own warning and is no column's doing.
    tested = log if stated is None else replace(log, probabilities=played_shares(log))
    possible = (tested.probabilities > 0) & (tested.probabilities <= 1)
    tested = tested if possible.all() else tested.take(possible)
    log, left_out = _without_outcomes(log, tested, selection.keep)
    return _in_order(log, tested, randomised=stated is not None), left_out


def _read(
    source: Any, roles: Roles, models: Sequence[str], spelling: Spelling, window: Window
) -> tuple[Log, Stated | None]:
    given = [source] if isinstance(source, str | os.PathLike) else source
    is_paths = isinstance(given, list | tuple) and all(
        isinstance(each, str | os.PathLike) for each in given
    )
    paths: list[Path] = [checks.path("log", each) for each in given] if is_paths else []
    log_format, files = find_logs(paths) if is_paths else (LogFormat.TABLE, [])
    if models and log_format is not LogFormat.DECISION_LOG:
        raise InputError(f"--model is for decision logs, but this is {log_format.value}")
    if window.max_age and log_format is not LogFormat.DECISION_LOG:
        raise InputError(
            f"--max-age is for decision logs, which say when rewards came, but this is "
            f"{log_format.value}. Leave out its young decisions with --until"
        )
    if log_format is LogFormat.TABLE:
        return read_tables(files, roles, spelling) if files else read_frame(source, roles, spelling)
    stated = None if roles.probability in (None, "") else parse_stated(roles.probability)
    if roles.action or roles.reward or roles.time or (roles.probability and stated is None):
        raise InputError(
            "--action, --reward, --probability and --time name the columns of tables, "
            f"but this is {log_format.value}"
        )
    if roles.position or roles.list_id:
        raise InputError(
            f"--position and --list name the columns of tables, but this is {log_format.value}"
        )
    if log_format is LogFormat.DECISION_LOG:
        log = read_lines(files, models, window)
    elif log_format is LogFormat.DSJSON:
        log = read_dsjson(files, spelling.encoding)
    else:
        log = read_vw_text(files, spelling.encoding)
    if stated is not None and not np.isnan(log.probabilities).all():
        raise InputError("this log has its own probabilities: leave out --probability")
    return log.without(_matching(roles.ignore, list(log.context))), stated


def _matching(patterns: Iterable[str], names: list[str]) -> list[str]:
    """By names or wildcards, which may have commas between them."""
    parts = [part.strip() for pattern in patterns for part in (pattern, *pattern.split(","))]
    return [names[position] for part in parts for position in by_wildcard(part, names)]


def _within(log: Log, since: float, until: float) -> Log:
    if log.times is None or not log.has_dates or np.isnan(log.times).all():
        raise InputError(
            "--since and --until need the date of each decision, which this log lacks. "
            "For a table, name its column with --time"
        )
    inside = (since <= log.times) & (log.times < until)
    ends = [f"at or after {written(since)}"] if since > -np.inf else []
    period = " and ".join(ends + ([f"before {written(until)}"] if until < np.inf else []))
    if not inside.any():
        first, last = written(np.nanmin(log.times)), written(np.nanmax(log.times))
        raise InputError(f"no decision was made {period}: the log runs from {first} to {last}")
    notes = [*log.notes, f"Using the {inside.sum():,} of {len(log):,} decisions {period}."]
    if undated := int(np.isnan(log.times).sum()):
        notes.append(f"{undated:,} decisions have no time, and are left out.")
    return replace(log.take(inside), notes=notes)


def _without_outcomes(log: Log, tested: Log, keep: Sequence[str]) -> tuple[Log, list[str]]:
    """The columns stay in the log, because a policy of the user's may read them."""
    names = list(log.context)
    for pattern in keep:
        if names and not _matching([pattern], names):
            hint = checks.suggestion(pattern, names)
            raise InputError(f"--keep: the context has no column {pattern!r}{hint}")
    dependent = dependent_columns(tested, tested.without(_matching(keep, names)).context)
    if not dependent:
        return log, []
    subject = f"{', '.join(map(repr, dependent))} depend{'s' * (len(dependent) == 1)}"
    warning = f"{subject} on the action more than the probabilities explain"
    if log.context_came_first:
        warning += ", though logged before it: the probabilities look wrong, or lines are lost."
        return replace(log, warnings=[*log.warnings, warning]), []
    warning += (
        ", as a later outcome does, and so is left out of the context. If it was known before the "
        "decision, the probabilities are wrong: --keep puts it back."
        if len(dependent) == 1
        else ", as later outcomes do, and so are left out of the context. If one was known before "
        "the decision, the probabilities are wrong: --keep puts it back."
    )
    return replace(log, warnings=[*log.warnings, warning]), dependent


def _in_order(log: Log, tested: Log, *, randomised: bool) -> Log:
    """Rewards are predicted from earlier rows, so a table that is sorted by action would mislead.

    randomised: no decision depended on an earlier one, so only time can give the rows an order.
    """
    positions = np.arange(len(log))
    shuffled = np.random.default_rng(_SHUFFLE_SEED).permutation(len(log))
    if log.times is None or np.isnan(log.times).all():
        if randomised:
            return log.take(shuffled)
        if not dependent_columns(tested, {"position": np.arange(len(tested))}):
            return log
        note = "The rows have no time and their order depends on the action, so they are shuffled."
        return replace(log.take(shuffled), notes=[*log.notes, note])
    # A row with no time stays behind the row above it.
    times = log.times[np.maximum.accumulate(np.where(np.isnan(log.times), 0, positions))]
    order = np.lexsort((shuffled if randomised else positions, np.nan_to_num(times, nan=-np.inf)))
    return log if (order == positions).all() else log.take(order)
