"""Numbers with decimal commas, thousands separators, percent signs and typographic minuses."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from banditfleet.common.limits import MAX_VALUE
from banditfleet.common.model.statistics import Floats
from banditfleet.common.tables.column import Column, is_missing
from banditfleet.common.tables.stored import stored_number

_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009’", "--   '")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_FLAGS = (("false", "true"), ("no", "yes"), ("f", "t"), ("n", "y"))
_PLAIN = re.compile(r"[-+0-9.eE\n]*")
_DECIMAL_POINT = re.compile(r"^(?![-+]?[1-9]\d{0,2}\.\d{3}(?:[eE]|$)).*\.", re.MULTILINE)


def read_number(cell: str, mark: str) -> float | None:
    """The value of `cell` if `mark` is the decimal mark, or None if it is then no number."""
    if (stored := stored_number(cell)) is not None:
        return stored
    if not _FORMS[mark].fullmatch(cell):
        cell = cell.translate(_TYPOGRAPHY)
        if cell.endswith("%"):
            value = read_number(cell[:-1].rstrip(" %"), mark)
            return None if value is None else float(f"{value / 100:.15g}")
        if cell.startswith("(") and cell.endswith(")"):
            cell = f"-{cell[1:-1]}"
        if not _FORMS[mark].fullmatch(cell):
            return None
    group = "," if mark == "." else "."
    return float(cell.replace(group, "").replace(" ", "").replace("'", "").replace(mark, "."))


def plain_numbers(cells: Sequence[str]) -> Floats | None:
    """The quick way, for cells as programs write them. None if any is not, or may be 1.234,00."""
    text = "\n".join(cells)
    if not _PLAIN.fullmatch(text) or ("." in text and not _DECIMAL_POINT.search(text)):
        return None
    try:
        values = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
    return None if (abs(values) > MAX_VALUE).any() else values


def stored_numbers(cells: Sequence[str]) -> Floats | None:
    """None unless the file stores every cell as a number or a null."""
    values = []
    for cell in cells:
        value = stored_number(cell) if cell else math.nan
        if value is None or abs(value) > MAX_VALUE:
            return None
        values.append(value)
    return np.array(values)


def read_numbers(columns: Sequence[Column], separator: str, mark: str | None) -> Floats:
    """The columns side by side, with NaN for a missing cell, and 1 and 0 for yes and no.

    A cell such as 1,234 takes its meaning from the others.
    """
    columns = list(map(_flags_as_digits, columns))
    found = [stored_numbers(column.cells) for column in columns]
    # A stored number was written with no decimal mark, so only text can tell which is in use.
    marks = set()
    for index, column in enumerate(columns):
        if found[index] is None and mark != ",":
            found[index] = plain_numbers(column.cells)
            if found[index] is not None and any("." in cell for cell in column.cells):
                marks.add(".")
    readings = {
        index: [(read_number(cell, "."), read_number(cell, ",")) for cell in column.cells]
        for index, column in enumerate(columns)
        if found[index] is None
    }
    votes = {
        index: Counter(
            ".,"[dot is None] for dot, comma in pairs if (dot is None) != (comma is None)
        )
        for index, pairs in readings.items()
    }
    marks.update(*votes.values())
    result = []
    for index, (column, values) in enumerate(zip(columns, found, strict=True)):
        if values is None:
            shown = votes[index].most_common(1)[0][0] if votes[index] else None
            chosen = mark or shown or (min(marks) if len(marks) == 1 else None)
            values = _settled(column, readings[index], chosen, separator)
        result.append(values[column.codes])
    return np.column_stack(result)


def _settled(
    column: Column,
    readings: list[tuple[float | None, float | None]],
    mark: str | None,
    separator: str,
) -> Floats:
    values = []
    for cell, (dot, comma) in zip(column.cells, readings, strict=True):
        if (value := comma if mark == "," else dot) is None:
            mixed = " with the decimal mark of the others" if dot != comma else ""
            if not is_missing(cell):
                raise column.error(cell, f"is not a number{mixed}")
        elif not abs(value) <= MAX_VALUE:
            raise column.error(cell, "is too large")
        elif mark is None and dot != comma and ("," in cell or separator == ";"):
            raise column.error(cell, f"may be {dot:g} or {comma:g}: give --decimal . or ,")
        values.append(math.nan if value is None else value)
    return np.array(values)


def _flags_as_digits(column: Column) -> Column:
    # Beyond their spellings and those of missing values, there is no need to look.
    if len(column.cells) < 32:
        words = {cell.lower() for cell in column.cells if not is_missing(cell)} - {"0", "1"}
        # A lone T is a trace of rain.
        for pair in (p for p in _FLAGS if words == {*p} or (len(p[0]) > 1 and words < {*p})):
            digits = dict(zip(pair, "01", strict=True))
            return column.with_cells([digits.get(c.lower(), c) for c in column.cells])
    return column


def equal_to(value: str) -> Callable[[str], bool]:
    """Text matches in any case, and 1 matches 1.0 and 1,0."""
    number = read_number(value, ".")

    def matches(cell: str) -> bool:
        if number is None:
            return cell.casefold() == value.casefold()
        as_written = read_number(cell, ".")
        return number == (read_number(cell, ",") if as_written is None else as_written)

    return matches


def blanked(column: Column, missing: Sequence[str]) -> Column:
    """A column of numbers, with an empty cell for each missing value: the usual ones and these."""
    # Where a number is needed, NA is missing even in a file that stores it as text.
    cells = ["" if is_missing(str(cell)) else cell for cell in column.cells]
    for matches in map(equal_to, missing):
        cells = ["" if matches(cell) else cell for cell in cells]
    return column.with_cells(cells)


def without_decimal(name: str) -> str:
    """A spreadsheet may have written the name 7 as 7.0."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", name)
