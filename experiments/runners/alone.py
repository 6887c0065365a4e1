"""What the same sites would have done without the fleet."""

from dataclasses import replace
from typing import Any

import numpy as np

from banditfleet.common.storage.results import REGRETS, leading_regret
from banditfleet.experiments.runners.simulator import simulate
from banditfleet.worlds.experiment import Experiment
from banditfleet.worlds.options import model_kind_of


def regret_alone(experiment: Experiment, settings: dict[str, Any]) -> dict[str, Any] | None:
    """For the summary of a self-tuning fleet with these resolved settings: a run with no syncs."""
    if (
        not model_kind_of(experiment).pooling.weighs_sites
        or settings["agents"] == 1
        or settings["sync"] == "never"
    ):
        return None
    changes: dict[str, Any] = {"sync": "never", "sync_threshold": None, "free_running": False}
    solo = simulate(replace(experiment, **changes))
    lead = solo.decisions[leading_regret(solo.summary)]
    return {
        **{name: solo.summary[name] for name in REGRETS},
        "curve": solo.summary["curves"],
        "by_agent": np.bincount(solo.decisions["agent"], lead, settings["agents"]).tolist(),
    }
