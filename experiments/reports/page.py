"""Building blocks of a self-contained HTML page. All text is escaped here."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2330; background: #f5f6f8; margin: 0 }
main { max-width: 1080px; margin: 0 auto; padding: 28px 20px 48px }
h1 { font-size: 26px; margin: 0; overflow-wrap: anywhere } h2 { font-size: 17px; margin: 0 0 4px }
p { color: #596070; margin: 2px 0 12px; overflow-wrap: anywhere }
section, .tile { background: #fff; border: 1px solid #e1e4ea; border-radius: 8px }
section { padding: 16px 20px; margin-top: 16px; overflow-x: auto }
.tiles { display: grid; grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); gap: 12px }
.tile { padding: 12px 16px; color: #596070; font-size: 13px }
.tile b { display: block; font-size: 24px; color: #1d2330 }
.alert { background: #fdf0e7; border-left: 4px solid #d55e00; color: #1d2330; padding: 8px 12px }
svg { display: block; max-width: 100%; height: auto; margin: 0 auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: right; padding: 5px 10px; border-bottom: 1px solid #eceef2 }
th { color: #596070; font-size: 13px } th:first-child, td:first-child { text-align: left }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(190px, 1fr)); gap: 8px 16px }
dt { color: #596070; font-size: 13px } dd { margin: 0; overflow-wrap: anywhere }
"""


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


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _cell(tag: str, value: Any) -> str:
    return f"<{tag}>{escape(shown(value))}</{tag}>"


def page(title: str, subtitle: str, blocks: Iterable[str]) -> str:
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_cell('title', title)}<style>{_CSS}</style></head><body><main>"
        f"{_cell('h1', title)}{_cell('p', subtitle)}{''.join(blocks)}</main></body></html>\n"
    )


def section(title: str, note: str, body: str) -> str:
    return f"<section>{_cell('h2', title)}{_cell('p', note) if note else ''}{body}</section>"


def alert(text: str) -> str:
    return f'<p class="alert">{escape(text)}</p>'


def tiles(values: Mapping[str, Any]) -> str:
    inner = (f'<div class="tile">{_cell("b", v)}{escape(name)}</div>' for name, v in values.items())
    return f'<div class="tiles">{"".join(inner)}</div>'


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    head = "".join(_cell("th", name) for name in rows[0])
    body = "".join(f"<tr>{''.join(_cell('td', v) for v in row.values())}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def facts(values: Mapping[str, Any]) -> str:
    inner = (f"<div>{_cell('dt', name)}{_cell('dd', v)}</div>" for name, v in values.items())
    return f"<dl>{''.join(inner)}</dl>"
