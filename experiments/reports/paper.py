"""The paper's three figures, and two more for what it only states."""

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.storage.results import claim, headline, write_records
from banditfleet.experiments.reports import charts
from banditfleet.experiments.runners.launcher import run
from banditfleet.experiments.runners.simulator import simulate
from banditfleet.experiments.runners.trials import seeded
from banditfleet.experiments.runners.workers import results
from banditfleet.worlds.experiment import Experiment
from banditfleet.worlds.resolved import ResolvedExperiment

Records = list[dict[str, Any]]

_CONTEXTS = ("exact", "delayed", "hidden")
_FLEETS = (1, 3, 5)
_SYNTHETIC = Experiment(agents=3, rounds=500)
_WIRE_BASE = {"rounds": 100, "agents": 2, "dim": 3}
_WIRE_AXES = {"rounds": (25, 100, 400), "agents": (1, 2, 4), "dim": (3, 6, 12)}
_WIRE_RULES = {"paper": "the paper's rule", "always": "immediate sharing"}
_WHY_NEGATIVE = (
    "Regret is against the best action for the forecast. Agents that see\n"
    "the exact context do better than that, so theirs is negative."
)
_NAMES = ("figure1_contexts", "figure2_agents", "figure3_ratings", "regret_bound", "wire_bytes")


def paper(
    out: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    *,
    trials: int = 20,
    wire: bool = True,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Records]:
    """Write each figure as PNG, PDF and CSV, and return the rows of each by its name.

    data: ratings for the third figure, which is left out without them.
    trials: seeds for each synthetic curve. The ratings, whose runs are twice as long, get half.
    wire: also measure wire bytes, in real networked runs.
    """
    charts.require_plotting()
    folder = Path(out)
    claim(folder, overwrite, [f"{name}.csv" for name in _NAMES])
    contexts, agents, ratings, bound, wire_bytes = _NAMES
    figures = {
        contexts: {context: replace(_SYNTHETIC, context=context) for context in _CONTEXTS},
        agents: {f"M = {count}": replace(_SYNTHETIC, agents=count) for count in _FLEETS},
    }
    if data:
        base = Experiment(world="ratings", data=os.fspath(data), agents=3, rounds=1000)
        figures[ratings] = {context: replace(base, context=context) for context in _CONTEXTS}

    # Ratings go first, so that a bad file is found at once.
    variants = list(
        dict.fromkeys(e for series in reversed(figures.values()) for e in series.values())
    )
    seeds = {e: seeded(e, -(-trials // 2) if e.data else trials) for e in variants}
    found = iter(results(_regret_curve, [*itertools.chain(*seeds.values())], progress=progress))
    curves = {variant: np.array([next(found) for _ in jobs]) for variant, jobs in seeds.items()}

    tables = {}
    titles = {contexts: "Synthetic, M = 3", agents: "Synthetic, delayed", ratings: "Ratings, M = 3"}
    for name, series in figures.items():
        panels = {"total": {label: curves[e] for label, e in series.items()}}
        if name == agents:
            panels["per agent"] = {
                label: curves[e] / (e.agents or 1) for label, e in series.items()
            }
        tables[name] = _draw_regret(folder / name, titles[name], panels)
    tables[bound] = _draw_bound(folder / bound, {e: curves[e] for e in figures[agents].values()})
    if wire:
        tables[wire_bytes] = _draw_wire(folder / wire_bytes, progress)
    return tables


def theorem_bound(experiment: Experiment, rounds: Floats) -> Floats:
    """Theorem 1 after each of `rounds`, with log det V at its largest for features of norm 1."""
    resolved = ResolvedExperiment(experiment)
    dim, sigma, ridge = (
        resolved.settings.dim,
        resolved.settings.noise_scale,
        resolved.settings.regularization,
    )
    pulls, confidence = resolved.world.agents * rounds, -math.log(resolved.settings.delta)
    information = dim * np.log1p(pulls / (ridge * dim))
    radius = (
        sigma * np.sqrt(information + 2 * confidence) + ridge**0.5 * resolved.settings.theta_bound
    )
    learning = 4 * radius * np.sqrt(pulls * dim * np.log(pulls)) * (1 + np.log(pulls))
    return np.asarray(learning + 4 * (radius + 1) * np.sqrt(2 * pulls * confidence))


def _regret_curve(experiment: Experiment) -> Floats:
    return simulate(experiment).curve("regret")


def _save(stem: Path, canvas: Any, records: Records) -> Records:
    write_records(stem.with_suffix(".csv"), records)
    for suffix in (".png", ".pdf"):
        canvas.savefig(stem.with_suffix(suffix))
    return records


def _rows(fixed: dict[str, Any], **columns: Floats) -> Records:
    cells = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [
        fixed | {"round": t} | dict(zip(columns, row, strict=True))
        for t, row in enumerate(cells, 1)
    ]


def _draw_regret(stem: Path, title: str, panels: dict[str, dict[str, Floats]]) -> Records:
    records = []
    with charts.figure(len(panels)) as (canvas, row):
        for axes, (measure, series) in zip(row, panels.items(), strict=True):
            for label, samples in series.items():
                mean, margin = charts.mean_and_margin(samples)
                low, high, rounds = mean - margin, mean + margin, np.arange(1, len(mean) + 1)
                axes.plot(rounds, mean, label=label)
                axes.fill_between(rounds, low, high, alpha=0.2, linewidth=0)
                records += _rows(
                    {"measure": measure, "series": label}, mean=mean, low=low, high=high
                )
            axes.set(title=title, xlabel="round", ylabel=f"regret, {measure}")
            axes.legend(title=f"mean of {len(samples)}, 95% band", alignment="left")
        if any("exact" in series for series in panels.values()):
            canvas.supxlabel(_WHY_NEGATIVE, fontsize=8.5, color="#596070")
        return _save(stem, canvas, records)


def _draw_bound(stem: Path, curves: dict[Experiment, Floats]) -> Records:
    records = []
    with charts.figure(size=(7, 3.8)) as (canvas, (axes,)):
        for (experiment, samples), colour in zip(curves.items(), charts.COLOURS, strict=False):
            rounds = np.arange(1.0, samples.shape[1] + 1)
            bound, worst = theorem_bound(experiment, rounds), samples.max(axis=0)
            label = f"M = {experiment.agents}"
            axes.plot(rounds, bound, "--", color=colour, label=f"{label}, bound")
            axes.plot(rounds, worst, color=colour, label=f"{label}, worst trial")
            records += _rows({"series": label}, mean=samples.mean(axis=0), worst=worst, bound=bound)
        axes.set(title="Regret and Theorem 1", xlabel="round", ylabel="regret", yscale="log")
        charts.plain_log_ticks(axes.yaxis)
        canvas.legend(loc="outside right upper")
        return _save(stem, canvas, records)


def _measure(experiment: Experiment) -> dict[str, Any]:
    return headline(run(experiment).summary)


def _draw_wire(stem: Path, progress: Callable[[int, int], None] | None) -> Records:
    points: dict[tuple[str, str, int], dict[str, Any]] = {
        (varied, rule, value): _WIRE_BASE | {varied: value, "sync": rule}
        for varied, values in _WIRE_AXES.items()
        for rule in _WIRE_RULES
        for value in values
    }
    jobs = list(dict.fromkeys(Experiment(**point) for point in points.values()))
    measured = dict(zip(jobs, results(_measure, jobs, progress=progress), strict=True))
    records = {
        key: {"varied": key[0], **point, **measured[Experiment(**point)]}
        # The paper's order of growth counts numbers; a double takes eight bytes.
        | {"order_bytes": 8 * point["agents"] ** 1.5 * point["dim"] ** 3}
        for key, point in points.items()
    }
    with charts.figure(3, (4, 3.8)) as (canvas, row):
        for axes, (varied, values) in zip(row, _WIRE_AXES.items(), strict=True):
            for rule, label in _WIRE_RULES.items():
                sizes = [records[varied, rule, value]["wire_bytes"] for value in values]
                axes.plot(values, sizes, "o-", label=label)
            order = [records[varied, "paper", value]["order_bytes"] for value in values]
            axes.plot(values, order, "--", color=charts.GREY, label="8 M^1.5 d³")
            fixed = ", ".join(f"{name} {v}" for name, v in _WIRE_BASE.items() if name != varied)
            axes.set(title=fixed, xlabel=varied, xscale="log", yscale="log", ylim=(100, 4e5))
            charts.plain_log_ticks(axes.xaxis, axes.yaxis)
            axes.set_xticks(values)
        row[0].set_ylabel("measured wire bytes")
        canvas.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        return _save(stem, canvas, list(records.values()))
