"""One experiment on many seeds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from banditfleet.common import checks
from banditfleet.experiments._simulator import simulate
from banditfleet.experiments._workers import results
from banditfleet.server.environment.experiment import Experiment
from banditfleet.server.environment.result import (
    TRIALS,
    Result,
    claim,
    discard_results,
    headline,
    write_records,
)


def trials(experiment: Experiment, count: int, *, workers: int | None = None) -> list[Result]:
    """Simulate `count` seeds, from the experiment's own upwards, on all cores."""
    return results(simulate, seeded(experiment, count), workers)


def seeded(experiment: Experiment, count: int) -> list[Experiment]:
    checks.instance("experiment", experiment, Experiment)
    seeds = range(checks.integer("trials", count, 1))
    return [replace(experiment, seed=experiment.seed + offset) for offset in seeds]


def save_trials(
    experiment: Experiment,
    count: int,
    out: Path,
    overwrite: bool,
    progress: Callable[[int, int], None],
) -> list[dict[str, Any]]:
    """Write a folder for each seed, and one table of them all."""
    jobs = seeded(experiment, count)
    claim(out, overwrite)
    for job in jobs:
        claim(_folder(out, job), overwrite)
    records = results(partial(_save_one, out), jobs, progress=progress)
    discard_results(out, keep={_folder(out, job).name for job in jobs})
    write_records(out / TRIALS, records)
    return records


def _folder(out: Path, experiment: Experiment) -> Path:
    return out / f"seed-{experiment.seed}"


def _save_one(out: Path, experiment: Experiment) -> dict[str, Any]:
    result = simulate(experiment)
    result.save(_folder(out, experiment), overwrite=True)
    return {"seed": experiment.seed, **headline(result.summary)}
