"""Reads a sample of rows for a schema, without the columns that no decision can know yet."""

import logging
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from banditfleet.common.tables.column import is_missing, name_words
from banditfleet.common.tables.digit_times import digit_times
from banditfleet.common.tables.numbers import read_number, without_decimal
from banditfleet.common.tables.typed import TypedTable

_log = logging.getLogger("banditfleet")
LOGGED_ACTION = "the logged action"
# These match a column's name in lower case, without spaces or punctuation.
_LOGGED = r"(?:chosen|selected|logged|logging|played|shown|assigned|observed)?"
_ACTION = re.compile(rf"{_LOGGED}(?:action|arm|treatment|variant)(?:id|name|index|taken)?|chosen")
_PROBABILITY = re.compile(
    rf"{_LOGGED}(?:action)?(?:prob|proba|probability|propensity|propensityscore|pscore)"
)
_REWARD = re.compile(
    rf"{_LOGGED}(?:is|has|did|was)?(?:reward|click|clicked|outcome|conversion|converted|payoff)"
)
# Beside an action or a probability, these are rewards too. Elsewhere they may well be context.
_REWARD_IN_A_LOG = re.compile(
    r"(?:is|has|did)?(?:rewards|clicks|conversions|cost|loss|label|target|y|revenue|spend|profit"
    r"|purchase|purchased|bought|response|success)"
)
_PAST = frozenset({"last", "prev", "previous", "prior", "first", "favorite", "favourite", "lag"})
# Actions with such names share them with many a column that is no action.
_COMMON_VALUE = re.compile(r"[-+\d.]+|true|false|yes|no|on|off", re.IGNORECASE)


def logged_columns(table: TypedTable, actions: Sequence[str]) -> dict[int, str]:
    """The columns that look like a decision or its outcome, each with which it looks like."""
    names = ["".join(name_words(name)) for name in table.names]
    found = {}
    for index, name in enumerate(names):
        cells = [cell for cell in table.columns[index].cells if not is_missing(cell)]
        if _ACTION.fullmatch(name) or _names_actions(table.names[index], cells, actions):
            found[index] = LOGGED_ACTION
        elif _PROBABILITY.fullmatch(name) and all(map(_is_probability, cells)):
            found[index] = "the logged probability"
    is_log = bool(found)
    # A table for the table world has each action's reward.
    of_each_action = {f"reward_{action}" for action in actions}
    for index, name in enumerate(names):
        is_reward = _REWARD.fullmatch(name) or table.names[index] in of_each_action
        cells = table.columns[index].cells
        if is_reward or (is_log and _REWARD_IN_A_LOG.fullmatch(name)):
            found[index] = "a reward"
        elif is_log and name == "p" and all(_is_probability(cell) for cell in cells if cell):
            found[index] = "the logged probability"
    return dict(sorted(found.items()))


def sample_columns(
    table: TypedTable, indices: Sequence[int], categories: Collection[int]
) -> dict[str, Any]:
    """The values of these columns by name, with times in place of digits that spell times.

    categories: the columns that the user says are categories, which are never times.
    """
    columns = table.values(indices)
    for index in indices:
        name, column = table.names[index], table.columns[index]
        if index in categories or name not in columns:
            continue
        present = ~column.test(table.is_missing)
        given = column.take(present)
        if found := digit_times(name, given.cells):
            layout, times = found
            _log.warning(
                "column %r is taken as a time (%s): give it to a Bandit as a datetime", name, layout
            )
            columns[name] = np.full(len(present), None, dtype=object)
            columns[name][present] = np.array(times, dtype=object)[given.codes]
    return columns


def _names_actions(name: str, cells: Sequence[str], actions: Sequence[str]) -> bool:
    """Whether a column's values are the actions' names, and it is not about an earlier decision."""
    values = {without_decimal(cell).casefold() for cell in cells}
    return (
        len(values) > 1
        and values <= {action.casefold() for action in actions}
        and _PAST.isdisjoint(name_words(name))
        and (not all(map(_COMMON_VALUE.fullmatch, values)) or "item" in name_words(name))
    )


def _is_probability(cell: str) -> bool:
    numbers = (read_number(cell, mark) for mark in ".,")
    return any(number is not None and 0 <= number <= 1 for number in numbers)
