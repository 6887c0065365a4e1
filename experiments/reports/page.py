"""Fills the templates of self-contained HTML pages. Jinja2 is imported only when one is written."""

from functools import cache
from pathlib import Path
from typing import Any

from banditfleet.common.errors import import_extra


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
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    if isinstance(value, list):
        return ", ".join(map(shown, value)) or "–"
    return f"{value:,}" if isinstance(value, int) else str(value)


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
