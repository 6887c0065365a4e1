"""The policies that can be valued. Each gives the chance of every action in every decision."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.runtime.plugins import Plugin, is_plugin
from banditfleet.common.schema.values import as_text, rows_at
from banditfleet.common.tables.numbers import without_decimal
from banditfleet.experiments.evaluation.logs import Batch, Log
from banditfleet.experiments.evaluation.models import Model

# Given a batch and the rewards predicted from the decisions before it. For a decision whose chances
# are all zero, the policy does as the logged one did.
Policy = Callable[[Batch, Floats], Floats]
LOGGED = "logged"


def policy_named(name: str, log: Log) -> Policy:
    if name == "suggested" and (log.suggested < 0).all():
        raise InputError("only a log from shadow mode has suggestions to value")
    if name in _PLAIN:
        return _PLAIN[name]
    if name.startswith("always:"):
        return _always(name.removeprefix("always:"), log)
    if is_plugin(name):
        return by_function(name, Plugin(name).function("choose"))
    if Path(name).is_file():
        model = Model.load(Path(name), log)
        return lambda batch, _: model.chances(batch)
    hint = checks.suggestion(name, [*_PLAIN, *(f"always:{action.name}" for action in log.actions)])
    raise InputError(
        f"there is no policy or file {name!r}{hint}: give {', '.join(_PLAIN)}, always:ACTION, "
        "a saved model or FILE.py"
    )


def by_function(name: str, choose: Callable[[dict[str, Any], list[str]], Any]) -> Policy:
    def policy(batch: Batch, _: Floats) -> Floats:
        chances, names = np.zeros(batch.offered.shape), batch.names
        offers: dict[bytes, dict[str, int]] = {}
        rows = rows_at(batch.context, range(len(batch.played)))
        for column, (row, offered) in enumerate(zip(rows, batch.offered.T, strict=True)):
            if not (known := offers.get(key := offered.tobytes())):
                known = offers[key] = {names[i]: i for i in np.flatnonzero(offered).tolist()}
            answer = choose(row, list(known))
            for action, chance in (
                answer.items() if isinstance(answer, Mapping) else [(answer, 1.0)]
            ):
                if (position := known.get(as_text(action) or "")) is None:
                    raise InputError(
                        f"{name} chose {action!r:.60}, which is not among {[*known]!r:.200}"
                    )
                plain = type(chance) is float and 0 <= chance <= 1
                chances[position, column] = (
                    chance if plain else checks.number(f"{name}: a chance", chance, 0, 1)
                )
        if (abs(chances.sum(axis=0) - 1) > 1e-6).any():
            raise InputError(f"{name} gave chances that do not add up to 1")
        return chances

    return policy


def _always(action: str, log: Log) -> Policy:
    names = {each.name for each in log.actions}
    if (action := action if action in names else without_decimal(action)) not in names:
        hint = checks.suggestion(action, names) or f" (it has {sorted(names)!r:.200})"
        raise InputError(f"the log has no action {action!r}{hint}")
    return lambda batch, _: batch.offered * np.array([[float(n == action)] for n in batch.names])


def _certain(batch: Batch, positions: Integers) -> Floats:
    return np.asarray(np.arange(len(batch.actions))[:, None] == positions, np.float64)


def uniform(batch: Batch, _: Floats) -> Floats:
    return np.asarray(batch.offered / batch.offered.sum(axis=0))


def _learned(batch: Batch, predicted: Floats) -> Floats:
    offered = np.where(batch.offered, predicted, -np.inf)
    best = offered == offered.max(axis=0)
    return np.asarray(best / best.sum(axis=0))


_PLAIN: dict[str, Policy] = {
    LOGGED: lambda batch, predicted: np.zeros_like(predicted),
    "uniform": uniform,
    "learned": _learned,
    "suggested": lambda batch, _: _certain(batch, batch.suggested),
}
