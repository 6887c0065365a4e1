"""The agent that a service embeds. The names in `__all__` are the whole public interface."""

from banditfleet.agent._agent import Agent, Decision
from banditfleet.agent._bandit import Bandit
from banditfleet.agent.decisions.choice import Choice
from banditfleet.agent.decisions.lift import Lift
from banditfleet.agent.decisions.limits import Limit
from banditfleet.agent.inputs.arrays import ScaleWarning
from banditfleet.agent.runtime.status import Status
from banditfleet.common.errors import (
    BanditfleetError,
    FolderInUseError,
    InputError,
    RefusedError,
    StateError,
    UnknownDecisionError,
    UnreachableError,
)
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.model.settings import Settings
from banditfleet.common.schema.schema import Schema
from banditfleet.common.wire.credentials import Credentials

__all__ = [
    "Agent",
    "Bandit",
    "BanditfleetError",
    "Choice",
    "Credentials",
    "Decision",
    "FolderInUseError",
    "Forecast",
    "InputError",
    "Lift",
    "Limit",
    "RefusedError",
    "ScaleWarning",
    "Schema",
    "Settings",
    "StateError",
    "Status",
    "UnknownDecisionError",
    "UnreachableError",
]
