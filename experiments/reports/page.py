"""Fills the templates of self-contained HTML pages. Jinja2 is imported only when one is written."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common.errors import import_extra
from banditfleet.common.storage.results import REGRETS


def render(template: str, **values: Any) -> str:
    """All values are escaped. One that the template misses is a LookupError."""
    jinja2 = import_extra("jinja2", "plot")
    try:
        return str(_environment().get_template(template).render(values))
    except jinja2.UndefinedError as error:
        raise LookupError(str(error)) from error


def shown(value: Any) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if 1e-9 <= abs(value) < 1e-3:
            return np.format_float_positional(value, 4, fractional=False, trim="-")
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:z.4g}"
    if isinstance(value, list):
        return ", ".join(map(shown, value)) or "–"
    return f"{value:,}" if isinstance(value, int) else str(value)


def denoised(values: Any, scale: float = 1.0) -> Any:
    """With 0 for what is only the rounding of sums of numbers of that scale."""
    return np.where(np.abs(values) < 1e-11 * scale, 0, values).tolist()


def scale_of(summary: Mapping[str, Any]) -> float:
    return max(abs(float(summary.get(name, 1))) for name in ("best_possible_reward", *REGRETS))


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@cache
def _environment() -> Any:
    jinja2 = import_extra("jinja2", "plot")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("banditfleet.experiments.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(shown=shown, counted=_counted, file_name=lambda p: Path(p).name)
    return environment
