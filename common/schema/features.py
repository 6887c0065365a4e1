"""The dense features of a row: a constant, the fields as numbers, curves, and Fourier features.

A linear model on random Fourier features (Rahimi and Recht 2007) can follow interactions, and its
totals still add up across sites. Stored and shared models depend on every constant here, so a
change needs a new version of the schema's format.
"""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema import draws
from banditfleet.common.schema.curves import Curves
from banditfleet.common.schema.fields import Category, Field, Number, packed
from banditfleet.common.schema.schema import Contents, Schema, parse_schema, refuse_unknown
from banditfleet.common.schema.tokens import Hasher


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
# Products of a row's numbers and an action's. Beyond this many, random mixtures stand in for them.
_MAX_PRODUCTS = 128
_ONE = packed([1])


class PartKind(IntEnum):
    CONSTANT = 0
    NUMBER = 1
    CATEGORY = 2
    PRODUCT = 3
    CURVE = 4
    FOURIER = 5


class Part(NamedTuple):
    """Consecutive features that share a penalty, which the learner sets from the evidence."""

    kind: PartKind
    width: int


class Spread(NamedTuple):
    """How a forecast field's numbers may differ from their mean."""

    place: slice
    deviations: Floats
    weights: Floats


class FieldWriter:
    """Writes the fields of a row, or the attributes of an action, as numbers from `start` on."""

    def __init__(
        self, fields: Mapping[str, Field], ignored: Sequence[str], noun: str, start: int
    ) -> None:
        # By name, so that the order in a schema does not matter. Ids and text write no numbers.
        self.fields = {name: field for name, field in sorted(fields.items()) if field.variances}
        self._writers = {name: field.writer(name) for name, field in self.fields.items()}
        self._pairs = list(self._writers.items())
        self._known, self._accepted = sorted(fields), frozenset([*fields, *ignored])
        self._noun = noun
        self.places: dict[str, slice] = {}
        self.variances: list[float] = []
        for name, field in self.fields.items():
            first = start + len(self.variances)
            self.variances += field.variances
            self.places[name] = slice(first, start + len(self.variances))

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
            field.column(self._writers[name], columns[name] if name in columns else [None] * count)
            for name, field in self.fields.items()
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
    first two groups. `hasher` gives the sparse features.
    """

    def __init__(self, schema: Schema) -> None:
        contents = Contents(schema)
        layout = _LAYOUTS[contents.format_version]
        self.hasher = Hasher(schema)
        self.row = FieldWriter(contents.fields, contents.ignored, "field", 1)
        self._row_end = end = 1 + len(self.row.variances)
        self.action = FieldWriter(contents.attributes, contents.ignored, "attribute", end)
        self.described = bool(contents.attributes)
        # A row's numbers have a mean squared norm of 1, and so have an action's.
        sides = self.row.variances, self.action.variances
        scales = [1 / math.sqrt(sum(side) or 1) for side in sides for _ in side]
        self._scales = np.array([1.0, *scales])
        fields = [*self.row.fields.values(), *self.action.fields.values()]
        self._places = [*self.row.places.values(), *self.action.places.values()]

        self._left, self._right = _product_factors(contents.seed, *map(len, sides))
        # A model has at least one feature beside the constant. With no fields, it is always 0.
        self.linear = max(len(self._scales) + self._left.shape[1], 2)
        numbers = [
            (field, place.start, self._scales[place.start])
            for field, place in zip(fields, self._places, strict=True)
            if isinstance(field, Number)
        ]
        self._curves = Curves(numbers, int(contents.size * layout.curve_share))
        self._fourier_start = self.linear + self._curves.width
        size = math.ceil(contents.size * layout.fourier_share) if scales else 0
        angles = self._angles(contents.seed, size, layout.frequency)
        self.width = self._fourier_start + size
        self._amplitude = math.sqrt(2 / max(size, 1))
        # One product gives the scaled numbers and the Fourier angles, and leaves room between.
        gap = np.zeros((len(angles), self._fourier_start - len(self._scales)))
        self._matrix = np.hstack([np.diag(self._scales), gap, angles])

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
                features[..., self.linear : start] += self._curve_shift(numbers, spread)
        if self.described and self._left.size:
            middle, end = self._row_end, len(self._scales)
            row, action = features[..., 1:middle], features[..., middle:end]
            features[..., end : self.linear] = (row @ self._left) * (action @ self._right)
        return features

    def numbers_behind(self, features: Floats) -> Floats:
        return np.asarray(features[: len(self._scales)] / self._scales)

    def _curve_shift(self, numbers: Floats, spread: Spread) -> Floats:
        """The expected curves of a forecast field, less the curves at its mean."""
        at_mean = np.atleast_2d(numbers)[0]
        points = np.tile(at_mean, (len(spread.weights), 1))
        points[:, spread.place] += spread.deviations
        return np.asarray(spread.weights @ self._curves.of(points) - self._curves.of(at_mean))

    def _angles(self, seed: int, size: int, frequency: float) -> Floats:
        """The matrix that takes numbers to angles: a cosine's and a sine's along each direction.

        Its first row meets the constant, and so holds the phases.
        """
        count, places = (size + 1) // 2, self._places
        variances = np.array([0, *self.row.variances, *self.action.variances])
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


def _product_factors(seed: int, row: int, action: int) -> tuple[Floats, Floats]:
    if row * action <= _MAX_PRODUCTS:
        return np.repeat(np.eye(row), action, axis=1), np.tile(np.eye(action), row)
    left = draws.normal(seed, "row mixtures", row, _MAX_PRODUCTS) / math.sqrt(_MAX_PRODUCTS)
    return left, draws.normal(seed, "action mixtures", action, _MAX_PRODUCTS)


def features_of(schema: Schema) -> Features:
    """Shared, since a coordinator or a simulation meets one schema once for each agent."""
    return _features_of(str(schema))


@lru_cache(maxsize=16)
def _features_of(text: str) -> Features:
    return Features(parse_schema(text))
