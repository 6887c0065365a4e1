"""The look that all figures share. Matplotlib is imported only when one is drawn."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from banditfleet.common.errors import import_extra
from banditfleet.common.model.statistics import Floats

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
GREY = "#8a8f98"
_STYLE = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "font.size": 10,
    "grid.color": "#e8eaed",
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "savefig.dpi": 150,
    "svg.hashsalt": "banditfleet",
    # Users' text stays text.
    "text.parse_math": False,
}


def require_plotting() -> None:
    import_extra("matplotlib", "plot")


@contextmanager
def figure(panels: int = 1, size: tuple[float, float] = (5.2, 3.6)) -> Iterator[tuple[Any, Any]]:
    """A figure and its row of axes, each of `size` inches. Save it inside the block."""
    matplotlib = import_extra("matplotlib", "plot")
    with matplotlib.rc_context(_STYLE | {"axes.prop_cycle": matplotlib.cycler(color=COLOURS)}):
        canvas = import_extra("matplotlib.figure", "plot").Figure(
            (size[0] * panels, size[1]), layout="constrained"
        )
        yield canvas, canvas.subplots(1, panels, squeeze=False)[0]


def plain_log_ticks(*axes: Any) -> None:
    """Matplotlib's own logarithmic labels are mathematical text, which is switched off."""
    ticker = import_extra("matplotlib.ticker", "plot")
    for axis in axes:
        low, high = axis.get_view_interval()
        steps = (1,) if high > 100 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def plain_ticks(*axes: Any) -> None:
    """No offset and no power of ten beside the axis."""
    for axis in axes:
        axis.set_major_formatter(
            lambda value, _: f"{round(value, 12):z,.12f}".rstrip("0").rstrip(".")
        )


def date_ticks(axis: Any) -> None:
    dates = import_extra("matplotlib.dates", "plot")
    axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def svg(canvas: Any) -> str:
    text = io.StringIO()
    canvas.savefig(
        text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    return text.getvalue()[text.getvalue().index("<svg") :]


def mean_and_margin(samples: Sequence[Any] | Floats) -> tuple[Floats, Floats]:
    """The mean over trials, and the half-width of its 95% confidence interval."""
    values = np.asarray(samples, dtype=np.float64)
    freedom = len(values) - 1
    if not freedom:
        return values[0], np.zeros_like(values[0])
    # Student's t: exact for the smallest samples, then a series that is within 1%.
    t = {1: 12.706, 2: 4.303, 3: 3.182}.get(freedom, 1.96 + 2.372 / freedom + 3.2 / freedom**2)
    return values.mean(axis=0), t * values.std(axis=0, ddof=1) / len(values) ** 0.5
