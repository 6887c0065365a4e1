"""Reads any table with action, reward and probability columns as a log."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_ITEMS, MAX_SLOTS
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.schema.values import TRUTH, as_columns, as_text, is_missing
from banditfleet.common.tables.column import Spelling, plain_name
from banditfleet.common.tables.numbers import without_decimal
from banditfleet.common.tables.table import by_wildcard
from banditfleet.common.tables.typed import TypedTable
from banditfleet.experiments.evaluation.logs import HOW_TO_STATE, Action, Log, as_column
from banditfleet.experiments.evaluation.propensities import Stated, parse_stated
from banditfleet.experiments.evaluation.times import as_cells, table_times

_USUAL = {
    "action": r"action|arm|item|treatment|variant|(action|arm|item)id",
    "reward": r"reward|click(ed)?|outcome|conversion|converted",
    "probability": r"(action)?prob(ability)?|propensity(score)?|pscore",
}


class Roles(NamedTuple):
    """Columns, by the option that names them. `probability` may state the chances instead."""

    action: str | None
    reward: str | None
    probability: Any
    time: str | None
    ignore: Sequence[str]
    # A table may lack probabilities altogether.
    optional: bool = False
    # In a table of lists, each row's slot, and what the rows of one list have in common.
    position: str | None = None
    list_id: str | None = None


def read_tables(
    paths: Sequence[Path], roles: Roles, spelling: Spelling
) -> tuple[Log, Stated | None]:
    """Also returns the probabilities that the user has stated, which the log does not have yet."""
    typed = TypedTable(paths, spelling)
    table = typed.table
    stated = _stated(roles.probability, table.has)
    given = _given_columns(roles, stated)
    named = {role: table.find_one(f"--{role}", name) for role, name in given.items()}
    ignored = [index for name in roles.ignore for index in table.find("--ignore", name)]
    found, notes = _columns(table.file, typed.names, named, stated is None and not roles.optional)
    column = typed.column(found["action"])
    if "" in column.cells:
        raise column.error("", "is empty, but every decision needs its action")
    numeric = [found[role] for role in _numeric_roles(found, stated)]
    numbers = list(typed.numbers(numeric).T)
    context = typed.values(_context(typed.names, [*found.values(), *ignored]), lenient=True)
    log = _log(column.cells, column.codes, numbers, context, notes)
    if "position" in found:
        ids = typed.column(found["list"]) if "list" in found else None
        if ids is not None and "" in ids.cells:
            raise ids.error("", "is empty, but every slot needs its list")
        positions = typed.numbers([found["position"]])[:, 0]
        log = _with_slots(log, positions, None if ids is None else ids.codes)
    first_cells = {
        index: next((cell for cell in typed.columns[index].cells if not typed.is_missing(cell)), "")
        for index in range(len(typed.names))
        if index not in found.values()
    }
    timed = table.find("--time", roles.time) if roles.time else []
    times, has_dates, said = table_times(typed.names, first_cells, typed.column, timed, spelling)
    return replace(log, times=times, has_dates=has_dates, notes=notes + said), stated


def read_frame(rows: Any, roles: Roles, spelling: Spelling) -> tuple[Log, Stated | None]:
    """The same, from a DataFrame or from dicts."""
    columns, count = as_columns("the log", rows)
    if not count:
        raise InputError("the log holds no decision")
    names, cells = list(map(str, columns)), list(columns.values())

    def find(name: str) -> list[int]:
        name = str(name)
        if not (found := [names.index(name)] if name in names else by_wildcard(name, names)):
            raise InputError(f"the log has no column {name!r}{checks.suggestion(name, names)}")
        return found

    stated = _stated(roles.probability, names.__contains__)
    named = {role: find(name)[0] for role, name in _given_columns(roles, stated).items()}
    found, notes = _columns("the log", names, named, stated is None and not roles.optional)
    numbers = [
        checks.floats(names[i], list(map(_as_number, cells[i])))
        for i in (found[role] for role in _numeric_roles(found, stated))
    ]
    checks.squared_size(names[found["reward"]], np.where(np.isnan(numbers[0]), 0, numbers[0]))
    texts = [checks.label("each action", as_text(cell) or cell) for cell in cells[found["action"]]]
    actions, codes = np.unique(texts, return_inverse=True)
    ignored = [index for name in roles.ignore for index in find(name)]
    context = {
        names[i]: cells[i] if isinstance(cells[i], np.ndarray) else as_column(cells[i])
        for i in _context(names, [*found.values(), *ignored])
    }
    log = _log(actions.tolist(), codes, numbers, context, notes)
    if "position" in found:
        column = found["position"]
        positions = checks.floats(names[column], list(map(_as_number, cells[column])))
        ids = [as_text(cell) for cell in cells[found["list"]]] if "list" in found else None
        if ids is not None and not all(ids):
            raise InputError(f"{names[found['list']]}: every slot needs its list's name or number")
        log = _with_slots(log, positions, ids)
    first_cells = {
        index: str(next((cell for cell in column if not is_missing(cell)), ""))
        for index, column in enumerate(cells)
        if index not in found.values()
    }
    parts = [roles.time] if roles.time in names else (roles.time or "").split(",")
    timed = [find(part.strip())[0] for part in parts if part]
    times, has_dates, said = table_times(
        names, first_cells, lambda index: as_cells(names[index], cells[index]), timed, spelling
    )
    return replace(log, times=times, has_dates=has_dates, notes=notes + said), stated


def _as_number(cell: Any) -> Any:
    """As in a file, yes and no are 1 and 0."""
    if isinstance(cell, str):
        return TRUTH.get(cell.lower(), cell)
    return np.nan if is_missing(cell) else cell


def _stated(given: Any, is_column: Callable[[str], bool]) -> Stated | None:
    """A column's name or number comes first, so `--probability 3` is the third column."""
    if given is None or (isinstance(given, str) and (not given or is_column(given))):
        return None
    return parse_stated(given)


def _given_columns(roles: Roles, stated: Stated | None) -> dict[str, str]:
    given = {role: getattr(roles, role) for role in _USUAL}
    if roles.list_id and not roles.position:
        raise InputError("--list needs --position, the column of each row's slot")
    given |= {"position": roles.position, "list": roles.list_id}
    if stated is not None:
        del given["probability"]
    return {role: name for role, name in given.items() if name}


def _numeric_roles(found: dict[str, int], stated: Stated | None) -> list[str]:
    return ["reward", "probability"] if "probability" in found and stated is None else ["reward"]


def _columns(
    file: str, names: list[str], named: dict[str, int], needs_probability: bool
) -> tuple[dict[str, int], list[str]]:
    """Each role's column, and a note on those that were guessed."""
    found, assumed = dict(named), []
    plain = list(map(plain_name, names))
    for role, usual in _USUAL.items():
        if role in named:
            continue
        fitting = [i for i, name in enumerate(plain) if name == role]
        fitting = fitting or [i for i, name in enumerate(plain) if re.fullmatch(usual, name)]
        is_needed = role != "probability" or needs_probability
        if len(fitting) == 1 and (is_needed or fitting[0] not in found.values()):
            found[role] = fitting[0]
            if is_needed and plain[fitting[0]] != role:
                assumed.append(f"{names[fitting[0]]} as the {role}")
        elif is_needed:
            hint = f". {HOW_TO_STATE}" if role == "probability" else ""
            raise InputError(
                f"{file} needs one {role} column: name it with --{role}, from {names!r:.200}{hint}"
            )
    if len({*found.values()}) < len(found):
        if "position" in found:
            raise InputError(f"each of these needs a column of its own: {', '.join(found)}")
        raise InputError("the action, the reward and the probability must be three columns")
    return found, [f"Taking {', '.join(assumed)}."] if assumed else []


def _with_slots(log: Log, positions: Floats, list_ids: Any) -> Log:
    """The least position is the first slot, whether a table counts from 0 or from 1."""
    if (wrong := ~np.isfinite(positions) | (positions != positions.round())).any():
        raise InputError(f"--position: row {wrong.argmax() + 1} has no whole number as its slot")
    distinct, slots = np.unique(positions, return_inverse=True)
    if len(distinct) > min(len(log.actions), MAX_SLOTS):
        raise InputError(
            f"--position: there are {len(distinct):,} positions, but a list of the log's actions "
            f"has at most {min(len(log.actions), MAX_SLOTS):,} slots"
        )
    if list_ids is None:
        return replace(log, slots=slots)
    return replace(log, slots=slots, lists=np.unique(list_ids, return_inverse=True)[1])


def _context(names: list[str], taken: list[int]) -> list[int]:
    """A table for the table world has each action's reward, which no decision could see."""
    return [i for i, name in enumerate(names) if i not in taken and not name.startswith("reward_")]


def _log(
    names: list[str],
    played: Integers,
    numbers: list[Floats],
    context: dict[str, Any],
    notes: list[str],
) -> Log:
    """Every action that occurs is taken to have been on offer throughout.

    numbers: the rewards, then the probabilities if the table has them.
    """
    rewards, chances = numbers[0], numbers[1] if numbers[1:] else np.full(len(played), np.nan)
    distinct, codes = np.unique(list(map(without_decimal, names)), return_inverse=True)
    if len(distinct) > MAX_ITEMS:
        raise InputError(f"the log has {len(distinct):,} actions; the limit is {MAX_ITEMS:,}")
    actions, played = [Action(name) for name in distinct.tolist()], codes[played]
    offers = [np.arange(len(actions))]
    return Log(
        actions, offers, 0 * played, played, 0 * played - 1, chances, rewards, context, notes
    )
