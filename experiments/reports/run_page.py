"""The report's page for one run."""

from typing import Any

import numpy as np

from banditfleet.common.pages.page import render, shown
from banditfleet.common.storage.results import (
    REGRETS,
    Result,
    Summary,
    leading_figures,
    leading_regret,
)
from banditfleet.experiments.reports import charts
from banditfleet.experiments.reports.clock import Clock
from banditfleet.experiments.reports.graph_chart import graph_chart
from banditfleet.experiments.reports.rounding import denoised, scale_of

_MAX_POINTS = 1500
_MAX_MARKS = 60
_MAX_AGENT_ROWS = 100


def run_page(result: Result) -> str:
    summary, clock = result.summary, _clock_of(result)
    reliability, lead = summary.get("reliability"), leading_regret(summary)
    return render(
        __package__,
        "run.html",
        summary=summary,
        settings=summary["settings"],
        totals={
            name: denoised(value, scale_of(summary)) if isinstance(value, float) else value
            for name, value in leading_figures(summary).items()
        },
        lead=lead,
        lead_chart=_lead_chart(result, clock),
        others_chart=None if lead == "regret" else _others_chart(result, clock),
        bytes_chart=_bytes_chart(summary, clock) if summary["communication"] else None,
        graph_chart=graph_chart(summary)
        if (summary["communication"] or {}).get("by_edge")
        else None,
        reliability_chart=_reliability_chart(reliability) if reliability else None,
        agents=_agent_rows(result),
    )


def _clock_of(result: Result) -> Clock:
    rounds, first = np.unique(result.decisions["round"], return_index=True)
    return Clock(rounds, result.decisions["time"][first] if "time" in result.decisions else ())


def _draw(axes: Any, result: Result, regret: str, clock: Clock, label: str) -> None:
    curve = np.append(0, result.curve(regret))
    rounds = np.unique(np.linspace(0, len(curve) - 1, _MAX_POINTS).astype(int))
    axes.plot(clock.at(rounds), denoised(curve[rounds], scale_of(result.summary)), label=label)
    axes.set(ylabel=regret.replace("_", " "))
    charts.plain_ticks(axes.yaxis)
    clock.label(axes)


def _lead_chart(result: Result, clock: Clock) -> str:
    summary, lead = result.summary, leading_regret(result.summary)
    syncs, fixed = summary["sync_rounds"] or [], summary.get("best_fixed_action", {})
    with charts.figure(size=(10.4, 3.8)) as (canvas, (axes,)):
        _draw(axes, result, lead, clock, "in the fleet" if "alone" in summary else "this run")
        if alone := summary.get("alone"):
            curve = alone["curve"]
            axes.plot(clock.at(curve["round"]), curve[lead], label="each site alone")
        if lead in fixed:
            label = f"best fixed action in hindsight: {fixed['name']:.40}"
            end, regret = (
                clock.at(summary["rounds_played"]),
                denoised(fixed[lead], scale_of(summary)),
            )
            axes.plot(end, regret, "D", color=charts.COLOURS[-1], label=label)
        span = {"transform": axes.get_xaxis_transform(), "color": charts.GREY, "linewidth": 0.9}
        if len(syncs) > _MAX_MARKS:
            marks = syncs[:: len(syncs) // _MAX_POINTS + 1]
            axes.vlines(clock.at(marks), 0, 0.03, label=f"{len(syncs):,} syncs", **span)
        elif syncs:
            axes.vlines(clock.at(syncs), 0, 1, linestyle=":", label="sync", **span)
        axes.grid(False, axis="x")
        axes.legend(loc="upper left", frameon=True, edgecolor="none")
        return charts.svg(canvas)


def _others_chart(result: Result, clock: Clock) -> str:
    others = [name for name in REGRETS if name != leading_regret(result.summary)]
    with charts.figure(2, (5.2, 3)) as (canvas, row):
        for axes, name in zip(row, others, strict=True):
            _draw(axes, result, name, clock, name)
        return charts.svg(canvas)


def _bytes_chart(summary: Summary, clock: Clock) -> str:
    communication, end = summary["communication"], summary["rounds_played"]
    timeline, wire = communication["timeline"], communication["wire_bytes"]
    with charts.figure(size=(10.4, 2.8)) as (canvas, (axes,)):
        sizes = [0, *timeline["payload_bytes"], communication["payload_bytes"]]
        axes.step(
            clock.at([0, *timeline["round"], end]), sizes, where="post", label="payload so far"
        )
        if wire is not None:
            axes.plot(clock.at(end), wire, "o", color=charts.COLOURS[1], label="wire bytes in all")
        axes.set(ylabel="bytes", ylim=(0, 1.1 * max(wire or 1, sizes[-1])))
        clock.label(axes)
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.legend(loc="lower right")
        return charts.svg(canvas)


def _reliability_chart(reliability: Summary) -> str:
    with charts.figure(size=(6.4, 4)) as (canvas, (axes,)):
        axes.plot([0, 1], [0, 1], color=charts.GREY, linewidth=1, linestyle="--", label="perfect")
        for name, colour in (("raw", charts.COLOURS[1]), ("calibrated", charts.COLOURS[0])):
            if found := reliability.get(name):
                label = f"{name}, CRPS {shown(denoised(found['crps']))}"
                axes.plot(reliability["levels"], found["observed"], ".-", color=colour, label=label)
        axes.set(xlabel="forecast quantile", ylabel="share of outcomes below it")
        axes.legend()
        return charts.svg(canvas)


def _agent_rows(result: Result) -> list[dict[str, Any]]:
    count, who = result.summary["settings"]["agents"], result.decisions["agent"]
    columns = {"decisions": np.bincount(who, minlength=count)}
    lead = leading_regret(result.summary)
    for name in dict.fromkeys(("reward", lead, *REGRETS[: 1 if lead == "regret" else None])):
        sums = np.bincount(who, result.decisions[name], count)
        columns[name.replace("_", " ")] = np.array(denoised(sums, scale_of(result.summary)))
    if alone := result.summary.get("alone"):
        columns[f"{lead.replace('_', ' ')} alone"] = np.array(alone["by_agent"])
    traffic = (result.summary["communication"] or {}).get("by_agent")
    rows = []
    for agent in range(min(count, _MAX_AGENT_ROWS)):
        own = traffic[agent] if traffic else {}
        row = {"agent": own.get("name", agent)} | _site_of(result, agent)
        row |= {name: column[agent].item() for name, column in columns.items()}
        keys = ("exchanges", "payload_bytes", "wire_bytes")
        rows.append(row | {key.replace("_", " "): own.get(key) for key in keys})
    return rows


def _site_of(result: Result, agent: int) -> dict[str, str]:
    if not (result.summary["settings"].get("site") and "site" in result.decisions):
        return {}
    sites = np.unique(result.decisions["site"][result.decisions["agent"] == agent])
    return {"site": str(sites[0]) if len(sites) == 1 else f"{len(sites)} sites"}
