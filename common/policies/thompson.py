"""Thompson sampling: acts on a draw of θ from N(θ̂, β²V⁻¹). It explores widely."""

from collections.abc import Sequence

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.policies._policy import Fit
from banditfleet.common.policies.ucb import Ucb


class Thompson(Ucb):
    guaranteed = False

    def scores(
        self, fit: Fit, predicted: Floats, whitened: Floats, seed: Sequence[int]
    ) -> tuple[Floats, Floats]:
        draw = np.random.default_rng(seed).standard_normal(len(whitened)).dot(whitened)
        return predicted + draw * self.radius(fit), self._squared_norms(whitened)
