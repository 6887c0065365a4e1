"""What a world is, and what the referee needs from one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.schema import Schema
from banditfleet.common.tables.column import Spelling
from banditfleet.proto.v1.environment_pb2 import Task
from banditfleet.worlds.options import Options

# Independent random streams of one seed.
WORLD_STREAM, CONTEXT_STREAM, NOISE_STREAM, SITE_STREAM, DRIFT_STREAM, GRAPH_STREAM = range(6)


def random_stream(seed: int, stream: int, index: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index)))


def spelling_of(experiment: Options) -> Spelling:
    return Spelling(*(getattr(experiment, name) for name in Spelling._fields))


class Case(NamedTuple):
    """One decision to make, and the truth behind it."""

    forecast: Task
    realised: Floats | None  # (K, d): the features in the true context, if the task's are not
    expected: Floats  # (K,): mean rewards under the forecast
    actual: Floats  # (K,): mean rewards in the true context
    best_expected: int
    best_actual: int
    labels: tuple[str | int, ...]

    @classmethod
    def of(
        cls,
        forecast: Task,
        realised: Floats | None,
        expected: Floats,
        actual: Floats,
        *labels: str | int,
    ) -> Self:
        best = int(expected.argmax()), int(actual.argmax())
        return cls(forecast, realised, expected, actual, *best, labels)

    @classmethod
    def from_table(cls, table: Floats, rewards: Floats, weights: Floats, context: int) -> Self:
        rows = weights.nonzero()[0]
        if 2 * len(rows) > len(weights):
            task, expected = Task(weights=doubles(weights)), weights.dot(rewards)
        else:
            weights = weights[rows]
            task = Task(weights=doubles(weights), rows=rows.astype("<i4").tobytes())
            expected = weights.dot(rewards[rows])
        return cls.of(task, table[context], expected, rewards[context])


def doubles(array: Floats) -> bytes:
    return array.astype("<f8", copy=False).tobytes()


class WorldInstance(ABC):
    """A world, set up for one run. Each agent asks for its rounds in order, once each.

    Nothing here depends on the agents' actions, so all variants meet the same draws.
    """

    # Names of the extra columns that cases label their decisions with.
    label_names: tuple[str, ...] = ()
    # Without them, actions go by their numbers.
    action_names: Sequence[str] = ()
    # If its tasks are rows.
    schema: Schema | None = None

    def __init__(
        self,
        table: Floats,
        agents: int,
        rounds: int,
        noise_scale: float,
        theta_bound: float,
        seed: int,
    ) -> None:
        """`table` is (C, K, d). C is 0 if cases carry their own features."""
        self.table = table
        self.agents = agents
        self.rounds = rounds
        self.noise_scale = noise_scale
        self.theta_bound = theta_bound
        self._noise = [random_stream(seed, NOISE_STREAM, agent) for agent in range(agents)]
        # What the summary should say of the data.
        self.notes: dict[str, Any] = {}

    @abstractmethod
    def cases(self, round_: int, agent: int) -> Sequence[Case]: ...

    def noise(self, round_: int, agent: int) -> float:
        return self.noise_scale * self._noise[agent].standard_normal()

    def report(self) -> dict[str, Any]:
        """More keys for the summary."""
        return {"data": self.notes} if self.notes else {}


class WorldKind(NamedTuple):
    """What `--world` names."""

    build: Callable[[Options], WorldInstance]
    # Those that it takes, of the settings that only some worlds take.
    options: Collection[str] = ("world_noise",)
    needs_data: bool = False
    preset: str = "paper"
    # The files that `--data` stands for, if those are not just the tables that it names.
    data_files: Callable[[str | None], list[Path]] | None = None
