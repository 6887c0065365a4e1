"""Sufficient statistics of a linear model, and the linear algebra on them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_TOTAL

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def packed_size(dim: int) -> int:
    """The number of values in a Gram matrix's upper triangle and a moment vector."""
    return dim * (dim + 1) // 2 + dim


@lru_cache(maxsize=16)
def _upper(dim: int) -> NDArray[np.bool_]:
    return np.triu(np.ones((dim, dim), dtype=np.bool_))


@dataclass(frozen=True, slots=True, eq=False)
class Statistics:
    """Sums over `count` observations: gram = Σ u uᵀ (the paper's W) and moment = Σ u·y (U).

    `values` holds the upper triangle of gram by rows, then moment, then any extra sums that the
    model keeps. It is never changed in place.

    The count orders a site's uploads, so it never falls: revising an observation or taking one out
    raises it too. `surplus` is the part of the count that is therefore not observations.
    """

    dim: int
    count: int
    values: Floats
    surplus: int = 0

    @classmethod
    def zero(cls, dim: int) -> Self:
        return cls(dim, 0, np.broadcast_to(np.float64(0), packed_size(dim)))

    @classmethod
    def of(cls, gram: Floats, moment: Floats, count: int, extras: Sequence[float] = ()) -> Self:
        return cls(len(moment), count, np.concatenate([gram[_upper(len(moment))], moment, extras]))

    @classmethod
    def from_rows(cls, features: Floats, rewards: Floats) -> Self:
        if not len(rewards):
            return cls.zero(features.shape[1])
        return cls.of(features.T @ features, rewards @ features, len(rewards))

    @classmethod
    def from_bytes(cls, dim: int, count: int, data: bytes, extras: int = 0) -> Self:
        if len(data) != (size := 8 * (packed_size(dim) + extras)):
            raise InputError(f"totals for dim {dim} take {size} bytes, not {len(data)}")
        return cls(dim, count, np.frombuffer(data, "<f8")).checked()

    def to_bytes(self) -> bytes:
        return self.values.astype("<f8", copy=False).tobytes()

    def checked(self) -> Self:
        if not np.abs(self.values).max() <= MAX_TOTAL:
            raise InputError(f"totals must be finite and at most {MAX_TOTAL:g}")
        return self

    def __add__(self, other: "Statistics") -> "Statistics":
        if not other.count:
            return self
        count, surplus = self.count + other.count, self.surplus + other.surplus
        return Statistics(self.dim, count, self.values + other.values, surplus)

    @property
    def moment(self) -> Floats:
        end = packed_size(self.dim)
        return self.values[end - self.dim : end]

    def scaled(self, factor: float) -> "Statistics":
        return Statistics(self.dim, self.count, self.values * factor, self.surplus)

    def diagonal(self) -> Floats:
        """The diagonal of the Gram matrix."""
        rows = np.arange(self.dim)
        return self.values[rows * self.dim - rows * (rows - 1) // 2]

    def gram(self, ridge: float = 0.0) -> Floats:
        """The full Gram matrix, plus `ridge` on its diagonal."""
        matrix = np.empty((self.dim, self.dim))
        matrix[_upper(self.dim)] = matrix.T[_upper(self.dim)] = self.values[
            : packed_size(self.dim) - self.dim
        ]
        matrix.flat[:: self.dim + 1] += ridge
        return matrix

    def factor(self, ridge: float) -> Floats:
        """The lower Cholesky factor of V = ridge·I + gram."""
        return cholesky(self.gram(ridge), ridge)

    def fit(self, ridge: float) -> tuple[Floats, Floats]:
        """The lower Cholesky factor of V, and the ridge solution θ̂."""
        factor = self.factor(ridge)
        return factor, solve(factor.T, solve(factor, self.moment))

    def is_positive_semidefinite(self, slack: float) -> bool:
        """True up to rounding: a billionth of each diagonal entry, plus `slack`."""
        matrix = self.gram(slack)
        matrix.flat[:: self.dim + 1] *= 1 + 1e-9
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return False
        return True


def solve(triangle: Floats, right: Floats) -> Floats:
    """triangle⁻¹·right. Rows are scaled first, so that pivoting ignores the features' units."""
    scale = np.abs(triangle).max(axis=1)
    result: Floats = np.linalg.solve(triangle / scale[:, None], (right.T / scale).T)
    return result


def cholesky(matrix: Floats, floor: float) -> Floats:
    """Factor a matrix that is positive definite but for rounding.

    With large collinear features, rounding in the sums can exceed the ridge penalty. The diagonal
    is then raised by the least power of ten, relative to itself, that lets the factor exist.
    """
    for jitter in (0.0, *(10.0**power for power in range(-15, 3))):
        lift = np.diag(jitter * np.maximum(matrix.diagonal(), floor)) if jitter else 0.0
        try:
            factor: Floats = np.linalg.cholesky(matrix + lift).astype(np.float64, copy=False)
        except np.linalg.LinAlgError:
            continue
        return factor
    raise InputError("the totals are not positive semi-definite")


class CompensatedSum:
    """A sum of arrays that carries its own rounding error, for about 106 bits in all.

    It uses Knuth's two-sum, so it does not drift, and the order of the terms does not matter.
    """

    _high: Any = 0.0
    _low: Any = 0.0

    def add(self, values: Floats) -> None:
        high = self._high + values
        taken = high - self._high
        self._low = self._low + ((self._high - (high - taken)) + (values - taken))
        self._high = high

    def scale(self, factor: float) -> None:
        self._high, self._low = self._high * factor, self._low * factor

    def value(self, part: Any = ...) -> Floats:
        total: Floats = self._high[part] + self._low[part]
        return total


class RunningSum:
    """A CompensatedSum of statistics."""

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self.count = self.surplus = 0
        self._sum = CompensatedSum()

    def add(self, term: Statistics, sign: int = 1) -> None:
        if term.count:
            self._sum.add(term.values if sign > 0 else -term.values)
            self.count += sign * term.count
            self.surplus += sign * term.surplus

    def scale(self, factor: float) -> None:
        self._sum.scale(factor)

    def value(self) -> Statistics:
        if not self.count:
            return Statistics.zero(self._dim)
        return Statistics(self._dim, self.count, self._sum.value(), self.surplus)

    def copy(self) -> Self:
        twin = copy.copy(self)
        vars(twin).update(_sum=copy.copy(self._sum))
        return twin
