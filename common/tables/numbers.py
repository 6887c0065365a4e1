"""Numbers with decimal commas, thousands separators, percent signs and typographic minuses."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from banditfleet.common.limits import MAX_VALUE
from banditfleet.common.model.statistics import Floats
from banditfleet.common.tables.table import Column, is_missing

_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009’", "--   '")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def read_number(cell: str, mark: str) -> float | None:
    """The value of `cell` if `mark` is the decimal mark, or None if it is then no number."""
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


def read_numbers(columns: Sequence[Column], separator: str, mark: str | None) -> Floats:
    """The columns side by side. A cell such as 1,234 takes its meaning from the others."""
    readings = [
        [[read_number(cell, m) for cell in column.cells] for m in ".,"] for column in columns
    ]
    votes = [
        Counter("." if comma is None else "," for dot, comma in zip(*both, strict=True)
                if (dot is None) != (comma is None))
        for both in readings
    ]  # fmt: skip
    overall = sum(votes, Counter[str]())
    result = []
    for column, (dots, commas), own in zip(columns, readings, votes, strict=True):
        evidence = own or (overall if len(overall) == 1 else None)
        chosen = mark or (evidence.most_common(1)[0][0] if evidence else None)
        values = commas if chosen == "," else dots
        for cell, value, dot, comma in zip(column.cells, values, dots, commas, strict=True):
            if value is None:
                mixed = " with the decimal mark of the others" if dot != comma else ""
                if not is_missing(cell):
                    raise column.error(cell, f"is not a number{mixed}")
            elif not abs(value) <= MAX_VALUE:
                raise column.error(cell, "is too large")
            elif chosen is None and dot != comma and ("," in cell or separator == ";"):
                raise column.error(cell, f"may be {dot:g} or {comma:g}: give --decimal . or ,")
        result.append(np.array([math.nan if v is None else v for v in values])[column.codes])
    return np.column_stack(result)
