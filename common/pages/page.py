"""Fills the templates of self-contained HTML pages. Jinja2 is imported only when one is written."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

# For a page that is served: it loads nothing, runs nothing, and no other page may frame it.
PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def render(package: str, template: str, **values: Any) -> str:
    """All values are escaped. One that the template misses is a LookupError."""
    import jinja2

    try:
        return str(_environment(package).get_template(template).render(values))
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


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@cache
def _environment(package: str) -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (package, __package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(shown=shown, counted=_counted, file_name=lambda p: Path(p).name)
    return environment
