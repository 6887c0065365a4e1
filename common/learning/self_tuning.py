"""The learner that is told no scales.

A prediction is the sum of a dense regression, sparse effects fitted to that regression's errors,
and filters that follow drift in what is left. Boosted trees, if there are any, are blended in.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from itertools import compress
from operator import add
from typing import NamedTuple

import numpy as np

from banditfleet.common.learning.block_ridge import BlockRidge, Tuning
from banditfleet.common.learning.ceilings import Ceilings
from banditfleet.common.learning.drift import Drift
from banditfleet.common.learning.learner import Learner, Logged, Record, Sums, Unlocked
from banditfleet.common.learning.news import has_drifted, is_surprising
from banditfleet.common.learning.outliers import RewardRange
from banditfleet.common.learning.roster import Roster
from banditfleet.common.learning.tree_blend import TreeBlend
from banditfleet.common.model.blocks import TINY
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.retirements import Retirements
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats, Statistics
from banditfleet.common.model.totals import DROPPED, ONLY, Totals
from banditfleet.common.policies.auto import Auto
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.tokens import Tokens

# The mask that keeps SplitMix64's arithmetic to 64 bits.
_WORD = 2**64 - 1
# A batch is decided in chunks. The first has this many rows, and each later one doubles the total.
_FIRST_CHUNK = 8
# The number of a batch's rows from which their correlation is estimated.
_CORRELATION_SAMPLE = 32
# Up to this many observations, there is no mean reward to centre on.
_UNCENTRED_OBSERVATIONS = 2
# The weight of the bonus for what is unknown about a recurring id's effect, in standard errors.
_EFFECT_BONUS = 0.05
# After n observations, an action whose stake is unknown is probed with the probability
# _PROBES / (n + _PROBE_OFFSET). All such actions together get at most this share.
_PROBES, _PROBE_OFFSET, _MAX_PROBE_SHARE = 12.0, 60, 0.2
# While a log is learned, the effects' priors are estimated anew each time that it has doubled.
_FIRST_ESTIMATE = 64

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


class SelfTuningLearner(Learner[BlockRidge]):
    """A learner whose shared totals are the other sites' only, as discounted for this one."""

    def __init__(self, spec: ModelSpec, sums: Sums, record: Record, clock: Clock) -> None:
        self._policy = Auto(spec.settings)
        self._drift = Drift(spec.width, record.get("drift", {}))
        self._range = RewardRange(record.get("range", ()))
        self._ceilings = Ceilings(record.get("ceilings", {}))
        observed = (sums.own.blocks.keys() | sums.fresh.blocks.keys()) - {DROPPED}
        self.roster = Roster(spec, record.get("roster", {}), sorted(observed))
        self._gain = 0.0
        # By block, the sum of the regression's errors on the unsent observations.
        self._unsent_errors: dict[str, float] = {}
        self._tuning = Tuning.from_record(record, spec)
        # A restart goes on with the saved tuning, if that was made for these very totals.
        count = sums.shared.count + sums.own.count + sums.fresh.count
        self._keep_tuning = record.get("observations") == count
        super().__init__(spec, sums, record, clock)
        self._keep_tuning = False

    @property
    def gain(self) -> float:
        return self._gain

    @property
    def has_news(self) -> bool:
        return is_surprising(self.gain, self.unsent, self._ridge) or has_drifted(
            self._unsent_errors, self._ridge.noise, self.shared, self.own
        )

    @property
    def reliance(self) -> float:
        return self._ridge.reliance

    @property
    def keys(self) -> Collection[str]:
        """The keys of the blocks that have observations."""
        return self._ridge.slots

    def record(self) -> Record:
        ridge = self._ridge
        return {
            "drift": self._drift.record(),
            "range": self._range.record(),
            "ceilings": self._ceilings.record(),
            "effects": self.effects.record(),
            "trees": self.trees.record(),
            "roster": self.roster.record(),
            "fit": ridge.tuning.plain(),
            "observations": ridge.observations,
        }

    def width(self, variance: float) -> float:
        """Two standard errors of a prediction with this variance, in the rewards' unit."""
        return 2 * self._ridge.noise * math.sqrt(variance)

    def choose(self, candidates: Floats, seed: Sequence[int]) -> tuple[int, float, float]:
        predicted, variances, probabilities = self.assess_candidates(candidates)
        index = draw(probabilities, seed)
        return index, predicted[index], self.width(variances[index])

    def assess_candidates(self, candidates: Floats, tokens: Tokens | None = None) -> Assessment:
        """Assess actions that have features of their own, in a model of one block."""
        means, variance_array = self._of_rows(ONLY, candidates)
        if tokens:
            effects, of_names = self.effects.of_candidates(tokens)
            means, variance_array = means + effects, variance_array + of_names
        means = self.trees.of_candidates(means, candidates, tokens)
        predicted, variances = means.tolist(), variance_array.tolist()
        probabilities = self._policy.listed_probabilities(self._ridge, predicted, variances)
        return Assessment(predicted, variances, probabilities)

    def assess_named(
        self, features: Floats, keys: Sequence[str], tokens: Tokens | None = None
    ) -> Assessment:
        """Assess actions that have a block each, for one row of features."""
        ridge = self._ridge
        slots = [ridge.slots.get(key, 0) for key in keys]
        means, variances = ridge.inverses.of_slots(features, slots)
        predicted = list(map(add, means, self._drift.of_slots(features, slots)))
        variances = [abs(variance) or TINY for variance in variances]
        if tokens:
            effects, bonuses = self._effects_of(tokens, keys)
            predicted = list(map(add, predicted, effects))
        if self.trees.weight:
            linear = np.array(predicted)[:, None]
            predicted = self.trees.of_named(linear, features[None], keys, [tokens])[:, 0].tolist()
        self._ceilings.apply(predicted, keys)
        optimistic = list(map(add, predicted, bonuses)) if tokens else predicted
        if idle := self._drift.idle(keys):
            optimistic = self._drift.optimistic(optimistic, idle, keys, features)
        probabilities = self._policy.listed_probabilities(ridge, optimistic, variances)
        if idle:
            self._drift.retry(probabilities, idle)
        self._probe(probabilities, keys)
        return Assessment(predicted, variances, probabilities)

    def look_at(self, rows: Floats, keys: Sequence[str], tokens: BatchTokens = ()) -> Estimates:
        """Estimates for (N, p) rows of named actions, or for (K, N, p) described candidates."""
        if self.spec.named:
            parts = [self._of_rows(key, rows) for key in keys]
        else:
            parts = [self._of_rows(ONLY, candidates) for candidates in rows]
        predicted, variances = map(np.array, zip(*parts, strict=True))
        bonuses = np.zeros_like(predicted)
        for index, each in enumerate(tokens):
            if each and self.spec.named:
                effects, bonuses[:, index] = self._effects_of(each, keys)
                predicted[:, index] += effects
            elif each:
                of_candidates, of_names = self.effects.of_candidates(each)
                predicted[:, index] += of_candidates
                variances[:, index] += of_names
        if self.spec.named:
            predicted = self.trees.of_named(predicted, rows, keys, tokens)
        elif self.trees.weight:
            for index, each in enumerate(tokens or [None] * rows.shape[1]):
                linear = predicted[:, index]
                predicted[:, index] = self.trees.of_candidates(linear, rows[:, index], each)
        self._ceilings.apply(predicted, keys)
        return Estimates(predicted, variances, bonuses)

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
        predicted, variances, bonuses = self.look_at(rows, keys, tokens)
        # The mean squared cosine between rows: how much observing one tells of another.
        sample = (rows if self.spec.named else rows[0])[:_CORRELATION_SAMPLE]
        sample = sample / np.linalg.norm(sample, axis=1, keepdims=True)
        correlation = float(np.mean((sample @ sample.T) ** 2))
        probabilities, expected = np.empty_like(predicted), np.zeros((len(keys), 1))
        idle, start = self._drift.idle(keys) if self.spec.named else [], 0
        optimistic = self._drift.optimistic(predicted + bonuses, idle, keys, rows)
        while start < predicted.shape[1]:
            chunk = np.s_[:, start : (start := max(2 * start, _FIRST_CHUNK))]
            left = variances[chunk] / (1 + correlation * expected * variances[chunk])
            probabilities[chunk] = self._policy.probabilities(self._ridge, optimistic[chunk], left)
            # An idle action loses its optimism once it has had enough decisions to test it.
            tested = np.flatnonzero(expected > _FIRST_CHUNK)
            optimistic[tested] = predicted[tested] + bonuses[tested]
            expected += probabilities[chunk].sum(axis=1, keepdims=True)
        if idle:
            self._drift.retry(probabilities, idle)
        self._probe(probabilities, keys)
        return predicted, probabilities

    def update(
        self,
        features: Floats,
        reward: float,
        key: str = ONLY,
        epoch: float | None = None,
        tokens: Tokens | None = None,
    ) -> None:
        if key and not self.roster.admits_reward(key, self.spec):
            self._count_unlearned(1)
            return
        reward = self._range.take(reward)
        if key:
            self._ceilings.take(key, reward)
        super().update(features, reward, key, epoch, tokens)

    def capped(self, reward: float) -> float:
        return self._range.capped(reward)

    def learn_log(self, log: Logged) -> Floats:
        """Observations of retired actions are only counted."""
        retired = self.roster.retirements.retired if self.spec.named else frozenset()
        if self.spec.named:
            names = [key for key in dict.fromkeys(log.keys) if key not in retired]
            self.roster.note_offer(names, len(log.keys))
        if retired.isdisjoint(log.keys):
            return self._learn_log(log)
        live, counted = [key not in retired for key in log.keys], log.rewards.copy()
        self._count_unlearned(live.count(False))
        keys, tokens = list(compress(log.keys, live)), list(compress(log.tokens, live))
        counted[live] = self._learn_log(Logged(keys, log.rows[live], log.rewards[live], tokens))
        return counted

    def _learn_log(self, log: Logged) -> Floats:
        rewards = list(map(self._range.take, log.rewards.tolist()))
        keys = log.keys if self.spec.named else [ONLY] * len(rewards)
        for key, reward in zip(keys, rewards, strict=True) if self.spec.named else ():
            self._ceilings.take(key, reward)
        errors = super().learn_log(log._replace(rewards=np.array(rewards))).copy()
        if any(log.tokens):
            blocks = np.array(keys, object)
            for key in set(keys):
                slot, members = self._ridge.slots[key], blocks == key
                errors[members] -= self._ridge.inverses.of_rows(slot, log.rows[members])[0]
            next_estimate = _FIRST_ESTIMATE
            for done, (key, tokens, error) in enumerate(zip(keys, log.tokens, errors, strict=True)):
                if tokens:
                    self.effects.learn(tokens, key, error)
                if done in (next_estimate, len(keys) - 1):
                    self.effects.reestimate()
                    next_estimate *= 2
        return np.array(rewards)

    def add(self, batch: Totals) -> None:
        super().add(batch)
        self._gain += batch.count

    def revise(self, spec: ModelSpec, conversion: Floats | None = None) -> None:
        if conversion is None:
            self._drift.widen(spec.width)
            # The tuning is kept, so that no prediction changes for a row without the new fields.
            self._tuning, self._keep_tuning = self._ridge.tuning.widened(spec), True
        else:
            self._drift, self._tuning = Drift(spec.width, {}), None
        try:
            super().revise(spec, conversion)
        finally:
            self._keep_tuning = False

    def mark_for_upload(self) -> None:
        super().mark_for_upload()
        self._gain, self._unsent_errors = 0.0, {}

    def note_passed(self) -> None:
        self.passed = self.own

    def forget_own(self, but: Totals) -> None:
        self._drift, self._range = Drift(self.spec.width, {}), RewardRange()
        self._ceilings, self._tuning = Ceilings({}), None
        self.effects.table.clear()
        self.trees = TreeBlend({})
        super().forget_own(but)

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

    def model_count(self) -> int:
        dropped = self.own.count_of(DROPPED) + self._fresh.count_of(DROPPED)
        return super().model_count() - dropped

    def adopt(self, shared: Totals, unlocked: Unlocked = nullcontext) -> None:
        # A released coordinator passes on the block of dropped observations like any other.
        super().adopt(shared.without({DROPPED}), unlocked)
        # The coordinator may not have heard of a retirement yet.
        if stale := self.roster.retirements.retired.intersection(shared.blocks):
            self._drop_for_good(stale)
        # Other sites' actions leave the sparse effects when they leave the fleet's model.
        # One with no fit, because the sites seem unrelated, stays: it would not be sent again.
        gone = self.effects.table.columns.keys() - self.keys - self.shared.blocks.keys()
        if self.spec.named and gone:
            self.effects.table.drop_columns(gone)
            self.effects.set_noise(self._ridge.tuning.scale_of)

    def replace_own(self, totals: Totals) -> None:
        super().replace_own(totals.dropping(self.roster.retirements.retired))
        if self.spec.named:
            self.roster.note_offer(sorted(self.own.blocks.keys() - {DROPPED}), 0)

    def set_retirements(self, retirements: Retirements) -> None:
        """Take these in place of earlier ones, and forget the actions that were retired since."""
        void = retirements.retired_since(self.roster.retirements)
        self.roster.retirements = retirements
        if void and self.spec.named:
            self._drop_for_good(void)
        elif self.spec.schema:
            name_key = features_of(self.spec.schema).hasher.name_key
            self.effects.table.drop_tokens(list(map(name_key, void)))

    def evict(self, keys: Collection[str]) -> None:
        """Forget what this site has learned of these actions. It costs no new fit."""
        self.roster.drop(keys)
        self.drop_blocks(keys)
        self._ridge.drop(set(keys).difference(self.shared.blocks))
        self._drift.drop(keys)
        self._ceilings.drop(keys)
        self.effects.table.drop_columns(keys)
        self._install(self._ridge)

    def _drop_for_good(self, keys: Collection[str]) -> None:
        self.shared = self.shared.without(keys)
        self.trees.forest = self.trees.forest and self.trees.forest.without(keys)
        self.evict(keys)
        self.refresh()

    def _count_unlearned(self, count: int) -> None:
        zeros = Statistics(self.spec.width, count, np.zeros(self.spec.block_size))
        self._fold(Totals({DROPPED: zeros}))
        self._ridge.observations += count

    def _effects_of(self, tokens: Tokens, keys: Sequence[str]) -> tuple[list[float], list[float]]:
        """What a row's tokens add to each named action's prediction, and then to its score."""
        effects, doubts = self.effects.of_named(tokens, keys)
        scale = _EFFECT_BONUS * self.settings.radius_scale * self._ridge.noise
        return effects, [scale * math.sqrt(abs(doubt)) for doubt in doubts]

    def _of_rows(self, key: str, rows: Floats) -> tuple[Floats, Floats]:
        slot = self._ridge.slots.get(key, 0)
        predicted, variances = self._ridge.inverses.of_rows(slot, rows)
        # With features of wildly different sizes, rounding can take a tiny variance below zero.
        return predicted + rows.dot(self._drift.offset(slot)), np.abs(variances) + TINY

    def _beyond_shared(self, sums: Sums) -> Totals:
        return sums.own + sums.fresh

    def _fit(self, shared: Totals, beyond: Totals) -> BlockRidge:
        return BlockRidge(
            self.spec,
            shared,
            beyond,
            self._tuning,
            keep=self._keep_tuning,
            two_values=self._range.two_values,
        )

    def _install(self, fit: BlockRidge) -> None:
        is_new = fit.tuning is not self._tuning
        self._ridge, self._tuning = fit, fit.tuning
        self._drift.align(fit.slots)
        self.effects.table.fade_to(self._fitted_at)
        self.effects.set_noise(fit.tuning.scale_of)
        if is_new and fit.tuning.relevance:
            self.effects.reestimate()
        self._scales = self.settings.regularization / self.spec.penalties(fit.tuning.unit)

    def _learn(
        self, key: str, features: Floats, tokens: Tokens | None, reward: float, ends_batch: bool
    ) -> bool:
        ridge = self._ridge
        if key not in ridge.slots:
            ridge.slot_for(key)
            self._install(ridge)
        # Until there is a mean reward to centre on, errors say nothing of drift.
        centred = ridge.count > _UNCENTRED_OBSERVATIONS
        error, shrink, holds = ridge.update(ridge.slots[key], features, reward)
        if centred:
            self._unsent_errors[key] = self._unsent_errors.get(key, 0.0) + error
            if tokens:
                error = self.effects.learn(tokens, key, error, shrink)
            if self.trees.forest:
                linear = reward - error + float(features.dot(self._drift.offset(ridge.slots[key])))
                self.trees.learn(key, features, tokens, linear, reward)
            step = features if self.spec.schema else features * self._scales
            self._drift.follow(key, features, step, error, shrink)
        self._gain += math.log(shrink)
        ridge.two_values = self._range.two_values
        return holds

    def _catch_up(
        self, fit: BlockRidge, keys: Sequence[str], rows: Floats, rewards: Floats
    ) -> bool:
        observations = zip(keys, rows, rewards.tolist(), strict=True)
        return all(
            fit.update(fit.slot_for(key), row, reward)[2] for key, row, reward in observations
        )


def uniform(seed: Sequence[int]) -> float:
    """A number in [0, 1) that follows from the seed alone, by SplitMix64 (Steele et al. 2014)."""
    word = 0
    for part in seed:
        word = (word + part + 0x9E3779B97F4A7C15) & _WORD
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & _WORD
        word = (word ^ word >> 27) * 0x94D049BB133111EB & _WORD
        word ^= word >> 31
    return (word >> 11) / 2**53


def draw(probabilities: list[float], seed: Sequence[int]) -> int:
    """An index drawn with these probabilities, which follows from the seed alone."""
    left = uniform(seed)
    for index, probability in enumerate(probabilities):
        if (left := left - probability) < 0:
            return index
    return probabilities.index(max(probabilities))
