"""The paper's synthetic world."""

from __future__ import annotations

import numpy as np

from banditfleet.worlds.drawn import DrawnWorld, World, check_shape
from banditfleet.worlds.instance import WORLD_STREAM, WorldKind, random_stream
from banditfleet.worlds.options import Options

_CONTEXTS = 20
_CONCENTRATION = 0.1


def synthetic_world(rng: np.random.Generator, actions: int, dim: int) -> World:
    """In every context, gaps are in [0.2, 0.4], norms in [0.5, 1] and mean rewards in [0, 1]."""
    check_shape(_CONTEXTS, actions, dim)
    theta = rng.standard_normal(dim)
    theta /= np.linalg.norm(theta)

    gaps = rng.uniform(0.2, 0.4, (_CONTEXTS, actions))
    gaps[np.arange(_CONTEXTS), rng.integers(actions, size=_CONTEXTS)] = 0
    # With one feature the norm is the reward itself, which must then stay above 0.5.
    rewards = rng.uniform(0.4 if dim > 1 else 0.9, 1, (_CONTEXTS, 1)) - gaps
    features = rewards[..., None] * theta
    if dim > 1:
        sideways = rng.standard_normal(features.shape)
        sideways -= (sideways @ theta)[..., None] * theta
        sideways /= np.linalg.norm(sideways, axis=-1, keepdims=True)
        norms = rng.uniform(np.maximum(rewards, 0.5), 1)
        features += np.sqrt(norms**2 - rewards**2)[..., None] * sideways

    concentration = np.full(_CONTEXTS, _CONCENTRATION)
    return World(
        features=features,
        theta=theta,
        noise_scale=0.1,
        theta_bound=1.0,
        forecast=lambda rng, _round, _agent: rng.dirichlet(concentration),
    )


def _build(experiment: Options) -> DrawnWorld:
    rng = random_stream(experiment.seed, WORLD_STREAM)
    world = synthetic_world(rng, experiment.actions or 10, experiment.dim or 3)
    return DrawnWorld(world, experiment, default_rounds=500)


KIND = WorldKind(_build, ("world_noise", "site_spread", "drift"))
