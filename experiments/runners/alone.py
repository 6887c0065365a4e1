"""What the same sites would have done without the fleet."""

from dataclasses import replace
from typing import Any

import numpy as np

from banditfleet.common.storage.results import REGRETS
from banditfleet.experiments.runners.simulator import simulate
from banditfleet.worlds.experiment import Experiment
from banditfleet.worlds.presets import policy_of

_POINTS = 200


def regret_alone(experiment: Experiment, settings: dict[str, Any]) -> dict[str, Any] | None:
    """For the summary of a self-tuning fleet with these resolved settings: a run with no syncs."""
    if (
        not policy_of(experiment).self_tuning
        or settings["agents"] == 1
        or settings["sync"] == "never"
    ):
        return None
    changes: dict[str, Any] = {"sync": "never", "sync_threshold": None, "free_running": False}
    solo = simulate(replace(experiment, **changes))
    curve = np.append(0, solo.curve())
    rounds = np.unique(np.linspace(0, len(curve) - 1, _POINTS).astype(int))
    by_agent = np.bincount(
        solo.decisions["agent"], solo.decisions["expected_regret"], settings["agents"]
    )
    return {
        **{name: solo.summary[name] for name in REGRETS},
        "curve": {"round": rounds.tolist(), "expected_regret": curve[rounds].tolist()},
        "by_agent": by_agent.tolist(),
    }
