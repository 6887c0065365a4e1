"""Experiments from Python. The names in `__all__` are the whole public interface."""

from banditfleet.common.errors import BanditfleetError, InputError, RunError
from banditfleet.common.rules import Progress
from banditfleet.common.storage.results import Result
from banditfleet.experiments.evaluation.evaluate import evaluate
from banditfleet.experiments.evaluation.history import History, read_log
from banditfleet.experiments.reports.paper import paper
from banditfleet.experiments.reports.report import report
from banditfleet.experiments.runners.launcher import run
from banditfleet.experiments.runners.simulator import simulate
from banditfleet.experiments.runners.sweep import sweep
from banditfleet.experiments.runners.trials import trials
from banditfleet.worlds.drawn import World
from banditfleet.worlds.experiment import Experiment

__all__ = [
    "BanditfleetError",
    "Experiment",
    "History",
    "InputError",
    "Progress",
    "Result",
    "RunError",
    "World",
    "evaluate",
    "paper",
    "read_log",
    "report",
    "run",
    "simulate",
    "sweep",
    "trials",
]
