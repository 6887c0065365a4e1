"""Any log as plain rows, actions and rewards, for a schema and a warm start."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.limits import MAX_ITEMS
from banditfleet.common.schema.values import rows_at
from banditfleet.common.tables.column import Spelling
from banditfleet.experiments.evaluation.censoring import Window
from banditfleet.experiments.evaluation.from_table import Roles
from banditfleet.experiments.evaluation.logs import Action, Log, old_enough
from banditfleet.experiments.evaluation.reading import Selection, as_names, prepared_log

_log = logging.getLogger("banditfleet")


@dataclass(frozen=True)
class History:
    """The decisions of a log that have a reward, in order of time. `read_log` makes one.

    rows, actions, rewards: for each decision its context, the action that was played and its
        reward, as `Bandit.warm_start` takes them.
    offered: each action that was on offer, once, as `Schema.infer` takes them. An action is a name,
        or a dict of attributes with a `name`.
    """

    rows: list[dict[str, Any]] = field(repr=False)
    actions: list[Any] = field(repr=False)
    rewards: list[float] = field(repr=False)
    offered: list[Any]


def read_log(
    log: Any,
    *,
    action: str | None = None,
    reward: str | None = None,
    probability: str | float | Mapping[str, float] | None = None,
    time: str | None = None,
    position: str | None = None,
    ignore: Iterable[str] = (),
    keep: Iterable[str] = (),
    since: Any = None,
    until: Any = None,
    model: str | Iterable[str] | None = None,
    default_reward: float | None = None,
    max_age: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> History:
    """Read any log that `evaluate` reads, with the same options, to start a Bandit from it.

    No probabilities are needed. With them, columns that look like later outcomes are left out.
    Of a list, only the first slot is used, so that no action is blamed for a low one.
    Whatever is left out is named in a logged warning.
    """
    ignored = as_names("ignore", ignore)
    roles = Roles(action, reward, probability, time, ignored, optional=True, position=position)
    selection = Selection(since, until, as_names("model", model), as_names("keep", keep))
    spelling = Spelling(encoding, decimal, date_order)
    window = Window.checked(default_reward, max_age)
    answered, whole = answered_log(log, roles, selection, spelling, window, "default_reward=0")
    actions = list(map(_as_given, answered.actions))
    return History(
        _as_learned(answered),
        [actions[code] for code in answered.played.tolist()],
        answered.rewards.tolist(),
        _offered(whole),
    )


def answered_log(
    source: Any,
    roles: Roles,
    selection: Selection,
    spelling: Spelling,
    window: Window,
    zero_option: str,
) -> tuple[Log, Log]:
    """The decisions to learn from, and all decisions. It logs what it leaves out.

    zero_option: how the user would ask for a default reward of 0.
    """
    whole, outcomes = prepared_log(source, roles, selection, spelling, window)
    read, default_reward = old_enough(whole), window.default_reward
    if read.slots is not None and read.slots.any():
        note = (
            f"{np.count_nonzero(read.slots):,} of {len(read):,} decisions are below the first slot "
            "of a list, where less is seen, and are left out."
        )
        read = replace(read.take(read.slots == 0), notes=[*read.notes, note])
    for note in read.notes:
        _log.log(logging.WARNING if "left out" in note else logging.INFO, "%s", note)
    for warning in read.warnings:
        _log.warning("%s", warning)
    rewards, unanswered = read.rewards, np.isnan(read.rewards)
    if default_reward is not None:
        rewards = np.where(unanswered, default_reward, rewards)
    elif unanswered.any():
        _log.warning(
            "%d of %d decisions have no reward, and are left out. If no answer means 0, as with "
            "clicks, give %s",
            unanswered.sum(),
            len(read),
            zero_option,
        )
    usable, answered = replace(read.without(outcomes), rewards=rewards), ~np.isnan(rewards)
    return usable if answered.all() else usable.take(answered), whole


def _as_learned(log: Log) -> list[dict[str, Any]]:
    """The rows as things turned out. A forecast whose outcome was not given counts by its mean."""
    rows = list(rows_at(log.context, range(len(log))))
    for position, row in enumerate(rows):
        later = log.later_context[position] if log.later_context is not None else None
        for name, value in row.items():
            if later and later.get(name) is not None:
                row[name] = later[name]
            elif isinstance(value, Forecast):
                row[name] = float(value.weights @ value.values)
    return rows


def _offered(log: Log) -> list[Any]:
    """With the attributes that each was last seen with. Of too many, the latest are kept."""
    codes = np.unique(np.concatenate([log.offers[offer] for offer in np.unique(log.offer)]))
    latest = {log.actions[code].name: log.actions[code] for code in codes.tolist()}
    return [_as_given(action) for action in latest.values()][-MAX_ITEMS:]


def _as_given(action: Action) -> Any:
    return action.name if action.attributes is None else {**action.attributes, "name": action.name}
