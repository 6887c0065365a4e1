"""The agent that a service embeds. The names in `__all__` are the whole public interface."""

from banditfleet.agent._agent import Agent, Status
from banditfleet.agent._inputs import ScaleWarning
from banditfleet.agent._site import Decision
from banditfleet.common.credentials import Credentials
from banditfleet.common.errors import (
    BanditfleetError,
    InputError,
    RefusedError,
    StateError,
    UnknownDecisionError,
    UnreachableError,
)
from banditfleet.common.forecast import Forecast
from banditfleet.common.settings import Settings

__all__ = [
    "Agent",
    "BanditfleetError",
    "Credentials",
    "Decision",
    "Forecast",
    "InputError",
    "RefusedError",
    "ScaleWarning",
    "Settings",
    "StateError",
    "Status",
    "UnknownDecisionError",
    "UnreachableError",
]
