"""The paper's MovieLens world: users are contexts, items are actions, features come from NMF."""

from __future__ import annotations

import logging
import math
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.errors import InputError, import_extra
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.worlds.drawn import DrawnWorld, World, check_shape
from banditfleet.worlds.instance import WORLD_STREAM, WorldKind, random_stream, spelling_of
from banditfleet.worlds.options import Options
from banditfleet.worlds.rating_files import Reading, rating_files, read_ratings

_log = logging.getLogger("banditfleet")
_RANK = 6
_ITEMS = 100
# Every agent holds a row of features for each user, so larger sets are sampled after the NMF.
_MAX_USERS = 8000
# About the size of a MovieLens 100K cohort.
_CLUSTER_SIZE = 6
# With fewer ratings than this, an item is all but unknown to the factorisation.
_FEW_RATINGS = 3


class _Factors(NamedTuple):
    users: Floats
    items: Floats
    cohorts: Integers
    ratings_by_item: Integers
    notes: dict[str, Any]


def _build(experiment: Options) -> DrawnWorld:
    rng = random_stream(experiment.seed, WORLD_STREAM)
    files = tuple(rating_files(experiment.data))
    stamps = tuple((p.stat().st_mtime_ns, p.stat().st_size) for p in files if p.exists())
    rank = experiment.dim or _RANK
    roles = experiment.user, experiment.item, experiment.rating
    reading = Reading(spelling_of(experiment), *roles, experiment.offset)
    users, items, cohorts, counts, notes = _factorise(files, stamps, rank, reading)
    pool = np.flatnonzero(counts >= (experiment.min_ratings or 0))
    actions = experiment.actions or max(min(_ITEMS, len(pool)), 1)
    if actions > len(pool):
        rated = f" with {experiment.min_ratings} ratings or more" * bool(experiment.min_ratings)
        raise InputError(f"{files[0]} has {len(pool)} items{rated}, fewer than {actions} actions")
    check_shape(len(users), actions, rank)
    drawn = pool[rng.choice(len(pool), actions, replace=False)]
    if not experiment.min_ratings and (few := (counts[drawn] < _FEW_RATINGS).sum()) > 0.6 * actions:
        _log.warning(
            "%s: %d of the %d items drawn have under %d ratings, so there is little to decide: "
            "give --min-ratings %d to draw from well-rated items",
            *(files[0], few, actions, _FEW_RATINGS, max(np.sort(counts)[-actions], _FEW_RATINGS)),
        )
    features = users[:, None] * items[drawn]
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
def _factorise(files: tuple[Path, ...], _stamps: object, rank: int, reading: Reading) -> _Factors:
    """No seed goes in here, so that trials share the work. `_stamps` notices a changed file."""
    decomposition = import_extra("sklearn.decomposition", "ratings")
    cluster = import_extra("sklearn.cluster", "ratings")
    sparse = import_extra("scipy.sparse", "ratings")
    threads = import_extra("threadpoolctl", "ratings")

    ratings = read_ratings(list(files), reading)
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
    return _Factors(users, model.components_.T, cohorts, np.bincount(ratings.items), ratings.notes)


_OPTIONS = (
    *("data", "world_noise", "user", "item", "rating", "min_ratings", "offset", "missing", "sheet"),
)
KIND = WorldKind(_build, _OPTIONS, data_files=rating_files)
