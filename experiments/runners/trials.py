"""One experiment on many seeds."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from banditfleet.common import checks
from banditfleet.common.storage.results import (
    TRIALS,
    Result,
    claim,
    discard_results,
    headline,
    write_records,
)
from banditfleet.experiments.runners.simulator import simulate
from banditfleet.experiments.runners.workers import outcomes, results
from banditfleet.worlds.experiment import Experiment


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
    """Write a folder for each seed, and one table of all that finished."""
    jobs = seeded(experiment, count)
    claim(out, overwrite)
    for job in jobs:
        claim(_folder(out, job), overwrite)
    records: dict[int, dict[str, Any]] = {}
    try:
        for number, outcome in outcomes(simulate, jobs):
            if isinstance(outcome, BaseException):
                raise outcome from None
            if not records:
                # Only now, so that bad input costs nothing; and all, so that no old seed stays.
                discard_results(out, keep=())
            outcome.save(_folder(out, jobs[number]), overwrite=True)
            records[number] = {"seed": jobs[number].seed, **headline(outcome.summary)}
            progress(len(records), count)
    finally:
        if rows := [records[number] for number in sorted(records)]:
            write_records(out / TRIALS, rows)
    return rows


def _folder(out: Path, experiment: Experiment) -> Path:
    return out / f"seed-{experiment.seed}"
