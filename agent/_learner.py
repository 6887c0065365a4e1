"""Linear UCB on a shared model plus local data. No I/O and no input checks."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from banditfleet.common.settings import Settings
from banditfleet.common.statistics import Floats, RunningSum, Statistics, solve

# Observations between rebuilds of the cache. They are buffered, and join the sums in one product.
_BATCH = 256
# A rank-one update that shrinks a variance by more than this loses too many digits.
_MAX_SHRINK = 1e8
# The stated noise scale counts as this many observations in the estimate of the noise.
_NOISE_PRIOR = 4


class Learner:
    """Ridge regression with a confidence set.

    The sums are the truth: `shared` (the paper's W_syn, U_syn), `unconfirmed` (uploaded, but not
    yet seen in a model) and `fresh()` (not uploaded). With V = λI + their Gram matrices, the cache
    is R with θ̂ as an extra row, where RᵀR = V⁻¹. One product then gives every prediction and
    width, and a width is a norm, so it cannot come out negative.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._dim = dim = settings.dim
        self._confidence = -2 * math.log(settings.delta)
        self._prior = math.sqrt(settings.regularization) * settings.theta_bound
        self._variance = settings.noise_scale**2
        # Squared prediction errors, each divided by what the model's own uncertainty adds to it.
        # Their mean estimates the noise variance.
        self._surprise = _NOISE_PRIOR * self._variance
        self._surprises = _NOISE_PRIOR
        self._rows, self._rewards = np.empty((_BATCH, dim)), np.empty(_BATCH)
        self._buffered = 0
        # Made once: at small sizes, making an array costs as much as the arithmetic on it.
        self._ones, self._step = np.ones(dim), np.empty(dim + 1)
        self._step_as_row, self._step_as_column = self._step[None, :], self._step[:, None]
        self._fresh = RunningSum(dim)
        self.unconfirmed = Statistics.zero(dim)
        self.adopt(Statistics.zero(dim))

    @property
    def gain(self) -> float:
        """log det V − log det V_last."""
        return max(self._information - self._shared_information, 0.0)

    @property
    def unsent(self) -> int:
        return self._fresh.count + self._buffered

    def fresh(self) -> Statistics:
        return self._fresh.value() + self._batch()

    def totals(self) -> Statistics:
        return self.shared + self.unconfirmed + self.fresh()

    def radius(self) -> float:
        """The confidence set's radius, β."""
        settings = self._settings
        variance = self._estimated_variance() if settings.policy == "adaptive" else self._variance
        noise = math.sqrt(variance * (max(self._information, 0) + self._confidence))
        if settings.policy in ("mixture", "adaptive"):
            return settings.radius_scale * math.hypot(noise, self._prior)
        return settings.radius_scale * (noise + self._prior)

    def choose(self, candidates: Floats, seed: Sequence[int]) -> tuple[int, float, float]:
        """The best row, its predicted reward and its confidence width. Nothing changes."""
        projected = self._cache.dot(candidates.T)
        whitened, predicted = projected[:-1], projected[-1]
        radius, policy = self.radius(), self._settings.policy
        if policy == "thompson":
            draw = np.random.default_rng(seed).standard_normal(self._dim).dot(whitened)
        whitened *= whitened
        squares = self._ones.dot(whitened)
        if policy == "adaptive":
            scores = self._adaptive_bonus(squares)
        else:
            scores = draw if policy == "thompson" else np.sqrt(squares)
            scores *= radius
        scores += predicted
        best = int(scores.argmax())
        if best + int(scores[::-1].argmax()) != len(scores) - 1:
            tied = np.flatnonzero(scores == scores[best])
            best = int(tied[np.random.default_rng(seed).integers(len(tied))])
        return best, predicted.item(best), radius * math.sqrt(squares.item(best))

    def update(self, features: Floats, reward: float) -> None:
        cache, step, position = self._cache, self._step, self._buffered
        self._rows[position] = features
        self._rewards[position] = reward
        self._buffered = position + 1

        cache.dot(features, step)
        error = step.item(-1) - reward
        step[-1] = 0.0
        excess = float(step.dot(step))
        shrink = 1.0 + excess
        self._surprise += error * error / shrink
        self._surprises += 1
        self._count += 1
        if position + 1 == _BATCH or shrink > _MAX_SHRINK:
            self.refresh()
            return
        # Potter's square-root update of R and the least-squares update of θ̂, in one outer product.
        direction = self._step_as_row.dot(cache)
        step *= 1.0 / (shrink + math.sqrt(shrink))
        step[-1] = error / shrink
        cache -= self._step_as_column.dot(direction)
        self._information += math.log1p(excess)

    def add(self, batch: Statistics) -> None:
        self._fold(batch)
        self._rebuild()

    def refresh(self) -> None:
        """Make the cache anew from the sums."""
        self._fold()
        self._rebuild()

    def seal(self) -> Statistics:
        """Mark the fresh data as uploaded, and return it."""
        self._fold()
        sealed, self._fresh = self._fresh.value(), RunningSum(self._dim)
        self.unconfirmed += sealed
        return sealed

    def adopt(self, shared: Statistics, unconfirmed: Statistics | None = None) -> None:
        """Take a model that includes all sealed data, except `unconfirmed`."""
        self.shared = shared
        self.unconfirmed = unconfirmed or Statistics.zero(self._dim)
        self._rebuild()
        self._shared_information = self._information
        if self.unsent or self.unconfirmed.count:
            self._shared_information = self._log_det(shared.factor(self._settings.regularization))

    def _estimated_variance(self) -> float:
        return max(self._variance, self._surprise / self._surprises)

    def _adaptive_bonus(self, squares: Floats) -> Floats:
        """Optimism in proportion to neglect, from the candidates' squared V⁻¹ norms.

        A candidate's leverage is about d/n if it is as well explored as the average one, so the
        logarithm grows only for those that are passed over. Where varied candidates explore by
        themselves, play is then nearly greedy. MOSS does the same for unrelated arms.
        """
        # The floor keeps untried directions attractive, whatever the noise and the penalty are.
        variance = max(self._estimated_variance(), self._prior**2 / math.sqrt(self._dim))
        neglect = np.log1p(squares / (1 + squares) * ((self._count + 1) / self._dim))
        bonus: Floats = np.sqrt(squares * neglect)
        bonus *= self._settings.radius_scale * math.sqrt(2 * variance)
        return bonus

    def _batch(self) -> Statistics:
        if not self._buffered:
            return Statistics.zero(self._dim)
        return Statistics.from_rows(self._rows[: self._buffered], self._rewards[: self._buffered])

    def _fold(self, *more: Statistics) -> None:
        # On a copy, so that an exception from a signal handler cannot count the batch twice.
        fresh = copy.copy(self._fresh)
        for batch in (self._batch(), *more):
            fresh.add(batch)
        self._fresh, self._buffered = fresh, 0

    def _rebuild(self) -> None:
        totals = self.totals()
        self._count = totals.count
        factor = totals.factor(self._settings.regularization)
        solved = solve(factor, np.column_stack([np.eye(self._dim), totals.moment]))
        root = solved[:, :-1]
        self._cache = np.ascontiguousarray(np.vstack([root, solved[:, -1] @ root]))
        self._information = self._log_det(factor)

    def _log_det(self, factor: Floats) -> float:
        """log det V − d·log λ."""
        scaled = factor.diagonal() / math.sqrt(self._settings.regularization)
        return 2 * float(np.log(scaled).sum())
