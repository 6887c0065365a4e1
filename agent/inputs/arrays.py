"""Checks on what callers pass to an agent. They run before anything changes."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from banditfleet.agent.inputs.labels import FeatureNames, Names
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_ACTIONS, MAX_SCENARIOS
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats

# Bounds on the mean squared norm of a feature vector, and on the ratio of two columns' squares.
_SMALLEST, _LARGEST = 1e-6, 1e6
_MAX_RATIO = 1e7
_ROWS_TO_COMPARE = 32


class ScaleWarning(UserWarning):
    """The features or the rewards do not fit the settings, so the agent will explore badly."""


class Inputs:
    """Each check also returns the features' labels if they are new, and () if they are not.

    The caller passes new labels to `adopt` once its call has succeeded.
    """

    def __init__(self, spec: ModelSpec, names: Sequence[str]) -> None:
        self._dim = dim = spec.settings.dim
        self._encoder = spec.encoder
        self._names = FeatureNames(dim, names, self._labels_differ)
        self._settings = spec.settings
        self._warned_of_labels = self._warned_of_rewards = False
        self._warned = False
        # Squares of the columns over the first rows seen.
        self._squares = np.zeros(dim)
        self._rows_seen = 0

    def candidates(
        self, scenarios: ArrayLike, weights: ArrayLike | None
    ) -> tuple[Floats, bool, Names]:
        """The (K, d) expected features ψ, and whether they were given as certain."""
        names: Names = ()
        if type(scenarios) is not np.ndarray:
            scenarios, names = self._names.aligned("scenarios", scenarios)
            names = self._if_new(names)
        array = checks.floats("scenarios", scenarios)
        shape = array.shape
        if not array.size:
            raise InputError(f"there are no candidates: scenarios has shape {shape}")
        if len(shape) not in (2, 3) or shape[-1] != self._dim:
            raise InputError(
                f"scenarios must have shape (K, {self._dim}) or (S, K, {self._dim}), not {shape}"
            )
        if shape[-2] > MAX_ACTIONS:
            raise InputError(f"there are {shape[-2]} candidates; the limit is {MAX_ACTIONS}")
        size = checks.squared_size("scenarios", array) * self._dim / array.size
        known = len(shape) == 2
        if not known:
            array = _expectation(array, weights)
        elif weights is not None:
            raise InputError(f"weights need scenarios of shape (S, K, {self._dim}), not {shape}")
        if self._rows_seen < _ROWS_TO_COMPARE or not _SMALLEST < size < _LARGEST:
            self._inspect(array, size)
        return self._encoder.encode(array), known, names

    def features(self, features: ArrayLike) -> tuple[Floats, Names]:
        features, names = self._names.aligned("features", features)
        array = checks.floats("features", features)
        if array.shape != (self._dim,):
            raise InputError(f"features must have shape ({self._dim},), not {array.shape}")
        checks.squared_size("features", array)
        return self._encoder.encode(array), self._if_new(names)

    def log(self, features: ArrayLike, rewards: ArrayLike) -> tuple[Floats, Floats, Names]:
        rewards = checks.in_order_of(features, rewards, "rewards", self._labels_differ)
        features, names = self._names.aligned("features", features)
        rows, values = checks.floats("features", features), checks.floats("rewards", rewards)
        if rows.ndim != 2 or rows.shape[1] != self._dim:
            raise InputError(f"features must have shape (N, {self._dim}), not {rows.shape}")
        if values.shape != (len(rows),):
            raise InputError(f"rewards must have shape ({len(rows)},), not {values.shape}")
        size = checks.squared_size("features", rows)
        checks.squared_size("rewards", values)
        if len(rows):
            self._inspect(rows, size / len(rows))
        return self._encoder.encode(rows), values, self._if_new(names)

    def warn_of_rewards(self) -> None:
        """They void the guarantee. If the features were to blame, that has been said."""
        if not (self._warned or self._warned_of_rewards):
            self._warned_of_rewards, settings = True, self._settings
            warnings.warn(
                f"the rewards contradict noise_scale = {settings.noise_scale:g} or theta_bound = "
                f"{settings.theta_bound:g}, so the agent may settle on a wrong action: raise them, "
                "or use Settings.auto",
                ScaleWarning,
                stacklevel=3,
            )

    def adopt(self, names: Names) -> None:
        self._names.adopt(names)

    def _if_new(self, names: Names) -> Names:
        return () if names == self._names.known else names

    def _labels_differ(self, problem: str) -> None:
        if not self._warned_of_labels:
            self._warned_of_labels = True
            warnings.warn(f"{problem}, so they are taken by position", stacklevel=5)

    def _inspect(self, rows: Floats, size: float) -> None:
        if self._warned or size == 0:
            return
        problem = None
        extreme = size >= _LARGEST or (size <= _SMALLEST and self._rows_seen < _ROWS_TO_COMPARE)
        if extreme and not self._encoder.scale_free:
            problem = f"feature vectors have a norm of about {size**0.5:.2g}"
        elif self._rows_seen < _ROWS_TO_COMPARE:
            self._squares += np.einsum("ij,ij->j", rows, rows)
            self._rows_seen += len(rows)
            # Only a large column counts: a small one may just be rare.
            large, used = int(self._squares.argmax()), np.flatnonzero(self._squares)
            if self._rows_seen >= _ROWS_TO_COMPARE and self._squares[large] > 4 * self._rows_seen:
                small = int(used[self._squares[used].argmin()])
                if (ratio := self._squares[large] / self._squares[small]) > _MAX_RATIO:
                    problem = (
                        f"feature {large} is {ratio**0.5:.2g} times as large as feature {small}"
                    )
        if problem:
            self._warned, self._rows_seen = True, _ROWS_TO_COMPARE
            advice = "scale each feature to about 1, or set theta_bound and regularization to match"
            warnings.warn(f"{problem}: {advice}", ScaleWarning, stacklevel=4)


def _expectation(scenarios: Floats, weights: ArrayLike | None) -> Floats:
    count = len(scenarios)
    if count > MAX_SCENARIOS:
        raise InputError(f"there are {count} scenarios; the limit is {MAX_SCENARIOS}")
    if weights is None:
        return expected_features(scenarios, np.full(count, 1 / count))
    return expected_features(scenarios, checks.probabilities("weights", weights, count))


def expected_features(scenarios: Floats, weights: Floats) -> Floats:
    """ψ(x) = E φ(x, c), from (S, K, d) features and S probabilities."""
    flat: Floats = weights.dot(scenarios.reshape(len(weights), -1))
    return flat.reshape(scenarios.shape[1:])
