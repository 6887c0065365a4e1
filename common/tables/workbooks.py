"""Reads a sheet of an Excel workbook as rows of cells, among which the table is then found."""

import io
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import InputError, import_extra
from banditfleet.common.tables.stored import Spend, Stored, Unreadable, stored_number
from banditfleet.common.tables.text import damage_reported

_log = logging.getLogger("banditfleet")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
# Libraries that write formulas without calculating them set this, so that Excel does it on opening.
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_UNCALCULATED = Unreadable(
    "is a formula that was never calculated: recalculate the workbook in a spreadsheet, and save it"
)
# A time of day of 24:00 arrives as the day after day 0, in the 1900 or the 1904 date system.
_DAY_ONE = (datetime(1900, 1, 1), datetime(1904, 1, 2))
# In a number format, brackets hold colours and locales, and quotes hold literal text.
_NOT_A_PLACEHOLDER = re.compile(r'\[[^]]*\]|"[^"]*"')


def workbook_rows(name: str, data: bytes, sheet: str | None, spend: Spend) -> list[list[str]]:
    """The rows of `sheet`, or of the first visible sheet that has any cell."""
    with damage_reported(name, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions, which hold no data.
        book = _open(data, formulas=False)
        shown = [each.title for each in book.worksheets if each.sheet_state == "visible"]
        if sheet and sheet not in book.sheetnames:
            hint = checks.suggestion(sheet, book.sheetnames) or f": it has {shown!r:.200}"
            raise InputError(f"{name} has no sheet {sheet!r}{hint}")
        for title in [sheet] if sheet else shown:
            rows, blanks = _results(name, book[title], spend)
            _mark_uncalculated(data, title, rows, blanks)
            if any(map(any, rows)):
                if not sheet and len(shown) > 1:
                    _log.warning("%s: reading sheet %r of %r (see --sheet)", name, title, shown)
                return rows
    return []


def _open(data: bytes, *, formulas: bool) -> Any:
    openpyxl = import_extra("openpyxl", "formats")
    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)


def _cells_by_row(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Programs often state them wrongly.
    yield from sheet.iter_rows()


def _results(name: str, sheet: Any, spend: Spend) -> tuple[list[list[str]], set[tuple[int, int]]]:
    """The rows with each formula's stored result, and the places where that is the empty text."""
    rows: list[list[str]] = []
    blanks, errors, width = set(), [], 0
    for row in _cells_by_row(sheet):
        width = max(width, len(row))
        cells = [*map(_cell, row), *[""] * (width - len(row))]
        spend(name, 8 * width + sum(map(len, cells)))
        for column, cell in enumerate(row):
            if cell.data_type == "e":
                errors.append(f"{cell.value} in {cell.coordinate}")
            elif cell.data_type == "str" and cell.value is None:
                blanks.add((len(rows), column))
        rows.append(cells)
    if errors:
        _log.warning(
            "%s: %d error cells count as missing, such as %s", name, len(errors), errors[0]
        )
    return rows, blanks


def _mark_uncalculated(
    data: bytes, title: str, rows: list[list[str]], blanks: set[tuple[int, int]]
) -> None:
    """Put an unreadable cell in `rows` for each formula that has no true result.

    openpyxl stores no result for a formula. XlsxWriter stores 0 unless it is given one, so zeros
    are suspect if the workbook awaits calculation and no formula in their column gives another.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = [part for part in archive.namelist() if part.startswith("xl/worksheets/")]
        if not any(_FORMULA.search(archive.read(part)) for part in sheets):
            return
        awaits_calculation = bool(_TO_BE_CALCULATED.search(archive.read("xl/workbook.xml")))
    formulas = {
        (row, column): cell.value if isinstance(cell.value, str) else "="
        for row, cells in enumerate(_cells_by_row(_open(data, formulas=True)[title]))
        for column, cell in enumerate(cells)
        if cell.data_type == "f"
    }
    calculated = {c for r, c in formulas if rows[r][c] and stored_number(rows[r][c]) != 0}
    for (row, column), formula in formulas.items():
        has_no_result = not rows[row][column] and (row, column) not in blanks
        if has_no_result or (awaits_calculation and column not in calculated):
            rows[row][column] = Stored(formula, _UNCALCULATED)


def _cell(cell: Any) -> str:
    """Numbers keep their type. Text is read as in a CSV file, since people type NA or 1,5 there."""
    value = cell.value
    if type(value) in (int, float):
        return Stored(str(value), value)
    if value in _DAY_ONE and not _shows_a_date(cell.number_format):
        value = timedelta(days=1)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()


def _shows_a_date(number_format: str) -> bool:
    return bool(re.search("[dy]", _NOT_A_PLACEHOLDER.sub("", number_format), re.IGNORECASE))
