"""A column of cells that knows where each of them came from."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Integers
from banditfleet.common.tables.stored import Stored, Unreadable

# A place is a line's number, plus this times its file's.
LINES_IN_A_FILE = 2**40
_MISSING = frozenset(
    {"", "na", "n/a", "nan", "null", "none", "<na>", "-", "–", "—", "?", "."}
    # A spreadsheet's errors, which also reach the CSV files that it exports.
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}
)
_DIGIT = re.compile(r"[-+−(]?[.,]?\d")


class Spelling(NamedTuple):
    """What a file may leave unclear."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: Sequence[str] = ()
    time_zone: str | None = None
    sheet: str | None = None


def is_missing(cell: str) -> bool:
    """A file that stores types has nulls of its own, so there the text NA is a value."""
    return type(cell) is not Stored and cell.lower() in _MISSING


def looks_numeric(cell: str) -> bool:
    return bool(_DIGIT.match(cell))


def plain_name(name: str) -> str:
    """A column name without the case, spaces and underscores that people vary."""
    return re.sub(r"[\s_]+", "", name).casefold()


def name_words(name: str) -> list[str]:
    """The words of a column's name in lower case, whether it is like user_id, userId or User ID."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


@dataclass(frozen=True)
class Column:
    """Each distinct cell is stored, and later parsed, once."""

    files: Sequence[str]
    name: str
    cells: list[str]
    codes: Integers
    places: Integers
    # What places count: the lines of a text, or the rows of a file that has no lines.
    unit: str = "line"

    def take(self, rows: NDArray[np.bool_] | Integers) -> "Column":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        cells = [self.cells[code] for code in used.tolist()]
        return replace(self, cells=cells, codes=codes, places=self.places[rows])

    def with_cells(self, cells: list[str]) -> "Column":
        return replace(self, cells=cells)

    def merged(self, cells: list[str]) -> "Column":
        """The same, for cells that may no longer be distinct."""
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        codes = np.array([places[cell] for cell in cells], np.int64)[self.codes]
        return replace(self, cells=list(places), codes=codes)

    def test(self, predicate: Callable[[str], object]) -> NDArray[np.bool_]:
        return np.array([bool(predicate(cell)) for cell in self.cells], np.bool_)[self.codes]

    def readable(self) -> "Column":
        """The column itself, or an error that names its first cell that cannot be used."""
        for cell in self.cells:
            if type(cell) is Stored and isinstance(cell.value, Unreadable):
                raise self.error(cell, cell.value.cause)
        return self

    def where(self, row: int | np.intp) -> str:
        file, line = divmod(int(self.places[row]), LINES_IN_A_FILE)
        return f"{self.files[file]}, {self.unit} {line}"

    def error(self, cell: str, cause: str) -> InputError:
        row = np.argmax(self.codes == self.cells.index(cell))
        return InputError(f"{self.where(row)}, column {self.name}: {cell!r:.60} {cause}")


def combinations(columns: Sequence[Column]) -> tuple[list[list[str]], Integers]:
    """The distinct rows of some columns, in order of appearance, and each row's index in them."""
    codes = np.zeros_like(columns[0].codes)
    for column in columns:
        keys = codes * len(column.cells) + column.codes
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    rows = np.column_stack([column.codes[np.sort(first)] for column in columns]).tolist()
    cells = [[c.cells[code] for c, code in zip(columns, row, strict=True)] for row in rows]
    return cells, first.argsort().argsort()[codes]


def joined(columns: Sequence[Column]) -> Column:
    """One name for each combination of cells, as for a site that takes several columns."""
    if len(columns) == 1:
        return columns[0]
    rows, codes = combinations(columns)
    cells = [" / ".join(cell.replace("/", "//") for cell in row) for row in rows]
    return replace(columns[0], name=",".join(c.name for c in columns), cells=cells, codes=codes)
