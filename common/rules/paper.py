"""The rule of Lin and Moothedath. Its threshold B needs the horizon and the fleet's size."""

import math

from banditfleet.common.rules._rule import Progress, Rule


def _is_due(now: Progress) -> bool:
    # Algorithm 1, step 5: signal when the unsent information, times its age, reaches B.
    return now.gain * (now.round - now.last_sync) >= now.threshold


def _threshold(agents: int, rounds: int, dim: int) -> float:
    return rounds * math.log(agents * rounds) / (dim * agents)


RULE = Rule(_is_due, collective=True, needs_lockstep=True, sized_threshold=_threshold)
