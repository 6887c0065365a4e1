"""The paper's MovieLens world: users are contexts, items are actions, features come from NMF."""

from __future__ import annotations

import math
import warnings
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from banditfleet.common.errors import InputError, import_extra
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.worlds.drawn import DrawnWorld, World, check_shape
from banditfleet.worlds.instance import WORLD_STREAM, WorldKind, random_stream
from banditfleet.worlds.rating_files import rating_files, read_ratings

if TYPE_CHECKING:
    from banditfleet.worlds.experiment import Experiment

_RANK = 6
_ITEMS = 100
# Every agent holds a row of features for each user, so larger sets are sampled after the NMF.
_MAX_USERS = 8000
# About the size of a MovieLens 100K cohort.
_CLUSTER_SIZE = 6


class _Factors(NamedTuple):
    users: Floats
    items: Floats
    cohorts: Integers
    notes: dict[str, int]


def _build(experiment: Experiment) -> DrawnWorld:
    rng = random_stream(experiment.seed, WORLD_STREAM)
    files = tuple(rating_files(experiment.data))
    stamps = tuple((p.stat().st_mtime_ns, p.stat().st_size) for p in files if p.exists())
    rank = experiment.dim or _RANK
    users, items, cohorts, notes = _factorise(
        files, stamps, rank, experiment.encoding, experiment.decimal
    )
    actions = experiment.actions or min(_ITEMS, len(items))
    if actions > len(items):
        raise InputError(f"{files[0]} has {len(items)} items, fewer than {actions} actions")
    check_shape(len(users), actions, rank)
    features = users[:, None] * items[rng.choice(len(items), actions, replace=False)]
    features /= features.sum(axis=2).max() or 1

    def forecast(rng: np.random.Generator, _round: int, _agent: int) -> Floats:
        members = cohorts == cohorts[rng.integers(len(cohorts))]
        return np.asarray(members / np.count_nonzero(members))

    world = World(
        features=features,
        theta=np.ones(rank),
        noise_scale=0.001,
        theta_bound=math.sqrt(rank),
        forecast=forecast,
    )
    return DrawnWorld(world, experiment, default_rounds=1000, notes=notes)


@lru_cache(maxsize=2)
def _factorise(
    files: tuple[Path, ...], _stamps: object, rank: int, encoding: str | None, decimal: str | None
) -> _Factors:
    """No seed goes in here, so that trials share the work. `_stamps` notices a changed file."""
    decomposition = import_extra("sklearn.decomposition", "ratings")
    cluster = import_extra("sklearn.cluster", "ratings")
    sparse = import_extra("scipy.sparse", "ratings")
    threads = import_extra("threadpoolctl", "ratings")

    ratings = read_ratings(list(files), encoding, decimal)
    matrix = sparse.csr_array((ratings.values, (ratings.users, ratings.items)))
    if min(matrix.shape) < rank or not ratings.values.any():
        raise InputError(
            f"{files[0]} has {matrix.shape[0]} users and {matrix.shape[1]} items: "
            f"rank {rank} needs at least {rank} of each, and a rating above 0"
        )
    # One thread, so that the result does not depend on the number of cores. An NMF that stops
    # short of convergence, or fewer clusters than asked for, still makes a valid world.
    with threads.threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = decomposition.NMF(rank, init="nndsvda", max_iter=400, random_state=0)
        users = model.fit_transform(matrix)
        kept = np.sort(np.random.default_rng(0).permutation(len(users))[:_MAX_USERS])
        users = users[kept]
        if ratings.cohorts is None:
            clusters = max(len(users) // _CLUSTER_SIZE, 1)
            cohorts = cluster.KMeans(clusters, n_init=1, random_state=0).fit_predict(users)
        else:
            cohorts = ratings.cohorts[kept]
    return _Factors(users, model.components_.T, cohorts, ratings.notes)


KIND = WorldKind(_build, ("data", "world_noise"), data_files=rating_files)
