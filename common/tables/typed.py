"""Reads a table whose columns are not known in advance, giving each the type that fits it."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.schema.values import as_time
from banditfleet.common.tables.column import Column, Spelling, is_missing, name_words
from banditfleet.common.tables.dates import DATE_ORDERS, read_clock_times
from banditfleet.common.tables.folders import open_table
from banditfleet.common.tables.lists import ShortenedError, read_list
from banditfleet.common.tables.numbers import blanked, plain_numbers, read_number, read_numbers
from banditfleet.common.tables.sources import Source
from banditfleet.common.tables.stored import Stored
from banditfleet.common.tables.table import NAMED, Table
from banditfleet.common.tables.totals import total_rows

_log = logging.getLogger("banditfleet")
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?![-/.]?\d)"
    r"|(?:19|20)\d{6}[ T]\d\d?:"
    r"|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4}"
)
_FULL_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d")
_PADDED = re.compile(r"0\d+")
_CODE_WORDS = frozenset({"id", "code", "zip", "postcode", "sku"})
# From 16 digits on, a float may no longer tell one whole number from the next.
_LONG_DIGITS = re.compile(r"-?\d{16,}")
# Text with more distinct fractions than this is numbers, even if the file stores it as text.
_MOST_FRACTIONS_AS_TEXT = 32


class _LostValuesError(InputError):
    """The file does not hold a column's values, so there is no cell to correct."""


class TypedTable:
    def __init__(self, paths: Sequence[Path], spelling: Spelling) -> None:
        if spelling.decimal:
            checks.one_of("the decimal mark", spelling.decimal, (".", ","))
        if spelling.date_order:
            checks.one_of("the date order", spelling.date_order, DATE_ORDERS)
        self.table = table = open_table(paths, spelling, _first_wide_row)
        path = table.file
        header = (table.header or [])[: table.width]
        if not table.stores_types and all(_is_number(cell) for cell in header if cell):
            raise InputError(f"{path} needs a header row that names its columns")
        self.names = [name or f"Unnamed: {index}" for index, name in enumerate(header)]
        for name in (name for i, name in enumerate(self.names) if name in self.names[:i]):
            raise InputError(f"{path} has more than one column named {name!r}")
        self.columns = table.columns(range(table.width))
        self._spelling = spelling
        self._kept: NDArray[np.bool_] | None = None
        if not table.stores_types:
            self._drop_totals()

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    def column(self, index: int) -> Column:
        """Also one that a folder's paths add."""
        if index in self.columns:
            return self.columns[index].readable()
        added = self.table.columns([index])[index]
        return added if self._kept is None else added.take(self._kept)

    def is_missing(self, cell: str) -> bool:
        return is_missing(cell) or cell in self._spelling.missing

    def numbers(self, indices: Sequence[int]) -> Any:
        """The columns side by side, with NaN for a missing cell."""
        columns = [blanked(self.column(index), self._spelling.missing) for index in indices]
        return read_numbers(columns, self.table.separator, self._spelling.decimal)

    def values(self, indices: Sequence[int], *, lenient: bool = False) -> dict[str, Any]:
        """An array for each column, by name: of floats, or of other values and None.

        A column is left out with a warning if its type is of no use, or if it holds formulas with
        no results. `lenient` leaves out one with a mistake in a cell too.
        """
        usable = list(filter(self._is_usable, indices))
        try:
            return self._values(usable)
        except InputError as error:
            if not (lenient or self.table.stores_types or isinstance(error, _LostValuesError)):
                raise
            if len(usable) == 1:
                _log.warning("%s. The column is not used", error)
                return {}
        return {k: v for i in usable for k, v in self.values([i], lenient=True).items()}

    def _drop_totals(self) -> None:
        totals = total_rows(list(self.columns.values()))
        if not 0 < len(totals) < len(self):
            return
        first = min(totals)
        label = repr(totals[first]) if totals[first] else "of totals"
        more = f", as are {len(totals) - 1} more like it" if len(totals) > 1 else ""
        _log.warning("%s: the row %s is left out%s", self.columns[0].where(first), label, more)
        self._kept = kept = ~np.isin(np.arange(len(self)), list(totals))
        self.columns = {index: column.take(kept) for index, column in self.columns.items()}

    def _is_usable(self, index: int) -> bool:
        try:
            self.column(index)
        except InputError as error:
            _log.warning("%s. The column is not used", error)
            return False
        return True

    def _values(self, indices: Sequence[int]) -> dict[str, Any]:
        numeric = [index for index in indices if self._is_numeric(self.columns[index])]
        numbers = dict(zip(numeric, self.numbers(numeric).T, strict=True)) if numeric else {}
        return {
            self.names[i]: numbers[i] if i in numbers else self._other(self.columns[i])
            for i in indices
        }

    def _is_numeric(self, column: Column) -> bool:
        """A few cells of text among numbers are mistakes, which `numbers` then names."""
        if _stored_types(column.cells) == {str}:
            fractions = sum("." in cell for cell in column.cells)
            return fractions > _MOST_FRACTIONS_AS_TEXT and plain_numbers(column.cells) is not None
        column = blanked(column, self._spelling.missing)
        if _holds_codes(column):
            return False
        present = column.test(bool)
        numeric = column.test(_is_number) if plain_numbers(column.cells) is None else present
        return bool((numeric & present).sum() > 0.9 * present.sum())

    def _other(self, column: Column) -> Any:
        present = ~column.test(self.is_missing)
        given = column.take(present)
        cells = self._stored(given) if _stored_types(given.cells) else self._guessed(given)
        values = np.full(len(present), None, dtype=object)
        # np.array would take lists of one length for the rows of a matrix.
        values[present] = np.fromiter(cells, object, len(cells))[given.codes]
        return values

    def _stored(self, column: Column) -> Sequence[Any]:
        """The values of distinct cells whose types the file stores."""
        types = _stored_types(column.cells)
        if list in types and len(types) > 1:
            odd = next(cell for cell in column.cells if _stored_types([cell]) != {list})
            raise column.error(odd, "is not a list like the others")
        if len(types) > 1 and not types <= {int, float}:
            return [str(cell) for cell in column.cells]
        # Dates are often stored as text. So are versions such as 1.2.10, which have no full year.
        if types == {str} and all(map(_FULL_YEAR.search, column.cells)):
            with suppress(InputError):
                return self._times_or_text(column)
        return [cast(Stored, cell).value for cell in column.cells]

    def _guessed(self, column: Column) -> Sequence[Any]:
        """The values of distinct cells of text."""
        if all(cell.lower() in _TRUTH for cell in column.cells):
            return [_TRUTH[cell.lower()] for cell in column.cells]
        return _lists(column) or self._times_or_text(column)

    def _times_or_text(self, column: Column) -> Sequence[Any]:
        if all(map(_DATE.match, column.cells)) and not all(map(as_time, column.cells)):
            return read_clock_times(column, self._spelling)
        return [str(cell) for cell in column.cells]


def _stored_types(cells: Sequence[str]) -> set[type]:
    """The types that the file stores for these cells. There are none if any cell is plain text."""
    if any(cell and type(cell) is not Stored for cell in cells):
        return set()
    return {type(cell.value) for cell in cells if isinstance(cell, Stored)}


def _holds_codes(column: Column) -> bool:
    """Whether a column of digits would lose something as floats: leading zeros, or last digits."""
    cells = [cell for cell in column.cells if cell]
    if any(map(_LONG_DIGITS.fullmatch, cells)) and all(c.lstrip("-").isdigit() for c in cells):
        return True
    if not any(map(_PADDED.fullmatch, cells)):
        return False
    # Hours and months have leading zeros too.
    return max(map(len, cells)) > 2 or not _CODE_WORDS.isdisjoint(name_words(column.name)[-1:])


def _lists(column: Column) -> list[list[Any]]:
    """The list in each distinct cell, or nothing unless all of them hold one."""
    found = []
    for cell in column.cells:
        try:
            if (items := read_list(cell)) is None:
                return []
        except ShortenedError:
            cause = "is a list that was printed without its middle: write it as JSON"
            raise _LostValuesError(str(column.error(cell, cause))) from None
        found.append(items)
    return found


def _first_wide_row(source: Source) -> Table:
    """The header is the first row that is about as wide as the data. A row index has no name."""
    if source.columns:
        return Table(source, lambda _: NAMED, lambda _: True, any_cells=True)
    width = Table(source, lambda _: 0, lambda _: True).width
    least = max(width - 1, min(width, 2))

    def as_header(cells: list[str]) -> int:
        return NAMED * (sum(map(bool, cells)) >= least)

    return Table(source, as_header, lambda _: True, any_cells=True)


def _is_number(cell: str) -> bool:
    return any(read_number(cell, mark) is not None for mark in ".,")
