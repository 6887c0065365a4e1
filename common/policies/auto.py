"""The self-tuning policy. It is told no scale, and gives every action a probability.

An action's score is its predicted reward plus two bonuses, in units of the estimated noise: one
that grows with its leverage, as in `adaptive`, and one that grows with its variance. The
probabilities are a softmax of the scores, at a temperature in proportion to each action's
standard error (compare Cesa-Bianchi et al. 2017, "Boltzmann exploration done right"), mixed with
a shrinking share of uniform exploration. It has no guarantee. docs/auto.md gives the method and
how the constants were chosen.

A variance here is xᵀV⁻¹x: that of a prediction, in units of the noise variance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from banditfleet.common.model.encoders import SelfTuningEncoder
from banditfleet.common.model.statistics import Floats
from banditfleet.common.policies._policy import Fit, Policy

# Until there are this many observations, the noise is unknown and play is uniform.
_MIN_OBSERVATIONS = 2
# The weights of the bonuses for leverage and for variance. Named actions need less of the first,
# since those that go idle are retried by name. Where rewards have only two values, no action can
# pay more than has been seen, so they need less of the second too.
_UNNAMED_BONUSES, _NAMED_BONUSES, _BINARY_BONUSES = (0.3, 0.8), (0.1, 0.8), (0.1, 0.4)
# Varied contexts explore by themselves, but only if they matter. So the bonus for leverage gains
# this weight, divided by the degrees of freedom per named action, which are 1 with no signal.
_PLAIN_BANDIT_BONUS = 0.7
# Candidates have no names by which to retry idle ones. So for them this share of the leverage
# counts in full, not by its logarithm, and one unlucky reward is put to the test about √n times.
_UNNAMED_LEVERAGE_SHARE = 0.6
# Beyond this standard error, the bonus for variance grows only linearly.
_MAX_STANDARD_ERROR = 2.0
# Most wrong habits form early, so this share of that bonus fades, over about so many observations.
_FADING_SHARE, _FADING_OBSERVATIONS = 0.6, 1000
# Sites that act on one model between syncs would all explore the same actions. So a site that has
# all its knowledge from others drops this share of the bonus for variance.
_FLEET_DISCOUNT = 0.7
# Both bonuses come in over about this many observations, before which every guess explores anyway.
_WARM_UP_OBSERVATIONS = 40
# The softmax's temperature, in standard errors.
_TEMPERATURE = 0.08
# After n observations, the share of uniform exploration is _EPSILON / √(n + _EPSILON_OFFSET).
_EPSILON, _EPSILON_OFFSET = 0.015, 100
# With little noise no bonus reaches a candidate that is unlike all that were tried. So once there
# are enough observations for each degree of freedom, such ones share _UNTRIED_PROBABILITY / √n.
_OBSERVATIONS_PER_DEGREE, _UNTRIED_PROBABILITY = 2.0, 0.5
# Above this variance, less is known of a candidate than one observation of it would tell.
_UNTRIED_VARIANCE = 1
# Up to this many actions, plain Python is quicker than NumPy.
_FEW = 16


class Evidence(Protocol):
    """What a self-tuning regression knows of its own fit."""

    count: float  # observations, less what was forgotten
    weight: float  # that count, less what was discounted because sites differ
    degrees_of_freedom: float  # the effective number of parameters, tr(V⁻¹W)
    reliance: float  # the share of the degrees of freedom that other sites' data accounts for
    named: bool  # each action has a block of its own

    @property
    def binary(self) -> bool:
        """Whether the rewards have had only two values."""

    @property
    def actions(self) -> int:
        """The number of blocks that have observations."""

    @property
    def noise(self) -> float:
        """The estimated standard deviation of a reward around its mean."""


class _Operations(NamedTuple):
    """The arithmetic of the formula, so that it is written once for lists and for arrays."""

    # On one action's number, or on a whole array.
    sqrt: Callable[[Any], Any]
    log1p: Callable[[Any], Any]
    exp: Callable[[Any], Any]
    minimum: Callable[[Any, float], Any]
    # Over the actions. `each(function, *values)` applies a function made of the four above.
    each: Callable[..., Any]
    max: Callable[[Any], Any]
    sum: Callable[[Any], Any]


_ON_LISTS = _Operations(
    math.sqrt,
    math.log1p,
    math.exp,
    lambda value, limit: value if value < limit else limit,
    each=lambda function, *values: list(map(function, *values)),
    max=max,
    sum=sum,
)
_ON_ARRAYS = _Operations(
    np.sqrt,
    np.log1p,
    np.exp,
    np.minimum,
    each=lambda function, *values: function(*values),
    max=lambda values: values.max(axis=0),
    sum=lambda values: values.sum(axis=0),
)


class Auto(Policy):
    measures_noise = True
    encoder = SelfTuningEncoder

    def radius(self, fit: Fit) -> float:
        """The confidence radius, in units of the noise."""
        return 2 * self._settings.radius_scale

    def probabilities(self, fit: Evidence, predicted: Floats, variances: Floats) -> Floats:
        """The probability of each action. Actions lie along the first axis of the arrays."""
        if fit.count < _MIN_OBSERVATIONS:
            return np.full(predicted.shape, 1 / len(predicted))
        probabilities: Floats = self._softmax(_ON_ARRAYS, fit, predicted, variances)
        if self._seeks_untried(fit):
            untried = variances > _UNTRIED_VARIANCE
            together = _UNTRIED_PROBABILITY / math.sqrt(fit.count)
            shares = untried * (together / np.maximum(untried.sum(axis=0), 1))
            probabilities = probabilities * (1 - shares.sum(axis=0)) + shares
        return probabilities

    def listed_probabilities(
        self, fit: Evidence, predicted: list[float], variances: list[float]
    ) -> list[float]:
        """`probabilities` for one decision, without NumPy's overhead in the usual case."""
        if (
            len(predicted) > _FEW
            or fit.count < _MIN_OBSERVATIONS
            or (self._seeks_untried(fit) and max(variances) > _UNTRIED_VARIANCE)
        ):
            arrays = np.array(predicted), np.array(variances)
            return list(self.probabilities(fit, *arrays).tolist())
        probabilities: list[float] = self._softmax(_ON_LISTS, fit, predicted, variances)
        return probabilities

    def _seeks_untried(self, fit: Evidence) -> bool:
        return not fit.named and fit.weight > _OBSERVATIONS_PER_DEGREE * fit.degrees_of_freedom

    def _softmax(self, using: _Operations, fit: Evidence, predicted: Any, variances: Any) -> Any:
        """The policy's formula: probabilities from the optimistic scores."""
        sqrt, log1p, exp, minimum, each, highest, total = using
        noise, weight = fit.noise, fit.weight
        scale = self._settings.radius_scale * noise * weight / (weight + _WARM_UP_OBSERVATIONS)
        for_leverage, for_variance = _UNNAMED_BONUSES
        if fit.named:
            for_leverage, for_variance = _BINARY_BONUSES if fit.binary else _NAMED_BONUSES
            for_leverage += _PLAIN_BANDIT_BONUS * min(fit.actions / fit.degrees_of_freedom, 1)
        faded = for_variance * (1 - _FADING_SHARE * weight / (weight + _FADING_OBSERVATIONS))
        leverage_weight = scale * for_leverage
        variance_weight = scale * faded * (1 - _FLEET_DISCOUNT * fit.reliance)
        observations_per_degree = weight / fit.degrees_of_freedom
        linear_share = 0.0 if fit.named else _UNNAMED_LEVERAGE_SHARE
        temperature = _TEMPERATURE * noise
        epsilon = _EPSILON / math.sqrt(fit.count + _EPSILON_OFFSET)

        def score(mean: Any, variance: Any) -> Any:
            standard_error = sqrt(variance)
            # Relative to the average observation's leverage, so about 1 for a well-explored action.
            leverage = variance / (1 + variance) * observations_per_degree
            return mean + standard_error * (
                leverage_weight * sqrt(log1p(leverage) + linear_share * leverage)
                + variance_weight * minimum(standard_error, _MAX_STANDARD_ERROR)
            )

        scores = each(score, predicted, variances)
        best = highest(scores)
        odds = each(
            lambda score, variance: exp((score - best) / (temperature * sqrt(variance))),
            scores,
            variances,
        )
        normaliser, floor = (1 - epsilon) / total(odds), epsilon / len(predicted)
        return each(lambda odds: odds * normaliser + floor, odds)
