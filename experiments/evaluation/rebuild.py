"""Learns a model anew from logs, under any schema."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from banditfleet.agent import Bandit
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Integers
from banditfleet.common.schema.schema import Contents, Schema
from banditfleet.common.schema.values import is_missing, rows_at
from banditfleet.experiments.evaluation.logs import Action, Log

_log = logging.getLogger("banditfleet")
# Decisions are turned into rows and features this many at a time, which bounds the memory for them.
_CHUNK = 10_000


def learned_from(log: Log, schema: Schema, half_life: float | None) -> Bandit:
    """A new Bandit that has learned from these decisions, all of which have a reward."""
    contents = Contents(schema)
    corrections = [] if log.later_context is None else list(filter(None, log.later_context))
    logged = set(log.context).union(*corrections)
    _report_differences("fields", logged, contents.fields, contents.ignored)
    if contents.attributes and any(action.attributes for action in log.actions):
        described = {name for action in log.actions for name in action.attributes or ()}
        _report_differences("attributes", described, contents.attributes, contents.ignored)
    log = log.without(log.context.keys() - contents.fields.keys())
    actions = [_under_schema(action, contents) for action in log.actions]

    bandit, spec = Bandit(schema, half_life=half_life), ModelSpec.for_schema(schema)
    most_names = max((spec.max_blocks - len(spec.usual_keys)) // 2, 1) if spec.named else _CHUNK
    for span in _spans(log.played, most_names):
        rows, played, rewards = [], [], []
        for position, row in zip(span, _rows(log, span), strict=True):
            later = {} if log.later_context is None else log.later_context[position] or {}
            later = {name: value for name, value in later.items() if name in contents.fields}
            action, reward = actions[log.played[position]], float(log.rewards[position])
            if any(isinstance(value, Forecast) for value in row.values()):
                # Only a decision and its reward teach a forecast's calibration.
                bandit.observe(bandit.choose(row, [action]).id, reward, later)
            else:
                rows.append(row | later)
                played.append(action)
                rewards.append(reward)
        if rows:
            bandit.warm_start(rows, played, rewards)
    return bandit


def into_folder(bandit: Bandit, folder: Path) -> None:
    """Make a state folder that holds this Bandit's model."""
    with TemporaryDirectory() as scratch:
        bandit.save(file := Path(scratch) / "model.json")
        Bandit.load(file, state_dir=folder).close()


def _report_differences(
    what: str, logged: set[str], wanted: Mapping[str, Any], ignored: Sequence[str]
) -> None:
    if wanted and logged and logged.isdisjoint(wanted):
        raise InputError(
            f"the logs have none of the schema's {what}: they have {sorted(logged)!r:.200}"
        )
    if unused := sorted(logged.difference(wanted, ignored)):
        _log.warning("these %s of the logs are not in the schema: %.300r", what, unused)
    if absent := sorted(wanted.keys() - logged):
        _log.warning("these %s are not in the logs, and count as missing: %.300r", what, absent)


def _under_schema(action: Action, contents: Contents) -> Any:
    """A name, or a dict with those of the logged attributes that the schema has."""
    if not contents.attributes or action.attributes is None:
        return action.name
    # An attribute that was not logged may be known from the schema's own list of items.
    known = {**(contents.actions.get(action.name) or {}), **action.attributes}
    kept = {k: v for k, v in known.items() if k in contents.attributes and not is_missing(v)}
    return kept | {"name": action.name}


def _rows(log: Log, span: range) -> Iterator[dict[str, Any]]:
    columns = {name: column[span.start : span.stop] for name, column in log.context.items()}
    return rows_at(columns, range(len(span)))


def _spans(played: Integers, most_names: int) -> Iterator[range]:
    """Consecutive decisions, with no more distinct actions than a model takes in at once."""
    start = 0
    while start < len(played):
        chunk = played[start : start + _CHUNK]
        firsts = np.sort(np.unique(chunk, return_index=True)[1])
        size = int(firsts[most_names]) if len(firsts) > most_names else len(chunk)
        yield range(start, start + size)
        start += size
