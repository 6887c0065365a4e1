"""Reads a table whose columns are not known in advance, giving each the type that fits it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.schema.values import as_time
from banditfleet.common.tables.dates import read_times
from banditfleet.common.tables.numbers import read_number, read_numbers
from banditfleet.common.tables.table import Column, Table, is_missing
from banditfleet.common.tables.text import decode, read_bytes

_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?![-/.]?\d)"
    r"|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4}"
)
_PADDED = re.compile(r"0\d+")


class Spelling(NamedTuple):
    """What a file may leave unclear."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: Sequence[str] = ()


class TypedTable:
    def __init__(self, path: Path, spelling: Spelling) -> None:
        text = decode(read_bytes(path), str(path), spelling.encoding)
        width = Table(str(path), text, lambda cells: False, lambda cells: True).width

        def is_header(cells: list[str]) -> bool:
            # The first row that is about as wide as the data. A row index has no name.
            return sum(map(bool, cells)) >= max(width - 1, min(width, 2))

        self.table = table = Table(str(path), text, is_header, lambda cells: True)
        header = (table.header or [])[: table.width]
        if all(_is_number(cell) for cell in header if cell):
            raise InputError(f"{path} needs a header row that names its columns")
        self.names = [name or f"Unnamed: {index}" for index, name in enumerate(header)]
        for name in (name for i, name in enumerate(self.names) if name in self.names[:i]):
            raise InputError(f"{path} has more than one column named {name!r}")
        self.columns = table.columns(range(table.width))
        self._spelling = spelling

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    def is_missing(self, cell: str) -> bool:
        return is_missing(cell) or cell in self._spelling.missing

    def numbers(self, indices: Sequence[int]) -> Any:
        """The columns side by side, with NaN for a missing cell."""
        columns = [self.columns[index] for index in indices]
        blanked = [
            c.with_cells(["" if self.is_missing(cell) else cell for cell in c.cells])
            for c in columns
        ]
        return read_numbers(blanked, self.table.separator, self._spelling.decimal)

    def values(self, indices: Sequence[int]) -> dict[str, Any]:
        """An array for each column, by name: of floats, or of other values and None."""
        numeric = [index for index in indices if self._is_numeric(self.columns[index])]
        numbers = dict(zip(numeric, self.numbers(numeric).T, strict=True)) if numeric else {}
        return {
            self.names[i]: numbers[i] if i in numbers else self._other(self.columns[i])
            for i in indices
        }

    def _is_numeric(self, column: Column) -> bool:
        """A few cells of text among numbers are mistakes, which `numbers` then names."""
        present, numeric = ~column.test(self.is_missing), column.test(_is_number)
        padded = column.test(lambda cell: bool(_PADDED.fullmatch(cell))).any()
        # Leading zeros mark codes, such as postcodes; but hours and months have them too.
        codes = padded and max(map(len, column.cells)) > 2
        return bool((numeric & present).sum() > 0.9 * present.sum() and not codes)

    def _other(self, column: Column) -> Any:
        present = ~column.test(self.is_missing)
        given = column.take(present)
        cells: Sequence[Any] = given.cells
        codes = given.codes
        if all(cell.lower() in _TRUTH for cell in cells):
            cells = [_TRUTH[cell.lower()] for cell in cells]
        elif all(map(_DATE.match, cells)) and not all(map(as_time, cells)):
            codes, cells = read_times([given], self._spelling.date_order)
        values = np.full(len(present), None, dtype=object)
        values[present] = np.array(cells, dtype=object)[codes]
        return values


def _is_number(cell: str) -> bool:
    return any(read_number(cell, mark) is not None for mark in ".,")
