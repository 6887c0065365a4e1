"""Checks on single values and arrays that come from users."""

import difflib
import math
import numbers
import os
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_NAME_LENGTH, MAX_VALUE
from banditfleet.common.model.statistics import Floats

T = TypeVar("T")
_FLOAT = np.dtype(np.float64)


def number(name: str, value: Any, low: float = -MAX_VALUE, high: float = MAX_VALUE) -> float:
    try:
        if isinstance(value, str | bytes | complex | np.complexfloating) or np.ndim(value):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r:.60}") from None
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {result}")
    if not low <= result <= high:
        raise InputError(f"{name} must be between {low:g} and {high:g}, not {result:g}")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}")
    return number(name, result, 1 / MAX_VALUE)


def integer(name: str, value: Any, low: int, high: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r:.60}")
    if int(value) < low:
        raise InputError(f"{name} must be at least {low}, not {value}")
    if int(value) > high:
        raise InputError(f"{name} must be at most {high}, not {value}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r:.60}")
    return value


def label(name: str, value: Any) -> str:
    """The name of a model or an agent."""
    if not (isinstance(value, str) and 0 < len(value) <= MAX_NAME_LENGTH and value.isprintable()):
        raise InputError(
            f"{name} must be 1 to {MAX_NAME_LENGTH} printable characters, not {value!r:.60}"
        )
    return value


def instance(name: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}")
    return value


def path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise InputError(f"{name} must be a path, not {value!r:.60}")
    return Path(os.path.expanduser(value))


def format_version(source: object, found: Any, newest: int) -> int:
    """The version that `source`, a stored file, declares. Every one up to `newest` is readable."""
    if isinstance(found, bool) or not isinstance(found, int | float) or found < 1 or found % 1:
        raise InputError(f"{source} has format {found!r:.20}, which is not a version number")
    if found > newest:
        raise InputError(
            f"{source} has format {found!r:.20}, newer than this release's {newest}: "
            "upgrade banditfleet"
        )
    return int(found)


def suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def floats(name: str, value: Any) -> Floats:
    """`value` as a float64 array, not yet checked for size or finiteness. It may share memory."""
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        return value
    try:
        if isinstance(value, np.ma.MaskedArray) and np.ma.getmaskarray(value).any():
            raise ValueError("it has masked entries")
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise ValueError(f"its type is {array.dtype}")
        if array.dtype.kind == "O" and any(isinstance(item, str) for item in array.flat):
            raise ValueError("it holds text")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None


def index_of(value: Any) -> Any:
    """The row labels of a pandas object, or None."""
    return value.index if hasattr(value, "iloc") else None


def in_order_of(leader: Any, value: Any, name: str, differ: Callable[[str], None]) -> Any:
    """`value` with its rows in the order of `leader`'s, if both are labelled alike."""
    wanted, given = index_of(leader), index_of(value)
    if wanted is None or given is None or len(wanted) != len(given) or wanted.equals(given):
        return value
    if wanted.is_unique and given.is_unique and (order := given.get_indexer(wanted)).min() >= 0:
        return value.iloc[order]
    differ(f"the row labels of {name} do not match one to one")
    return value


def warn_by_position(problem: str) -> None:
    warnings.warn(f"{problem}, so they are taken by position", stacklevel=4)


def squared_size(name: str, array: Floats) -> float:
    """The sum of squares. One pass finds NaN, infinity and overflow alike."""
    total = float(np.vdot(array, array))
    if total <= MAX_VALUE * MAX_VALUE:
        return total
    if np.isfinite(array).all():
        raise InputError(f"{name} would overflow: keep the norm below {MAX_VALUE:g}")
    where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
    raise InputError(f"{name} must be finite, but has {array[tuple(where)]} at {where}")


def finite(name: str, value: Any, ndim: int) -> Floats:
    """A non-empty, finite array with `ndim` axes."""
    array = floats(name, value)
    if array.ndim != ndim or not array.size:
        raise InputError(f"{name} must be a non-empty {ndim}-D array, not shape {array.shape}")
    squared_size(name, array)
    return array


def probabilities(name: str, value: Any, size: int) -> Floats:
    """`size` non-negative weights, scaled to sum to one."""
    array = finite(name, value, 1)
    if len(array) != size:
        raise InputError(f"{name} must have {size} entries, not {len(array)}")
    if array.min() < 0:
        raise InputError(f"{name} must not be negative, but one is {array.min():g}")
    total = float(array.sum())
    if total == 0:
        raise InputError(f"{name} must not all be zero")
    return array / total
