"""The learner that is told no scales: a regression for each block, and filters for drift."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from banditfleet.common.learning.block_ridge import BlockRidge, Tuning
from banditfleet.common.learning.drift import Drift
from banditfleet.common.learning.learner import Learner, Record, Sums
from banditfleet.common.learning.outliers import RewardRange
from banditfleet.common.model.blocks import TINY
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY, Totals
from banditfleet.common.policies.auto import Auto

_WORD = 2**64 - 1
_FIRST_CHUNK = 8


class Assessment(NamedTuple):
    """Of each action on offer."""

    predicted: list[float]
    squares: list[float]  # norms in V⁻¹
    chances: list[float]


class SelfTuningLearner(Learner[BlockRidge]):
    """Its shared totals are the other sites' only, as the coordinator has discounted them."""

    def __init__(self, spec: ModelSpec, sums: Sums, record: Record, clock: Clock) -> None:
        self._policy = Auto(spec.settings)
        self._drift = Drift(spec.width, record.get("drift", {}))
        self._range = RewardRange(record.get("range", ()))
        self._gain = 0.0
        self._saved_tuning: Tuning | None = None
        if record.get("observations") == sums.shared.count + sums.own.count + sums.fresh.count:
            self._saved_tuning = Tuning(*record["tuning"])
        super().__init__(spec, sums, clock)
        self._saved_tuning = None

    @property
    def gain(self) -> float:
        return self._gain

    @property
    def reliance(self) -> float:
        return self._ridge.reliance

    @property
    def keys(self) -> Collection[str]:
        return self._ridge.slots

    def record(self) -> Record:
        ridge = self._ridge
        return {
            "drift": self._drift.record(),
            "range": self._range.record(),
            "tuning": ridge.tuning,
            "observations": ridge.observations,
        }

    def width(self, square: float) -> float:
        """Half the width of an interval round a prediction."""
        return 2 * self._ridge.noise * math.sqrt(square)

    def choose(self, candidates: Floats, seed: Sequence[int]) -> tuple[int, float, float]:
        predicted, squares, chances = self.assess_candidates(candidates)
        index = draw(chances, seed)
        return index, predicted[index], self.width(squares[index])

    def assess_candidates(self, candidates: Floats) -> Assessment:
        """Of actions with features of their own, in a model of one block."""
        predicted, squares = (array.tolist() for array in self._of_rows(ONLY, candidates))
        return Assessment(
            predicted, squares, self._policy.listed_chances(self._ridge, predicted, squares)
        )

    def assess_named(self, features: Floats, keys: Sequence[str]) -> Assessment:
        """Of actions with a block each, for one row."""
        ridge = self._ridge
        slots = [ridge.slots.get(key, 0) for key in keys]
        first = 0 if 0 in slots else 1
        means, norms = ridge.inverses.of_all(features, first)
        shifts, predicted, squares = self._drift.of_all(features), [], []
        for slot in slots:
            predicted.append(means[slot - first] + shifts[slot])
            squares.append(abs(norms[slot - first]) or TINY)
        if not (idle := self._drift.idle(keys)):
            return Assessment(
                predicted, squares, self._policy.listed_chances(ridge, predicted, squares)
            )
        hoped, retry = predicted.copy(), self._drift.retry
        for index in idle:
            hoped[index] += float(self._drift.hope(keys[index], features))
        chances = [c * (1 - retry) for c in self._policy.listed_chances(ridge, hoped, squares)]
        for index in idle:
            chances[index] += retry / len(idle)
        return Assessment(predicted, squares, chances)

    def look_at(self, rows: Floats, keys: Sequence[str]) -> tuple[Floats, Floats]:
        """(K, N) predictions and squared norms, for (N, p) rows or for (K, N, p) candidates."""
        if self.spec.named:
            parts = [self._of_rows(key, rows) for key in keys]
        else:
            parts = [self._of_rows(ONLY, candidates) for candidates in rows]
        predicted, squares = map(np.array, zip(*parts, strict=True))
        return predicted, squares

    def chances_alone(self, predicted: Floats, squares: Floats) -> Floats:
        """Those of each decision by itself, but for the rare retry of an idle action."""
        return self._policy.chances(self._ridge, predicted, squares)

    def assess_batch(self, rows: Floats, keys: Sequence[str]) -> tuple[Floats, Floats]:
        """(K, N) predictions and chances, for (N, p) rows or for (K, N, p) candidates.

        No reward comes between these decisions. So that one uncertain action does not take them
        all, its uncertainty is counted as resolved by the decisions that it is expected to have.
        """
        predicted, squares = self.look_at(rows, keys)
        # How much one row tells of another.
        sample = (rows if self.spec.named else rows[0])[:32]
        sample = sample / np.linalg.norm(sample, axis=1, keepdims=True)
        likeness = float(np.mean((sample @ sample.T) ** 2))
        chances, expected = np.empty_like(predicted), np.zeros((len(keys), 1))
        idle, hoped, start = self._drift.idle(keys) if self.spec.named else [], predicted.copy(), 0
        for index in idle:
            hoped[index] += self._drift.hope(keys[index], rows)
        while start < predicted.shape[1]:
            chunk = np.s_[:, start : (start := max(2 * start, _FIRST_CHUNK))]
            left = squares[chunk] / (1 + likeness * expected * squares[chunk])
            chances[chunk] = self._policy.chances(self._ridge, hoped[chunk], left)
            # Nor does a hope take more than it needs to be put to the test.
            tested = np.flatnonzero(expected > _FIRST_CHUNK)
            hoped[tested] = predicted[tested]
            expected += chances[chunk].sum(axis=1, keepdims=True)
        if idle:
            chances *= 1 - self._drift.retry
            chances[idle] += self._drift.retry / len(idle)
        return predicted, chances

    def update(
        self, features: Floats, reward: float, key: str = ONLY, epoch: float | None = None
    ) -> None:
        super().update(features, self._range.take(reward), key, epoch)

    def capped(self, reward: float) -> float:
        return self._range.capped(reward)

    def take_logged(self, rewards: Floats) -> Floats:
        return np.array(list(map(self._range.take, rewards.tolist())))

    def add(self, batch: Totals) -> None:
        super().add(batch)
        self._gain += batch.count

    def mark_for_upload(self) -> None:
        super().mark_for_upload()
        self._gain = 0.0

    def forget_own(self, but: Totals) -> None:
        self._drift, self._range = Drift(self.spec.width, {}), RewardRange()
        super().forget_own(but)

    def _of_rows(self, key: str, rows: Floats) -> tuple[Floats, Floats]:
        slot = self._ridge.slots.get(key, 0)
        predicted, squares = self._ridge.inverses.of_rows(slot, rows)
        # With features of wildly different sizes, rounding can take a tiny norm below zero.
        return predicted + rows.dot(self._drift.offset(slot)), np.abs(squares) + TINY

    def _beyond_shared(self, sums: Sums) -> Totals:
        return sums.own + sums.fresh

    def _fit(self, shared: Totals, beyond: Totals) -> BlockRidge:
        return BlockRidge(self.spec, shared, beyond, self._saved_tuning)

    def _install(self, fit: BlockRidge) -> None:
        self._ridge = fit
        self._drift.align(fit.slots)
        self._scales = self.settings.regularization / self.spec.penalties(fit.tuning.unit)

    def _learn(self, key: str, features: Floats, reward: float, ends_batch: bool) -> bool:
        ridge = self._ridge
        if key not in ridge.slots:
            ridge.slot_for(key)
            self._install(ridge)
        # Until there is a mean reward to centre on, errors say nothing of drift.
        centred = ridge.count > 2
        error, shrink, holds = ridge.update(ridge.slots[key], features, reward)
        if centred:
            step = features if self.spec.schema else features * self._scales
            self._drift.follow(key, features, step, error, shrink)
        self._gain += math.log(shrink)
        return holds

    def _catch_up(
        self, fit: BlockRidge, keys: Sequence[str], rows: Floats, rewards: Floats
    ) -> bool:
        observations = zip(keys, rows, rewards.tolist(), strict=True)
        return all(
            fit.update(fit.slot_for(key), row, reward)[2] for key, row, reward in observations
        )


def uniform(seed: Sequence[int]) -> float:
    """A number in [0, 1) that follows from the seed alone, by SplitMix64."""
    word = 0
    for part in seed:
        word = (word + part + 0x9E3779B97F4A7C15) & _WORD
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & _WORD
        word = (word ^ word >> 27) * 0x94D049BB133111EB & _WORD
        word ^= word >> 31
    return (word >> 11) / 2**53


def draw(chances: list[float], seed: Sequence[int]) -> int:
    left = uniform(seed)
    for index, chance in enumerate(chances):
        if (left := left - chance) < 0:
            return index
    return chances.index(max(chances))
