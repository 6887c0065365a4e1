"""Parquet files and Excel workbooks as CSV text, so that one reader serves all formats."""

import csv
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import InputError, import_extra, one_line

_log = logging.getLogger("banditfleet")
# Told a file's name and how many more bytes it has unpacked to. It raises past the limit.
Spend = Callable[[str, int], None]


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """The libraries raise errors of many kinds on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name} as {kind}: {one_line(error):.200}") from None


def parquet_text(name: str, data: bytes, spend: Spend) -> str:
    arrow, parquet, compute, writer = (
        import_extra(f"pyarrow{part}", "formats") for part in ("", ".parquet", ".compute", ".csv")
    )
    with _reading(name, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        facts = file.metadata
        groups = map(facts.row_group, range(facts.num_row_groups))
        cells = facts.num_rows * facts.num_columns
        spend(name, max(sum(group.total_byte_size for group in groups), 8 * cells))
        # Repeated text stays packed until its size is known.
        flat = [field.name for field in file.schema_arrow if not arrow.types.is_nested(field.type)]
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=flat).read(flat)
        for chunk in (chunk for column in table.columns for chunk in column.chunks):
            if arrow.types.is_dictionary(chunk.type):
                lengths = compute.binary_length(chunk.dictionary.cast("string"))
                spend(name, compute.sum(lengths.take(chunk.indices)).as_py() or 0)
        # pandas gives a row index this name.
        names = ["index" if n.startswith("__index_level_") else n for n in table.column_names]
        text = io.BytesIO()
        writer.write_csv(table.rename_columns(names), text)
        return text.getvalue().decode()


def workbook_text(name: str, data: bytes, sheet: str | None, spend: Spend) -> str:
    openpyxl = import_extra("openpyxl", "formats")
    with _reading(name, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions, which hold no data.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        shown = [each.title for each in book.worksheets if each.sheet_state == "visible"]
        if sheet and sheet not in book.sheetnames:
            hint = checks.suggestion(sheet, book.sheetnames) or f": it has {shown!r:.200}"
            raise InputError(f"{name} has no sheet {sheet!r}{hint}")
        for title in [sheet] if sheet else shown:
            book[title].reset_dimensions()  # Programs often state them wrongly.
            text, width = io.StringIO(), 0
            rows = csv.writer(text, lineterminator="\n")
            for row in book[title].iter_rows(values_only=True):
                width = max(width, len(row))
                spend(name, rows.writerow([*map(_cell, row), *[""] * (width - len(row))]))
            if text.getvalue().strip(',"\n'):
                if not sheet and len(shown) > 1:
                    _log.warning("%s: reading sheet %r of %r (see --sheet)", name, title, shown)
                return text.getvalue()
    return ""


def _cell(value: Any) -> str:
    # A time of day of 24:00 comes as a duration, or as the day after Excel's first.
    if value == datetime(1900, 1, 1):
        value = timedelta(days=1)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)
