"""Regret and wire bytes against a graph's diameter, at one hop a round. It draws the docs' figure.

Regret is from the simulator, and bytes are from a real run of the first seed.
"""

from harness import ROOT, show  # isort: skip

from dataclasses import replace

from banditfleet.experiments import Experiment, run, trials
from banditfleet.experiments.reports import charts

FLEET = Experiment(
    preset="tuned", agents=16, rounds=300, dim=10, actions=20, contexts="independent", seed=100
)
GRAPHS, RELAYS, SEEDS = ("complete", "star", "grid", "ring", "line"), ("tree", "flood"), 10


def measure(name, **changes):
    experiment = replace(FLEET, **changes)
    regret, margin = charts.mean_and_margin(
        [result.summary["expected_regret"] for result in trials(experiment, SEEDS)]
    )
    counts = run(experiment).summary["communication"]
    return {
        "run": name,
        "diameter": counts.get("diameter", "–"),
        "expected regret": float(regret),
        "± 95%": float(margin),
        "wire bytes": counts["wire_bytes"],
    }


def draw(by_relay, baselines):
    with charts.figure(2) as (canvas, row):
        for axes, name in zip(row, ("expected regret", "wire bytes"), strict=True):
            for relay, found in by_relay.items():
                margins = [each["± 95%"] for each in found] if name != "wire bytes" else None
                points = ([each[key] for each in found] for key in ("diameter", name))
                axes.errorbar(*points, margins, fmt="o-", capsize=3, label=relay)
            for each, dashes in zip(baselines, ("--", ":"), strict=True):
                axes.axhline(
                    each[name], color=charts.COLOURS[-1], linestyle=dashes, label=each["run"]
                )
            ticks = [each["diameter"] for each in by_relay["tree"]]
            axes.set(
                xlabel="diameter: " + ", ".join(GRAPHS), ylabel=name, yscale="log", xticks=ticks
            )
            charts.plain_log_ticks(axes.yaxis)
        canvas.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        canvas.savefig(ROOT / "docs" / "regret-against-diameter.png", dpi=100)


if __name__ == "__main__":
    baselines = [measure("coordinator"), measure("never", sync="never")]
    by_relay = {
        relay: [measure(f"{g}, {relay}", topology=g, relay=relay, hops=1) for g in GRAPHS]
        for relay in RELAYS
    }
    show(
        [
            *baselines,
            measure("ring, tree, any hops", topology="ring"),
            *by_relay["tree"],
            *by_relay["flood"],
        ]
    )
    draw(by_relay, baselines)
