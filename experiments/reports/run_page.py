"""The report's page for one run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common.storage.results import REGRETS, Result, Summary, headline
from banditfleet.experiments.reports import charts
from banditfleet.experiments.reports import page as html

_MAX_POINTS = 1500
_MAX_MARKS = 60
_MAX_AGENT_ROWS = 100


def run_page(result: Result) -> str:
    settings = result.summary["settings"]
    title = f"The {Path(settings['world']).name} world, {settings['preset']} preset"
    sizes = (
        settings["agents"],
        result.summary["rounds_played"],
        settings["actions"],
        settings["dim"],
    )
    subtitle = (
        f"{', '.join(map(html.counted, sizes, ('agent', 'round', 'action', 'feature')))}. Context: "
        f"{settings['context']}. Sync rule: {Path(settings['sync']).name}. Seed {settings['seed']}."
    )
    return html.page(title, subtitle, _run_blocks(result))


def _run_blocks(result: Result) -> Iterator[str]:
    summary, totals = result.summary, headline(result.summary)
    if summary.get("error"):
        yield html.alert(f"This run ended early: {summary['error']}")
    for loss in summary.get("dropped_agents") or ():
        yield html.alert(f"{loss['name']} was lost in round {loss['round']}: {loss['cause']}")
    del totals["scalars"]
    yield html.tiles({name.replace("_", " "): value for name, value in totals.items()})
    yield html.section(
        "Regret",
        "Summed over agents. Regret and expected regret compare with the best action for the "
        "forecast; clairvoyant regret compares with the best action for what then happened.",
        _regret_chart(result),
    )
    if summary["communication"]:
        yield html.section(
            "Communication",
            "Protobuf bytes between agents and coordinator. Wire bytes add HTTP/2, TLS and pings; "
            "they are counted at the socket, so a simulation has none.",
            _bytes_chart(summary),
        )
    if "reliability" in summary:
        yield html.section(
            "Forecast reliability",
            "On the diagonal, outcomes fall below each forecast quantile as often as they should. "
            "CRPS is the mean error of the whole distribution. Forecasts and outcomes are real; "
            "rewards are modelled.",
            _reliability_chart(summary["reliability"]),
        )
    agents = summary["settings"]["agents"]
    note = f"The first {_MAX_AGENT_ROWS} of {agents:,}." if agents > _MAX_AGENT_ROWS else ""
    yield html.section("Agents", note, html.table(_agent_rows(result)))
    if "data" in summary:
        yield html.section("Data", "", html.facts(summary["data"]))
    yield html.section("Settings", "", html.facts(summary["settings"]))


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
                label = f"{name}, CRPS {html.shown(found['crps'])}"
                axes.plot(reliability["levels"], found["observed"], ".-", color=colour, label=label)
        axes.set(xlabel="forecast quantile", ylabel="share of outcomes below it")
        axes.legend()
        return charts.svg(canvas)


def _agent_rows(result: Result) -> list[dict[str, Any]]:
    count, who = result.summary["settings"]["agents"], result.decisions["agent"]
    columns = {"decisions": np.bincount(who, minlength=count)}
    for name in ("reward", *REGRETS):
        columns[name.replace("_", " ")] = np.bincount(who, result.decisions[name], count)
    traffic = (result.summary["communication"] or {}).get("by_agent")
    rows = []
    for agent in range(min(count, _MAX_AGENT_ROWS)):
        own = traffic[agent] if traffic else {}
        row = {"agent": own.get("name", agent)} | {n: c[agent].item() for n, c in columns.items()}
        keys = ("exchanges", "payload_bytes", "wire_bytes")
        rows.append(row | {key.replace("_", " "): own.get(key) for key in keys})
    return rows
