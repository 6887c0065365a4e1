"""Cells whose type the file stores, as Parquet, JSON and workbooks do, so that none is guessed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

from banditfleet.common.model.statistics import Integers

# Told a file's name and how many more bytes it has unpacked to. It raises past the limit.
Spend = Callable[[str, int], None]


class Stored(str):
    """A cell's text, together with the value that the file stores.

    It is text so that it can name a site, match `--where` or appear in an error like any other
    cell. A null is no `Stored`, but the plain empty text.
    """

    __slots__ = ("value",)
    value: Any

    def __new__(cls, text: str, value: Any) -> Self:
        cell = super().__new__(cls, text)
        cell.value = value
        return cell

    def __getnewargs__(self) -> tuple[str, Any]:  # type: ignore[override]
        return str(self), self.value


class Unreadable(NamedTuple):
    """The value of a cell that cannot be used. It is an error only where its column is needed."""

    # It completes a sentence that starts with the cell.
    cause: str


class StoredColumn(NamedTuple):
    name: str
    # Its cells hold several values each: lists, structs or maps.
    nested: bool
    # Gives the distinct cells, and each row's index in them. Unused columns are never converted.
    read: Callable[[], tuple[list[str], Integers]]


NESTED = Unreadable("is nested: only numbers, text, times and flat lists can be used")


def stored_number(cell: str) -> float | None:
    """The number that the file stores in this cell, or None if it stores none."""
    if type(cell) is not Stored or type(cell.value) not in (int, float):
        return None
    # By way of its text, an integer too large for a float becomes infinite instead of raising.
    return cell.value if type(cell.value) is float else float(cell)


def stored_list(items: Sequence[Any]) -> Stored:
    if all(item is None or isinstance(item, str | int | float) for item in items):
        return Stored(repr(items), items)
    return Stored(repr(items), NESTED)
