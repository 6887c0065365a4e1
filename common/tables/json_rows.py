"""Reads JSON Lines, or a JSON array of objects, as a table with a column for each key."""

import json
import re
from functools import partial
from typing import Any

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Integers
from banditfleet.common.tables.stored import NESTED, Stored, StoredColumn, stored_list

_START = re.compile(r'\s*(?:\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$')
_SPACE = re.compile(r"\s*")


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def json_columns(name: str, text: str) -> list[StoredColumn]:
    rows = _documents(name, text)
    if len(rows) == 1:
        rows = _rows_within(rows[0])
    for number, row in enumerate(rows, 1):
        if not isinstance(row, dict):
            raise InputError(f"{name}: row {number} must be a JSON object, not {row!r:.60}")
    if not (keys := dict.fromkeys(key for row in rows for key in row)):
        raise InputError(f"{name} has no rows of data")
    return [
        StoredColumn(
            key,
            any(isinstance(row.get(key), list | dict) for row in rows),
            partial(_read, rows, key),
        )
        for key in keys
    ]


def _documents(name: str, text: str) -> list[Any]:
    """The JSON values that follow one another in `text`. Each may span several lines."""
    decoder, documents, position = json.JSONDecoder(), [], 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise InputError(f"{name}, line {error.lineno}: not valid JSON ({error.msg})") from None
        except (RecursionError, ValueError):
            line = text.count("\n", 0, position) + 1
            raise InputError(f"{name}, line {line}: a value is too long or too deep") from None
        documents.append(document)
    return documents


def _rows_within(document: Any) -> list[Any]:
    """An array's items. An API may wrap the array in an object, as in {"data": [...]}."""
    if isinstance(document, list):
        return document
    arrays = [v for v in document.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
    return arrays[0] if len(arrays) == 1 else [document]


def _read(rows: list[dict[str, Any]], key: str) -> tuple[list[str], Integers]:
    places: dict[str, int] = {}
    codes = [places.setdefault(_cell(row.get(key)), len(places)) for row in rows]
    return list(places), np.array(codes, np.int64)


def _cell(value: Any) -> str:
    if value is None or value == "" or value != value:
        return ""
    if isinstance(value, list):
        return stored_list(value)
    if isinstance(value, dict):
        return Stored("{...}", NESTED)
    if isinstance(value, str):
        # JSON can spell half of a surrogate pair, which no file or terminal can take.
        text = value.encode(errors="replace").decode()
        return Stored(text, text)
    return Stored(str(value).lower(), value)
