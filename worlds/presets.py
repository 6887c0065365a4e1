"""The presets of an experiment, by name."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from banditfleet.common.kinds import Kind, kind_for_policy
from banditfleet.common.learning.learner import Learner
from banditfleet.common.model.settings import Settings
from banditfleet.common.policies import POLICIES, Policy

if TYPE_CHECKING:
    from banditfleet.worlds.experiment import Experiment


class Preset(NamedTuple):
    # From the world's dim, noise scale and bound on θ.
    settings: Callable[[int, float, float], Settings]
    # In lockstep, if not the settings' own.
    sync: str | None = None
    # δ follows from the fleet's size and the horizon, as in the paper.
    sizes_delta: bool = False


PRESETS = {
    "paper": Preset(Settings, sync="paper", sizes_delta=True),
    "tuned": Preset(Settings.tuned),
    "auto": Preset(lambda dim, _noise, _bound: Settings.auto(dim)),
}


def policy_of(experiment: "Experiment") -> type[Policy]:
    return POLICIES[_policy_name(experiment)]


def model_kind_of(experiment: "Experiment") -> Kind[Learner[Any]]:
    return kind_for_policy(_policy_name(experiment))


def _policy_name(experiment: "Experiment") -> str:
    """The experiment's own policy, or else its preset's."""
    return experiment.policy or PRESETS[experiment.preset].settings(1, 1, 1).policy
