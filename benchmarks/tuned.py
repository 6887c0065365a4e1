"""Regret against wire bytes for every sync rule and the tuned preset. Pass a ratings file.

Regret comes from the simulator, whose decisions equal the network's. Wire bytes come from real
networked runs. All of it takes most of an hour, so options pick out a part.
The preset's constants were chosen on seeds below 20; these seeds start at 100.
"""

from harness import ROOT, show  # isort: skip

import argparse
from dataclasses import replace

import numpy as np

from banditfleet.experiments import Experiment, run, simulate, trials
from banditfleet.experiments.reports import charts
from banditfleet.experiments.runners.workers import results

FIRST_SEED, SEEDS = 100, 10
TRAP = Experiment(world=ROOT / "examples" / "greedy_trap.py", agents=3, rounds=2000)
MANY = {"actions": 20, "contexts": "independent"}
STEPS = ("paper", "+ exploration", "+ timing", "tuned")


def variants(world):
    threshold = simulate(world).summary["settings"]["sync_threshold"]
    return {
        "never": replace(world, sync="never"),
        "always": replace(world, sync="always"),
        "paper B/30": replace(world, sync_threshold=threshold / 30),
        "paper": world,
        "paper 5B": replace(world, sync_threshold=threshold * 5),
        **{
            f"async {value}": replace(world, sync="async", sync_threshold=value)
            for value in (0.2, 1, 5)
        },
        "+ exploration": replace(world, preset="tuned", sync="paper", messages="exact"),
        "+ timing": replace(world, preset="tuned", messages="exact"),
        "tuned": replace(world, preset="tuned"),
        "free-running tuned": replace(world, preset="tuned", free_running=True),
    }


def wire_bytes(experiment):
    return run(experiment).summary["communication"]["wire_bytes"]


def measure(world, names, wire):
    """Each variant's mean expected regret and mean wire bytes."""
    found = {}
    for name, experiment in variants(replace(world, seed=FIRST_SEED)).items():
        if names and name not in names:
            continue
        regret = np.mean([r.summary["expected_regret"] for r in trials(experiment, SEEDS)])
        seeds = range(FIRST_SEED, FIRST_SEED + (3 if name in ("paper", "tuned") else 1))
        sizes = (
            results(wire_bytes, [replace(experiment, seed=seed) for seed in seeds])
            if wire
            else [np.nan]
        )
        found[name] = np.array([regret, np.mean(sizes)])
    return found


def draw(found, path):
    with charts.figure() as (canvas, (first,)):
        first.remove()
        canvas.set_size_inches(11, 6.4)
        *panels, key = canvas.subplots(2, 3).ravel()
        for axes, (world, points) in zip(panels, found.items(), strict=False):
            for family, style in {
                "paper": "o-",
                "tuned": "*",
                "async": "s-",
                "always": "D",
                "never": "X",
            }.items():
                regrets, sizes = np.transpose(
                    [p for name, p in points.items() if name.startswith(family)]
                )
                label = {
                    "paper": "paper, at 5B, B and B/30",
                    "async": "async, at 5, 1 and 0.2",
                }.get(family, family)
                axes.plot(
                    sizes / 1000,
                    regrets,
                    style,
                    markersize=15 if family == "tuned" else 6,
                    label=label,
                )
            axes.set(
                title=world,
                xscale="log",
                yscale="log",
                xlabel="measured wire kB",
                ylabel="expected regret",
            )
            charts.plain_log_ticks(axes.xaxis, axes.yaxis)
        key.axis("off")
        key.legend(
            *panels[0].get_legend_handles_labels(), loc="center", title="Lower left is better"
        )
        canvas.savefig(path, dpi=110)


def trap_growth():
    rows = []
    for label, changes in {
        "greedy": {"radius_scale": 0},
        "tuned": {},
        "tuned, noise understated by half": {"noise_scale": 0.1},
    }.items():
        experiment = replace(TRAP, rounds=16_000, seed=FIRST_SEED, preset="tuned", **changes)
        curve = np.mean([result.curve() for result in trials(experiment, 2 * SEEDS)], axis=0)
        rows.append(
            {"regret after round": label}
            | {f"{t:,}": float(curve[t - 1]) for t in (1000, 4000, 16_000)}
        )
    return rows


def linear_worlds(ratings):
    return {
        "synthetic, d = 3": Experiment(agents=3, rounds=500),
        "synthetic, d = 10": Experiment(agents=20, rounds=2000, dim=10, **MANY),
        "synthetic, d = 32": Experiment(agents=5, rounds=2000, dim=32, **MANY),
        "ratings, d = 6": Experiment(world="ratings", data=ratings),
        "greedy trap, d = 10": TRAP,
        "noisy, d = 24": Experiment(
            world=ROOT / "benchmarks" / "noisy_world.py",
            agents=6,
            rounds=1000,
            contexts="independent",
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("ratings")
    parser.add_argument("--world", default="", help="only those whose name holds this")
    parser.add_argument("--variant", action="append", help="only this one; repeatable")
    parser.add_argument("--wire", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--trap", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()
    found = {
        name: measure(world, given.variant, given.wire)
        for name, world in linear_worlds(given.ratings).items()
        if given.world in name
    }
    if given.wire and not (given.world or given.variant):
        draw(found, ROOT / "docs" / "regret-against-bytes.png")
    for column, title in enumerate(("expected regret", "wire bytes")):
        names = next(iter(found.values()))
        show(
            [
                {title: n} | {w: float(points[n][column]) for w, points in found.items()}
                for n in names
            ]
        )
        pairs = [(step, "paper") for step in STEPS[1:] if {step, "paper"} <= {*names}]
        ratios = {
            f"{a} / {b}": {w: float(p[a][column] / p[b][column]) for w, p in found.items()}
            for a, b in pairs
        }
        if not pairs:
            continue
        show(
            [
                {title: n, **r, "geometric mean": float(np.exp(np.log([*r.values()]).mean()))}
                for n, r in ratios.items()
            ]
        )
    if given.trap:
        show(trap_growth())
