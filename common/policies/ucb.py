"""The paper's policy: optimism within the confidence set of Abbasi-Yadkori et al. (2011).

The set holds with probability 1 − δ, given a true σ and S.
"""

from banditfleet.common.policies._policy import Fit, Policy


class Ucb(Policy):
    guaranteed = True

    def radius(self, fit: Fit) -> float:
        # Algorithm 1, step 2: β = σ·√(log det V − d·log λ − 2·log δ) + √λ·S.
        return self._settings.radius_scale * (self._noise_term(fit, self._variance) + self._prior)
