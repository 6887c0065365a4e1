"""Turns what the self-tuning learner knows into predictions and probabilities. It learns nothing.

A prediction is the sum of a dense regression, sparse effects and a correction for drift. Boosted
trees, if there are any, are blended in.
"""

import math
from collections.abc import Mapping, Sequence
from operator import add
from typing import NamedTuple

import numpy as np

from banditfleet.common.learning.block_ridge import BlockRidge
from banditfleet.common.learning.ceilings import Ceilings
from banditfleet.common.learning.drift import Drift
from banditfleet.common.learning.effects import Effects
from banditfleet.common.learning.tree_blend import TreeBlend
from banditfleet.common.model.blocks import TINY
from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY
from banditfleet.common.policies.auto import Auto
from banditfleet.common.schema.tokens import Tokens

# A batch is decided in chunks. The first has this many rows, and each later one doubles the total.
_FIRST_CHUNK = 8
# The number of a batch's rows from which their correlation is estimated.
_CORRELATION_SAMPLE = 32
# The weight of the bonus for what is unknown about a recurring id's effect, in standard errors.
_EFFECT_BONUS = 0.05
# A score loses this share of the standard error that its open decisions are about to remove.
_CAUTION = 0.1
# After n observations, an action whose stake is unknown is probed with the probability
# _PROBES / (n + _PROBE_OFFSET). All such actions together get at most this share.
_PROBES, _PROBE_OFFSET, _MAX_PROBE_SHARE = 12.0, 60, 0.2

# The tokens of each row of a batch. It may be empty if no row has any.
BatchTokens = Sequence[Tokens | None]


class Assessment(NamedTuple):
    """What the learner makes of each action on offer."""

    predicted: list[float]
    variances: list[float]  # xᵀV⁻¹x: each prediction's variance, in units of the noise's
    probabilities: list[float]


class Estimates(NamedTuple):
    """Matrices with a row for each action and a column for each decision."""

    predicted: Floats
    variances: Floats
    # What the uncertainty of the sparse effects adds to a score.
    bonuses: Floats
    # The variances of the regression alone, without those of described actions' names.
    dense_variances: Floats


class Scorer:
    """A view of one fit and of the learner's other parts, which go on learning in place."""

    def __init__(
        self,
        settings: Settings,
        ridge: BlockRidge,
        effects: Effects,
        drift: Drift,
        trees: TreeBlend,
        ceilings: Ceilings,
        awaiting: Mapping[str, int],
    ) -> None:
        """`awaiting` has, by name, how many decisions of each action have taught nothing yet."""
        self._awaiting = awaiting
        self._policy, self._radius_scale = Auto(settings), settings.radius_scale
        self._ridge, self._effects, self._drift = ridge, effects, drift
        self._trees, self._ceilings = trees, ceilings

    def assess_candidates(
        self,
        candidates: Floats,
        tokens: Tokens | None = None,
        names: Sequence[str] = (),
        prices: Sequence[float] = (),
    ) -> Assessment:
        """Assess actions that have features of their own, in a model of one block."""
        means, variance_array = self._of_rows(ONLY, candidates)
        if tokens:
            effects, of_names = self._effects.of_candidates(tokens)
            means, variance_array = means + effects, variance_array + of_names
        means = self._trees.of_candidates(means, candidates, tokens)
        predicted, variances = means.tolist(), variance_array.tolist()
        probabilities = self._listed_probabilities(predicted, variances, names, prices)
        return Assessment(predicted, variances, probabilities)

    def assess_named(
        self,
        features: Floats,
        keys: Sequence[str],
        tokens: Tokens | None = None,
        prices: Sequence[float] = (),
    ) -> Assessment:
        """Assess actions that have a block each, for one row. `prices` are added to the scores."""
        ridge = self._ridge
        slots = [ridge.slots.get(key, 0) for key in keys]
        means, variances = ridge.inverses.of_slots(features, slots)
        predicted = list(map(add, means, self._drift.of_slots(features, slots)))
        variances = [abs(variance) or TINY for variance in variances]
        if tokens:
            effects, bonuses = self._effects_of(tokens, keys)
            predicted = list(map(add, predicted, effects))
        if self._trees.weight:
            linear = np.array(predicted)[:, None]
            predicted = self._trees.of_named(linear, features[None], keys, [tokens])[:, 0].tolist()
        self._ceilings.apply(predicted, keys)
        optimistic = list(map(add, predicted, bonuses)) if tokens else predicted
        if idle := self._drift.idle(keys):
            optimistic = self._drift.optimistic(
                optimistic, self._untested(idle, keys), keys, features
            )
        probabilities = self._listed_probabilities(optimistic, variances, keys, prices)
        if idle:
            self._drift.retry(probabilities, idle, self._ridge.reliance)
        self._probe(probabilities, keys)
        return Assessment(predicted, variances, probabilities)

    def look_at(self, rows: Floats, keys: Sequence[str], tokens: BatchTokens = ()) -> Estimates:
        """Estimates for (N, p) rows of named actions, or for (K, N, p) described candidates."""
        if self._ridge.named:
            parts = [self._of_rows(key, rows) for key in keys]
        else:
            parts = [self._of_rows(ONLY, candidates) for candidates in rows]
        predicted, variances = map(np.array, zip(*parts, strict=True))
        bonuses, of_names = np.zeros((2, *predicted.shape))
        for index, each in enumerate(tokens):
            if each and self._ridge.named:
                effects, bonuses[:, index] = self._effects_of(each, keys)
                predicted[:, index] += effects
            elif each:
                of_candidates, of_names[:, index] = self._effects.of_candidates(each)
                predicted[:, index] += of_candidates
        if self._ridge.named:
            predicted = self._trees.of_named(predicted, rows, keys, tokens)
        elif self._trees.weight:
            for index, each in enumerate(tokens or [None] * rows.shape[1]):
                linear = predicted[:, index]
                predicted[:, index] = self._trees.of_candidates(linear, rows[:, index], each)
        self._ceilings.apply(predicted, keys)
        return Estimates(predicted, variances + of_names, bonuses, variances)

    def probabilities_alone(self, predicted: Floats, variances: Floats) -> Floats:
        """Probabilities as if each decision came by itself, without retries of idle actions."""
        return self._policy.probabilities(self._ridge, predicted, variances)

    def assess_batch(
        self, rows: Floats, keys: Sequence[str], tokens: BatchTokens = ()
    ) -> tuple[Floats, Floats]:
        """(K, N) predictions and probabilities, for (N, p) rows or for (K, N, p) candidates.

        No reward comes between these decisions. So that one uncertain action does not take them
        all, its uncertainty is counted as resolved by the decisions that it is expected to have.
        """
        predicted, variances, bonuses, _ = self.look_at(rows, keys, tokens)
        # The mean squared cosine between rows: how much observing one tells of another.
        sample = (rows if self._ridge.named else rows[0])[:_CORRELATION_SAMPLE]
        sample = sample / np.linalg.norm(sample, axis=1, keepdims=True)
        correlation = float(np.mean((sample @ sample.T) ** 2))
        probabilities, expected = np.empty_like(predicted), np.zeros((len(keys), 1))
        idle, start = self._drift.idle(keys) if self._ridge.named else [], 0
        optimistic = self._drift.optimistic(
            predicted + bonuses, self._untested(idle, keys), keys, rows
        )
        awaiting = self._awaiting_overlap(keys)[:, None]
        while start < predicted.shape[1]:
            chunk = np.s_[:, start : (start := max(2 * start, _FIRST_CHUNK))]
            probabilities[chunk] = self._policy.probabilities(
                self._ridge,
                *self._while_open(
                    optimistic[chunk], variances[chunk], awaiting + correlation * expected
                ),
            )
            # An idle action loses its optimism once it has had enough decisions to test it.
            tested = np.flatnonzero(expected > _FIRST_CHUNK)
            optimistic[tested] = predicted[tested] + bonuses[tested]
            expected += probabilities[chunk].sum(axis=1, keepdims=True)
        if idle:
            self._drift.retry(probabilities, idle, self._ridge.reliance)
        self._probe(probabilities, keys)
        return predicted, probabilities

    def _listed_probabilities(
        self,
        predicted: list[float],
        variances: list[float],
        names: Sequence[str],
        prices: Sequence[float],
    ) -> list[float]:
        if prices:
            predicted = list(map(add, predicted, prices))
        if self._awaiting and names:
            arrays = np.array(predicted), np.array(variances), self._awaiting_overlap(names)
            predicted, variances = (each.tolist() for each in self._while_open(*arrays))
        return self._policy.listed_probabilities(self._ridge, predicted, variances)

    def _awaiting_overlap(self, names: Sequence[str]) -> Floats:
        """For each action, how many observations of this row its open decisions are worth."""
        # On average, an observation tells about one of its block's degrees of freedom.
        overlap = min(max(self._ridge.actions, 1) / self._ridge.degrees_of_freedom, 1)
        return np.array([overlap * self._awaiting.get(name, 0) for name in names])

    def _while_open(
        self, predicted: Floats, variances: Floats, coming: Floats
    ) -> tuple[Floats, Floats]:
        """The predictions and variances to decide by, while `coming` observations are on the way.

        Their uncertainty counts as resolved, so it earns no bonus. And since their rewards may be
        poor, a prediction that rests on little does not go on taking decisions until they are in.
        """
        left = variances / (1 + coming * variances)
        removed = np.sqrt(np.minimum(variances, 1)) - np.sqrt(np.minimum(left, 1))
        return predicted - _CAUTION * self._ridge.noise * removed, left

    def _untested(self, idle: Sequence[int], keys: Sequence[str]) -> list[int]:
        """The idle actions that do not have enough open decisions to test them."""
        return [index for index in idle if self._awaiting.get(keys[index], 0) <= _FIRST_CHUNK]

    def _probe(self, probabilities: list[float] | Floats, keys: Sequence[str]) -> None:
        """Move a little probability, in place, to the actions whose stakes are unknown.

        The bonuses try such an action only where it would lose least, which for a high price is
        where it cannot pay. Trials on random rows find out how much it pays when it does.
        """
        if not (unknown := self._ceilings.unknown_stakes):
            return
        probed = [index for index, key in enumerate(keys) if key in unknown]
        each = _PROBES * (1 - self._ridge.reliance) / (self._ridge.count + _PROBE_OFFSET)
        share = min(each * len(probed), _MAX_PROBE_SHARE)
        for index in range(len(keys)):
            probabilities[index] *= 1 - share
        for index in probed:
            probabilities[index] += share / len(probed)

    def _effects_of(self, tokens: Tokens, keys: Sequence[str]) -> tuple[list[float], list[float]]:
        """What a row's tokens add to each named action's prediction, and then to its score."""
        effects, doubts = self._effects.of_named(tokens, keys)
        scale = _EFFECT_BONUS * self._radius_scale * self._ridge.noise
        return effects, [scale * math.sqrt(abs(doubt)) for doubt in doubts]

    def _of_rows(self, key: str, rows: Floats) -> tuple[Floats, Floats]:
        slot = self._ridge.slots.get(key, 0)
        predicted, variances = self._ridge.inverses.of_rows(slot, rows)
        # With features of wildly different sizes, rounding can take a tiny variance below zero.
        return predicted + rows.dot(self._drift.offset(slot)), np.abs(variances) + TINY
