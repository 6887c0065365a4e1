"""Turns an experiment into a world and the numbers that its agents will use."""

import math
import secrets
from dataclasses import asdict, fields, replace
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_MESSAGE_BYTES
from banditfleet.common.model.settings import Settings, carried_by, model_settings
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.rules import RULES, Rule, rule_from
from banditfleet.common.runtime.plugins import Plugin, is_plugin
from banditfleet.proto.v1.environment_pb2 import Place, Setup
from banditfleet.worlds.experiment import Experiment
from banditfleet.worlds.inputs import digests
from banditfleet.worlds.instance import GRAPH_STREAM, WorldInstance, random_stream
from banditfleet.worlds.options import model_kind_of, policy_of
from banditfleet.worlds.presets import PRESETS
from banditfleet.worlds.registry import kind_of, options_refused_by
from banditfleet.worlds.topology import TOPOLOGIES, graph_of, read_edges

# The paper spends δ on one, two or three events, depending on what agents see.
_DELTA_SHARES = {"exact": 1, "hidden": 2, "delayed": 3}
# The agents' settings that the preset supplies. The world and the rule give the others.
_FROM_PRESET = [
    setting.name
    for setting in fields(Settings)
    if setting.name not in ("dim", "noise_scale", "theta_bound", "sync", "sync_threshold")
]


class ResolvedExperiment:
    """An experiment with nothing left open: its world is built, and every setting has a value."""

    def __init__(self, experiment: Experiment) -> None:
        chosen_preset = PRESETS[checks.instance("experiment", experiment, Experiment).preset]
        usual = chosen_preset.settings(1, 1, 1)
        in_lockstep = None if experiment.free_running else chosen_preset.sync
        sync = experiment.sync or in_lockstep or usual.sync
        self.rule_file = Plugin(sync) if is_plugin(sync) else None
        self.rule = rule_from(self.rule_file) if self.rule_file else RULES[sync]
        if self.rule.needs_lockstep and experiment.free_running:
            raise InputError(f"the {sync} sync rule needs lockstep: drop --free-running or --sync")
        experiment = _on_a_graph(experiment, sync, self.rule)
        self.world = world = _build_world(experiment)
        # Who may talk to whom if no coordinator runs, and the part of that which is used.
        self.graph = self.used_graph = None
        if experiment.topology:
            rng = random_stream(experiment.seed, GRAPH_STREAM)
            self.graph = graph = graph_of(experiment.topology, world.agents, rng)
            self.used_graph = graph if experiment.relay == "flood" else graph.spanning_tree()
        self.code = digests(experiment)
        self.drawn = _drawn_by_world(experiment)
        self.model = f"run-{secrets.token_hex(4)}"

        agents, rounds, (_, actions, dim) = world.agents, world.rounds, world.table.shape
        shape = {"agents": agents, "rounds": rounds, "actions": actions, "dim": dim}
        for name, value in shape.items():
            if (asked := getattr(experiment, name)) not in (None, value):
                raise InputError(f"this world has {name} = {value}, not {asked}")
        assumed = _fill(experiment, noise_scale=world.noise_scale, theta_bound=world.theta_bound)
        noise, bound = assumed["noise_scale"], assumed["theta_bound"]
        measures_noise = policy_of(experiment).measures_noise and not chosen_preset.sizes_delta
        if experiment.context == "hidden" and not measures_noise:
            # The unseen context acts as noise on rewards in [0, 1].
            noise = math.sqrt(4 + noise**2)
        preset = chosen_preset.settings(dim, noise, bound)
        defaults = {name: getattr(preset, name) for name in _FROM_PRESET}
        if chosen_preset.sizes_delta:
            defaults["delta"] = 1 / (agents**2 * rounds)
        chosen = _fill(experiment, **defaults)
        threshold = self.rule.threshold_for(agents, rounds, dim)
        if sync == usual.sync and agents > 1:
            threshold = usual.sync_threshold or threshold
        rule = _fill(experiment, sync=sync, sync_threshold=threshold)
        self.experiment = replace(experiment, **shape, **assumed, **chosen, **rule)
        share = _DELTA_SHARES[experiment.context] if chosen_preset.sizes_delta else 1
        self.settings = replace(preset, **(chosen | {"delta": chosen["delta"] / share}))
        self.spec = ModelSpec(self.settings, world.schema, in_rounds=True)
        if (
            experiment.relay == "flood"
            and (8 * self.spec.block_size + 32) * agents > MAX_MESSAGE_BYTES
        ):
            raise InputError(
                f"flooding {agents} agents' totals exceeds a message: use --relay tree"
            )

    def setup(self, index: int, name: str) -> Setup:
        experiment, settings = self.experiment, self.settings
        carried: dict[str, Any] = carried_by(Setup, settings) | {
            "sync": self.rule_file.path.name if self.rule_file else experiment.sync,
            "sync_threshold": experiment.sync_threshold,
        }
        if self.used_graph:
            neighbours = self.used_graph.neighbours[index]
            carried["place"] = Place(
                neighbours=neighbours, relay=experiment.relay or "", hops=experiment.hops or 0
            )
        return Setup(
            **carried,
            index=index,
            agents=self.world.agents,
            name=name,
            model=self.model,
            settings=model_settings(settings),
            sync_digest=self.rule_file.digest if self.rule_file else "",
            seed=experiment.seed,
            free_running=experiment.free_running,
            delay=experiment.delay,
            contexts=self.world.table.shape[0],
            actions=self.world.table.shape[1],
            deadline=experiment.deadline,
            schema=str(self.world.schema or ""),
        )

    def as_dict(self) -> dict[str, Any]:
        """Every setting that applies. `Experiment(**resolved)` repeats the run."""
        unused = options_refused_by(kind_of(self.experiment.world))
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self.experiment).items()
            if value is not None and (value or name not in unused)
        }


def default_name(index: int) -> str:
    return f"agent-{index}"


def _fill(experiment: Experiment, **defaults: Any) -> dict[str, Any]:
    given = {name: getattr(experiment, name) for name in defaults}
    return {name: defaults[name] if value is None else value for name, value in given.items()}


def _on_a_graph(experiment: Experiment, sync: str, rule: Rule) -> Experiment:
    if not experiment.topology:
        if experiment.relay or experiment.hops:
            raise InputError("--relay and --hops go with --topology")
        return experiment
    unsupported = {
        "the auto preset or policy, whose sites a coordinator weighs": model_kind_of(
            experiment
        ).pooling.weighs_sites,
        "--free-running": experiment.free_running,
        "--half-life": experiment.half_life,
        f"--sync {sync}, by which one agent exchanges alone": not (rule.collective or rule.silent),
    }
    for name in (name for name, given in unsupported.items() if given):
        raise InputError(f"--topology does not work with {name}")
    agents = experiment.agents
    if not agents and experiment.topology not in TOPOLOGIES:
        agents = max(map(max, read_edges(experiment.topology))) + 1
    return replace(experiment, agents=agents, relay=experiment.relay or "tree")


def _drawn_by_world(experiment: Experiment) -> list[str]:
    """The settings that a user's world supplied, and so may have drawn from the seed."""
    names = ("noise_scale", "theta_bound", "regularization") if is_plugin(experiment.world) else ()
    return [name for name in names if getattr(experiment, name) is None]


def _build_world(experiment: Experiment) -> WorldInstance:
    world, kind = experiment.world, kind_of(experiment.world)
    unset = Experiment()
    for name in sorted(options_refused_by(kind)):
        if getattr(experiment, name) != getattr(unset, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply to --world {world}")
    if kind.needs_data and not experiment.data:
        raise InputError(f"the {world} world needs --data")
    return kind.build(experiment)
