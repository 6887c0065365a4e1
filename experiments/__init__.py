"""Experiments from Python. The names in `__all__` are the whole public interface."""

from banditfleet.common.errors import BanditfleetError, InputError, RunError
from banditfleet.common.rules import Progress
from banditfleet.experiments._launcher import run
from banditfleet.experiments._paper import paper
from banditfleet.experiments._report import report
from banditfleet.experiments._simulator import simulate
from banditfleet.experiments._sweep import sweep
from banditfleet.experiments._trials import trials
from banditfleet.server.environment.experiment import Experiment
from banditfleet.server.environment.result import Result
from banditfleet.server.environment.worlds.drawn import World

__all__ = [
    "BanditfleetError",
    "Experiment",
    "InputError",
    "Progress",
    "Result",
    "RunError",
    "World",
    "paper",
    "report",
    "run",
    "simulate",
    "sweep",
    "trials",
]
