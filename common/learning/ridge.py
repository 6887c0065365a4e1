"""One ridge regression, kept up to date in O(d²) for each observation."""

import math

import numpy as np

from banditfleet.common.model.statistics import Floats, Statistics, solve

# An update that shrinks a variance by more than this loses too many digits.
MAX_SHRINK = 1e8


class Ridge:
    """A cache of totals: R with θ̂ as an extra row, where RᵀR = V⁻¹.

    One product then gives every prediction and width, and a width is a norm, so it cannot come out
    negative.
    """

    def __init__(self, totals: Statistics, penalty: float) -> None:
        # Algorithm 1, step 1: V = λI + W_syn + W_i, and θ̂ = V⁻¹(U_syn + U_i).
        factor = totals.factor(penalty)
        solved = solve(factor, np.column_stack([np.eye(totals.dim), totals.moment]))
        root = solved[:, :-1]
        self._cache = np.ascontiguousarray(np.vstack([root, solved[:, -1] @ root]))
        self._penalty = penalty
        self.count = totals.count
        self.information = information(factor, penalty)
        # Made once: at small sizes, making an array costs as much as the arithmetic on it.
        self._step = np.empty(totals.dim + 1)
        self._step_as_row, self._step_as_column = self._step[None, :], self._step[:, None]

    def project(self, candidates: Floats) -> tuple[Floats, Floats]:
        """Columns whose norms are the candidates' norms in V⁻¹, and the predicted rewards."""
        projected = self._cache.dot(candidates.T)
        return projected[:-1], projected[-1]

    def norm(self) -> float:
        theta = self._cache[-1]
        return math.sqrt(theta.dot(theta))

    def shrinkage(self, whitened: Floats) -> Floats:
        """What the penalty has taken off each candidate's prediction, to second order."""
        # E θ̂ = θ − λV⁻¹θ, so θ ≈ θ̂ + λV⁻¹(θ̂ + λV⁻¹θ̂).
        root, theta = self._cache[:-1], self._cache[-1]
        better = theta + self._penalty * root.dot(theta).dot(root)
        taken: Floats = self._penalty * root.dot(better).dot(whitened)
        return taken

    def update(self, features: Floats, reward: float) -> tuple[float, float]:
        """Learn from one reward. Returns the error, and the factor by which its variance shrinks.

        Above MAX_SHRINK nothing is learned, and the cache must be made anew.
        """
        cache, step = self._cache, self._step
        cache.dot(features, step)
        error = step.item(-1) - reward
        step[-1] = 0.0
        excess = float(step.dot(step))
        shrink = 1.0 + excess
        if shrink <= MAX_SHRINK:
            # Potter's square-root update of R and the least-squares update of θ̂, in one product.
            direction = self._step_as_row.dot(cache)
            step *= 1.0 / (shrink + math.sqrt(shrink))
            step[-1] = error / shrink
            cache -= self._step_as_column.dot(direction)
            self.information += math.log1p(excess)
            self.count += 1
        return error, shrink

    def update_many(self, rows: Floats, rewards: Floats) -> bool:
        """Learn from several rows at once (Andrews 1968). False if the cache must be made anew."""
        whitened, predicted = self.project(rows)
        inner, identity = whitened.T @ whitened, np.eye(len(rows))
        if not inner.diagonal().max() < MAX_SHRINK:
            return False
        factor = np.linalg.cholesky(inner + identity)
        solved = np.linalg.inv(factor)
        steps = np.vstack(
            [whitened @ np.linalg.inv(factor + identity).T, solved @ (predicted - rewards)]
        )
        self._cache -= steps @ (solved @ (whitened.T @ self._cache[:-1]))
        self.information += 2 * float(np.log(factor.diagonal()).sum())
        self.count += len(rows)
        return True


def information(factor: Floats, penalty: float) -> float:
    """log det V − d·log λ, from the Cholesky factor of V."""
    return 2 * float(np.log(factor.diagonal() / math.sqrt(penalty)).sum())
