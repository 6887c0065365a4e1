"""A harder linear world: Gaussian features with no gaps to speak of, and noise as large as them."""

import numpy as np

from banditfleet.experiments import World

CONTEXTS, ACTIONS, DIM = 200, 10, 24


def make_world(rng):
    theta = rng.standard_normal(DIM)
    return World(
        features=rng.standard_normal((CONTEXTS, ACTIONS, DIM)) / DIM**0.5,
        theta=theta / np.linalg.norm(theta),
        noise_scale=0.3,
        theta_bound=1.0,
        forecast=lambda rng, round_, agent: np.arange(CONTEXTS) == rng.integers(CONTEXTS),
    )
