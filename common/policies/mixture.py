"""The guarantee of `ucb`, with a radius up to √2 times smaller. docs/algorithm.md derives it."""

import math

from banditfleet.common.policies._policy import Fit, Policy


class Mixture(Policy):
    guaranteed = True

    def radius(self, fit: Fit) -> float:
        noise = self._noise_term(fit, self._variance)
        return self._settings.radius_scale * math.hypot(noise, self._prior)
