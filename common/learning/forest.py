"""Fitted boosted trees as plain data, evaluated all at once with NumPy and without LightGBM.

A tree's leaves are numbered from left to right. A split that sends a row to the right rules out
the leaves on its left, which are given as a bit mask, and the row ends in the first leaf that no
split has ruled out. So no tree is walked. This is the idea of QuickScorer (Lucchese et al. 2015).
"""

import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.learning.tree_columns import TreeColumns
from banditfleet.common.model.statistics import Floats

FORMAT_VERSION = 1
MAX_LEAVES = 15
# Rows are evaluated in chunks of about this many comparisons, which bounds the memory.
_CHUNK_COMPARISONS = 2**19


def _first_clear_bits() -> np.ndarray[Any, np.dtype[np.uint8]]:
    """For each mask of leaves that are ruled out, the first leaf that is not."""
    masks = np.arange(2 ** (MAX_LEAVES - 1))
    return np.asarray(np.log2(~masks & (masks + 1)), np.uint8)


_FIRST_LEAF = _first_clear_bits()


class Forest:
    """The trees of all actions. It never changes. `plain` has these keys:

    format_version, columns: see `TreeColumns`.
    actions: the blocks that have trees. Each has `variants` models of `rounds` trees, in order.
    leaves: for each tree, its leaves' values.
    numeric_splits: each is [tree, mask, column, threshold]. Above the threshold is to the right.
    coded_splits: each is [tree, mask, column, the codes that go to the left].
    rows, seen: how many rows it was fitted to, and how many the journal had ever had by then.
    """

    def __init__(self, plain: Mapping[str, Any]) -> None:
        checks.format_version("the forest of trees", plain["format_version"], FORMAT_VERSION)
        self.json = json.dumps(plain, separators=(",", ":"))
        self.columns = columns = TreeColumns.from_plain(plain["columns"])
        self.actions = {name: index for index, name in enumerate(plain["actions"])}
        self.rows = checks.integer("rows", plain["rows"], 1)
        self.seen = checks.integer("seen", plain["seen"], 1)
        self._variants = checks.integer("variants", plain["variants"], 1, 2)
        self._rounds = checks.integer("rounds", plain["rounds"], 1)
        count = len(plain["leaves"])
        if not count or count != len(self.actions) * self._variants * self._rounds:
            raise ValueError("the number of trees does not match the actions")

        self._values = np.zeros((count, MAX_LEAVES))
        for tree, values in enumerate(plain["leaves"]):
            self._values[tree, : len(values)] = values
        checks.finite("leaves", self._values, 2)
        self._first_values = np.arange(count) * MAX_LEAVES

        # A column for each tree, and a row for each of its splits. Unused ones rule nothing out.
        shape, used = (MAX_LEAVES - 1, count), [0] * count
        self._split_columns, self._thresholds = np.zeros(shape, np.intp), np.zeros(shape)
        self._masks = np.zeros(shape, np.uint16)
        for tree, mask, column, threshold in plain["numeric_splits"]:
            at = used[tree], tree
            self._masks[at], self._split_columns[at], self._thresholds[at] = mask, column, threshold
            used[tree] += 1

        # A row for each code of each coded column: the leaves that it rules out in each tree.
        starts = np.cumsum([0, *columns.code_counts])
        self._first_codes = starts[:-1]
        self._code_masks = np.zeros((starts[-1], count), np.uint16)
        for tree, mask, column, left in plain["coded_splits"]:
            index = column - columns.first_coded
            ruled_out = np.full(columns.code_counts[index], mask, np.uint16)
            ruled_out[left] = 0
            self._code_masks[starts[index] : starts[index + 1], tree] |= ruled_out
        largest_mask = max(self._masks.max(), self._code_masks.max(initial=0))
        if largest_mask >= len(_FIRST_LEAF) or self._split_columns.max() >= columns.count:
            raise ValueError("a split is out of range")

    def without(self, actions: Collection[str]) -> "Forest | None":
        """The trees of the other actions, or None if there are none."""
        kept = [name for name in self.actions if name not in actions]
        if len(kept) in (0, len(self.actions)):
            return self if kept else None
        plain, size = json.loads(self.json), self._variants * self._rounds
        trees = [self.actions[name] * size + tree for name in kept for tree in range(size)]
        numbers = {tree: number for number, tree in enumerate(trees)}
        for key in ("numeric_splits", "coded_splits"):
            plain[key] = [[numbers[tree], *rest] for tree, *rest in plain[key] if tree in numbers]
        return Forest(plain | {"actions": kept, "leaves": [plain["leaves"][t] for t in trees]})

    def predict(self, table: Floats, action: int | None = None) -> Floats:
        """(N, actions, variants) rewards for N rows of `columns`; for one action if it is given."""
        per_action = self._variants * self._rounds
        trees = slice(None)
        if action is not None:
            trees = slice(action * per_action, (action + 1) * per_action)
        split_columns = self._split_columns[:, trees]
        step = max(_CHUNK_COMPARISONS // split_columns.size, 1)
        if len(table) > step:
            chunks = (table[start : start + step] for start in range(0, len(table), step))
            return np.concatenate([self.predict(chunk, action) for chunk in chunks])
        goes_right = table.take(split_columns, axis=1) > self._thresholds[:, trees]
        ruled_out = np.bitwise_or.reduce(goes_right * self._masks[:, trees], axis=1)
        if len(self._first_codes):
            codes = table[:, self.columns.first_coded :].astype(np.intp) + self._first_codes
            ruled_out |= np.bitwise_or.reduce(self._code_masks[codes, trees], axis=1)
        values = self._values.take(_FIRST_LEAF.take(ruled_out) + self._first_values[trees])
        return np.asarray(values.reshape(len(table), -1, self._variants, self._rounds).sum(axis=3))
