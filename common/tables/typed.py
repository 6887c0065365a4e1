"""Reads a table whose columns are not known in advance, giving each the type that fits it."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.schema.values import as_time
from banditfleet.common.tables.column import Column, Spelling, is_missing
from banditfleet.common.tables.dates import DATE_ORDERS, read_clock_times
from banditfleet.common.tables.folders import open_table
from banditfleet.common.tables.numbers import blanked, plain_numbers, read_number, read_numbers
from banditfleet.common.tables.sources import Source
from banditfleet.common.tables.table import NAMED, Table

_log = logging.getLogger("banditfleet")
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?![-/.]?\d)"
    r"|(?:19|20)\d{6}[ T]\d\d?:"
    r"|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4}"
)
_PADDED = re.compile(r"0\d+")


class TypedTable:
    def __init__(self, paths: Sequence[Path], spelling: Spelling) -> None:
        if spelling.decimal:
            checks.one_of("the decimal mark", spelling.decimal, (".", ","))
        if spelling.date_order:
            checks.one_of("the date order", spelling.date_order, DATE_ORDERS)
        self.table = table = open_table(paths, spelling, _first_wide_row)
        path = table.file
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

    def column(self, index: int) -> Column:
        """Also one that a folder's paths add."""
        return self.columns.get(index) or self.table.columns([index])[index]

    def is_missing(self, cell: str) -> bool:
        return is_missing(cell) or cell in self._spelling.missing

    def numbers(self, indices: Sequence[int]) -> Any:
        """The columns side by side, with NaN for a missing cell."""
        columns = [blanked(self.columns[index], self._spelling.missing) for index in indices]
        return read_numbers(columns, self.table.separator, self._spelling.decimal)

    def values(self, indices: Sequence[int], *, lenient: bool = False) -> dict[str, Any]:
        """An array for each column, by name: of floats, or of other values and None.

        lenient: a column that cannot be read is left out, with a warning.
        """
        try:
            return self._values(indices)
        except InputError as error:
            if not lenient:
                raise
            if len(indices) == 1:
                _log.warning("%s. The column is not used", error)
                return {}
        return {k: v for i in indices for k, v in self.values([i], lenient=True).items()}

    def _values(self, indices: Sequence[int]) -> dict[str, Any]:
        numeric = [index for index in indices if self._is_numeric(self.columns[index])]
        numbers = dict(zip(numeric, self.numbers(numeric).T, strict=True)) if numeric else {}
        return {
            self.names[i]: numbers[i] if i in numbers else self._other(self.columns[i])
            for i in indices
        }

    def _is_numeric(self, column: Column) -> bool:
        """A few cells of text among numbers are mistakes, which `numbers` then names."""
        column = blanked(column, self._spelling.missing)
        present = column.test(bool)
        numeric = column.test(_is_number) if plain_numbers(column.cells) is None else present
        padded = any(map(_PADDED.fullmatch, column.cells))
        # Leading zeros mark codes, such as postcodes; but hours and months have them too.
        codes = padded and max(map(len, column.cells)) > 2
        return bool((numeric & present).sum() > 0.9 * present.sum() and not codes)

    def _other(self, column: Column) -> Any:
        present = ~column.test(self.is_missing)
        given = column.take(present)
        cells: Sequence[Any] = given.cells
        if all(cell.lower() in _TRUTH for cell in cells):
            cells = [_TRUTH[cell.lower()] for cell in cells]
        elif all(map(_DATE.match, cells)) and not all(map(as_time, cells)):
            cells = read_clock_times(given, self._spelling)
        values = np.full(len(present), None, dtype=object)
        values[present] = np.array(cells, dtype=object)[given.codes]
        return values


def _first_wide_row(source: Source) -> Table:
    """The header is the first row that is about as wide as the data. A row index has no name."""
    width = Table(source, lambda _: 0, lambda _: True).width
    least = max(width - 1, min(width, 2))
    return Table(source, lambda cells: NAMED * (sum(map(bool, cells)) >= least), lambda _: True)


def _is_number(cell: str) -> bool:
    return any(read_number(cell, mark) is not None for mark in ".,")
