"""Lets the evidence decide which parts of the features matter, from the totals alone.

This is automatic relevance determination (MacKay 1992). Each part, such as one field or its curve,
has two ridge penalties: one on its mean effect over the actions, and one on the contrasts between
actions. A field that shifts every reward alike is thus learned once, from all the data. With no
signal all penalties grow, and what is left is one mean for each action.

Over K actions, a feature's prior precision is α·I + d·11ᵀ with d = (β − α)/K, where α is the
penalty on the contrasts and β that on the mean. The Woodbury identity then gives the joint
posterior from the K separate regressions with penalty α.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from banditfleet.common.model.blocks import TINY
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.widening import padded
from banditfleet.common.schema.features import Part, PartKind

# A part's penalty is drawn to the level of its kind of part as if by this many degrees of freedom,
# and that level is held to its last value as if by this many.
_PART_PRIOR, _LEVEL_PRIOR = 2.0, 0.5
# Bounds on a level. A part's own penalty may be a tenth of the lower one.
_MIN_LEVEL, _MAX_LEVEL = 0.01, 1e5
# An action that has seldom paid shows no signal yet, which must not be taken for having none. So
# penalties may rise only by this power of the observations per action, counted in this unit.
_PATIENCE, _PATIENCE_POWER = 100, 4
# The variance of an action's rewards is drawn to the pooled one as if by this many observations,
# and counts as at least this share of it.
_VARIANCE_PRIOR, _MIN_VARIANCE_SHARE = 5, 0.1
# An action's noise is drawn to the pooled noise as if by this many observations.
_NOISE_PRIOR = 20
# Overdispersion grows by this much with the squared coefficient of variation of the click rate
# across rows, up to this limit.
_DISPERSION, _MAX_DISPERSION = 4.0, 4.0


class Penalties(NamedTuple):
    """Each has a row for the contrasts and a row for the mean."""

    of_parts: Floats
    # By PartKind, and again for each addition to the schema. So a new field is not held back by
    # what was found of older ones.
    levels: Floats

    @classmethod
    def initial(cls, parts: Sequence[Part], penalty: float) -> "Penalties":
        levels = len(PartKind) * (parts[-1].addition + 1)
        return cls(np.full((2, len(parts)), penalty), np.full((2, levels), penalty))

    def widened(self, parts: Sequence[Part], penalty: float) -> "Penalties":
        """For these parts, of which the last are new and start from `penalty`."""
        pairs = zip(self, self.initial(parts, penalty), strict=True)
        return Penalties(*(padded(known, whole.shape[1], penalty) for known, whole in pairs))


class Prior(NamedTuple):
    """The prior under which each action's regression by itself gives the joint posterior's mean."""

    # For each feature.
    penalties: Floats
    # The prior mean of θ, in units of an action's noise: for an observed action, and for a new one.
    mean: Floats
    mean_of_new: Floats
    # The standard deviation of each observed action's noise.
    scales: Floats
    degrees_of_freedom: float


class Evidence:
    """The observed actions' totals.

    matrices: each action's augmented matrix, for rewards less their mean.
    weights: each action's number of observations.
    least_penalty: the totals are only accurate enough for penalties from this one up.
    rate: for rewards with two values, the distance from the lower one to their mean, such as
        the click rate. With other rewards it is None, and actions are compared in proportion to
        the spread of their rewards: what doubles the takings at a low price is expected to double
        them at a high one.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        matrices: Floats,
        weights: Floats,
        initial_penalty: float,
        least_penalty: float,
        rate: float | None,
    ) -> None:
        self._kinds = np.array([part.kind + len(PartKind) * part.addition for part in parts])
        self._of_categories = np.array([part.kind is PartKind.CATEGORY for part in parts])
        self._widths = np.array([part.width for part in parts])
        self._rate = rate
        self._starts = self._widths.cumsum() - self._widths
        self._grams, self._moments = matrices[:, :-1, :-1], matrices[:, -1, :-1]
        self._sums_of_squares, self._weights = matrices[:, -1, -1], weights
        per_action = float(self._grams[:, 0, 0].mean())
        self._least = max(least_penalty, _MIN_LEVEL / 10)
        self._most = min(
            initial_penalty * (1 + (per_action / _PATIENCE) ** _PATIENCE_POWER), _MAX_LEVEL
        )

        counts = self._grams[:, 0, 0] + TINY
        scatter = np.maximum(self._sums_of_squares - self._moments[:, 0] ** 2 / counts, 0) + TINY
        pooled = scatter.sum() / max(weights.sum(), 1)
        variances = (scatter + _VARIANCE_PRIOR * pooled) / (weights + _VARIANCE_PRIOR)
        variances = np.maximum(variances, _MIN_VARIANCE_SHARE * pooled)
        self._relative_scales = (
            np.ones(len(weights)) if rate else np.sqrt(variances / variances.mean())
        )

    def settled(self, penalties: Penalties, rounds: int) -> tuple[Prior, Penalties]:
        """The prior after this many of MacKay's updates, and the penalties after one more."""
        for _ in range(rounds):
            penalties = self._step(penalties)[1]
        return self._step(penalties)

    def _step(self, penalties: Penalties) -> tuple[Prior, Penalties]:
        """The prior that these penalties give, and better penalties."""
        scales = self._relative_scales
        count, width = self._moments.shape
        bounded = penalties.of_parts.clip(self._least, max(self._most, self._least))
        on_contrasts, on_mean = np.repeat(bounded, self._widths, axis=1)
        coupling = (on_mean - on_contrasts) / count
        inverses = np.linalg.inv(self._grams + np.diag(on_contrasts))
        total = inverses.sum(axis=0)
        woodbury = np.linalg.solve(np.eye(width) + coupling[:, None] * total, np.diag(coupling))

        # Each action's θ, divided by its relative scale.
        separate = (inverses @ self._moments[..., None])[..., 0] / scales[:, None]
        pull = woodbury @ separate.sum(axis=0)
        thetas = separate - inverses @ pull
        # For each feature: the posterior variances of all actions summed, and that of their mean.
        variance = total.diagonal() - ((inverses @ woodbury) * inverses).sum(axis=(0, 2))
        of_mean = (total.diagonal() - (total @ woodbury * total).sum(axis=1)) / count
        degrees = np.array([count - 1 - on_contrasts * (variance - of_mean), 1 - on_mean * of_mean])
        mean_square = thetas.sum(axis=0) ** 2 / count
        sizes = np.array([(thetas**2).sum(axis=0) - mean_square, mean_square])

        sizes[0] /= self._overdispersion(thetas.mean(axis=0))

        explained = scales * (thetas * self._moments).sum(axis=1)
        residuals = np.maximum(self._sums_of_squares - explained, 0) + TINY
        pooled = residuals.sum() / max(self._weights.sum(), 1)
        # An action that has had no click yet only looks noiseless, so none counts as less noisy
        # than all together.
        each = (residuals + _NOISE_PRIOR * pooled) / (self._weights + _NOISE_PRIOR)
        noise = float(np.maximum(each, pooled).mean())

        # A new action shares what the others have in common. It owes nothing to their sum's being
        # near zero, as it is when exactly one action pays.
        mean = -pull / on_contrasts / noise**0.5
        of_new = np.where(coupling < 0, mean, 0)
        prior = Prior(on_contrasts, mean, of_new, scales * noise**0.5, float(degrees.sum()))
        return prior, self._updated(penalties, degrees, sizes / noise)

    def _overdispersion(self, common: Floats) -> Floats | float:
        """For each feature, the factor by which the evidence overstates its contrasts.

        An effect `common` to all actions multiplies rare click rates, and their noise with them. A
        linear model takes both for contrasts along the numbers, although they change no decision.
        """
        if not self._rate:
            return 1.0
        gram = self._grams.sum(axis=0)
        variance = common @ gram @ common / gram[0, 0] - (gram[0] @ common / gram[0, 0]) ** 2
        factor = min(1 + _DISPERSION * max(variance, 0) / self._rate**2, _MAX_DISPERSION)
        return np.repeat(np.where(self._of_categories, 1.0, factor), self._widths)

    def _updated(self, penalties: Penalties, degrees: Floats, sizes: Floats) -> Penalties:
        """MacKay's update: a penalty is its degrees of freedom over its coefficients' square."""
        degrees, sizes = (
            np.add.reduceat(np.maximum(each, 0), self._starts, axis=1) for each in (degrees, sizes)
        )
        if len(self._weights) == 1:  # One action has no contrasts, so both rows follow its mean.
            degrees, sizes = degrees[[1, 1]], sizes[[1, 1]]
        of_kind = self._kinds[:, None] == np.arange(penalties.levels.shape[1])
        levels = (degrees @ of_kind + _LEVEL_PRIOR) / (
            sizes @ of_kind + _LEVEL_PRIOR / penalties.levels
        )
        levels = levels.clip(_MIN_LEVEL, _MAX_LEVEL)
        of_parts = (degrees + _PART_PRIOR) / (sizes + _PART_PRIOR / levels[:, self._kinds])
        # The constant keeps its penalty, so that actions never become indistinguishable.
        of_parts[:, 0] = penalties.of_parts[:, 0]
        return Penalties(of_parts, levels)
