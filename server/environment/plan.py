"""Turns an experiment into a world and the numbers that its agents will use."""

import hashlib
import math
import secrets
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.plugins import Plugin, is_plugin
from banditfleet.common.rules import RULES, rule_from
from banditfleet.common.settings import DEFAULT_THRESHOLDS, Settings, model_settings
from banditfleet.common.text import read_bytes
from banditfleet.proto.v1.environment_pb2 import Setup
from banditfleet.server.environment.experiment import Experiment
from banditfleet.server.environment.worlds.drawn import DrawnStage, world_from
from banditfleet.server.environment.worlds.forecasts import ForecastStage
from banditfleet.server.environment.worlds.ratings import ratings_world
from banditfleet.server.environment.worlds.script import ScriptStage
from banditfleet.server.environment.worlds.stage import WORLD_STREAM, Stage, random_stream
from banditfleet.server.environment.worlds.synthetic import synthetic_world

# The paper spends δ on one, two or three events, depending on what agents see.
_DELTA_SHARES = {"exact": 1, "hidden": 2, "delayed": 3}
_TABLE_OPTIONS = {f.name for f in fields(Experiment) if f.metadata["group"] == "Forecast tables"}


class Plan:
    def __init__(self, experiment: Experiment) -> None:
        tuned = checks.instance("experiment", experiment, Experiment).preset == "tuned"
        sync = experiment.sync or (
            "growth" if tuned else "async" if experiment.free_running else "paper"
        )
        if sync == "paper" and experiment.free_running:
            raise InputError("the paper's sync rule needs lockstep: drop --free-running or --sync")
        self.rule_file = Plugin(sync) if is_plugin(sync) else None
        self.rule = rule_from(self.rule_file) if self.rule_file else RULES[sync]
        self.stage = stage = _stage(experiment)
        # What the user's files said at the time, so that a report can tell two edits apart.
        self.code = {
            name: hashlib.sha256(read_bytes(Path(file))).hexdigest()[:12]
            for name in ("world", "sync", "problem")
            if is_plugin(file := getattr(experiment, name) or "")
        }
        self.model = f"run-{secrets.token_hex(4)}"

        agents, rounds, (_, actions, dim) = stage.agents, stage.rounds, stage.table.shape
        shape = {"agents": agents, "rounds": rounds, "actions": actions, "dim": dim}
        for name, value in shape.items():
            if (asked := getattr(experiment, name)) not in (None, value):
                raise InputError(f"this world has {name} = {value}, not {asked}")
        assumed = _fill(experiment, noise_scale=stage.noise_scale, theta_bound=stage.theta_bound)
        noise, bound = assumed["noise_scale"], assumed["theta_bound"]
        measures_noise = tuned and experiment.policy in (None, "adaptive")
        if experiment.context == "hidden" and not measures_noise:
            # The unseen context acts as noise on rewards in [0, 1].
            noise = math.sqrt(4 + noise**2)
        preset = Settings.tuned(dim, noise, bound) if tuned else Settings(dim, noise, bound)
        chosen = _fill(
            experiment,
            regularization=preset.regularization,
            policy=preset.policy,
            radius_scale=preset.radius_scale,
            messages=preset.messages,
            delta=preset.delta if tuned else 1 / (agents**2 * rounds),
        )
        threshold = _threshold(sync, agents, rounds, dim)
        rule = _fill(experiment, sync=sync, sync_threshold=threshold)
        self.experiment = replace(experiment, **shape, **assumed, **chosen, **rule)
        share = 1 if tuned else _DELTA_SHARES[experiment.context]
        self.settings = replace(preset, **(chosen | {"delta": chosen["delta"] / share}))

    def setup(self, index: int, name: str) -> Setup:
        experiment, settings = self.experiment, self.settings
        return Setup(
            index=index,
            agents=self.stage.agents,
            name=name,
            model=self.model,
            settings=model_settings(settings),
            delta=settings.delta,
            policy=settings.policy,
            radius_scale=settings.radius_scale,
            sync=self.rule_file.path.name if self.rule_file else experiment.sync or "",
            sync_digest=self.rule_file.digest if self.rule_file else "",
            sync_threshold=experiment.sync_threshold or 0.0,
            messages=settings.messages,
            seed=experiment.seed,
            free_running=experiment.free_running,
            delay=experiment.delay,
            contexts=self.stage.table.shape[0],
            actions=self.stage.table.shape[1],
            deadline=experiment.deadline,
        )

    def resolved(self) -> dict[str, Any]:
        """Every setting that applies. `Experiment(**resolved)` repeats the run."""
        unused = () if self.experiment.world == "forecasts" else _TABLE_OPTIONS
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self.experiment).items()
            if value is not None and (value or name not in unused)
        }


def default_name(index: int) -> str:
    return f"agent-{index}"


def _threshold(sync: str, agents: int, rounds: int, dim: int) -> float:
    if sync == "paper":
        return rounds * math.log(agents * rounds) / (dim * agents)
    if sync == "growth":
        # An agent in a small fleet has much of the data already, so it can wait longer. With very
        # few features there is little to learn, and a sync is mostly framing.
        return math.pow(2 + 6 / (agents - 1) if agents > 1 else 100, max(4 / dim, 1))
    return DEFAULT_THRESHOLDS.get(sync, 1.0)


def _fill(experiment: Experiment, **defaults: Any) -> dict[str, Any]:
    given = {name: getattr(experiment, name) for name in defaults}
    return {name: defaults[name] if value is None else value for name, value in given.items()}


def _stage(experiment: Experiment) -> Stage:
    world, data = experiment.world, experiment.data
    ignored = set() if world == "forecasts" else _TABLE_OPTIONS - {"decimal", "encoding"}
    ignored |= {"data"} if world == "synthetic" or is_plugin(world) else set()
    ignored |= {"world_noise"} if world == "script" else set()
    for name in sorted(ignored):
        if getattr(experiment, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply to --world {world}")

    rng = random_stream(experiment.seed, WORLD_STREAM)
    if world == "synthetic":
        drawn = synthetic_world(rng, experiment.actions or 10, experiment.dim or 3)
        return DrawnStage(drawn, experiment, default_rounds=500)
    if is_plugin(world):
        return DrawnStage(world_from(Plugin(world), rng), experiment, default_rounds=500)
    if world == "ratings":
        drawn, notes = ratings_world(rng, experiment)
        stage = DrawnStage(drawn, experiment, default_rounds=1000)
        stage.notes = notes
        return stage
    if not data:
        raise InputError(f"the {world} world needs --data")
    return ScriptStage(Path(data)) if world == "script" else ForecastStage(Path(data), experiment)
