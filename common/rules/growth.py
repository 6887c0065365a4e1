"""Sync each time experience has multiplied: often early on, when sharing is worth most."""

import math

from banditfleet.common.rules._rule import Progress, Rule


def _is_due(now: Progress) -> bool:
    done, last = now.round - now.delay, max(now.last_sync - now.delay, 0)
    return done > last and done >= now.threshold * last


def _threshold(agents: int, _rounds: int, dim: int) -> float:
    # An agent in a small fleet has much of the data already, so it can wait longer. With very few
    # features there is little to learn, and a sync is mostly framing.
    return math.pow(2 + 6 / (agents - 1) if agents > 1 else 100, max(4 / dim, 1))


RULE = Rule(
    _is_due,
    collective=True,
    scheduled=True,
    threshold=3.0,
    least_threshold=1.0,
    sized_threshold=_threshold,
)
