"""Reads data frames and their series: those of pandas, polars and Arrow, through Narwhals.

Narwhals is imported when the first frame is met, so that a program without frames never loads it.
"""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

from banditfleet.common.errors import InputError

if TYPE_CHECKING:
    import narwhals as nw


def is_frame(value: Any) -> bool:
    # The class is asked, because reading `columns` makes a lazy frame resolve its query.
    return hasattr(type(value), "columns")


def frame_columns(name: str, frame: Any) -> tuple[dict[str, Sequence[Any]], int]:
    """A frame's columns, and its number of rows. `name` is what errors call the frame.

    A column is a NumPy array where that loses nothing, and otherwise a list of Python values.
    """
    eager = _collected(name, frame)
    return {label: _cells(eager.get_column(label)) for label in eager.columns}, len(eager)


def category_columns(frame: Any) -> list[str]:
    """The columns that are stored as categories. There are none if `frame` is not a frame."""
    if not is_frame(frame):
        return []
    import narwhals as nw

    types = _wrapped("the frame", frame).collect_schema()
    return [label for label, dtype in types.items() if dtype in (nw.Categorical, nw.Enum)]


def entries(name: str, given: Iterable[Any]) -> Iterable[Any]:
    """A frame's rows as dicts, or a series' cells as Python values. Anything else is unchanged."""
    if is_frame(given):
        eager = _collected(name, given)
        columns = {label: eager.get_column(label).to_list() for label in eager.columns}
        return [
            {label: _none_for_na(cells[row]) for label, cells in columns.items()}
            for row in range(len(eager))
        ]
    # Iterating over an Arrow array would give Arrow's own scalars.
    return given.to_pylist() if hasattr(given, "to_pylist") else given


def _wrapped(name: str, frame: Any) -> "nw.DataFrame[Any] | nw.LazyFrame[Any]":
    import narwhals as nw

    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(frame, arrow.RecordBatch):
        frame = arrow.Table.from_batches([frame])
    try:
        return cast("nw.DataFrame[Any] | nw.LazyFrame[Any]", nw.from_native(frame))
    except nw.exceptions.DuplicateError:
        raise InputError(f"{name} has two columns of one name") from None
    except TypeError:
        raise InputError(
            f"{name} must be a frame of pandas, polars or Arrow, not {type(frame).__name__}"
        ) from None


def _collected(name: str, frame: Any) -> "nw.DataFrame[Any]":
    import narwhals as nw

    wrapped = _wrapped(name, frame)
    return wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped


def _cells(series: "nw.Series[Any]") -> Sequence[Any]:
    if _fits_numpy(series):
        return cast(Sequence[Any], series.to_numpy())
    return series.to_list()


def _fits_numpy(series: "nw.Series[Any]") -> bool:
    import narwhals as nw

    dtype = series.dtype
    if dtype.is_float():
        return True
    if isinstance(dtype, nw.Datetime):
        # NumPy's times have no zone, so zoned ones would become UTC.
        return dtype.time_zone is None
    if dtype == nw.Boolean or (dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)):
        # One null would turn the column into floats, which merge integers above 2**53.
        return not series.null_count()
    return False


def _none_for_na(cell: Any) -> Any:
    return None if type(cell).__name__ == "NAType" else cell
