"""The report's page for several runs: regret against bytes."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.storage.results import Summary
from banditfleet.experiments.reports import charts
from banditfleet.experiments.reports.page import render, shown

_MARKERS = "osD^vP"
_MAX_LEGEND = 20
# Settings that follow from others. They name a variant only when nothing else tells it apart.
_DERIVED = (
    *("sync_threshold", "delta", "regularization", "radius_scale", "policy", "messages"),
    *("noise_scale", "theta_bound", "world code", "sync code", "problem code"),
)


class _Variant(NamedTuple):
    """The runs that differ in their seed alone."""

    label: str
    runs: list[Summary]
    own_settings: dict[str, Any]


def comparison_page(summaries: list[Summary]) -> str:
    whole = [summary for summary in summaries if not summary.get("error")]
    if not whole:
        raise InputError("none of these runs is complete")
    variants, shared = _variants(whole)
    wired = all(summary["communication"]["wire_bytes"] for summary in whole)
    size = "wire bytes" if wired else "payload bytes"
    hindsight = "context" not in shared or any("reliability" in summary for summary in whole)
    regret = "clairvoyant regret" if hindsight else "expected regret"
    rows = [_row(variant, regret, size) for variant in variants]
    return render(
        "comparison.html",
        runs=len(whole),
        left_out=len(summaries) - len(whole),
        hindsight=hindsight,
        regret_chart=_chart(rows, regret, size),
        variants=rows,
        own_settings=[{"variant": variant.label} | variant.own_settings for variant in variants],
        shared_settings=shared,
    )


def _row(variant: _Variant, regret: str, size: str) -> dict[str, Any]:
    runs = variant.runs
    mean, margin = charts.mean_and_margin([run[regret.replace(" ", "_")] for run in runs])
    return {
        "variant": variant.label,
        "runs": len(runs),
        regret: float(mean),
        "± 95%": float(margin) if len(runs) > 1 else None,
        "syncs": float(np.mean([len(run["sync_rounds"]) for run in runs])),
        size: round(np.mean([run["communication"][size.replace(" ", "_")] for run in runs])),
    }


def _chart(rows: list[dict[str, Any]], regret: str, size: str) -> str:
    with charts.figure(size=(10.4, 4.8)) as (canvas, (axes,)):
        for number, row in enumerate(rows):
            marker = _MARKERS[number // len(charts.COLOURS) % len(_MARKERS)]
            style = {"fmt": marker, "markersize": 8, "capsize": 3, "label": row["variant"][:70]}
            axes.errorbar(row[size], row[regret], row["± 95%"], **style)
        axes.set(xscale="log", xlabel=size, ylabel=regret)
        axes.set_ylim(bottom=0)
        charts.plain_log_ticks(axes.xaxis)
        if len(rows) <= _MAX_LEGEND:
            canvas.legend(loc="outside right upper")
        return charts.svg(canvas)


def _variants(summaries: list[Summary]) -> tuple[list[_Variant], dict[str, Any]]:
    """The runs grouped by their settings, and the settings that all of them share."""
    everything = [
        summary["settings"] | {f"{name} code": v for name, v in summary.get("code", {}).items()}
        for summary in summaries
    ]
    names = dict.fromkeys(name for settings in everything for name in settings)

    def groups(by: Iterable[str]) -> int:
        return len({repr([settings.get(name) for name in by]) for settings in everything})

    shared = {name: everything[0].get(name) for name in names if groups([name]) == 1}
    # A world of one's own may draw its bound from the seed, which makes no new variant.
    by_seed = ("theta_bound", "regularization") if _bound_follows_seed(everything) else ()
    differing = [name for name in names if name not in (*shared, "seed", *by_seed)]
    telling = [name for name in differing if name not in _DERIVED]
    for name in differing:
        if groups([*telling, name]) > groups(telling):
            telling.append(name)

    seen = {n: [*{repr(s.get(n)): s.get(n) for s in everything}.values()] for n in telling}
    grouped = defaultdict(list)
    for i in sorted(range(len(summaries)), key=lambda i: _order(everything[i], telling)):
        values = (_short(everything[i].get(name), seen[name]) for name in telling)
        grouped[", ".join(map("{} {}".format, telling, values)) or "all runs"].append(i)
    return [
        _Variant(
            label,
            [summaries[i] for i in members],
            {name: everything[members[0]].get(name) for name in differing},
        )
        for label, members in grouped.items()
    ], shared


def _order(settings: dict[str, Any], names: list[str]) -> list[tuple[float, str]]:
    return [
        (v, "") if isinstance(v, int | float) else (0, str(v)) for v in map(settings.get, names)
    ]


def _short(value: Any, others: list[Any]) -> str:
    """A file's name or a rounded number, unless another value would then look the same."""

    def shorten(item: Any) -> str:
        return Path(item).name if isinstance(item, str) else shown(item)

    clash = any(other != value and shorten(other) == shorten(value) for other in others)
    return str(value) if clash else shorten(value)


def _bound_follows_seed(everything: list[dict[str, Any]]) -> bool:
    pairs = {(settings["seed"], settings["theta_bound"]) for settings in everything}
    return 1 < len({bound for _, bound in pairs}) == len({seed for seed, _ in pairs}) == len(pairs)
