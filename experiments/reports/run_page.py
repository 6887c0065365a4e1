"""The report's page for one run."""

from typing import Any

import numpy as np

from banditfleet.common.storage.results import REGRETS, Result, Summary, headline
from banditfleet.experiments.reports import charts
from banditfleet.experiments.reports.page import render, shown

_MAX_POINTS = 1500
_MAX_MARKS = 60
_MAX_AGENT_ROWS = 100


def run_page(result: Result) -> str:
    summary = result.summary
    reliability = summary.get("reliability")
    return render(
        "run.html",
        summary=summary,
        settings=summary["settings"],
        totals=_totals(summary),
        regret_chart=None if "best_fixed_action" in summary else _regret_chart(result),
        baseline_chart=_baseline_chart(result)
        if summary.keys() & {"alone", "best_fixed_action"}
        else None,
        bytes_chart=_bytes_chart(summary) if summary["communication"] else None,
        reliability_chart=_reliability_chart(reliability) if reliability else None,
        agents=_agent_rows(result),
    )


def _totals(summary: Summary) -> dict[str, Any]:
    totals, baselines = headline(summary), {}
    if "alone" in summary:
        baselines["regret alone"] = summary["alone"]["regret"]
    if fixed := summary.get("best_fixed_action"):
        # On a table nothing is forecast, so the three regrets are one.
        del totals["expected_regret"], totals["clairvoyant_regret"]
        baselines["regret of the best fixed action"] = fixed["regret"]
    return {"regret": totals["regret"]} | baselines | totals


def _baseline_chart(result: Result) -> str:
    summary, curve = result.summary, np.append(0, result.curve())
    rounds = np.unique(np.linspace(0, len(curve) - 1, _MAX_POINTS).astype(int))
    with charts.figure(size=(10.4, 3.8)) as (canvas, (axes,)):
        axes.plot(rounds, curve[rounds], label="in the fleet" if "alone" in summary else "this run")
        if alone := summary.get("alone"):
            axes.plot(
                alone["curve"]["round"], alone["curve"]["expected_regret"], label="each site alone"
            )
        if fixed := summary.get("best_fixed_action"):
            label = f"best fixed action in hindsight: {fixed['name']:.40}"
            axes.plot(rounds[-1], fixed["regret"], "D", color=charts.COLOURS[-1], label=label)
        axes.set(xlabel="round", ylabel="regret" if fixed else "expected regret")
        axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.legend(loc="upper left")
        return charts.svg(canvas)


def _regret_chart(result: Result) -> str:
    syncs = result.summary["sync_rounds"] or []
    with charts.figure(2) as (canvas, (left, right)):
        for name, colour in zip(REGRETS, np.take(charts.COLOURS, [5, 0, 1]), strict=True):
            curve = np.append(0, result.curve(name))
            rounds = np.unique(np.linspace(0, len(curve) - 1, _MAX_POINTS).astype(int))
            axes = right if name == "clairvoyant_regret" else left
            axes.plot(rounds, curve[rounds], color=colour, label=name.replace("_", " "))
        for axes, title in ((left, "Against the forecast"), (right, "Against hindsight")):
            span = {"transform": axes.get_xaxis_transform(), "color": charts.GREY, "linewidth": 0.9}
            if len(syncs) > _MAX_MARKS:
                marks = syncs[:: len(syncs) // _MAX_POINTS + 1]
                axes.vlines(marks, 0, 0.03, label=f"{len(syncs):,} syncs", **span)
            elif syncs:
                axes.vlines(syncs, 0, 1, linestyle=":", label="sync", **span)
            axes.set(title=title, xlabel="round")
            axes.grid(False, axis="x")
            axes.legend(frameon=True, edgecolor="none")
        return charts.svg(canvas)


def _bytes_chart(summary: Summary) -> str:
    communication, end = summary["communication"], summary["rounds_played"]
    timeline, wire = communication["timeline"], communication["wire_bytes"]
    with charts.figure(size=(10.4, 2.8)) as (canvas, (axes,)):
        sizes = [0, *timeline["payload_bytes"], communication["payload_bytes"]]
        axes.step([0, *timeline["round"], end], sizes, where="post", label="payload so far")
        if wire is not None:
            axes.plot(end, wire, "o", color=charts.COLOURS[1], label="wire bytes in all")
        axes.set(xlabel="round", ylabel="bytes", ylim=(0, 1.1 * max(wire or 1, sizes[-1])))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.legend(loc="lower right")
        return charts.svg(canvas)


def _reliability_chart(reliability: Summary) -> str:
    with charts.figure(size=(6.4, 4)) as (canvas, (axes,)):
        axes.plot([0, 1], [0, 1], color=charts.GREY, linewidth=1, linestyle="--", label="perfect")
        for name, colour in (("raw", charts.COLOURS[1]), ("calibrated", charts.COLOURS[0])):
            if found := reliability.get(name):
                label = f"{name}, CRPS {shown(found['crps'])}"
                axes.plot(reliability["levels"], found["observed"], ".-", color=colour, label=label)
        axes.set(xlabel="forecast quantile", ylabel="share of outcomes below it")
        axes.legend()
        return charts.svg(canvas)


def _agent_rows(result: Result) -> list[dict[str, Any]]:
    count, who = result.summary["settings"]["agents"], result.decisions["agent"]
    columns = {"decisions": np.bincount(who, minlength=count)}
    on_table = "best_fixed_action" in result.summary
    for name in ("reward", *REGRETS[: 1 if on_table else None]):
        columns[name.replace("_", " ")] = np.bincount(who, result.decisions[name], count)
    if alone := result.summary.get("alone"):
        columns["regret alone" if on_table else "expected regret alone"] = np.array(
            alone["by_agent"]
        )
    traffic = (result.summary["communication"] or {}).get("by_agent")
    rows = []
    for agent in range(min(count, _MAX_AGENT_ROWS)):
        own = traffic[agent] if traffic else {}
        row = {"agent": own.get("name", agent)} | {n: c[agent].item() for n, c in columns.items()}
        keys = ("exchanges", "payload_bytes", "wire_bytes")
        rows.append(row | {key.replace("_", " "): own.get(key) for key in keys})
    return rows
