"""Lists that are written in one cell of text, as JSON, Python or NumPy print them."""

import ast
import json
import re
import warnings
from typing import Any

_LIST = re.compile(r"(?:array\(|tensor\()?\[(?P<items>.*)\](?:(?:,\s*dtype=[^()]*)?\))?", re.DOTALL)
# NumPy 2 prints a scalar in a list as np.float32(0.5). In an array, only spaces part the items.
_ITEM = re.compile(
    r"""\s*(?:np\.\w+\()?(?:(?P<quoted>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|(?P<bare>[^\s,'"()]+))\)?"""
    r"\s*,?",
    re.DOTALL,
)
_WORDS = {"null": None, "None": None, "true": True, "True": True, "false": False, "False": False}
# NumPy prints this in place of the middle of a long array.
_ELLIPSIS = "..."


class ShortenedError(ValueError):
    """The list was printed without some of its items."""


def read_list(cell: str) -> list[Any] | None:
    """The items of a flat list, or None if `cell` is not one."""
    if not (whole := _LIST.fullmatch(cell)):
        return None
    text, position = whole["items"].strip(), 0
    items: list[Any] = []
    while position < len(text):
        if not (item := _ITEM.match(text, position)):
            return None
        if item["bare"] == _ELLIPSIS and items:
            raise ShortenedError
        try:
            items.append(_text(item["quoted"]) if item["quoted"] else _bare(item["bare"]))
        except (ValueError, SyntaxError):
            return None
        position = item.end()
    return items


def _text(quoted: str) -> str:
    if "\\" not in quoted:
        return quoted[1:-1]
    try:
        return str(json.loads(quoted))
    except ValueError:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of unknown escapes, which stay as they are written.
            return str(ast.literal_eval(quoted))


def _bare(word: str) -> Any:
    if word in _WORDS:
        return _WORDS[word]
    return int(word) if word.lstrip("-").isdigit() else float(word)
