"""Reads a Parquet file's columns with the types and the nulls that it stores."""

import io
import math
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from banditfleet.common.errors import import_extra, one_line
from banditfleet.common.model.statistics import Integers
from banditfleet.common.tables.stored import (
    NESTED,
    Spend,
    Stored,
    StoredColumn,
    Unreadable,
    stored_list,
)
from banditfleet.common.tables.text import damage_reported

# pandas stores the levels of a row index that has no names as __index_level_0__ and so on.
_INDEX_PREFIX = "__index_level_"
_UNITS_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def parquet_columns(name: str, data: bytes, spend: Spend) -> list[StoredColumn]:
    arrow, parquet, compute = (
        import_extra(f"pyarrow{part}", "formats") for part in ("", ".parquet", ".compute")
    )
    with damage_reported(name, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        facts = file.metadata
        groups = [facts.row_group(number) for number in range(facts.num_row_groups)]
        # A list counts with all of its items.
        values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        spend(name, max(sum(group.total_byte_size for group in groups), 8 * values))
        # Repeated text stays packed until its size is known.
        texts = [field.name for field in file.schema_arrow if _is_text(arrow, field.type)]
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read()
        for chunk in (chunk for column in table.columns for chunk in column.chunks):
            if arrow.types.is_dictionary(chunk.type) and _is_text(arrow, chunk.type.value_type):
                lengths = compute.binary_length(chunk.dictionary.cast(arrow.large_binary()))
                spend(name, compute.sum(lengths.take(chunk.indices)).as_py() or 0)
    return [
        StoredColumn(
            _column_name(label), arrow.types.is_nested(column.type), partial(_read, arrow, column)
        )
        for label, column in zip(table.column_names, table.columns, strict=True)
    ]


def _column_name(label: str) -> str:
    if not label.startswith(_INDEX_PREFIX):
        return label
    level = label.removeprefix(_INDEX_PREFIX).rstrip("_")
    return "index" if level == "0" else f"level_{level}_index"


def _is_text(arrow: Any, kind: Any) -> bool:
    return kind in (arrow.string(), arrow.large_string(), arrow.binary(), arrow.large_binary())


def _read(arrow: Any, column: Any) -> tuple[list[str], Integers]:
    """The distinct cells of a column, and each row's index in them."""
    places: dict[str, int] = {}
    codes = [np.zeros(0, np.int64)]
    try:
        for chunk in column.chunks:
            cells, indices = _chunk_cells(arrow, chunk)
            # A dictionary may list values that no row has.
            used, indices = np.unique(indices, return_inverse=True)
            found = [places.setdefault(cells[index], len(places)) for index in used.tolist()]
            codes.append(np.array(found, np.int64)[indices])
    except (arrow.ArrowException, ValueError, OverflowError) as error:
        cause = Unreadable(f"is a type that cannot be read: {one_line(error):.100}")
        return [Stored(str(column.type), cause)], np.zeros(len(column), np.int64)
    return list(places), np.concatenate(codes)


def _chunk_cells(arrow: Any, chunk: Any) -> tuple[list[str], Integers]:
    if not arrow.types.is_dictionary(chunk.type):
        try:
            chunk = chunk.dictionary_encode()
        except arrow.ArrowNotImplementedError:
            return _cells(arrow, chunk), np.arange(len(chunk))
    cells = [*_cells(arrow, chunk.dictionary), ""]
    return cells, chunk.indices.cast(arrow.int64()).fill_null(len(cells) - 1).to_numpy()


def _cells(arrow: Any, array: Any) -> list[str]:
    """A cell for each value in an Arrow array."""
    types, kind = arrow.types, array.type
    if getattr(kind, "extension_name", "").startswith("pandas."):
        raise ValueError("convert pandas' periods and intervals to times or text")
    if types.is_duration(kind):
        unit, counts = _UNITS_IN_A_SECOND[kind.unit], array.cast(arrow.int64()).to_pylist()
        return ["" if count is None else _cell(count / unit) for count in counts]
    if types.is_float16(kind):
        return [_cell(float(number)) for number in array.to_numpy(zero_copy_only=False)]
    if types.is_floating(kind) or types.is_decimal(kind):
        # Arrow writes a float32 with the fewest digits that tell it apart: 0.1, not 0.10000000149.
        return [_number(text) for text in array.cast(arrow.string()).to_pylist()]
    if types.is_temporal(kind):
        texts = array.cast(arrow.string()).to_pylist()
        if zone := getattr(kind, "tz", None):
            # An offset such as +09:00 is no zone's name, and the text says all of it already.
            with suppress(ZoneInfoNotFoundError, ValueError, OverflowError):
                return [_zoned(text, ZoneInfo(zone)) if text else "" for text in texts]
        return [Stored(text, text) if text else "" for text in texts]
    if types.is_map(kind) or types.is_struct(kind):
        return [Stored(str(kind), NESTED)] * len(array)
    return [_cell(value) for value in array.to_pylist()]


def _zoned(text: str, zone: ZoneInfo) -> str:
    """A time that keeps its zone's name, so that a schema can be inferred with it."""
    return Stored(text, datetime.fromisoformat(text).astimezone(zone))


def _number(text: str | None) -> str:
    if text is None or math.isnan(number := float(text)):
        return ""
    return Stored(text, int(text) if text.lstrip("-").isdigit() else number)


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, list):
        return stored_list(value)
    if isinstance(value, bool):
        return Stored(str(value).lower(), value)
    if isinstance(value, int | float):
        return Stored(str(value), value)
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.hex()
    text = str(value)
    return Stored(text, text) if text else ""
