"""Worlds with a table of features, whose contexts are drawn from the forecast."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_ACTIONS, MAX_DIM, MAX_SCENARIOS, MAX_TABLE_ENTRIES
from banditfleet.common.model.statistics import Floats
from banditfleet.common.runtime.plugins import Plugin
from banditfleet.worlds.instance import (
    CONTEXT_STREAM,
    WORLD_STREAM,
    Case,
    WorldInstance,
    WorldKind,
    random_stream,
)
from banditfleet.worlds.options import Options
from banditfleet.worlds.thetas import Thetas

DEFAULT_AGENTS = 3


@dataclass(frozen=True, kw_only=True)
class World:
    """A world of your own: return one from `make_world(rng)` in a file, and pass that as the world.

    features: (C, K, d), the features φ of each action in each context.
    theta: (d,), the true parameter θ*.
    noise_scale: standard deviation of the Gaussian reward noise.
    forecast: called as `forecast(rng, round, agent)`, with rounds from 1, for the C probabilities
        of the contexts. The true context is then drawn from them. With shared contexts, agent is 0.
    theta_bound: the bound S that agents are told. By default, the norm of theta.
    """

    features: ArrayLike
    theta: ArrayLike
    noise_scale: float
    forecast: Callable[[np.random.Generator, int, int], ArrayLike]
    theta_bound: float | None = None


def check_shape(contexts: int, actions: int, dim: int) -> None:
    for name, size, limit in (
        ("contexts", contexts, MAX_SCENARIOS),
        ("actions", actions, MAX_ACTIONS),
        ("features", dim, MAX_DIM),
        ("entries in its feature table", contexts * actions * dim, MAX_TABLE_ENTRIES),
    ):
        if size > limit:
            raise InputError(f"the world has {size} {name}; the limit is {limit}")


def checked_model(features: ArrayLike, theta: ArrayLike) -> tuple[Floats, Floats]:
    table, parameter = checks.finite("features", features, 3), checks.finite("theta", theta, 1)
    if len(parameter) != table.shape[2]:
        raise InputError(
            f"the dimensions differ: theta has {len(parameter)} entries, "
            f"but features has dim {table.shape[2]}"
        )
    check_shape(*table.shape)
    return np.ascontiguousarray(table), parameter


def _world_from(plugin: Plugin, rng: np.random.Generator) -> World:
    world = plugin.function("make_world")(rng)
    if not isinstance(world, World):
        raise InputError(f"{plugin.path}: make_world must return a World")
    try:
        contexts = len(checked_model(world.features, world.theta)[0])
    except InputError as error:
        raise InputError(f"{plugin.path}: {error}") from None
    forecast = plugin.guard(world.forecast)
    name = f"{plugin.path}: the forecast"
    return replace(world, forecast=lambda *at: checks.probabilities(name, forecast(*at), contexts))


class DrawnWorld(WorldInstance):
    def __init__(
        self,
        world: World,
        experiment: Options,
        default_rounds: int,
        notes: dict[str, Any] | None = None,
    ) -> None:
        table, theta = checked_model(world.features, world.theta)
        noise = world.noise_scale if experiment.world_noise is None else experiment.world_noise
        bound = np.linalg.norm(theta) if world.theta_bound is None else world.theta_bound
        super().__init__(
            table,
            experiment.agents or DEFAULT_AGENTS,
            experiment.rounds or default_rounds,
            checks.number("noise_scale", noise, 0),
            checks.positive("theta_bound", bound),
            experiment.seed,
        )
        self.notes = dict(notes or {})
        self._forecast = world.forecast
        self._rewards = table @ theta
        self._thetas = (
            Thetas(theta, experiment, self.agents)
            if experiment.site_spread or experiment.drift
            else None
        )
        self._independent = experiment.contexts == "independent"
        # Free-running agents reach a round at different times, so each replays the shared stream.
        streams = self.agents if self._independent or experiment.free_running else 1
        self._streams = [
            random_stream(experiment.seed, CONTEXT_STREAM, index * self._independent)
            for index in range(streams)
        ]
        self._latest: dict[int, tuple[int, Case, Floats, int]] = {}

    def cases(self, round_: int, agent: int) -> Sequence[Case]:
        index = agent % len(self._streams)
        latest = self._latest.get(index)
        if latest is None or latest[0] != round_:
            rng = self._streams[index]
            weights = np.asarray(self._forecast(rng, round_, index * self._independent))
            cumulative = weights.cumsum()
            context = int(cumulative.searchsorted(rng.random() * cumulative[-1], "right"))
            case = Case.from_table(self.table, self._rewards, weights, context)
            self._latest[index] = latest = round_, case, weights, context
        if self._thetas:
            rewards = self.table @ self._thetas.next(agent)
            return (Case.from_table(self.table, rewards, *latest[2:]),)
        return (latest[1],)


def _from_file(experiment: Options) -> DrawnWorld:
    world = _world_from(Plugin(experiment.world), random_stream(experiment.seed, WORLD_STREAM))
    return DrawnWorld(world, experiment, default_rounds=500)


USERS_FILE = WorldKind(_from_file)
