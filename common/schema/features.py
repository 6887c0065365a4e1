"""The dense features of a row: a constant, the fields as numbers, curves, and Fourier features.

A linear model on random Fourier features (Rahimi and Recht 2007) can follow interactions, and its
totals still add up across sites. Stored and shared models depend on every constant here, so a
change needs a new version of the schema's format.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.limits import MAX_DIM
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema import draws
from banditfleet.common.schema.additions import Addition, Column
from banditfleet.common.schema.curves import Curves
from banditfleet.common.schema.fields import Category, Number, Writer, packed
from banditfleet.common.schema.history import (
    Revision,
    Slot,
    parse_model_schema,
    revisions_of,
    slots_of,
)
from banditfleet.common.schema.parts import Part, PartKind, Spread, product_factors
from banditfleet.common.schema.schema import Contents, Schema, refuse_unknown
from banditfleet.common.schema.tokens import Hasher

__all__ = ["Features", "FieldWriter", "Part", "PartKind", "Spread", "features_of"]


class _Layout(NamedTuple):
    """What differs between the schema's formats."""

    # The number of Fourier features, and the most curve features, as shares of the schema's size.
    fourier_share: float
    curve_share: float
    # Of the Fourier features, in radians for each standard deviation, give or take a factor of two.
    frequency: float


_LAYOUTS = {1: _Layout(1, 0, 1.2), 2: _Layout(3 / 4, 5 / 8, 0.75)}
# A Fourier direction's variance counts as at least this share of its largest squared entry, in case
# the sample did not vary along it.
_MIN_DIRECTION_VARIANCE = 0.01
# A Fourier feature that is not across all fields crosses at most this many.
_MAX_CROSSED_FIELDS = 3
_ONE = packed([1])
_DROPPED = object()


class FieldWriter:
    """Writes the fields of a row, or the attributes of an action, as numbers from `start` on."""

    def __init__(
        self, slots: Sequence[Slot], ignored: Sequence[str], noun: str, start: int
    ) -> None:
        # Each field that has ever written numbers, with their place. Ids and text write none.
        self.slots: list[tuple[Slot, slice]] = []
        self.variances: list[float] = []
        for slot in slots:
            if variances := slot.field.variances:
                first = start + len(self.variances)
                self.variances += variances
                self.slots.append((slot, slice(first, start + len(self.variances))))
        # Those that are in use, by name.
        self.fields = {slot.name: slot.field for slot, _ in self.slots if slot.in_use}
        self.places = {slot.name: place for slot, place in self.slots if slot.in_use}
        # A dropped field is looked up under a key that no row has, so it is always missing.
        self._pairs: list[tuple[Any, Writer]] = [
            (slot.name if slot.in_use else _DROPPED, slot.field.writer(slot.name))
            for slot, _ in self.slots
        ]
        self._writers = dict(self._pairs)
        self._known = sorted(slot.name for slot in slots if slot.in_use)
        self._accepted = frozenset([*self._known, *ignored])
        self._noun = noun

    def check_names(self, names: Any) -> None:
        if not self._accepted.issuperset(names):
            refuse_unknown(names, self._known, self._accepted, self._noun)

    def accepted_of(self, row: Mapping[str, Any]) -> Mapping[str, Any]:
        """The row without the names that `check_names` would refuse."""
        if self._accepted.issuperset(row):
            return row
        return {name: value for name, value in row.items() if name in self._accepted}

    def write(self, row: Mapping[str, Any], before: bytes = b"") -> Floats:
        self.check_names(row)
        get = row.get
        return np.frombuffer(before + b"".join([write(get(name)) for name, write in self._pairs]))

    def write_columns(self, columns: Mapping[str, Sequence[Any]], count: int) -> list[Floats]:
        self.check_names(columns)
        return [
            slot.field.column(write, columns[name] if name in columns else [None] * count)
            for (slot, _), (name, write) in zip(self.slots, self._pairs, strict=True)
        ]

    def overwrite(self, numbers: Floats, values: Mapping[str, Any]) -> list[Spread]:
        """Put some fields' values into `numbers`. A Forecast puts its mean there."""
        self.check_names(values)
        spreads = []
        for name in filter(self.fields.__contains__, values):
            value, field, place = values[name], self.fields[name], self.places[name]
            if isinstance(value, Forecast) and isinstance(field, Number):
                points = field.column(self._writers[name], value.values)  # type: ignore[arg-type]
                numbers[place] = mean = value.weights @ points
                spreads.append(Spread(place, points - mean, value.weights))
            else:
                numbers[place] = np.frombuffer(self._writers[name](value))
        return spreads


class Features:
    """A schema's encoder.

    Its numbers are [1, the row's, the action's]. Its features are [those numbers scaled, products
    of the row's and the action's, curves, Fourier features], of which the first `linear` are the
    first two groups. Those are the features of the schema's first revision, and each update may
    append an `Addition` to them. `hasher` gives the sparse features.
    """

    def __init__(self, schema: Schema) -> None:
        contents = Contents(schema)
        revisions = revisions_of(schema)
        layout, first_size = _LAYOUTS[revisions[0].format_version], revisions[0].size
        self.hasher = Hasher(schema)
        self.row = FieldWriter(slots_of(revisions, "fields"), contents.ignored, "field", 1)
        self.action = FieldWriter(
            slots_of(revisions, "attributes"),
            contents.ignored,
            "attribute",
            1 + len(self.row.variances),
        )
        self.described = bool(contents.attributes)
        # The numbers of a row and an action in which everything is missing.
        self._missing = np.concatenate([self.numbers({}), self.action.write({})])
        _check_width(len(self._missing))
        first_slots = [
            [(slot.field, place) for slot, place in writer.slots if not slot.added_in]
            for writer in (self.row, self.action)
        ]
        sides = [[v for field, _ in side for v in field.variances] for side in first_slots]
        self._row_end = 1 + len(sides[0])
        # A row's numbers have a mean squared norm of 1, and so have an action's.
        scales = [1 / math.sqrt(sum(side) or 1) for side in sides for _ in side]
        self._scales = np.array([1.0, *scales])
        placed = [*first_slots[0], *first_slots[1]]
        fields = [field for field, _ in placed]
        # The positions of the first revision's numbers among all numbers.
        self._first = [0, *(i for _, place in placed for i in range(place.start, place.stop))]

        self._left, self._right = product_factors(contents.seed, *map(len, sides))
        # A model has at least one feature beside the constant. With no fields, it is always 0.
        self.linear = max(len(self._scales) + self._left.shape[1], 2)
        numbers = [
            (field, place.start, self._scales[self._first.index(place.start)])
            for field, place in placed
            if isinstance(field, Number)
        ]
        self._curves = Curves(numbers, int(first_size * layout.curve_share))
        self._fourier_start = self.linear + self._curves.width
        size = math.ceil(first_size * layout.fourier_share) if scales else 0
        angles = _angles(
            [field.variances for field in fields], contents.seed, size, layout.frequency
        )
        self.width = self._fourier_start + size
        self._amplitude = math.sqrt(2 / max(size, 1))
        # One product gives the scaled numbers and the Fourier angles, and leaves room between.
        gap = np.zeros((len(angles), self._fourier_start - len(self._scales)))
        self._matrix = np.zeros((len(self._missing), self.width))
        self._matrix[self._first] = np.hstack([np.diag(self._scales), gap, angles])

        # The Fourier features that cross few fields come first, and are a part of their own.
        crossing_few = 2 * ((size + 1) // 4)
        parts = [
            Part(PartKind.CONSTANT, 1),
            *(
                Part(PartKind.CATEGORY if isinstance(f, Category) else PartKind.NUMBER, len(v))
                for f, v in ((field, field.variances) for field in fields)
            ),
            Part(PartKind.PRODUCT, self.linear - len(self._scales)),
            *(Part(PartKind.CURVE, width) for _, width in self._curves.sizes),
            Part(PartKind.FOURIER, crossing_few),
            Part(PartKind.FOURIER, size - crossing_few),
        ]
        # The width that the features had at first, and after each addition.
        self.widths = [self.width]
        self._additions: list[Addition] = []
        # By the position of each number, that of the feature which is a multiple of it.
        self.feature_of = {number: feature for feature, number in enumerate(self._first)}
        for index in range(1, len(revisions)):
            if (addition := self._addition(revisions[: index + 1], contents.seed)).width:
                self._additions.append(addition)
                parts += addition.parts
                self.feature_of |= {n: f for f, n in enumerate(addition.new_numbers, self.width)}
                self.width += addition.width
                self.widths.append(_check_width(self.width))
        self.parts = tuple(part for part in parts if part.width)

    def numbers(self, row: Mapping[str, Any]) -> Floats:
        """The constant and the row's numbers. They are read-only."""
        return self.row.write(row, _ONE)

    def of(self, numbers: Floats, spreads: Sequence[Spread] = ()) -> Floats:
        """The expected features of one vector of numbers, or of each row of a matrix."""
        features: Floats = numbers.dot(self._matrix)
        start = self._fourier_start
        angles = features[..., start:]
        if spreads:
            # Forecasts count as independent, so the mean of exp(i·angle) has a factor for each.
            means = np.exp(1j * angles)
            for place, deviations, weights in spreads:
                means *= weights @ np.exp(1j * (deviations @ self._matrix[place, start:]))
            angles[...] = means.real
        else:
            np.cos(angles, angles)
        angles *= self._amplitude
        if self._curves.width:
            features[..., self.linear : start] = self._curves.of(numbers)
            for spread in spreads:
                features[..., self.linear : start] += self._curves.shift(numbers, spread)
        if self.described and self._left.size:
            middle, end = self._row_end, len(self._scales)
            row, action = features[..., 1:middle], features[..., middle:end]
            features[..., end : self.linear] = (row @ self._left) * (action @ self._right)
        if self._additions:
            added = (addition.of(numbers, spreads) for addition in self._additions)
            return np.concatenate([features, *added], axis=-1)
        return features

    def numbers_behind(self, features: Floats) -> Floats:
        numbers = self._missing.copy()
        numbers[self._first] = features[: len(self._scales)] / self._scales
        for addition, start in zip(self._additions, self.widths, strict=False):
            addition.recover(features[start:], numbers)
        return numbers

    def _addition(self, revisions: Sequence[Revision], seed: int) -> Addition:
        """What the last of these revisions adds to the features of those before it."""
        columns = []
        for side, writer in (("fields", self.row), ("attributes", self.action)):
            in_use = {(s.name, s.added_in) for s in slots_of(revisions, side) if s.in_use}
            columns += [
                Column(
                    slot.field, place, writer is self.action, slot.added_in == len(revisions) - 1
                )
                for slot, place in writer.slots
                if (slot.name, slot.added_in) in in_use
            ]
        size, number = revisions[-1].size, len(self._additions) + 1
        return Addition(columns, self._missing, seed, number, size, size - revisions[-2].size)


def _angles(fields: Sequence[Sequence[float]], seed: int, size: int, frequency: float) -> Floats:
    """The matrix that takes numbers to angles: a cosine's and a sine's along each direction.

    Its first row meets the constant, and so holds the phases. `fields` has the variances of each
    field's numbers.
    """
    count, ends = (size + 1) // 2, list(accumulate(map(len, fields), initial=1))
    places = [slice(start, end) for start, end in pairwise(ends)]
    variances = np.array([0, *chain.from_iterable(fields)])
    directions = np.zeros((count, len(variances)))
    directions[:, 1:] = draws.orthogonal(seed, "directions", count, len(variances) - 1)
    # Half of the directions cross only a few fields, as most effects do.
    turns = draws.uniform(seed, "turns", len(places)).argsort(kind="stable")
    picks = draws.uniform(seed, "fields", count // 2, _MAX_CROSSED_FIELDS).tolist()
    for j, (more, *others) in enumerate(picks):
        crossed = {
            turns[j % len(places)],
            *(int(u * len(places)) for u in others[: int(_MAX_CROSSED_FIELDS * more)]),
        }
        for index in set(range(len(places))) - crossed:
            directions[j, places[index]] = 0
    least = _MIN_DIRECTION_VARIANCE * (directions**2).max(1)
    deviations = np.sqrt(np.maximum(directions**2 @ variances, least))
    speeds = frequency * 2 ** (2 * draws.uniform(seed, "frequencies", count) - 1) / deviations
    angles = np.repeat(directions * speeds[:, None], 2, axis=0)[:size].T.copy()
    angles[0, 1::2] = -math.pi / 2
    return np.asarray(angles)


def _check_width(width: int) -> int:
    if width > MAX_DIM:
        raise InputError(
            f"with its dropped fields, the model would have over {MAX_DIM:,} features: "
            "rebuild it from its decision logs"
        )
    return width


def features_of(schema: Schema) -> Features:
    """Shared, since a coordinator or a simulation meets one schema once for each agent."""
    return _features_of(str(schema))


@lru_cache(maxsize=16)
def _features_of(text: str) -> Features:
    return Features(parse_model_schema(text))
