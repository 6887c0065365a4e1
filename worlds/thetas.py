"""The true θ of each site in each round, when sites differ or θ drifts."""

from __future__ import annotations

import math

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.worlds.instance import DRIFT_STREAM, SITE_STREAM, random_stream
from banditfleet.worlds.options import Options


class Thetas:
    """Site i has √(1 − s²)·θ + s·δᵢ, and each round θ becomes √(1 − r²)·θ + r·ξ.

    δᵢ and ξ are random directions, and all are scaled back to norm 1. So s = 1 makes the sites
    unrelated, and θ has lost its first direction after about 2/r² rounds.
    """

    def __init__(self, theta: Floats, experiment: Options, agents: int) -> None:
        self._spread, self._drift = experiment.site_spread or 0.0, experiment.drift or 0.0
        streams = (random_stream(experiment.seed, SITE_STREAM, agent) for agent in range(agents))
        self._own = [_unit(stream.standard_normal(len(theta))) for stream in streams]
        # Agents may reach a round at different times, so each replays the same walk.
        self._common = [theta] * agents
        self._walks = [random_stream(experiment.seed, DRIFT_STREAM) for _ in range(agents)]

    def next(self, agent: int) -> Floats:
        """That of the agent's next round."""
        common = self._common[agent]
        if self._drift:
            push = _unit(self._walks[agent].standard_normal(len(common)))
            self._common[agent] = _towards(common, push, self._drift)
        return _towards(common, self._own[agent], self._spread)


def _towards(start: Floats, other: Floats, share: float) -> Floats:
    return _unit(math.sqrt(1 - share * share) * start + share * other)


def _unit(vector: Floats) -> Floats:
    return vector / (np.linalg.norm(vector) or 1.0)
