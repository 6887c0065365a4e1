"""Compact messages: totals rounded relative to what the other end already has.

Both ends keep the last decoded V = LLᵀ and θ. A message holds a lower triangle Q with new L = L·Q,
and the change in θ, whitened by the new L. Every message aims at the true current totals, so its
error is its own rounding alone: nothing piles up. docs/protocol.md gives the format.
"""

import math
from typing import Self

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import Floats, Statistics, solve
from banditfleet.common.wire import golomb

# Rounding step of Q, times √d. It keeps V within about 15% in every direction, whatever d is.
_FACTOR_STEP = 0.25
# Rounding step of the whitened θ, in units of the noise. It adds 0.5% to the variance.
_THETA_STEP = 0.25
# Uploads carry a small share of the ridge penalty, so that their rounding stays small beside the
# penalty when it is summed over many agents.
_UPLOAD_RIDGE = 1 / 16


class CompactCodec:
    """One direction of one stream: the totals as the receiver knows them."""

    def __init__(self, settings: Settings, ridge: float, clip: bool) -> None:
        self._dim = settings.dim
        self._ridge = ridge
        self._clip = clip
        self._step = _FACTOR_STEP / math.sqrt(settings.dim)
        prior_scale = math.sqrt(settings.regularization) * settings.theta_bound
        noise = max(min(settings.noise_scale, prior_scale), 1e-3 * prior_scale)
        self._theta_step = _THETA_STEP * noise
        self._base: Statistics | tuple[Floats, Floats] = Statistics.zero(settings.dim)

    @classmethod
    def for_uploads(cls, settings: Settings) -> Self:
        return cls(settings, settings.regularization * _UPLOAD_RIDGE, clip=True)

    @classmethod
    def for_models(cls, settings: Settings) -> Self:
        return cls(settings, settings.regularization, clip=False)

    def rebase(self, totals: Statistics) -> None:
        """Exact totals have crossed the stream."""
        self._base = totals

    def pack(self, totals: Statistics) -> bytes | None:
        """The message for `totals`, or None if only the exact form can hold them."""
        base, base_theta = self._fitted()
        factor, theta = totals.fit(self._ridge)
        wanted = np.tril(solve(base, factor))
        if not wanted.diagonal().min() > 0:
            return None
        logs = np.rint(np.log(wanted.diagonal()) / self._step)
        diagonal = np.exp(logs * self._step)

        # Each row makes up for the rounding of the rows above it. So wanted⁻¹·Q is within about
        # half a step of the identity in every entry, however ill-conditioned the totals are.
        steps = np.zeros_like(wanted)
        achieved = np.diag(diagonal / wanted.diagonal())
        for i in range(1, self._dim):
            target = wanted[i, :i] @ achieved[:i, :i]
            unit = self._step * diagonal[i]
            steps[i, :i] = np.rint(target / unit)
            achieved[i, :i] = (steps[i, :i] * unit - target) / wanted[i, i]

        below = steps[np.tri(self._dim, k=-1, dtype=np.bool_)]
        change = (theta - base_theta) @ self._advance(base, logs, below)
        sections = [logs, below, np.rint(change / self._theta_step)]
        if not np.abs(np.concatenate(sections)).max() < golomb.MAX_MAGNITUDE:
            return None
        return golomb.pack([section.astype(np.int64) for section in sections])

    def unpack(self, data: bytes, count: int) -> Statistics:
        """Decode a message and make it the base of the next. Sender and receiver both call this."""
        sizes = [self._dim, self._dim * (self._dim - 1) // 2, self._dim]
        logs, below, change = (s.astype(np.float64) for s in golomb.unpack(data, sizes))
        base, base_theta = self._fitted()
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                factor = self._advance(base, logs, below)
                theta = base_theta + solve(factor.T, change * self._theta_step)
                totals = self._totals(factor, theta, count).checked()
        except (FloatingPointError, np.linalg.LinAlgError):
            raise InputError("the compact totals are out of range") from None
        self._base = factor, theta
        return totals

    def send(self, totals: Statistics) -> tuple[bytes | None, Statistics]:
        """Pack and advance: the message, if there is one, and what the receiver will hold."""
        data = self.pack(totals)
        if data is None:
            self.rebase(totals)
            return None, totals
        return data, self.unpack(data, totals.count)

    def _fitted(self) -> tuple[Floats, Floats]:
        if isinstance(self._base, Statistics):
            self._base = self._base.fit(self._ridge)
        return self._base

    def _advance(self, base: Floats, logs: Floats, below: Floats) -> Floats:
        unit = np.eye(self._dim)
        unit[np.tri(self._dim, k=-1, dtype=np.bool_)] = below * self._step
        return base @ (np.exp(logs * self._step)[:, None] * unit)

    def _totals(self, factor: Floats, theta: Floats, count: int) -> Statistics:
        gram = factor @ factor.T
        gram.flat[:: self._dim + 1] -= self._ridge
        if self._clip:
            # Rounding can leave less than the ridge in a direction with no data.
            values, vectors = np.linalg.eigh(gram)
            lift = np.maximum(1e-15 * values[-1] - values, 0)
            gram += (vectors * lift) @ vectors.T
        return Statistics.of(gram, gram @ theta + self._ridge * theta, count)
