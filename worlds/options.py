"""The fields of an experiment, as the worlds read them. Experiment adds the checks."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, TypeVar

from banditfleet.common.kinds import Kind, kind_for_policy
from banditfleet.common.learning.learner import Learner
from banditfleet.common.limits import MAX_ACTIONS, MAX_DIM, MAX_EXPERIMENT_AGENTS, MAX_VALUE
from banditfleet.common.model.settings import Settings
from banditfleet.common.options import option
from banditfleet.common.policies import POLICIES, Policy
from banditfleet.common.rules import RULES
from banditfleet.common.tables.dates import DATE_ORDERS
from banditfleet.worlds.presets import PRESETS
from banditfleet.worlds.topology import TOPOLOGIES

_MAIN, _TUNING, _TIMING, _TABLE = "Experiment", "Algorithm", "Timing and faults", "Tables"
_GRAPH = "Without a coordinator"
# The heading in --help of the options that say how a table is read.
TABLE_GROUP = _TABLE
T = TypeVar("T")


def _option(group: str, kind: type, text: str, default: Any = None, **rules: Any) -> Any:
    return option(kind, text, default, group=group, **rules)


def _with_agent_settings(cls: type[T]) -> type[T]:
    """Add each field of Settings that the class does not declare itself, with None as default."""
    declared = list(cls.__annotations__.items())
    added = [setting for setting in fields(Settings) if setting.name not in cls.__annotations__]
    for setting in added:
        setattr(
            cls, setting.name, field(default=None, metadata={**setting.metadata, "group": _TUNING})
        )
    # After the main settings, which is the order of --help.
    main = sum(getattr(cls, name).metadata["group"] == _MAIN for name, _ in declared)
    declared[main:main] = [(setting.name, setting.metadata["kind"] | None) for setting in added]
    cls.__annotations__ = dict(declared)
    return cls


@dataclass(frozen=True, kw_only=True)
@_with_agent_settings
class Options:
    """Flags, variables and TOML keys are all made from these fields."""

    world: str = _option(_MAIN, str, "What the agents meet; or give your own FILE.py", "synthetic")
    data: str | None = _option(_MAIN, str, "The world's data: a file, or a folder of tables")
    agents: int | None = _option(
        _MAIN, int, "Number of agents, M (3, or what the data has)", high=MAX_EXPERIMENT_AGENTS
    )
    rounds: int | None = _option(_MAIN, int, "Number of rounds, T (500, or 1000 on ratings)")
    context: str = _option(
        _MAIN, str, "When agents see the context", "delayed", choices=("delayed", "exact", "hidden")
    )
    contexts: str = _option(
        _MAIN,
        str,
        "Whether all agents meet the same context",
        "shared",
        choices=("shared", "independent"),
    )
    preset: str = _option(_MAIN, str, "The algorithm (paper, or auto on a table)", choices=PRESETS)
    sync: str | None = _option(
        _MAIN, str, "When agents share; or give your own FILE.py", choices=(*RULES,)
    )
    seed: int = _option(_MAIN, int, "Seed that fixes the world and all its draws", 0, low=0)
    actions: int | None = _option(_MAIN, int, "Number of actions, K", high=MAX_ACTIONS)
    dim: int | None = _option(_MAIN, int, "Number of features, d", high=MAX_DIM)
    world_noise: float | None = _option(_MAIN, float, "The world's true noise scale", low=0)
    site_spread: float | None = _option(
        _MAIN,
        float,
        "How far the synthetic sites' θ differ, from 0 (not) to 1 (unrelated)",
        low=0,
        high=1,
    )
    drift: float | None = _option(
        _MAIN, float, "How far the synthetic θ moves in a round, from 0 to 1", low=0, high=1
    )

    topology: str | None = _option(
        _GRAPH,
        str,
        "Share over a graph, with no coordinator; or give a FILE of edges",
        choices=TOPOLOGIES,
    )
    relay: str | None = _option(
        _GRAPH, str, "How totals cross the graph (tree)", choices=("tree", "flood")
    )
    hops: int | None = _option(
        _GRAPH, int, "Edges that data may cross in a round (any number)", high=10**6
    )

    delay: int = _option(_TIMING, int, "Rounds until context and reward arrive", 0, low=0)
    free_running: bool = _option(
        _TIMING, bool, "Let agents play their rounds without waiting for each other", False
    )
    deadline: float = _option(_TIMING, float, "Seconds to wait for a silent agent", 60.0, high=1e6)
    on_stall: str = _option(
        _TIMING,
        str,
        "What to do about an agent that misses the deadline",
        "stop",
        choices=("stop", "continue"),
    )

    rewards: str | None = _option(
        _TABLE, str, "Reward columns, one for each action: names or wildcards"
    )
    label: str | None = _option(_TABLE, str, "Column that names the one action that earns 1")
    schema: str | None = _option(
        _TABLE, str, "A schema file, instead of inferring one from the first rows"
    )
    size: int | None = _option(
        _TABLE, int, "Non-linear features of the inferred schema (64)", low=0
    )
    problem: str | None = _option(_TABLE, str, "FILE.py with the actions, features and true θ")
    time: str | None = _option(_TABLE, str, "Time column, or several such as date,hour")
    site: str | None = _option(_TABLE, str, "Site column, or several")
    outcome: str | None = _option(_TABLE, str, "Column of what really happened")
    truth: str | None = _option(_TABLE, str, "A separate table that has the outcome column")
    truth_time: str | None = _option(_TABLE, str, "The truth's time columns, if named otherwise")
    truth_site: str | None = _option(_TABLE, str, "The truth's site columns, if named otherwise")
    members: str | None = _option(
        _TABLE, str, "Columns of an ensemble forecast: names, wildcards or numbers"
    )
    probabilities: str | None = _option(
        _TABLE, str, "Columns of each category's forecast probability"
    )
    edges: str | None = _option(
        _TABLE, str, "Upper edges of the outcome's categories, but for the last"
    )
    quantiles: str | None = _option(_TABLE, str, "Quantile columns, with the level in each name")
    quantile_level: str | None = _option(
        _TABLE, str, "Level column of quantiles that come one to a row"
    )
    quantile_value: str | None = _option(
        _TABLE, str, "Value column of quantiles that come one to a row"
    )
    mean: str | None = _option(_TABLE, str, "Column of the forecast's mean")
    sd: str | None = _option(_TABLE, str, "Column of the forecast's standard deviation")
    point: str | None = _option(_TABLE, str, "Column of a point forecast")
    user: str | None = _option(_TABLE, str, "User column of a table of ratings")
    item: str | None = _option(_TABLE, str, "Item column of a table of ratings")
    rating: str | None = _option(_TABLE, str, "Rating column of a table of ratings")
    min_ratings: int | None = _option(_TABLE, int, "Draw only items that have this many ratings")
    where: tuple[str, ...] = _option(_TABLE, tuple, "Keep rows with COLUMN=VALUE; repeatable", ())
    offset: float = _option(
        _TABLE,
        float,
        "A number to add to forecasts and outcomes, or to ratings",
        0.0,
        low=-MAX_VALUE,
    )
    calibrate: bool = _option(_TABLE, bool, "Correct the forecasts by their past outcomes", False)
    missing: tuple[str, ...] = _option(
        _TABLE, tuple, "A cell that means no value, as -999; repeatable", ()
    )
    decimal: str | None = _option(_TABLE, str, "Decimal mark, if unclear", choices=(".", ","))
    date_order: str | None = _option(_TABLE, str, "Order in dates, if unclear", choices=DATE_ORDERS)
    time_zone: str | None = _option(_TABLE, str, "Zone of times that name none, or no clear one")
    sheet: str | None = _option(_TABLE, str, "The sheet of a workbook, if not the first")
    encoding: str | None = _option(_TABLE, str, "Text encoding, if not Unicode or Windows-1252")

    if TYPE_CHECKING:  # A type checker cannot see the added fields.

        def __getattr__(self, name: str) -> Any: ...


def with_choices(name: str, choices: Collection[str]) -> Any:
    """A field of Options again, limited to choices that this module cannot import."""
    (declared,) = (each for each in fields(Options) if each.name == name)
    return field(default=declared.default, metadata={**declared.metadata, "choices": choices})


def policy_of(experiment: Options) -> type[Policy]:
    return POLICIES[_policy_name(experiment)]


def model_kind_of(experiment: Options) -> Kind[Learner[Any]]:
    return kind_for_policy(_policy_name(experiment))


def _policy_name(experiment: Options) -> str:
    """The experiment's own policy, or else its preset's."""
    return experiment.policy or PRESETS[experiment.preset].settings(1, 1, 1).policy
