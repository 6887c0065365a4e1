"""Writes TOML with one line for each entry of a table, which no library's writer gives."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any


def toml_lines(table: Mapping[str, Any]) -> list[str]:
    bare = re.compile(r"[A-Za-z0-9_-]+")
    return [f"{k if bare.fullmatch(k) else _toml(k)} = {_toml(v)}" for k, v in table.items()]


def _toml(value: Any) -> str:
    if type(value) is float and math.isfinite(value):
        return repr(value)  # As JSON writes it, but quick enough for a catalogue of embeddings.
    if isinstance(value, Mapping):
        return f"{{ {', '.join(toml_lines(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    # JSON's strings and numbers are TOML's, but for the delete character and the byte-order mark.
    text = json.dumps(value, ensure_ascii=False)
    return text.replace("\x7f", "\\u007f").replace("\ufeff", "\\ufeff")
