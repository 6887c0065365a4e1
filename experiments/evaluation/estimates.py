"""IPS, SNIPS and doubly robust estimates, with intervals that survive tiny probabilities.

A normal interval trusts the sample's variance, and a log that a bandit wrote seldom holds the rare,
heavy decisions that make up most of the true one. So two things widen it. As in Wilson's interval,
a value is rejected by the variance that it would itself imply. And the weights must average 1: what
they lack, beyond chance, belongs to decisions of which the log says nothing, and which may have
earned any reward in the range.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from banditfleet.common.model.statistics import Floats, Integers

_Z = 1.96
# Effective decisions, below which an impossible estimate says nothing at all; and from which on
# the mean weight is near enough to normal.
_ENOUGH, _PLENTY = 30, 300
# Two estimates disagree if they are this many standard errors apart, as 1 in 1,000 are by chance.
_DISAGREEMENT = 3.3


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


_NO_DIFFERENCE = Estimate(0.0, 0.0, 0.0)


class Terms(NamedTuple):
    """Each has an entry for each decision."""

    weights: Floats
    # The reward that is predicted under the policy.
    expected: Floats
    # The reward that the weight applies to, and its prediction.
    rewards: Floats
    predicted: Floats


class Valuation(NamedTuple):
    ips: Estimate
    snips: Estimate
    dr: Estimate
    # The doubly robust estimate, less the logged policy's mean.
    difference: Estimate
    effective_size: float
    # The share of the policy's decisions that the log lacks. Below 0, it has too many.
    unseen: float
    # SNIPS and doubly robust differ by more than chance, and one is outside the other's interval.
    disagree: bool


def value(
    terms: Terms, earned: Floats, bounds: tuple[float, float], lists: Integers | None = None
) -> Valuation:
    """`earned` are the logged rewards, and `bounds` the least and the most that one can be.

    lists: each decision's list. The slots of one list are not taken to be independent.
    """
    weights, _, rewards, predicted = terms
    (least, most), logged = bounds, float(earned.mean())
    error_of = partial(_error, lists=lists)
    mass, squares = float(weights.mean()), float(weights @ weights)
    size = (mass * len(weights)) ** 2 / squares if squares else 0.0
    chance = _Z * error_of(weights)
    unseen = math.copysign(max(abs(1 - mass) - chance, 0), 1 - mass)
    # A few heavy weights make chance look large, and are themselves a sign of more to come.
    beyond = max(1 - mass - chance * min(size / _PLENTY, 1), 0)
    # Once a lack is plain, chance may as well have hidden some of it.
    lacking = min(beyond + min(beyond, 2 * chance), 1)
    weighted, robust = weights * rewards, terms.expected + weights * (rewards - predicted)
    seen = float(weighted.mean()) / mass if mass else float(terms.expected.mean())

    def estimate(point: float, error: float, assumed: float, shift: float = 0.0) -> Estimate:
        """`assumed` is what the point takes the lacking decisions to have earned."""
        low = point - _reach(error, seen - least, size) + lacking * (least - assumed)
        high = point + _reach(error, most - seen, size) + lacking * (most - assumed)
        # No mean lies outside the bounds, but an estimate may, and its interval goes with it.
        low, high = (min(max(end, least), most) for end in (low, high)) if size else bounds
        if not least <= point <= most and size < _ENOUGH:
            low, high = bounds
        return Estimate(point - shift, min(low, point) - shift, max(high, point) - shift)

    guess = float((terms.expected - weights * predicted).mean()) / (1 - mass) if lacking else 0.0
    # One rare decision can weigh more than all the log. Then it must not count for more than that.
    correction = float(weights @ (rewards - predicted)) / max(len(weights), weights.sum())
    guess, dr = np.clip([guess, terms.expected.mean() + correction], least, most).tolist()
    is_logged = bool((weights == 1).all()) and np.array_equal(terms.expected, predicted)
    is_logged = is_logged and np.array_equal(rewards, earned)
    if is_logged:  # The predictions cancel, but for rounding.
        dr = logged
    snips_terms = weights * (rewards - seen)
    snips = estimate(seen, error_of(snips_terms) / (mass or 1), seen)
    doubly_robust = estimate(dr, error_of(robust), guess)
    beyond_chance = abs(dr - seen) > _DISAGREEMENT * error_of(robust - snips_terms / (mass or 1))
    covered = snips.low <= dr <= snips.high and doubly_robust.low <= seen <= doubly_robust.high
    return Valuation(
        estimate(float(weighted.mean()), error_of(weighted), 0),
        snips,
        doubly_robust,
        _NO_DIFFERENCE if is_logged else estimate(dr, error_of(robust - earned), guess, logged),
        size,
        unseen,
        beyond_chance and not covered and not math.isclose(dr, seen),
    )


def widened(
    found: Valuation,
    terms: Terms,
    to_come: Floats,
    timing_errors: Floats,
    bounds: tuple[float, float],
) -> Valuation:
    """With intervals that allow for rewards on their way. `Log` says what the two arrays are."""

    def stretched(estimate: Estimate, shares: Floats, least: float, most: float) -> Estimate:
        """`shares` say how much of each decision's reward goes into the estimate."""
        point, low, high = estimate
        gain, reach = float(shares @ to_come), _Z * float(np.linalg.norm(shares * timing_errors))
        lower = point - math.hypot(point - low, reach) + min(gain, 0)
        higher = point + math.hypot(high - point, reach) + max(gain, 0)
        return Estimate(point, min(low, max(lower, least)), max(high, min(higher, most)))

    shares, span = terms.weights / (terms.weights.sum() or 1), bounds[1] - bounds[0]
    return found._replace(
        ips=stretched(found.ips, shares, *bounds),
        snips=stretched(found.snips, shares, *bounds),
        dr=stretched(found.dr, shares, *bounds),
        difference=stretched(found.difference, shares - 1 / len(shares), -span, span),
    )


def with_slack(found: Valuation, less: float, more: float) -> Valuation:
    """With every interval's ends moved by these amounts, of which the first is at most 0."""
    ips, snips, dr, difference = (
        Estimate(point, low + less, high + more)
        for point, low, high in (found.ips, found.snips, found.dr, found.difference)
    )
    return found._replace(ips=ips, snips=snips, dr=dr, difference=difference)


def _error(terms: Floats, lists: Integers | None) -> float:
    """The standard error of their mean, clustered by list."""
    if lists is None:
        return float(terms.std(ddof=1)) / math.sqrt(len(terms))
    totals = np.bincount(lists, terms - terms.mean())[np.bincount(lists) > 0]
    return float(totals.std(ddof=1)) * math.sqrt(len(totals)) / len(terms)


def _reach(error: float, room: float, size: float) -> float:
    """The δ with δ² = z²(error² + δ(room − δ)/size).

    To move a mean by δ towards a bound that is `room` away adds up to δ(room − δ) to the variance.
    """
    if not size:
        return math.inf
    share = _Z**2 / size
    half = share * room / (2 * (1 + share))
    return max(half + math.sqrt(half * half + (_Z * error) ** 2 / (1 + share)), _Z * error)
