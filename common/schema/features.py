"""The features of a row: a constant, the fields as numbers, and waves across them.

The waves are random Fourier features (Rahimi and Recht 2007). A linear model on them can follow
curves and interactions, and its totals still add up across sites. Stored and shared models depend
on every constant here, so a change needs a new version of the schema's format.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema import draws
from banditfleet.common.schema.fields import Field, Number, packed
from banditfleet.common.schema.schema import Contents, Schema, parse_schema, refuse_unknown

_AMPLITUDE = 1.0
# In radians for each standard deviation, give or take a factor of two.
_FREQUENCY = 1.2
# Products of a row's numbers and an action's. Beyond this many, random mixtures stand in for them.
_MAX_PRODUCTS = 128
_ONE = packed([1])


class Spread(NamedTuple):
    """How a forecast field's numbers may differ from their mean."""

    place: slice
    deviations: Floats
    weights: Floats


class Part:
    """Writes the fields of a row, or the attributes of an action, as numbers from `start` on."""

    def __init__(
        self, fields: Mapping[str, Field], ignored: Sequence[str], noun: str, start: int
    ) -> None:
        # By name, so that the order in a schema does not matter.
        self._fields = dict(sorted(fields.items()))
        self._writers = {name: field.writer(name) for name, field in self._fields.items()}
        self._pairs = list(self._writers.items())
        self._accepted = frozenset([*fields, *ignored])
        self._noun = noun
        self.places: dict[str, slice] = {}
        self.variances: list[float] = []
        for name, field in self._fields.items():
            first = start + len(self.variances)
            self.variances += field.variances
            self.places[name] = slice(first, start + len(self.variances))

    def check_names(self, names: Any) -> None:
        if not self._accepted.issuperset(names):
            refuse_unknown(names, self._fields, self._accepted, self._noun)

    def write(self, row: Mapping[str, Any], before: bytes = b"") -> Floats:
        self.check_names(row)
        get = row.get
        return np.frombuffer(before + b"".join([write(get(name)) for name, write in self._pairs]))

    def write_columns(self, columns: Mapping[str, Sequence[Any]], count: int) -> list[Floats]:
        self.check_names(columns)
        return [
            field.column(self._writers[name], columns[name] if name in columns else [None] * count)
            for name, field in self._fields.items()
        ]

    def overwrite(self, numbers: Floats, values: Mapping[str, Any]) -> list[Spread]:
        """Put some fields' values into `numbers`. A Forecast puts its mean there."""
        self.check_names(values)
        spreads = []
        for name in filter(self._fields.__contains__, values):
            value, field, place = values[name], self._fields[name], self.places[name]
            if isinstance(value, Forecast) and isinstance(field, Number):
                points = field.column(self._writers[name], value.values)  # type: ignore[arg-type]
                numbers[place] = mean = value.weights @ points
                spreads.append(Spread(place, points - mean, value.weights))
            else:
                numbers[place] = np.frombuffer(self._writers[name](value))
        return spreads


class Features:
    """Numbers are [1, the row's, the action's]. Features are [those scaled, products, waves]."""

    def __init__(self, schema: Schema) -> None:
        contents = Contents(schema)
        self.row = Part(contents.fields, contents.ignored, "field", 1)
        self._row_end = end = 1 + len(self.row.variances)
        self.action = Part(contents.attributes, contents.ignored, "attribute", end)
        self.described = bool(contents.attributes)
        # A row's numbers have a mean squared norm of 1, and so have an action's.
        parts = self.row.variances, self.action.variances
        scales = [1 / math.sqrt(sum(part) or 1) for part in parts for _ in part]
        self._scales = np.array([1.0, *scales])

        self._left, self._right = _product_factors(contents.seed, *map(len, parts))
        # A model has at least one feature beside the constant. With no fields, it is always 0.
        self.linear = max(len(self._scales) + self._left.shape[1], 2)
        waves = self._waves(contents.seed, contents.size if scales else 0)
        self.width = self.linear + waves.shape[1]
        self._amplitude = _AMPLITUDE * math.sqrt(2 / max(waves.shape[1], 1))
        # One product gives the scaled numbers and the waves' angles, and leaves room between.
        gap = np.zeros((len(waves), self.linear - len(self._scales)))
        self._matrix = np.hstack([np.diag(self._scales), gap, waves])

    def numbers(self, row: Mapping[str, Any]) -> Floats:
        """The constant and the row's. They are read-only."""
        return self.row.write(row, _ONE)

    def of(self, numbers: Floats, spreads: Sequence[Spread] = ()) -> Floats:
        """The expected features of one vector of numbers, or of each row of a matrix."""
        features: Floats = numbers.dot(self._matrix)
        angles = features[..., self.linear :]
        if spreads:
            # Forecasts count as independent, so a wave's mean is a product of one factor for each.
            waves = np.exp(1j * angles)
            for place, deviations, weights in spreads:
                waves *= weights @ np.exp(1j * (deviations @ self._matrix[place, self.linear :]))
            angles[...] = waves.real
        else:
            np.cos(angles, angles)
        angles *= self._amplitude
        if self.described:
            middle, end = self._row_end, len(self._scales)
            row, action = features[..., 1:middle], features[..., middle:end]
            features[..., end : self.linear] = (row @ self._left) * (action @ self._right)
        return features

    def numbers_behind(self, features: Floats) -> Floats:
        return np.asarray(features[: len(self._scales)] / self._scales)

    def _waves(self, seed: int, size: int) -> Floats:
        """A cosine and a sine along each direction. The first row holds their phases."""
        count, variances = (
            (size + 1) // 2,
            np.array([0, *self.row.variances, *self.action.variances]),
        )
        places = [*self.row.places.values(), *self.action.places.values()]
        directions = np.zeros((count, len(variances)))
        directions[:, 1:] = draws.orthogonal(seed, "directions", count, len(variances) - 1)
        # Half of them cross only one to three fields, as most effects do.
        turns = draws.uniform(seed, "turns", len(places)).argsort(kind="stable")
        for j, (more, *others) in enumerate(draws.uniform(seed, "fields", count // 2, 3).tolist()):
            crossed = {
                turns[j % len(places)],
                *(int(u * len(places)) for u in others[: int(3 * more)]),
            }
            for index in set(range(len(places))) - crossed:
                directions[j, places[index]] = 0
        # The floor is for a direction along which the sample did not vary.
        spreads = np.sqrt(np.maximum(directions**2 @ variances, 0.01 * (directions**2).max(1)))
        speeds = _FREQUENCY * 2 ** (2 * draws.uniform(seed, "frequencies", count) - 1) / spreads
        waves = np.repeat(directions * speeds[:, None], 2, axis=0)[:size].T.copy()
        waves[0, 1::2] = -math.pi / 2
        return np.asarray(waves)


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
