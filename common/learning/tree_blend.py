"""Blends boosted trees into the linear model's predictions, by the weight that they earn.

A prediction is linear + w·(trees − linear). The weight w is fitted by least squares to rewards that
the trees had not seen when they predicted them. A forest's two variants are blended likewise.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from banditfleet.common.learning.forest import Forest
from banditfleet.common.model.blocks import TINY
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.tokens import Tokens

# With each reward, the evidence of all earlier ones is multiplied by this.
_DECAY = 0.999
# A weight is this many standard errors below its least-squares estimate.
_STANDARD_ERRORS = 1.0


class StackingWeight:
    """How far to move from a base prediction towards a challenger's, from 0 to 1."""

    def __init__(self, sums: Sequence[float] = (0, 0, 0, 0)) -> None:
        # With e the base's error and d the challenger less the base: Σ e·d, Σ d², Σ e² and Σ 1.
        self.sums = tuple(map(float, sums))
        self.value = self._least_squares()

    def learn(self, base: float, challenger: float, reward: float) -> None:
        error, difference = reward - base, challenger - base
        products, differences, errors, count = self.sums
        self.sums = (
            _DECAY * products + error * difference,
            _DECAY * differences + difference * difference,
            _DECAY * errors + error * error,
            _DECAY * count + 1,
        )
        self.value = self._least_squares()

    def _least_squares(self) -> float:
        products, differences, errors, count = self.sums
        noise = errors / max(count, 1)
        # Luck earns nothing: the noise is a ridge penalty, and a standard error is taken off.
        earned = products - _STANDARD_ERRORS * math.sqrt(noise * differences)
        return min(max(earned / (differences + noise + TINY), 0.0), 1.0)


class TreeBlend:
    """A learner's trees and their weight. With no forest it changes no prediction."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        self.forest: Forest | None = None
        self._of_trees, self._of_second_variant = StackingWeight(), StackingWeight()
        if record:
            self._of_trees = StackingWeight(record["trees"])
            self._of_second_variant = StackingWeight(record["second_variant"])

    @property
    def weight(self) -> float:
        return self._of_trees.value if self.forest else 0.0

    def record(self) -> dict[str, Any]:
        """The evidence for the weights. The forest is large, and is stored apart."""
        return {"trees": self._of_trees.sums, "second_variant": self._of_second_variant.sums}

    def of_named(
        self, linear: Floats, rows: Floats, keys: Sequence[str], tokens: Sequence[Tokens | None]
    ) -> Floats:
        """Blend the (K, N) predictions of named actions for (N, p) rows."""
        if not ((forest := self.forest) and self.weight and len(rows)):
            return linear
        places = np.array([forest.actions.get(key, -1) for key in keys])
        trees = self._mixed(forest.predict(forest.columns.of(rows, tokens))).T[places]
        weights = self.weight * (places >= 0)
        return np.asarray(linear + weights[:, None] * (trees - linear))

    def of_candidates(self, linear: Floats, candidates: Floats, tokens: Tokens | None) -> Floats:
        """Blend the (K,) predictions of one decision's (K, p) described candidates."""
        if not ((forest := self.forest) and self.weight):
            return linear
        each = [tokens.of_candidate(index) for index in range(len(candidates))] if tokens else []
        trees = self._mixed(forest.predict(forest.columns.of(candidates, each)))[:, 0]
        return np.asarray(linear + self.weight * (trees - linear))

    def learn(
        self, key: str, features: Floats, tokens: Tokens | None, linear: float, reward: float
    ) -> None:
        """Weigh the trees against `linear`, on a reward that neither has learned from."""
        if (forest := self.forest) and (action := forest.actions.get(key)) is not None:
            table = forest.columns.of(features[None], [tokens])
            self.weigh(forest.predict(table, action)[0, 0].tolist(), linear, reward)

    def weigh(self, variants: Sequence[float], linear: float, reward: float) -> None:
        """As `learn`, given what each variant of some forest predicted."""
        first, last = variants[0], variants[-1]
        self._of_trees.learn(linear, first + self._of_second_variant.value * (last - first), reward)
        self._of_second_variant.learn(first, last, reward)

    def _mixed(self, variants: Floats) -> Floats:
        first, last = variants[..., 0], variants[..., -1]
        return first + self._of_second_variant.value * (last - first)
