"""The report's page for several runs: regret against bytes."""

from typing import Any

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.pages.page import render
from banditfleet.common.storage.results import Summary, leading_regret
from banditfleet.experiments.reports import charts
from banditfleet.experiments.reports.clock import Clock
from banditfleet.experiments.reports.rounding import denoised, scale_of
from banditfleet.experiments.reports.variants import Variant, differences_in_data, variants_of

_MARKERS, _DASHES = "osD^vP", ("-", "--", ":", "-.")
_MAX_LEGEND, _LEGEND_WIDTH = 20, 50


def comparison_page(summaries: list[Summary]) -> str:
    whole = [summary for summary in summaries if not summary.get("error")]
    if not whole:
        raise InputError("none of these runs is complete")
    variants, shared = variants_of(whole)
    if max(len(variant.label) for variant in variants) > _LEGEND_WIDTH:
        # Cut short in a legend, two labels might look the same.
        variants = [v._replace(label=f"{n}: {v.label}") for n, v in enumerate(variants, 1)]
    wired = all(summary["communication"]["wire_bytes"] for summary in whole)
    size = "wire bytes" if wired else "payload bytes"
    leads = set(map(leading_regret, whole))
    hindsight = "context" not in shared or "clairvoyant_regret" in leads
    regret = "clairvoyant_regret" if hindsight else min(leads)
    rows = [_row(variant, regret, size) for variant in variants]
    return render(
        __package__,
        "comparison.html",
        runs=len(whole),
        left_out=len(summaries) - len(whole),
        other_data=differences_in_data(variants),
        hindsight=hindsight,
        regret_chart=_bytes_chart(rows, regret.replace("_", " "), size),
        time_chart=_time_chart(variants, regret),
        variants=rows,
        own_settings=[{"variant": variant.label} | variant.own_settings for variant in variants],
        shared_settings=shared,
    )


def _row(variant: Variant, regret: str, size: str) -> dict[str, Any]:
    runs = variant.runs
    scale = max(map(scale_of, runs))
    mean, margin = denoised(charts.mean_and_margin([run[regret] for run in runs]), scale)
    fixed = [run.get("best_fixed_action", {}).get(regret) for run in runs]
    return {
        "variant": variant.label,
        "runs": len(runs),
        regret.replace("_", " "): float(mean),
        "± 95%": float(margin) if len(runs) > 1 else None,
        "best fixed action": None if None in fixed else denoised(np.mean(fixed), scale),
        "syncs": float(np.mean([len(run["sync_rounds"]) for run in runs])),
        size: round(np.mean([run["communication"][size.replace(" ", "_")] for run in runs])),
    }


def _bytes_chart(rows: list[dict[str, Any]], regret: str, size: str) -> str:
    with charts.figure(size=(10.4, 4.8)) as (canvas, (axes,)):
        for number, row in enumerate(rows):
            marker = _MARKERS[number // len(charts.COLOURS) % len(_MARKERS)]
            style = {
                "fmt": marker,
                "markersize": 8,
                "capsize": 3,
                "label": row["variant"][:_LEGEND_WIDTH],
            }
            axes.errorbar(row[size], row[regret], row["± 95%"], **style)
        # Zero stays in view, with a margin round it as round every point.
        axes.axhline(0, color=charts.GREY, linewidth=0.8, zorder=1)
        sizes = [row[size] for row in rows]
        if min(sizes) > 0 and max(sizes) > 10 * min(sizes):
            axes.set(xscale="log", xlim=(min(sizes) / 2, max(sizes) * 2))
            charts.plain_log_ticks(axes.xaxis)
        else:
            axes.set(xlim=(-0.04 * max(*sizes, 1), 1.1 * max(*sizes, 1)))
            charts.plain_ticks(axes.xaxis)
        axes.set(xlabel=size, ylabel=regret)
        axes.margins(y=0.08)
        charts.plain_ticks(axes.yaxis)
        if len(rows) <= _MAX_LEGEND:
            canvas.legend(loc="outside right upper")
        return charts.svg(canvas)


def _time_chart(variants: list[Variant], regret: str) -> str | None:
    """The cells of a sweep from release 1.0 have no curves."""
    if not all("curves" in run for variant in variants for run in variant.runs):
        return None
    firsts = [variant.runs[0]["curves"] for variant in variants]
    clocks = [Clock(curves["round"], curves.get("time", ())) for curves in firsts]
    if not all(clock.dated for clock in clocks):
        clocks = [Clock((), ())] * len(clocks)
    with charts.figure(size=(10.4, 4.2)) as (canvas, (axes,)):
        for number, (label, runs, _) in enumerate(variants):
            rounds, scale = runs[0]["curves"]["round"], scale_of(runs[0])
            samples = [np.interp(rounds, r["curves"]["round"], r["curves"][regret]) for r in runs]
            mean, margin = np.array(denoised(charts.mean_and_margin(samples), scale))
            dashes = _DASHES[number // len(charts.COLOURS) % len(_DASHES)]
            when = clocks[number].at(rounds)
            (line,) = axes.plot(when, mean, linestyle=dashes, label=label[:_LEGEND_WIDTH])
            band = {"alpha": 0.15, "linewidth": 0, "color": line.get_color()}
            axes.fill_between(when, mean - margin, mean + margin, **band)
        axes.set(ylabel=regret.replace("_", " "))
        clocks[0].label(axes)
        charts.plain_ticks(axes.yaxis)
        if len(variants) <= _MAX_LEGEND:
            canvas.legend(loc="outside right upper")
        return charts.svg(canvas)
