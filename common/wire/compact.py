"""Compact messages: totals rounded relative to what the other end already has.

Both ends keep the last decoded V = LLᵀ and θ. A message holds a lower triangle Q with new L = L·Q,
and the change in θ, whitened by the new L. Every message aims at the true current totals, so its
error is its own rounding alone: nothing piles up. docs/protocol.md gives the format.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_TOTAL
from banditfleet.common.model import triangular
from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import Floats, Integers, Statistics
from banditfleet.common.wire import golomb, sparse_code

# Rounding step of Q, times √d. It keeps V within about 15% in every direction, whatever d is.
_FACTOR_STEP = 0.25
# Rounding step of the whitened θ, in units of the noise. It adds 0.5% to the variance.
_THETA_STEP = 0.25
# Uploads carry a small share of the ridge penalty, so that their rounding stays small beside the
# penalty when it is summed over many agents.
_UPLOAD_RIDGE = 1 / 16
# No eigenvalue of an upload's Gram matrix is left below this share of the largest.
_EIGENVALUE_FLOOR = 1e-15
_ROUNDING_BLOCK = 32


class Coding(NamedTuple):
    """How finely a stream's totals are rounded, and how the integers are written."""

    factor_step: float = _FACTOR_STEP
    upload_ridge: float = _UPLOAD_RIDGE
    pack: Callable[[Sequence[Integers]], bytes] = golomb.pack
    unpack: Callable[[bytes, Sequence[int]], list[Integers]] = golomb.unpack


# What every release reads.
FINE = Coding()
# For schemas from format 2 on. Their blocks are wide, so Q is nearly all of a message.
COARSE_UPLOADS = Coding(0.5, _UPLOAD_RIDGE, sparse_code.pack, sparse_code.unpack)
COARSE_MODELS = Coding(0.5, _UPLOAD_RIDGE, sparse_code.pack, sparse_code.unpack)


class _Rounded(NamedTuple):
    """A message, and the new L and whitened change in θ that it stands for."""

    data: bytes
    factor: Floats
    change: Integers


class _Deferred(Statistics):
    """Totals that are worked out when first read. An uploader seldom needs more than the count."""

    _compute: Callable[[], Statistics]

    def __init__(self, dim: int, count: int, compute: Callable[[], Statistics]) -> None:
        for name, value in ("dim", dim), ("count", count), ("surplus", 0), ("_compute", compute):
            object.__setattr__(self, name, value)

    @cached_property
    def values(self) -> Floats:
        return self._compute().values


class CompactCodec:
    """One direction of one stream: the totals as the receiver knows them."""

    def __init__(
        self, settings: Settings, ridge: float, clip: bool, dim: int = 0, coding: Coding = FINE
    ) -> None:
        self._coding = coding
        self._dim = dim or settings.dim
        self.ridge = ridge
        self._clip = clip
        self._step = coding.factor_step / math.sqrt(self._dim)
        prior_scale = math.sqrt(settings.regularization) * settings.theta_bound
        noise = max(min(settings.noise_scale, prior_scale), 1e-3 * prior_scale)
        self._theta_step = _THETA_STEP * noise
        self._base: Statistics | tuple[Floats, Floats] = Statistics.zero(self._dim)

    @classmethod
    def for_uploads(cls, settings: Settings) -> Self:
        return cls(settings, settings.regularization * _UPLOAD_RIDGE, clip=True)

    @classmethod
    def for_models(cls, settings: Settings) -> Self:
        return cls(settings, settings.regularization, clip=False)

    @classmethod
    def for_block(
        cls, settings: Settings, dim: int, coding: Coding, *, uploads: bool, clip: bool
    ) -> Self:
        """Of a self-tuning model. Call `set_noise` before each message."""
        ridge = settings.regularization * (coding.upload_ridge if uploads else 1)
        return cls(settings, ridge, clip, dim, coding)

    @property
    def theta(self) -> Floats:
        """As the receiver knows it."""
        return self._fitted()[1]

    def set_noise(self, noise: float) -> None:
        self._theta_step = _THETA_STEP * noise

    def rebase(self, totals: Statistics) -> None:
        """Exact totals have crossed the stream."""
        self._base = totals

    def pack(self, totals: Statistics) -> bytes | None:
        """The message for `totals`, or None if only the exact form can hold them."""
        rounded = self._round(totals)
        return rounded.data if rounded else None

    def unpack(self, data: bytes, count: int) -> Statistics:
        """Decode a message and make it the base of the next."""
        sizes = [self._dim, self._dim * (self._dim - 1) // 2, self._dim]
        logs, below, change = self._coding.unpack(data, sizes)
        base = self._fitted()[0]
        return self._adopt(lambda: self._advance(base, logs, below), change, count, defer=False)

    def send(self, totals: Statistics) -> tuple[bytes | None, Statistics]:
        """Pack and advance: the message, if there is one, and what the receiver will hold."""
        rounded = self._round(totals)
        if rounded is None:
            self.rebase(totals)
            return None, totals
        data, factor, change = rounded
        return data, self._adopt(lambda: factor, change, totals.count, defer=self._clip)

    def _round(self, totals: Statistics) -> _Rounded | None:
        base, base_theta = self._fitted()
        exact = totals.factor(self.ridge)
        theta = triangular.solve_upper(exact.T, triangular.solve_lower(exact, totals.moment))
        wanted = triangular.divide_lower(base, exact)
        if not wanted.diagonal().min() > 0:
            return None
        logs = np.rint(np.log(wanted.diagonal()) / self._step)
        below = _round_rows(wanted, np.exp(logs * self._step), self._step)
        factor = self._advance(base, logs, below)
        change = np.rint((theta - base_theta) @ factor / self._theta_step)
        values = np.concatenate([logs, below, change])
        if not np.abs(values).max() < golomb.MAX_MAGNITUDE:
            return None
        whole, dim = values.astype(np.int64), self._dim
        data = self._coding.pack([whole[:dim], whole[dim:-dim], whole[-dim:]])
        return _Rounded(data, factor, whole[-dim:])

    def _adopt(
        self, advance: Callable[[], Floats], change: Integers, count: int, *, defer: bool
    ) -> Statistics:
        """Both ends take this step with the same numbers, and so stay alike."""
        base_theta = self._fitted()[1]
        totals: Statistics
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                factor = advance()
                whitened = change.astype(np.float64) * self._theta_step
                theta = base_theta + triangular.solve_upper(factor.T, whitened)
                if defer and self._surely_in_range(factor, theta):
                    totals = _Deferred(self._dim, count, lambda: self._totals(factor, theta, count))
                else:
                    totals = self._totals(factor, theta, count).checked()
        except (FloatingPointError, np.linalg.LinAlgError):
            raise InputError("the compact totals are out of range") from None
        self._base = factor, theta
        return totals

    def _surely_in_range(self, factor: Floats, theta: Floats) -> bool:
        trace = float(np.vdot(factor, factor)) + self.ridge
        return trace * (1 + math.sqrt(np.vdot(theta, theta))) < MAX_TOTAL / 2

    def _fitted(self) -> tuple[Floats, Floats]:
        if isinstance(self._base, Statistics):
            if self._base.values.any():
                # Ill-conditioned totals magnify rounding, so every release fits them in one way.
                self._base = self._base.fit(self.ridge)
            else:
                self._base = math.sqrt(self.ridge) * np.eye(self._dim), np.zeros(self._dim)
        return self._base

    def _advance(self, base: Floats, logs: Floats | Integers, below: Floats | Integers) -> Floats:
        unit = np.zeros((self._dim, self._dim))
        unit[_below(self._dim)] = below * self._step
        _diagonal(unit)[:] = 1
        unit *= np.exp(logs * self._step)[:, None]
        return triangular.multiply_lower(base, unit)

    def _totals(self, factor: Floats, theta: Floats, count: int) -> Statistics:
        gram = factor @ factor.T
        _diagonal(gram)[:] -= self.ridge
        # Rounding can leave less than the ridge in a direction with no data.
        if self._clip and not (count >= self._dim and _clears_floor(gram)):
            values, vectors = np.linalg.eigh(gram)
            floor = _EIGENVALUE_FLOOR * values[-1]
            low = values.searchsorted(floor)
            lift = vectors[:, :low] * np.sqrt(floor - values[:low])
            gram += lift @ lift.T
        return Statistics.of(gram, gram @ theta + self.ridge * theta, count)


@lru_cache(maxsize=256)
def _below(dim: int) -> NDArray[np.bool_]:
    return np.tri(dim, k=-1, dtype=np.bool_)


def _diagonal(matrix: Floats) -> Floats:
    """A view that can be written to. The matrix must be contiguous."""
    return matrix.ravel("K")[:: len(matrix) + 1]


def _clears_floor(gram: Floats) -> bool:
    """True only if no eigenvalue needs lifting. It costs a tenth of finding them."""
    shifted = gram.copy()
    _diagonal(shifted)[:] -= 2 * _EIGENVALUE_FLOOR * abs(gram.trace())
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(shifted)
        return True
    return False


def _round_rows(wanted: Floats, diagonal: Floats, step: float) -> Floats:
    """The entries of Q below its `diagonal`, each in units of `step` times its row's diagonal.

    Each row makes up for the rounding of the rows above it. So wanted⁻¹·Q is within about half a
    step of the identity in every entry, however ill-conditioned the totals are.
    """
    dim = len(wanted)
    weights = wanted * (diagonal / wanted.diagonal())
    weights /= diagonal[:, None]
    # A row holds its own target until it is rounded, and its rounding error from then on.
    errors = weights / step
    _diagonal(errors)[:] = 0
    _diagonal(weights)[:] = 1
    steps = np.empty((dim, dim))
    rint, subtract = np.rint, np.subtract
    for start in range(0, dim, _ROUNDING_BLOCK):
        rows = slice(start, end := start + _ROUNDING_BLOCK)
        block = errors[rows, :end].copy()
        if start:
            block[:, :start] += weights[rows, :start] @ errors[:start, :start]
        for weight, rounded, error in zip(
            weights[rows, rows], steps[rows, :end], block, strict=True
        ):
            target = weight.dot(block)
            subtract(rint(target, rounded), target, error)
        errors[rows, :end] = block
    return steps[_below(dim)]
