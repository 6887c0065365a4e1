"""The self-tuning policy. It is told no scale, and gives every action a probability.

Each action's score is its prediction plus a bonus for neglect, as in `adaptive`, and one for
novelty, both in units of the estimated noise. Actions whose scores are close, for how well they are
known, share the probability, and a shrinking floor keeps any from being dropped for good. It has no
guarantee. docs/auto.md gives the method and how the constants were chosen.
"""

from math import exp, log1p, sqrt
from typing import Protocol

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.policies._policy import Fit, Policy

_NEGLECT = 0.3
# Candidates have no names by which to retry idle ones. So for them this much of the neglect counts
# in full, not by its logarithm, and one unlucky reward is put to the test about √n times.
_UNNAMED_NEGLECT = 0.6
# With little noise no bonus reaches a candidate that is unlike all that were tried. So once there
# are this many observations for each parameter, such ones share this probability over √n.
_SETTLED, _UNTRIED = 2.0, 0.5
# Most wrong habits form early, so this share of it fades over about this many observations.
_NOVELTY, _EARLY_SHARE, _EARLY = 0.8, 0.6, 1000
# The bonus comes in over about this many observations, before which every guess explores anyway.
_RAMP = 40
_TEMPERATURE = 0.08
_FLOOR = 0.015
_MAX_NOVELTY = 2.0
# Sites that act on one model between syncs would all try the same novelty, so each tries less.
_SHARED_NOVELTY = 0.7
# Up to this many actions, plain Python is quicker than NumPy.
_FEW = 16


class Evidence(Protocol):
    """What a self-tuning estimator knows of its own fit."""

    count: float  # observations, less what was forgotten
    weight: float  # the same, less what was discounted because sites differ
    freedom: float  # how many parameters the data has settled
    reliance: float  # the share of those that other sites' data has settled
    named: bool  # each action has a block of its own

    @property
    def noise(self) -> float: ...


class Auto(Policy):
    measures_noise = self_tuning = True

    def radius(self, fit: Fit) -> float:
        """In units of the noise."""
        return 2 * self._settings.radius_scale

    def chances(self, fit: Evidence, predicted: Floats, squares: Floats) -> Floats:
        """The probability of each action, along the first axis. `squares` are norms in V⁻¹."""
        if fit.count < 2:
            return np.full(predicted.shape, 1 / len(predicted))
        for_neglect, for_novelty, pace, in_full, heat, floor = self._constants(fit)
        widths = np.sqrt(squares)
        lag = squares / (1 + squares) * pace
        neglect = np.sqrt(np.log1p(lag) + in_full * lag)
        novelty = np.minimum(widths, _MAX_NOVELTY)
        scores = predicted + widths * (for_neglect * neglect + for_novelty * novelty)
        odds: Floats = np.exp((scores - scores.max(axis=0)) / (heat * widths))
        odds *= (1 - floor) / odds.sum(axis=0)
        odds += floor / len(predicted)
        if self._seeks_untried(fit):
            untried = squares > 1  # Less is known of it than one observation would tell.
            shares = untried * (_UNTRIED / sqrt(fit.count) / np.maximum(untried.sum(axis=0), 1))
            odds = odds * (1 - shares.sum(axis=0)) + shares
        return odds

    def listed_chances(
        self, fit: Evidence, predicted: list[float], squares: list[float]
    ) -> list[float]:
        """The same, for one decision."""
        if (
            len(predicted) > _FEW
            or fit.count < 2
            or (self._seeks_untried(fit) and max(squares) > 1)
        ):
            return list(self.chances(fit, np.array(predicted), np.array(squares)).tolist())
        for_neglect, for_novelty, pace, in_full, heat, floor = self._constants(fit)
        scores, odds = [], []
        for index, square in enumerate(squares):
            width, lag = sqrt(square), square / (1 + square) * pace
            neglect = sqrt(log1p(lag) + in_full * lag)
            novelty = width if width < _MAX_NOVELTY else _MAX_NOVELTY
            scores.append(
                predicted[index] + width * (for_neglect * neglect + for_novelty * novelty)
            )
        best = max(scores)
        for index, square in enumerate(squares):
            odds.append(exp((scores[index] - best) / (heat * sqrt(square))))
        share, floor = (1 - floor) / sum(odds), floor / len(odds)
        return [each * share + floor for each in odds]

    def _seeks_untried(self, fit: Evidence) -> bool:
        return not fit.named and fit.weight > _SETTLED * fit.freedom

    def _constants(self, fit: Evidence) -> tuple[float, ...]:
        noise, weight = fit.noise, fit.weight
        boldness = self._settings.radius_scale * noise * weight / (weight + _RAMP)
        novelty = _NOVELTY * (1 - _EARLY_SHARE * weight / (weight + _EARLY))
        return (
            boldness * _NEGLECT,
            boldness * novelty * (1 - _SHARED_NOVELTY * fit.reliance),
            weight / fit.freedom,
            0.0 if fit.named else _UNNAMED_NEGLECT,
            _TEMPERATURE * noise,
            _FLOOR / sqrt(fit.count + 100),
        )
