"""A run's graph, with each edge as thick as its bytes."""

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.storage.results import Summary
from banditfleet.experiments.reports import charts
from banditfleet.worlds.topology import grid_width

_MOST_LABELS = 40


def graph_chart(summary: Summary) -> str:
    edges, size = summary["communication"]["by_edge"], summary["settings"]["agents"]
    measure = "payload_bytes" if summary["communication"]["wire_bytes"] is None else "wire_bytes"
    places, most = _places(summary["settings"]["topology"], size), max(e[measure] for e in edges)
    with charts.figure(size=(8, 6.4)) as (canvas, (axes,)):
        for edge in edges:
            ends = places[edge["agents"]]
            if not edge["used"]:
                axes.plot(*ends.T, ":", color=charts.GREY, linewidth=0.9)
                continue
            width = 0.6 + (5 if len(edges) <= _MOST_LABELS else 1.5) * edge[measure] / (most or 1)
            axes.plot(*ends.T, color=charts.COLOURS[5], linewidth=width)
            if len(edges) <= _MOST_LABELS:
                # Off the middle, where chords cross.
                box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                spot = 0.54 * ends[0] + 0.46 * ends[1]
                axes.text(*spot, f"{edge[measure]:,}", ha="center", va="center", size=9, bbox=box)
        axes.scatter(
            *places.T, s=420 if size <= _MOST_LABELS else 12, c=charts.COLOURS[0], zorder=3
        )
        for agent, place in enumerate(places if size <= _MOST_LABELS else ()):
            axes.text(*place, str(agent), ha="center", va="center", color="white", zorder=4)
        axes.set(aspect="equal", title=f"{measure.replace('_', ' ').capitalize()} on each edge")
        axes.margins(0.08)
        axes.axis("off")
        return charts.svg(canvas)


def _places(topology: str, size: int) -> Floats:
    if topology == "grid" and size > 3:
        rows, columns = np.divmod(np.arange(size), grid_width(size))
        return np.column_stack([columns, -rows]).astype(np.float64)
    centred = topology == "star" and size > 3
    angles = 2 * np.pi * np.arange(size - centred) / (size - centred)
    circle = np.column_stack([np.sin(angles), np.cos(angles)])
    return np.vstack([[0, 0], circle]) if centred else circle
