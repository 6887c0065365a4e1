"""The paper's learner: one ridge regression, with the scales that the settings state."""

from collections.abc import Sequence

import numpy as np

from banditfleet.common.learning.learner import Learner, Record, Sums
from banditfleet.common.learning.ridge import MAX_SHRINK, Ridge, information
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.common.policies import POLICIES
from banditfleet.common.schema.tokens import Tokens

# The regression, and log det V − d·log λ of the shared totals alone.
_Fit = tuple[Ridge, float]


class LinearLearner(Learner[_Fit]):
    def __init__(self, spec: ModelSpec, sums: Sums, record: Record, clock: Clock) -> None:
        self._policy = POLICIES[spec.settings.policy](spec.settings, record.get("policy", ()))
        super().__init__(spec, sums, record, clock)

    @property
    def gain(self) -> float:
        return max(self._ridge.information - self._shared_information, 0.0)

    @property
    def reliance(self) -> float:
        return (
            max(1 - (self.own.count + self.unsent) / (self.model_count() or 1), 0.0)
            if self.shared.count
            else 0.0
        )

    @property
    def out_of_scale(self) -> bool:
        return self._policy.out_of_scale(self._ridge)

    @property
    def contradicted(self) -> bool:
        return self._policy.contradicted()

    def record(self) -> Record:
        return {"policy": self._policy.record}

    def choose(self, candidates: Floats, seed: Sequence[int]) -> tuple[int, float, float]:
        # Algorithm 1, step 3: play the action with the best prediction plus bonus.
        ridge = self._ridge
        whitened, predicted = ridge.project(candidates)
        scores, variances = self._policy.scores(ridge, predicted, whitened, seed)
        best = int(scores.argmax())
        if best + int(scores[::-1].argmax()) != len(scores) - 1:
            tied = np.flatnonzero(scores == scores[best])
            best = int(tied[np.random.default_rng(seed).integers(len(tied))])
        return best, predicted.item(best), self._policy.radius(ridge) * variances.item(best) ** 0.5

    def _beyond_shared(self, sums: Sums) -> Totals:
        return sums.unconfirmed + sums.fresh

    def _fit(self, shared: Totals, beyond: Totals) -> _Fit:
        dim, penalty = self.spec.width, self.settings.regularization
        ridge = Ridge((shared + beyond).only(dim), penalty)
        if not beyond.count:
            return ridge, ridge.information
        return ridge, information(
            shared.only(dim).factor(penalty), penalty
        ) if shared.count else 0.0

    def _install(self, fit: _Fit) -> None:
        self._ridge, self._shared_information = fit

    def _learn(
        self, key: str, features: Floats, tokens: Tokens | None, reward: float, ends_batch: bool
    ) -> bool:
        error, shrink = self._ridge.update(features, reward)
        self._policy.observe(reward, error, shrink)
        return shrink <= MAX_SHRINK and not ends_batch

    def _catch_up(self, fit: _Fit, keys: Sequence[str], rows: Floats, rewards: Floats) -> bool:
        return fit[0].update_many(rows, rewards)
