"""Reads any table with action, reward and probability columns as a log."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_ITEMS
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.schema.values import as_columns, as_text, is_missing
from banditfleet.common.tables.column import Spelling, plain_name
from banditfleet.common.tables.numbers import without_decimal
from banditfleet.common.tables.table import by_wildcard
from banditfleet.common.tables.typed import TypedTable
from banditfleet.experiments.evaluation.logs import Action, Log, as_column

_USUAL = {
    "action": r"action|arm|item|treatment|variant|(action|arm|item)id",
    "reward": r"reward|click(ed)?|outcome|conversion|converted",
    "probability": r"(action)?prob(ability)?|propensity(score)?|pscore",
}


class Roles(NamedTuple):
    """Columns, by the option that names them."""

    action: str | None
    reward: str | None
    probability: str | None
    ignore: Sequence[str]


def read_tables(paths: Sequence[Path], roles: Roles, spelling: Spelling) -> Log:
    typed = TypedTable(paths, spelling)
    given = {role: getattr(roles, role) for role in _USUAL}
    named = {r: typed.table.find_one(f"--{r}", name) for r, name in given.items() if name}
    ignored = [index for name in roles.ignore for index in typed.table.find("--ignore", name)]
    (action, reward, probability), notes = _columns(typed.table.file, typed.names, named)
    column = typed.column(action)
    if "" in column.cells:
        raise column.error("", "is empty, but every decision needs its action")
    rewards, chances = typed.numbers([reward, probability]).T
    others = _context(typed.names, [action, reward, probability, *ignored])
    return _log(
        column.cells, column.codes, chances, rewards, typed.values(others, lenient=True), notes
    )


def read_frame(rows: Any, roles: Roles) -> Log:
    """From a DataFrame, or from dicts."""
    columns = as_columns("the log", rows)[0]
    names, cells = list(map(str, columns)), list(columns.values())

    def find(name: str) -> list[int]:
        if not (found := [names.index(name)] if name in names else by_wildcard(name, names)):
            raise InputError(f"the log has no column {name!r}{checks.suggestion(name, names)}")
        return found

    named = {role: find(name)[0] for role in _USUAL if (name := getattr(roles, role))}
    (action, *numeric), notes = _columns("the log", names, named)
    rewards, chances = (
        checks.floats(names[i], [np.nan if is_missing(cell) else cell for cell in cells[i]])
        for i in numeric
    )
    checks.squared_size(names[numeric[0]], np.where(np.isnan(rewards), 0, rewards))
    texts = [checks.label("each action", as_text(cell) or cell) for cell in cells[action]]
    actions, codes = np.unique(texts, return_inverse=True)
    others = _context(names, [action, *numeric, *(i for name in roles.ignore for i in find(name))])
    context = {
        names[i]: cells[i] if isinstance(cells[i], np.ndarray) else as_column(cells[i])
        for i in others
    }
    return _log(actions.tolist(), codes, chances, rewards, context, notes)


def _columns(file: str, names: list[str], named: dict[str, int]) -> tuple[list[int], list[str]]:
    found, assumed = [], []
    for role, usual in _USUAL.items():
        plain = list(map(plain_name, names))
        fitting = [i for i, name in enumerate(plain) if name == role]
        fitting = fitting or [i for i, name in enumerate(plain) if re.fullmatch(usual, name)]
        if role not in named and len(fitting) != 1:
            why = (
                ". Without the chance that each action had, a log cannot say what others would earn"
            )
            raise InputError(
                f"{file} needs one {role} column: name it with --{role}, "
                f"from {names!r:.200}{why * (role == 'probability')}"
            )
        found.append(named[role] if role in named else fitting[0])
        if role not in named and plain[fitting[0]] != role:
            assumed.append(f"{names[fitting[0]]} as the {role}")
    if len({*found}) < len(found):
        raise InputError("the action, the reward and the probability must be three columns")
    return found, [f"Taking {', '.join(assumed)}."] if assumed else []


def _context(names: list[str], taken: list[int]) -> list[int]:
    """A table for the table world has each action's reward, which no decision could see."""
    return [i for i, name in enumerate(names) if i not in taken and not name.startswith("reward_")]


def _log(
    names: list[str],
    played: Integers,
    chances: Floats,
    rewards: Floats,
    context: dict[str, Any],
    notes: list[str],
) -> Log:
    """Every action that occurs is taken to have been on offer throughout."""
    distinct, codes = np.unique(list(map(without_decimal, names)), return_inverse=True)
    if len(distinct) > MAX_ITEMS:
        raise InputError(f"the log has {len(distinct):,} actions; the limit is {MAX_ITEMS:,}")
    actions, played = [Action(name) for name in distinct.tolist()], codes[played]
    offers = [np.arange(len(actions))]
    return Log(
        actions, offers, 0 * played, played, 0 * played - 1, chances, rewards, context, notes
    )
