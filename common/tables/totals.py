"""Finds the rows of totals that a spreadsheet or a report adds to a table."""

import re
from collections.abc import Sequence

import numpy as np

from banditfleet.common.tables.column import LINES_IN_A_FILE, Column, is_missing, looks_numeric
from banditfleet.common.tables.numbers import read_number

_TOTAL = (
    r"(?:grand |sub[- ]?)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|totale?s?|totaal|summa"
    r"|total g[eé]n[eé]ral|合計|合计|总计|итого"
)
# Excel's subtotals put the group's name first, as in "March Total".
_LABEL = re.compile(
    rf"(?:.* )?(?:{_TOTAL})(?: ?\(.*\))? ?:?|average:?|mean:?|avg:?|all", re.IGNORECASE
)
# The label is looked for in this many columns from the left.
_LABEL_COLUMNS = 3
# A printed sum may be off by this share, since it and its terms were rounded.
_ROUNDING = 1e-3
# With fewer rows above it, a row may equal their sum by chance.
_FEWEST_TERMS = 3


def total_rows(columns: Sequence[Column]) -> dict[int, str]:
    """The label of each such row, by the row's index. A sum that has no label has the empty text.

    A label is not enough, since Total may be a brand. Either it stands among dates or numbers; or
    its row adds up the others; or it is alone in its column, in a first or last row with gaps.
    """
    first, found = columns[0], {}
    files = first.places // LINES_IN_A_FILE
    starts = np.flatnonzero(np.diff(files, prepend=-1))
    ends = np.append(starts[1:], len(files)) - 1
    spans = [range(a, b + 1) for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]
    edges = {row: span for span in spans for row in (span[0], span[-1])}
    for position, column in enumerate(columns[:_LABEL_COLUMNS]):
        labels = {cell for cell in column.cells if type(cell) is str and _LABEL.fullmatch(cell)}
        if not labels:
            continue
        others = [cell for cell in column.cells if cell not in labels and not is_missing(cell)]
        rows = np.flatnonzero(column.test(labels.__contains__)).tolist()
        # Labels among numbers may also be values, as in sizes 1, 2 and "all". Those are frequent.
        is_rare = len(rows) <= len(spans) or not labels & {"all", "All", "ALL"}
        among_numbers = is_rare and bool(others) and all(map(_is_date_or_number, others))
        for row in rows:
            cells = [c.cells[c.codes[row]] for c in columns]
            if any(cells[:position]):
                continue
            has_gaps = len(rows) <= len(spans) and _has_gaps(columns, row)
            if among_numbers or (row in edges and (has_gaps or _adds_up(columns, row, edges[row]))):
                found[row] = cells[position]
    for span in spans:
        last = span[-1]
        has_no_label = not first.cells[first.codes[last]] and _is_only_gap(first, last)
        if has_no_label and _adds_up(columns, last, span):
            found.setdefault(last, "")
    return found


def _is_date_or_number(cell: str) -> bool:
    return looks_numeric(cell) or bool(re.search(r"\b(?:19|20)\d\d\b", cell))


def _is_only_gap(column: Column, row: int) -> bool:
    return int((column.codes == column.codes[row]).sum()) == 1


def _has_gaps(columns: Sequence[Column], row: int) -> bool:
    """Whether the row is empty in a column that is otherwise full."""
    return any(not c.cells[c.codes[row]] and _is_only_gap(c, row) for c in columns)


def _adds_up(columns: Sequence[Column], row: int, span: range) -> bool:
    """Whether in some column the row holds the sum of the other rows of its file."""
    for column in columns:
        for mark in ".,":
            if not (total := read_number(column.cells[column.codes[row]], mark)):
                continue
            numbers = np.array([read_number(cell, mark) or 0.0 for cell in column.cells])
            terms = numbers[column.codes[span.start : span.stop]]
            is_sum = abs(terms.sum() - 2 * total) <= _ROUNDING * abs(total)
            if is_sum and np.count_nonzero(terms) > _FEWEST_TERMS:
                return True
    return False
