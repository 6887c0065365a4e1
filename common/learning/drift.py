"""Follows drift at one site, with Kalman filters on what the regression gets wrong.

Each filter lets θ wander from the regression's and fall back, at a pace of its own. They are
weighed by their recent errors against the view that nothing drifts, which is believed unless it
does clearly worse. One variance for each block stands in for a covariance matrix. None of it is
ever sent.

An action that is never played shows no errors, so idle ones are retried now and then. One that does
well is then believed, as if it had drifted, until it has been played enough to tell.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from banditfleet.common.model.blocks import TINY
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.widening import padded

# Each filter models the drift as an Ornstein-Uhlenbeck process. These are its time constant, in
# observations, and its stationary variance, in units of the noise variance.
_FILTERS = ((100, 5.0), (1000, 5.0), (1000, 0.5))
_DECAY = np.array([1 - 1 / memory for memory, _ in _FILTERS])
# Offsets decay by a factor that all blocks share, so that a step costs the same however many blocks
# there are. It is multiplied into them after this many observations, long before it could vanish.
_RESCALE_EVERY = 1024
# Up to this many blocks, one product with all offsets is quicker than picking some out.
_FEW_BLOCKS = 32
# The forgetting factor of each filter's sum of squared errors.
_LOSS_DECAY = 0.998
# The learning rate of the exponential weights by which the filters are mixed.
_LEARNING_RATE = 0.25
# The prior odds of no drift, against each filter.
_ODDS_ON_NO_DRIFT = math.exp(3)
# The mixture's weights are worked out anew after this many observations.
_REWEIGH_EVERY = 4
# A block is idle if it has under _BUSY of about the last _RECENT observations.
_BUSY, _RECENT = 6, 300
# After n observations, idle actions share the probability _RETRY / √n.
_RETRY = 0.25
# A site that has all its knowledge from others drops this share of that, since they retry too.
_FLEET_DISCOUNT = 0.8
# The index of the filter by which an idle action is given the benefit of the doubt.
_OPTIMISTIC_FILTER = 1
# The entry in `Drift._variances` of a block that has never been observed.
_UNSEEN = 0, 0.0, [limit for _, limit in _FILTERS]
# Smaller offsets are set to zero before they become subnormal, which makes arithmetic very slow.
_NEGLIGIBLE = 1e-200
# A number for each action in one decision, or a row for each action in a batch.
ByAction = TypeVar("ByAction", list[float], Floats)


class Drift:
    """Each filter's offset to each block's θ. `record` is what `record()` gave, or empty."""

    def __init__(self, width: int, record: Mapping[str, Any]) -> None:
        saved = record.get("blocks", {})
        self._slots = {key: slot for slot, key in enumerate(saved, 1)}
        self._offsets = np.zeros((len(saved) + 1, len(_FILTERS), width))
        # Each filter's true offsets are the stored ones times this.
        self._scales = np.ones(len(_FILTERS))
        # For each block: when it was last observed, its recent observations and each variance then.
        self._variances: dict[str, tuple[int, float, list[float]]] = {}
        for key, (seen, recent, variances, offsets) in saved.items():
            self._variances[key] = (
                int(seen),
                float(recent),
                [float(variance) for variance in variances],
            )
            self._offsets[self._slots[key]] = offsets
        self._clock = int(record.get("clock", 0))
        self._losses = [float(loss) for loss in record.get("losses", [0] * (len(_FILTERS) + 1))]
        self._gains = np.empty((len(_FILTERS), 1))
        self._busy = set(record.get("busy", ()))
        # The only blocks that can be busy when they are next weighed.
        self._active = set(self._variances)
        self._mix = np.array(record.get("mix", [0] * len(_FILTERS)), np.float64).reshape(
            len(_FILTERS)
        )

    def record(self) -> dict[str, Any]:
        found = {
            key: [*self._variances[key], self._true_offsets(slot).tolist()]
            for key, slot in self._slots.items()
            if key in self._variances
        }
        return {
            "blocks": found,
            "clock": self._clock,
            "losses": list(self._losses),
            "busy": sorted(self._busy),
            "mix": self._mix.tolist(),
        }

    def widen(self, width: int) -> None:
        """New features have not drifted. Call `align` next."""
        self._offsets = padded(self._offsets, width)

    def align(self, slots: Mapping[str, int]) -> None:
        """Keep the blocks in the regression's order. Call this after every new fit."""
        order = [0] * (len(slots) + 1)
        for key, slot in slots.items():
            order[slot] = self._slots.get(key, 0)
        self._offsets, self._slots = self._offsets[order], dict(slots)
        self._flat = self._offsets.reshape(-1, self._offsets.shape[-1])

    def drop(self, keys: Collection[str]) -> None:
        """Forget these blocks. Call `align` next."""
        for key in keys:
            self._slots.pop(key, None)
            self._variances.pop(key, None)
        self._busy.difference_update(keys)
        self._active.difference_update(keys)

    def of_slots(self, features: Floats, slots: Sequence[int]) -> list[float]:
        """What to add to the prediction of each of these slots, for one vector."""
        weights = self._mix * self._scales
        if len(self._offsets) > _FEW_BLOCKS:
            picked: list[float] = (self._offsets.take(slots, 0) @ features).dot(weights).tolist()
            return picked
        shifts = self._flat.dot(features).reshape(-1, len(_FILTERS)).dot(weights).tolist()
        return [shifts[slot] for slot in slots]

    def offset(self, slot: int) -> Floats:
        """What to add to a slot's θ."""
        mixed: Floats = (self._mix * self._scales).dot(self._offsets[slot])
        return mixed

    def idle(self, keys: Sequence[str]) -> list[int]:
        """The positions in `keys` of the actions that have been observed, but hardly of late."""
        if self._clock < _RECENT or len(self._busy) == len(self._slots):
            return []
        return [i for i, key in enumerate(keys) if key not in self._busy and key in self._slots]

    def optimistic(
        self, predicted: ByAction, idle: Sequence[int], keys: Sequence[str], rows: Floats
    ) -> ByAction:
        """A copy of the predictions, with idle actions as good as they may have become."""
        raised = predicted.copy()
        for index in idle:
            offsets = self._true_offsets(self._slots[keys[index]])
            raised[index] += np.maximum(
                rows.dot(offsets[_OPTIMISTIC_FILTER] - self._mix.dot(offsets)), 0
            )
        return raised

    def retry(self, probabilities: ByAction, idle: Sequence[int], reliance: float) -> None:
        """Move a small share of the probabilities to the idle actions, in place.

        `reliance` is the share of the site's knowledge that came from other sites.
        """
        share = _RETRY * (1 - _FLEET_DISCOUNT * reliance) / math.sqrt(self._clock)
        for index in range(len(probabilities)):
            probabilities[index] *= 1 - share
        for index in idle:
            probabilities[index] += share / len(idle)

    def follow(
        self, key: str, features: Floats, step: Floats, error: float, shrink: float, noise: float
    ) -> None:
        """One Kalman update of every filter, by the regression's `error` on an observation.

        `step` is the features divided by their squared scales. `shrink` is the variance of the
        error without drift, in units of `noise`, the regression's noise variance.
        """
        offsets, norm = self._offsets[self._slots[key]], float(step.dot(features))
        self._clock = clock = self._clock + 1
        seen, recent, before = self._variances.get(key) or _UNSEEN
        losses, gains, variances = self._losses, self._gains, []
        scales = self._scales.tolist()
        losses[0] = _LOSS_DECAY * losses[0] + error * error / shrink
        for f, offset in enumerate(offsets.dot(features).tolist()):
            memory, limit = _FILTERS[f]
            variance = limit + (before[f] - limit) * math.exp(2 * (seen - clock) / memory)
            gain, innovation = variance / (variance * norm + shrink), error - offset * scales[f]
            gains[f, 0] = gain * innovation / scales[f]
            variances.append(gain * shrink)
            losses[f + 1] = _LOSS_DECAY * losses[f + 1] + innovation * innovation / shrink
        self._variances[key] = clock, 1 + self._faded(seen, recent), variances
        offsets += gains.dot(step[None])
        self._scales *= _DECAY
        self._active.add(key)
        if not clock % _REWEIGH_EVERY:
            self._weigh(noise)
        if not clock % _RESCALE_EVERY:
            self._offsets *= self._scales[:, None]
            self._offsets[np.abs(self._offsets) < _NEGLIGIBLE] = 0
            self._scales.fill(1)

    def discredit(self, key: str) -> None:
        """A reward of this block was revised, so the errors that were followed were not final.

        Otherwise rewards that are usually revised upwards would look like a drift downwards.
        """
        self._offsets[self._slots[key]] = 0
        self._losses = [max(loss, self._losses[0]) for loss in self._losses]

    def _true_offsets(self, slot: int) -> Floats:
        offsets: Floats = self._offsets[slot] * self._scales[:, None]
        return offsets

    def _faded(self, seen: int, recent: float) -> float:
        """What is left now of a block's count of recent observations, last updated at `seen`."""
        return recent * math.exp((seen - self._clock) / _RECENT)

    def _weigh(self, noise: float) -> None:
        """Find which blocks are busy, and weigh the filters by their recent errors."""
        self._busy = {
            key for key in self._active if self._faded(*self._variances[key][:2]) >= _BUSY
        }
        self._active = self._busy.copy()
        least, count = min(self._losses), (1 - _LOSS_DECAY**self._clock) / (1 - _LOSS_DECAY)
        # A run of misses, which is usual with rare clicks, must not look noiseless.
        evidence = _LEARNING_RATE / (max(least / count, noise) + TINY)
        none, *odds = (math.exp((least - loss) * evidence) for loss in self._losses)
        total = none * _ODDS_ON_NO_DRIFT + sum(odds)
        self._mix = np.array([each / total for each in odds])
