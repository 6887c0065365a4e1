"""Fits boosted trees with LightGBM, and writes them out as a Forest.

Each action's trees are trained on the reward itself. Training them on the linear model's errors,
or with its prediction as an input, gave more regret.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.errors import InputError, import_extra, one_line
from banditfleet.common.learning.forest import FORMAT_VERSION, MAX_LEAVES, Forest
from banditfleet.common.learning.learner import Logged
from banditfleet.common.learning.tree_columns import TreeColumns
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.schema import Schema

_ROUNDS = 40
_PARAMETERS = {
    "objective": "regression",
    "num_leaves": MAX_LEAVES,
    "learning_rate": 0.12,
    "min_data_in_leaf": 5,
    "min_data_per_group": 3,
    "cat_smooth": 3,
    "lambda_l2": 1,
    "max_bin": 63,
    "use_missing": False,
    # More threads would take the site's cores, and OpenMP's pool of them does not survive a fork.
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}
# An action with fewer rows than this gets no trees.
_MIN_ROWS = 30
# The second variant trains every action on all rows, so it is fitted only for this many or fewer.
_MAX_EXCLUSIVE_ACTIONS = 2


class CancelledError(Exception):
    """The fit was stopped, because nobody wants its result any more."""


class Training(NamedTuple):
    """What a forest is fitted to."""

    schema: Schema
    # Its keys name a block for every row.
    log: Logged
    weights: Floats
    # How many rows the journal has ever had.
    seen: int


def load_lightgbm() -> ModuleType:
    try:
        return import_extra("lightgbm", "trees")
    except OSError as error:
        raise InputError(f"LightGBM cannot load a system library: {one_line(error)}") from None


def fit_forest(training: Training, cancelled: Callable[[], bool] = bool) -> Forest | None:
    """None if there is nothing to fit yet. `cancelled` is asked before each round."""
    schema, log, weights, seen = training
    columns = TreeColumns.for_rows(schema, log.tokens)
    rows_of: dict[str, list[int]] = {}
    for index, key in enumerate(log.keys):
        rows_of.setdefault(key, []).append(index)
    actions = sorted(key for key, rows in rows_of.items() if len(rows) >= _MIN_ROWS)
    # LightGBM keeps its targets in single precision, so they are standardised.
    centre, scale = float(log.rewards.mean()), float(log.rewards.std())
    if not (actions and columns.count and scale):
        return None
    table, rewards = columns.of(log.rows, log.tokens), (log.rewards - centre) / scale
    may_be_exclusive = 1 < len(rows_of) <= _MAX_EXCLUSIVE_ACTIONS and len(np.unique(rewards)) == 2

    writer = _TreeWriter(scale)
    for action in actions:
        own = rows_of[action]
        variants = [(table[own], rewards[own], weights[own])]
        if may_be_exclusive:
            variants.append((table, _if_exclusive(rewards, own, len(rows_of)), weights))
        for variant in variants:
            writer.add_model(_boost(*variant, columns, cancelled), centre)
    return Forest(
        {
            "format_version": FORMAT_VERSION,
            "columns": columns.plain(),
            "actions": actions,
            "variants": 1 + may_be_exclusive,
            "rounds": _ROUNDS,
            "leaves": writer.leaves,
            "numeric_splits": writer.numeric_splits,
            "coded_splits": writer.coded_splits,
            "rows": len(table),
            "seen": seen,
        }
    )


def _if_exclusive(rewards: Floats, own: Sequence[int], actions: int) -> Floats:
    """What one action would have earned in every row, if exactly one action is right in each.

    Whether that holds is not decided here: this variant gets only the weight that it earns.
    """
    targets = rewards.min() + (rewards.max() - rewards) / (actions - 1)
    targets[own] = rewards[own]
    return np.asarray(targets)


def _boost(
    table: Floats,
    targets: Floats,
    weights: Floats,
    columns: TreeColumns,
    cancelled: Callable[[], bool],
) -> list[Mapping[str, Any]]:
    """The root of each tree, as LightGBM describes it. They may be fewer than the rounds."""
    lightgbm = load_lightgbm()
    coded = list(range(columns.first_coded, columns.count))
    data = lightgbm.Dataset(
        table, targets, weight=weights, categorical_feature=coded, params=dict(_PARAMETERS)
    )
    booster = lightgbm.Booster(dict(_PARAMETERS), data)
    for _ in range(_ROUNDS):
        if cancelled():
            raise CancelledError
        if booster.update():  # No split is left to make.
            break
    return [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]]


class _TreeWriter:
    """Collects LightGBM's trees in the form that Forest takes, and in the rewards' own unit."""

    def __init__(self, scale: float) -> None:
        self._scale = scale
        self.leaves: list[list[float]] = []
        self.numeric_splits: list[tuple[int, int, int, float]] = []
        self.coded_splits: list[tuple[int, int, int, list[int]]] = []

    def add_model(self, roots: Sequence[Mapping[str, Any]], centre: float) -> None:
        for index, root in enumerate(_padded(roots)):
            self.leaves.append([])
            self._add_node(root, 0.0 if index else centre)

    def _add_node(self, node: Mapping[str, Any], offset: float) -> None:
        tree, leaves = len(self.leaves) - 1, self.leaves[-1]
        if "leaf_value" in node:
            leaves.append(offset + self._scale * node["leaf_value"])
            return
        first = len(leaves)
        self._add_node(node["left_child"], offset)
        split = tree, 2 ** len(leaves) - 2**first, node["split_feature"]
        if node["decision_type"] == "==":
            codes = [int(code) for code in str(node["threshold"]).split("||")]
            self.coded_splits.append((*split, codes))
        else:
            self.numeric_splits.append((*split, node["threshold"]))
        self._add_node(node["right_child"], offset)


def _padded(roots: Sequence[Mapping[str, Any]]) -> Iterator[Mapping[str, Any]]:
    yield from roots
    yield from [{"leaf_value": 0.0}] * (_ROUNDS - len(roots))
