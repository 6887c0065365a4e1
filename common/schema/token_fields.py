"""The kinds of field that are learned mostly by sparse effects: ids, tags, text and vectors."""

import math
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema import draws
from banditfleet.common.schema.fields import CLIP, Field, Tokenizer, Writer, packed, wrong_value
from banditfleet.common.schema.values import (
    as_id,
    as_list,
    as_text,
    is_missing,
    unwrapped,
)
from banditfleet.common.schema.words import folded, text_tokens

# A vector writes at most this many numbers, which together weigh as much as this many fields.
_VECTOR_WIDTH = 64
_VECTOR_VARIANCE = 8


class _Sparse(Field):
    """A field that has only tokens, and writes no numbers."""

    @property
    def variances(self) -> list[float]:
        return []

    def writer(self, name: str) -> Writer:
        return lambda value: b""

    def column(self, write: Writer, values: Sequence[Any]) -> Floats:
        return np.zeros((len(values), 0))


@dataclass(frozen=True)
class Id(_Sparse):
    """Any number of values, and new ones at any time. A value's exact text is its one token."""

    kind: ClassVar[str] = "id"
    local: bool = False

    def tokenizer(self, name: str) -> Tokenizer:
        def tokens(value: Any) -> Sequence[str]:
            if type(value) is str:
                return (value,)
            if is_missing(value):
                return ()
            if (text := as_id(value)) is None:
                raise wrong_value(name, "an id: text, a whole number, a UUID or bytes", value)
            return (text,)

        return tokens


@dataclass(frozen=True)
class Tags(_Sparse):
    """A set of labels, each of which is a token."""

    kind: ClassVar[str] = "tags"
    local: bool = False

    def tokenizer(self, name: str) -> Tokenizer:
        def tokens(value: Any) -> Sequence[str]:
            if is_missing(value):
                return ()
            lone = unwrapped(value)
            if (tags := [lone] if isinstance(lone, str) else as_list(value)) is not None:
                texts = [as_text(tag) for tag in tags if not is_missing(tag)]
                if None not in texts:
                    return sorted({folded(text) for text in texts if text} - {""})
            raise wrong_value(name, "tags: a list of texts or whole numbers", value)

        return tokens


@dataclass(frozen=True)
class Text(_Sparse):
    """Free text, whose words are its tokens."""

    kind: ClassVar[str] = "text"
    local: bool = False

    def tokenizer(self, name: str) -> Tokenizer:
        def tokens(value: Any) -> Sequence[str]:
            if isinstance(text := unwrapped(value), str):
                return text_tokens(text)
            if is_missing(value):
                return ()
            raise wrong_value(name, "text", value)

        return tokens


@dataclass(frozen=True)
class Vector(Field):
    """An embedding: a list of `length` numbers that share one unit.

    mean: subtracted from each vector.
    scale: the root mean squared norm of the centred vectors. With none, each is scaled to norm 1.
    """

    kind: ClassVar[str] = "vector"
    length: int
    mean: tuple[float, ...] = ()
    scale: float = 0.0
    local: bool = False

    @property
    def variances(self) -> list[float]:
        width = min(self.length, _VECTOR_WIDTH)
        return [min(self.length, _VECTOR_VARIANCE) / width] * width

    def reader(self, name: str) -> Callable[[Any], Floats | None]:
        """Gives all the coordinates, centred and scaled to a norm of about 1. None if missing."""
        mean, scale = np.array(self.mean or 0.0), self.scale

        def read(value: Any) -> Floats | None:
            if is_missing(value):
                return None
            if isinstance(value, str | bytes | Mapping | Set) or not hasattr(value, "__len__"):
                raise wrong_value(name, f"a list of {self.length} numbers", value)
            given = checks.floats(f"field {name!r}", value)
            if given.shape != (self.length,):
                found = len(given) if given.ndim == 1 else f"shape {given.shape}"
                raise InputError(f"field {name!r} must have {self.length} numbers, not {found}")
            checks.squared_size(f"field {name!r}", given)
            centred = given - mean
            norm = math.sqrt(centred @ centred)
            return np.asarray(centred / (max(scale, norm / CLIP) if scale else norm or 1.0))

        return read

    def writer(self, name: str) -> Writer:
        read, variances = self.reader(name), self.variances
        absent = packed([0.0] * len(variances))
        projection = _projection(self.length) if self.length > _VECTOR_WIDTH else None
        # The coordinates of a vector of norm 1 have a variance of 1 in all, and its projections
        # have a variance of 1 each.
        gain = math.sqrt(sum(variances) if projection is None else variances[0])

        def write(value: Any) -> bytes:
            if (vector := read(value)) is None:
                return absent
            return (gain * (vector if projection is None else vector @ projection)).tobytes()

        return write

    def column(self, write: Writer, values: Sequence[Any]) -> Floats:
        return self._table(write, values)


@lru_cache(maxsize=8)
def _projection(length: int) -> Floats:
    """A random projection with entries of ±1 (Achlioptas 2003), the same at every site."""
    levels = draws.uniform(length, "vector projection", length, _VECTOR_WIDTH)
    return np.where(levels < 0.5, -1.0, 1.0)
