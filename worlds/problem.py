"""A user's problem file: the actions, their features, and the model that scores a replay."""

from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats
from banditfleet.common.runtime.plugins import Plugin
from banditfleet.worlds.drawn import check_shape


class Problem:
    def __init__(self, path: str) -> None:
        plugin = Plugin(path)
        self._path = path
        self._features = plugin.function("features")
        actions, theta, noise = map(plugin.value, ("ACTIONS", "THETA", "NOISE_SCALE"))
        self.actions = plugin.guard(list)(actions)
        if not self.actions:
            raise InputError(f"{path}: ACTIONS is empty")
        self.theta = checks.finite(f"{path}: THETA", theta, 1)
        self.noise_scale = checks.number(f"{path}: NOISE_SCALE", noise, 0)
        bound = plugin.optional("THETA_BOUND", np.linalg.norm(self.theta))
        self.theta_bound = checks.positive(f"{path}: THETA_BOUND", bound)
        check_shape(1, len(self.actions), len(self.theta))
        self._takes_arrays = True

    def table(self, contexts: Any) -> Floats:
        """(S, K, d) features for S contexts.

        A function written with NumPy gets all contexts at once, which is far quicker. The result is
        compared with single calls at both extremes, which shows up a function that mixes contexts,
        and after any failure the contexts go one at a time.
        """
        if self._takes_arrays:
            ends = [contexts.argmin(), contexts.argmax()]
            alone = np.array([self._one(context) for context in contexts[ends].tolist()])
            try:
                table = np.empty((len(contexts), len(self.actions), len(self.theta)))
                for k, action in enumerate(self.actions):
                    columns = self._features(action, contexts.copy())
                    for j, column in zip(range(len(self.theta)), columns, strict=True):
                        table[:, k, j] = column
                checks.squared_size("features", table)
                if (abs(table[ends] - alone) <= 1e-12 * abs(alone)).all():
                    return table
            except (ValueError, TypeError):
                pass
            self._takes_arrays = False
        return np.array([self._one(context) for context in contexts.tolist()])

    def _one(self, context: float) -> Floats:
        name = f"{self._path}: features(action, {context:g})"
        rows = checks.finite(name, [self._features(action, context) for action in self.actions], 2)
        if rows.shape[1] != len(self.theta):
            raise InputError(f"{name} has {rows.shape[1]} entries, but THETA has {len(self.theta)}")
        return rows
