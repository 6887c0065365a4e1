"""A world of your own: ten fixed actions, on which greedy play has linear regret.

Each action has a feature to itself and every reward is positive, so whichever action is tried
first looks better than all the untried ones.

    banditfleet simulate --world examples/greedy_trap.py --out results/trap
"""

import numpy as np

from banditfleet.experiments import World


def make_world(rng):
    means = rng.permutation([0.5, 0.4, *np.linspace(0.3, 0.1, 8)])
    return World(
        features=np.eye(10)[None],  # one context, ten actions, ten features
        theta=means,
        noise_scale=0.2,
        theta_bound=1.0,
        forecast=lambda rng, round_, agent: [1.0],
    )
