"""The agent that a service embeds. The names in `__all__` are the whole public interface."""

from banditfleet.agent._agent import Agent, Decision
from banditfleet.agent._bandit import Bandit
from banditfleet.agent._choice import Choice
from banditfleet.agent._inputs import ScaleWarning
from banditfleet.agent._lift import Lift
from banditfleet.agent._status import Status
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
    "RefusedError",
    "ScaleWarning",
    "Schema",
    "Settings",
    "StateError",
    "Status",
    "UnknownDecisionError",
    "UnreachableError",
]
