"""A ridge regression for each block, with the prior and the noise taken from the totals."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from banditfleet.common.learning.inverses import Inverses
from banditfleet.common.learning.relevance import Evidence, Penalties
from banditfleet.common.learning.ridge import MAX_SHRINK
from banditfleet.common.model import blocks
from banditfleet.common.model.blocks import TINY
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import DROPPED, ONLY, Totals
from banditfleet.common.model.triangular import divide_lower
from banditfleet.common.model.widening import padded

# A fit is made anew from the totals when their count has grown by this share, or by this many.
_GROWTH, _MAX_UPDATES = 0.25, 1024
# The penalties are learned once there are this many observations.
_MIN_EVIDENCE = 30
# Each growth of the count by `_GROWTH` earns a further update of the penalties, up to this many.
_MAX_ROUNDS = 6
# The noise is taken to be at least this share of the mean reward.
_MIN_RELATIVE_NOISE = 1e-7
# Fewer degrees of freedom than this are rounding error.
_MIN_DEGREES = 1e-9


class Tuning(NamedTuple):
    """The hyperparameters that a fit took from the totals.

    They are saved, so that a restart changes no decision.
    """

    # The count of observations that they were taken from, and that at which they will have moved.
    observations: int
    expires: int
    # Predictions are pulled towards this reward.
    centre: float
    # The features' mean squared norm.
    unit: float
    # Each feature's ridge penalty.
    penalties: Floats
    # The prior mean of θ in units of a block's noise: for the blocks in `scales`, and for others.
    prior_means: Floats
    # The standard deviation of each block's noise. ONLY has that of any block that is not listed.
    scales: Mapping[str, float]
    # What the next fit's search for penalties starts from, if the model learns them.
    relevance: Penalties | None = None
    # The effective number of parameters, tr(V⁻¹W), and the share that other sites' data gave.
    degrees_of_freedom: float = 0.0
    reliance: float = 0.0
    # The noisiest block's noise variance, over the pooled one. The noisiest is used because an
    # action that has always failed looks noiseless.
    noisiest: float = 1.0

    def plain(self) -> dict[str, Any]:
        return self._asdict() | {
            "penalties": self.penalties.tolist(),
            "prior_means": self.prior_means.tolist(),
            "relevance": self.relevance and [array.tolist() for array in self.relevance],
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any], spec: ModelSpec) -> Self | None:
        """From a learner's record, which has what `plain` gave under "fit"."""
        if "tuning" in record:
            # State files of format 2, and saved models of format 1, had one factor on the penalty
            # of all non-linear features. They go on deciding by it until their next fit.
            centre, unit, factor, *measured, expires = record["tuning"]
            penalties, means = spec.penalties(unit), np.zeros((2, spec.width))
            penalties[spec.linear :] *= factor
            counts = record["observations"], expires
            return cls(*counts, centre, unit, penalties, means, {ONLY: 1.0}, None, *measured)
        if not (plain := record.get("fit")):
            return None
        arrays: dict[str, Any] = {
            name: np.array(plain[name], np.float64) for name in ("penalties", "prior_means")
        }
        if plain["relevance"]:
            arrays["relevance"] = Penalties(*(np.array(a, np.float64) for a in plain["relevance"]))
        return cls(**{**plain, **arrays})

    def widened(self, spec: ModelSpec) -> "Tuning":
        """For a schema that has gained features. They start with the settings' penalty."""
        penalty = spec.settings.regularization
        return self._replace(
            penalties=padded(self.penalties, spec.width, penalty),
            prior_means=padded(self.prior_means, spec.width),
            relevance=self.relevance and self.relevance.widened(spec.parts, penalty),
        )

    def scale_of(self, key: str) -> float:
        return self.scales.get(key) or self.scales[ONLY]

    def prior_mean_of(self, key: str | None) -> Floats:
        """None stands for a block that has no observations."""
        if key is not None and key in self.scales:
            return np.asarray(self.scales[key] * self.prior_means[0])
        return np.asarray(self.scales[ONLY] * self.prior_means[1])


class BlockRidge:
    """The regressions of all blocks. `slots` gives each block's position, from 1.

    Slot 0 holds the prior, and stands for every block that has no observations yet.

    earlier: the last fit's tuning. It is used as it is if `keep`, or else as a first guess.
    two_values: the lowest reward and the highest, if there have been no others, as with clicks.
    """

    def __init__(
        self,
        spec: ModelSpec,
        shared: Totals,
        own: Totals,
        earlier: Tuning | None = None,
        *,
        keep: bool = False,
        two_values: tuple[float, float] | None = None,
    ) -> None:
        self.two_values = two_values
        self.observations, self.named = shared.count + own.count, spec.named
        # Of unrelated sites, the coordinator sends counts with no weight.
        shared = Totals({k: b for k, b in shared.blocks.items() if b.values.any()}, shared.epoch)
        totals, size = shared + own, spec.width
        keys = sorted(totals.blocks.keys() - {DROPPED})
        self.slots = {key: slot for slot, key in enumerate(keys, 1)}
        parts = [totals.blocks[key] for key in self.slots]
        matrices = np.array([np.zeros((size + 1, size + 1)), *map(blocks.to_matrix, parts)])
        weights = np.array([0, *(blocks.extras_of(part).weight for part in parts)])
        self.count = float(weights.sum())
        self.weight = max(float(matrices[:, 0, 0].sum()), 0.0)
        if earlier and keep:
            tuning = earlier
        else:
            tuning = self._default_tuning(spec, own if own.count else totals, matrices)
            if spec.parts and self.weight >= _MIN_EVIDENCE:
                # Compact messages round the fleet's totals relative to the settings' penalty.
                least = spec.settings.regularization if shared.count else 0.0
                tuning = self._learned(spec, tuning, earlier, matrices[1:], weights[1:], least)

        penalties = tuning.penalties
        means = np.array([tuning.prior_mean_of(key) for key in (None, *self.slots)])
        matrices = blocks.penalised(matrices, tuning.centre, penalties)
        matrices[:, -1, :-1] += means * penalties
        matrices[:, :-1, -1] = matrices[:, -1, :-1]
        matrices[:, -1, -1] += means**2 @ penalties
        factors, residuals = blocks.factored(matrices)
        inverses = np.array([np.diag(1 / penalties), *map(_inverse, factors[1:])])
        thetas = matrices[:, -1:, :-1] @ inverses
        thetas[:, 0, 0] += tuning.centre
        self.inverses = Inverses(inverses, thetas)
        # While all rewards are equal, the bonus must still outweigh the predictions' rounding.
        residuals += weights * (_MIN_RELATIVE_NOISE * tuning.centre) ** 2
        self._residual = float(residuals.sum())

        if not (earlier and keep):
            degrees = float((size - inverses.diagonal(0, 1, 2) @ penalties).sum())
            noisiest = float(blocks.noise_variances(residuals, weights).max())
            # The degrees of freedom add up over the data, so the shared totals have a part.
            borrowed = sum(
                np.vdot(inverses[self.slots[key]], b.gram()) for key, b in shared.blocks.items()
            )
            tuning = tuning._replace(
                degrees_of_freedom=max(tuning.degrees_of_freedom or degrees, 1.0),
                reliance=min(max(float(borrowed) / max(degrees, _MIN_DEGREES), 0.0), 1.0),
                noisiest=noisiest * max(self.count, 1) / self._residual,
            )
        self.tuning = tuning
        self.degrees_of_freedom, self.reliance = tuning.degrees_of_freedom, tuning.reliance

    @property
    def mean_variance(self) -> float:
        """The noise variance over all blocks."""
        return self._residual / max(self.count - 1, 1)

    @property
    def noise(self) -> float:
        """The standard deviation of the noise in the noisiest block."""
        return math.sqrt(self.tuning.noisiest * self._residual / max(self.count - 1, 1))

    @property
    def binary(self) -> bool:
        return self.two_values is not None

    @property
    def actions(self) -> int:
        """The number of blocks that have observations."""
        return len(self.slots)

    def slot_for(self, key: str = ONLY) -> int:
        if key not in self.slots:
            self.slots[key] = self.inverses.copy_of_first()
        return self.slots[key]

    def drop(self, keys: Collection[str]) -> None:
        """Free these blocks' slots. The tuning stays as it is until the next fit."""
        kept = {key: slot for key, slot in self.slots.items() if key not in keys}
        self.inverses.keep([0, *kept.values()])
        self.slots = {key: slot for slot, key in enumerate(kept, 1)}

    def update(self, slot: int, features: Floats, reward: float) -> tuple[float, float, bool]:
        """Learn from one reward.

        Returns the prediction's error, the factor 1 + xᵀV⁻¹x by which its variance shrinks, and
        whether the fit still holds. If not, it must be made anew from the totals.
        """
        error, shrink = self.inverses.update(slot, features, reward)
        if shrink == MAX_SHRINK:
            return error, shrink, False
        squared_error = error * error / shrink
        # An error that outweighs all before it, as a first click's does, has moved the centre.
        holds = squared_error <= self._residual
        self._residual += squared_error
        self.observations += 1
        self.count += 1
        self.weight += 1
        return error, shrink, holds and self.observations < self.tuning.expires

    def revise(self, slot: int, features: Floats, before: float, after: float) -> bool:
        """Replace a past reward. Returns whether the fit still holds, as `update` does."""
        predicted, leverage = self.inverses.revise(slot, features, change := after - before)
        added = change * (2 * (before - predicted) + change * (1 - leverage))
        self.observations += 1
        if abs(added) > self._residual / 2:
            return False
        self._residual += added
        return self.observations < self.tuning.expires

    def _default_tuning(self, spec: ModelSpec, typical: Totals, matrices: Floats) -> Tuning:
        """The settings' penalty on every feature, around the mean reward."""
        unit = spec.unit(typical)
        return Tuning(
            self.observations,
            self.observations + min(max(int(self.count * _GROWTH), 1), _MAX_UPDATES),
            float(matrices[:, 0, -1].sum()) / self.weight if self.weight > TINY else 0.0,
            unit,
            spec.penalties(unit),
            np.zeros((2, spec.width)),
            {ONLY: 1.0},
        )

    def _learned(
        self,
        spec: ModelSpec,
        tuning: Tuning,
        earlier: Tuning | None,
        matrices: Floats,
        weights: Floats,
        least_penalty: float,
    ) -> Tuning:
        """`tuning` with the prior that the evidence favours."""
        penalty, centred = spec.settings.regularization, blocks.shifted(matrices, tuning.centre)
        if centred[:, -1, -1].sum() <= self.weight * (_MIN_RELATIVE_NOISE * tuning.centre) ** 2:
            return tuning  # All rewards are equal.
        if earlier and earlier.relevance:
            start = earlier.relevance
            growth = abs(math.log(self.observations / earlier.observations, 1 + _GROWTH))
        else:
            start = Penalties.initial(spec.parts, penalty)
            growth = 1 + math.log(self.weight / _MIN_EVIDENCE, 1 + _GROWTH)
        rate = max(tuning.centre - self.two_values[0], TINY) if self.two_values else None
        evidence = Evidence(spec.parts, centred, weights, penalty, least_penalty, rate)
        prior, relevance = evidence.settled(start, min(round(growth), _MAX_ROUNDS))
        by_block = dict(zip(self.slots, prior.scales.tolist(), strict=True))
        return tuning._replace(
            penalties=prior.penalties,
            prior_means=np.array([prior.mean, prior.mean_of_new]),
            scales={ONLY: float(prior.scales.mean())} | by_block,
            relevance=relevance,
            degrees_of_freedom=prior.degrees_of_freedom,
        )


def _inverse(factor: Floats) -> Floats:
    root = divide_lower(factor, np.eye(len(factor)))
    return root.T @ root
