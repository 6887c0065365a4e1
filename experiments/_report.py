"""One HTML page for a run, or for a comparison of several."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.experiments import _charts as charts
from banditfleet.experiments import _page as html
from banditfleet.experiments._sweep import cell_summaries
from banditfleet.server.environment.result import (
    REGRETS,
    REPORT,
    SUMMARY,
    Result,
    headline,
    read_summary,
    replacing,
)

_MAX_POINTS = 1500
_MAX_MARKS = 60
_MAX_AGENT_ROWS = 100
_MARKERS = "osD^vP"
# Settings that follow from others. They name a variant only when nothing else tells it apart.
_DERIVED = ("sync_threshold", "delta", "regularization", "radius_scale", "policy", "messages")

Summary = dict[str, Any]


def report(
    folders: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    out: str | os.PathLike[str] | None = None,
) -> Path:
    """Write a page for the runs, trials or sweeps in `folders`, and return its path.

    By default it is report.html in the folder if there is one, else comparison.html here.
    """
    charts.require_plotting()
    several = (
        folders if isinstance(folders, Iterable) and not isinstance(folders, str) else [folders]
    )
    paths = [checks.path("a result folder", folder) for folder in several]
    if not paths:
        raise InputError("give at least one result folder")
    try:
        if len(paths) == 1 and (paths[0] / SUMMARY).exists():
            text = _run_page(Result.load(paths[0]))
        else:
            text = _comparison_page([summary for path in paths for summary in _summaries(path)])
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"a summary is damaged: {type(error).__name__}: {error}") from error
    target = Path(out) if out else paths[0] / REPORT if len(paths) == 1 else Path("comparison.html")
    with replacing(target) as file:
        file.write(text)
    return target


def _summaries(folder: Path) -> list[Summary]:
    files = list(folder.glob(SUMMARY)) or sorted(folder.glob(f"*/{SUMMARY}"))
    if summaries := cell_summaries(folder) or [read_summary(file) for file in files]:
        return summaries
    raise InputError(f"{folder} holds no {SUMMARY}, and no trials or sweep")


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _run_page(result: Result) -> str:
    settings = result.summary["settings"]
    title = f"The {Path(settings['world']).name} world, {settings['preset']} preset"
    sizes = (
        settings["agents"],
        result.summary["rounds_played"],
        settings["actions"],
        settings["dim"],
    )
    subtitle = (
        f"{', '.join(map(_counted, sizes, ('agent', 'round', 'action', 'feature')))}. Context: "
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


def _comparison_page(summaries: list[Summary]) -> str:
    whole = [summary for summary in summaries if not summary.get("error")]
    if not whole:
        raise InputError("none of these runs is complete")
    variants, shared = _variants(whole)
    wired = all(summary["communication"]["wire_bytes"] for summary in whole)
    measure = "wire_bytes" if wired else "payload_bytes"
    rows = []
    with charts.figure(size=(10.4, 4.8)) as (canvas, (axes,)):
        for number, (label, runs) in enumerate(variants.items()):
            regret, margin = charts.mean_and_margin([run["expected_regret"] for run in runs])
            size = float(np.mean([run["communication"][measure] for run in runs]))
            marker = _MARKERS[number // len(charts.COLOURS) % len(_MARKERS)]
            axes.errorbar(
                size, regret, margin, fmt=marker, markersize=8, capsize=3, label=label[:70]
            )
            rows.append(
                {
                    "variant": label,
                    "runs": len(runs),
                    "expected regret": float(regret),
                    "± 95%": float(margin) if len(runs) > 1 else None,
                    "syncs": float(np.mean([len(run["sync_rounds"]) for run in runs])),
                    measure.replace("_", " "): round(size),
                }
            )
        axes.set(xscale="log", xlabel=measure.replace("_", " "), ylabel="expected regret")
        axes.set_ylim(bottom=0)
        charts.plain_log_ticks(axes.xaxis)
        if len(variants) <= 20:
            canvas.legend(loc="outside right upper")
        chart = charts.svg(canvas)
    left_out = len(summaries) - len(whole)
    blocks = [
        html.alert(f"Left out: {_counted(left_out, 'run')} that ended early.") if left_out else "",
        html.section("Regret against bytes", "Means over seeds. Lower left is better.", chart),
        html.section("Variants", "", html.table(rows)),
        html.section("Shared settings", "", html.facts(shared)),
    ]
    return html.page(
        "Comparison",
        f"{_counted(len(whole), 'run')} of {_counted(len(variants), 'variant')}.",
        blocks,
    )


def _variants(summaries: list[Summary]) -> tuple[dict[str, list[Summary]], dict[str, Any]]:
    """Runs grouped by their settings, under the fewest names that tell the groups apart."""
    everything = [summary["settings"] for summary in summaries]
    names = dict.fromkeys(name for settings in everything for name in settings)

    def groups(by: Iterable[str]) -> int:
        return len({repr([settings.get(name) for name in by]) for settings in everything})

    shared = {name: everything[0].get(name) for name in names if groups([name]) == 1}
    # A world of one's own may draw its bound from the seed, which makes no new variant.
    by_seed = {"seed"} | (
        {"theta_bound", "regularization"} if _bound_follows_seed(everything) else set()
    )
    differing = [name for name in names if name not in shared and name not in by_seed]
    telling: list[str] = []
    for name in sorted(differing, key=lambda name: name in _DERIVED):
        if groups([*telling, name]) > groups(telling):
            telling.append(name)
    seen = {
        name: [*{repr(s.get(name)): s.get(name) for s in everything}.values()] for name in telling
    }
    variants = defaultdict(list)
    for summary in sorted(summaries, key=lambda s: [_order(s["settings"].get(n)) for n in telling]):
        values = (_short(summary["settings"].get(n), seen[n]) for n in telling)
        variants[", ".join(map("{} {}".format, telling, values)) or "all runs"].append(summary)
    return variants, shared


def _order(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (0, str(value))


def _short(value: Any, others: list[Any]) -> str:
    """A file's name or a rounded number, unless another value would then look the same."""

    def shorten(item: Any) -> str:
        return Path(item).name if isinstance(item, str) else html.shown(item)

    clash = any(other != value and shorten(other) == shorten(value) for other in others)
    return str(value) if clash else shorten(value)


def _bound_follows_seed(everything: list[dict[str, Any]]) -> bool:
    pairs = {(settings["seed"], settings["theta_bound"]) for settings in everything}
    return 1 < len({bound for _, bound in pairs}) == len({seed for seed, _ in pairs}) == len(pairs)
