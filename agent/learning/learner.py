"""A linear bandit on a shared model plus local data. No I/O and no input checks."""

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from banditfleet.agent.learning.ridge import MAX_SHRINK, Ridge, information
from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import Floats, RunningSum, Statistics
from banditfleet.common.policies import POLICIES

# Observations between rebuilds of the cache. They are buffered, and join the sums in one product.
_BATCH = 256
# To fit a new model while others go on observing. The last attempt makes them wait.
_ATTEMPTS = 5

# Makes a block in which the caller's lock is released, so that other threads may go on deciding.
Unlocked = Callable[[], AbstractContextManager[object]]


@dataclass(frozen=True)
class Sums:
    """All that a learner knows. Its model is `shared + unconfirmed + fresh`."""

    shared: Statistics  # the fleet's, as last received: the paper's W_syn and U_syn
    own: Statistics  # this agent's, as last marked for upload
    unconfirmed: Statistics  # the part of `own` that `shared` is not known to include
    fresh: Statistics  # this agent's, since then


class Learner:
    """The sums are the truth. The regression is a cache of them, and the policy reads that."""

    def __init__(
        self, settings: Settings, sums: Sums | None = None, record: Sequence[float] = ()
    ) -> None:
        self.settings = settings
        self.policy = POLICIES[settings.policy](settings, record)
        self._dim = dim = settings.dim
        self._rows, self._rewards = np.empty((_BATCH, dim)), np.empty(_BATCH)
        self._buffered = 0
        sums = sums or Sums(*[Statistics.zero(dim)] * 4)
        self.shared, self.own, self.unconfirmed = sums.shared, sums.own, sums.unconfirmed
        self._fresh = RunningSum(dim)
        self._fresh.add(sums.fresh)
        self._ridge, self._shared_information = self._fit(self.shared, self.totals())

    @property
    def gain(self) -> float:
        """log det V − log det V_last."""
        return max(self._ridge.information - self._shared_information, 0.0)

    @property
    def unsent(self) -> int:
        return self._fresh.count + self._buffered

    @property
    def out_of_scale(self) -> bool:
        return self.policy.out_of_scale(self._ridge)

    def sums(self) -> Sums:
        return Sums(self.shared, self.own, self.unconfirmed, self._fresh.value() + self._batch())

    def totals(self) -> Statistics:
        return self.shared + self.unconfirmed + self.sums().fresh

    def choose(self, candidates: Floats, seed: Sequence[int]) -> tuple[int, float, float]:
        """The best row, its predicted reward and its confidence width. Nothing changes."""
        # Algorithm 1, step 3: play the action with the best prediction plus bonus.
        ridge = self._ridge
        whitened, predicted = ridge.project(candidates)
        scores, squares = self.policy.scores(ridge, predicted, whitened, seed)
        best = int(scores.argmax())
        if best + int(scores[::-1].argmax()) != len(scores) - 1:
            tied = np.flatnonzero(scores == scores[best])
            best = int(tied[np.random.default_rng(seed).integers(len(tied))])
        return best, predicted.item(best), self.policy.radius(ridge) * squares.item(best) ** 0.5

    def update(self, features: Floats, reward: float) -> None:
        # Algorithm 1, step 4: W_i += u·uᵀ and U_i += u·y. `_fold` adds the buffered rows up.
        position = self._buffered
        self._rows[position] = features
        self._rewards[position] = reward
        self._buffered = position + 1
        error, shrink = self._ridge.update(features, reward)
        if position + 1 == _BATCH or shrink > MAX_SHRINK:
            self.refresh()
        self.policy.observe(reward, error, shrink)

    def add(self, batch: Statistics) -> None:
        self._fold(batch)
        self._ridge = Ridge(self.totals(), self.settings.regularization)

    def refresh(self) -> None:
        """Make the cache anew from the sums."""
        self.add(Statistics.zero(self._dim))

    def mark_for_upload(self) -> None:
        self._fold()
        marked, self._fresh = self._fresh.value(), RunningSum(self._dim)
        self.unconfirmed += marked
        self.own += marked

    def replace_own(self, totals: Statistics) -> None:
        self.own = totals

    def adopt(self, shared: Statistics, unlocked: Unlocked = nullcontext) -> None:
        """Take a model that includes all of `own`. Observations may arrive while it is fitted."""
        # Algorithm 1, step 6: the broadcast replaces W_syn and U_syn, and sets V_last.
        for attempts_left in reversed(range(_ATTEMPTS)):
            fresh, start = self._fresh, self._buffered
            rows, rewards = self._rows[:start].copy(), self._rewards[:start].copy()
            with unlocked() if attempts_left else nullcontext():
                totals = shared + (fresh.value() + Statistics.from_rows(rows, rewards))
                ridge, shared_information = self._fit(shared, totals)
            later = self._rows[start : self._buffered], self._rewards[start : self._buffered]
            if fresh is self._fresh and (start == self._buffered or ridge.update_many(*later)):
                break
        self.shared, self.unconfirmed = shared, Statistics.zero(self._dim)
        self._ridge, self._shared_information = ridge, shared_information

    def _fit(self, shared: Statistics, totals: Statistics) -> tuple[Ridge, float]:
        """The regression on `totals`, and the information in `shared` alone."""
        penalty = self.settings.regularization
        ridge = Ridge(totals, penalty)
        if totals.count == shared.count:
            return ridge, ridge.information
        return ridge, information(shared.factor(penalty), penalty)

    def _batch(self) -> Statistics:
        return Statistics.from_rows(self._rows[: self._buffered], self._rewards[: self._buffered])

    def _fold(self, *more: Statistics) -> None:
        # On a copy, so that an exception from a signal handler cannot count the batch twice.
        fresh = copy.copy(self._fresh)
        for batch in (self._batch(), *more):
            fresh.add(batch)
        self._fresh, self._buffered = fresh, 0
