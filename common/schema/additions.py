"""The features that one update of a schema appends to a model's.

All that involves a new field is zero when that field is missing. So padding older totals with
zeros is exact: it says that the field was missing until then. Stored and shared models depend on
every constant here.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema import draws
from banditfleet.common.schema.curves import Curves
from banditfleet.common.schema.fields import Category, Field, Number
from banditfleet.common.schema.parts import Part, PartKind, Spread, product_factors

# The Fourier features of all fields, and their curve features, as shares of the schema's size.
# New fields get their share of each.
_FOURIER_SHARE, _CURVE_SHARE = 3 / 4, 5 / 8
# However many fields there are, new ones get Fourier features for this share of the size.
_MIN_FOURIER_SHARE = 1 / 4
# In radians for each standard deviation, give or take a factor of two.
_FREQUENCY = 0.75
# The chance that a Fourier feature crosses a third field.
_THIRD_FIELD_CHANCE = 1 / 3
# Keeps a direction along which nothing varies from getting an infinite frequency.
_MIN_DIRECTION_VARIANCE = 0.01


class Column(NamedTuple):
    """A field or an attribute, and where its numbers are."""

    field: Field
    place: slice
    is_attribute: bool
    is_new: bool


class Addition:
    """Its features are [the new numbers scaled, products, curves, Fourier features].

    columns: those in use after the update.
    missing: the numbers of a row and an action in which everything is missing.
    number: counts a model's additions from 1.
    size, raised_by: the schema's size after the update, and by how much the update raised it.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        missing: Floats,
        seed: int,
        number: int,
        size: int,
        raised_by: int,
    ) -> None:
        new = [column for column in columns if column.is_new]
        self._variances, self._scales = np.zeros((2, len(missing)))
        for column in columns:
            self._variances[column.place] = column.field.variances
        # As in a new model, the numbers of each side have a mean squared norm of 1.
        for is_attribute in (False, True):
            side = _positions([c for c in columns if c.is_attribute == is_attribute])
            self._scales[side] = 1 / math.sqrt(self._variances[side].sum() or 1)
        self.new_numbers = _positions(new)
        self._origin = np.zeros(len(missing))
        self._origin[self.new_numbers] = missing[self.new_numbers]

        self._left, self._right = self._product_factors(columns, seed)
        curved = [c for c in columns if isinstance(c.field, Number) and c.field.curved]
        numbers = [
            (c.field, c.place.start, self._scales[c.place.start])
            for c in curved
            if c.is_new and isinstance(c.field, Number)
        ]
        self._curves = Curves(
            numbers, int(size * _CURVE_SHARE) * len(numbers) // (len(curved) or 1)
        )

        share = max(_FOURIER_SHARE * len(new) / len(columns), _MIN_FOURIER_SHARE) if new else 0
        crossing = math.ceil((size - raised_by) * share)
        general = raised_by if columns else 0
        angles = np.hstack(
            [
                self._angles(new, columns, seed, f"crossing {number}", crossing),
                self._angles(columns, columns, seed, f"general {number}", general),
            ]
        )
        self._fourier_count = crossing + general
        # From a feature that crosses a new field, its value without the new fields is subtracted.
        without_new = angles[:, :crossing].copy()
        without_new[self.new_numbers] = 0
        self._to_angles = np.hstack([angles, without_new])
        self._amplitude = math.sqrt(2 / max(size * _FOURIER_SHARE, 1))

        linear = [
            (
                PartKind.CATEGORY if isinstance(c.field, Category) else PartKind.NUMBER,
                len(c.field.variances),
            )
            for c in new
        ]
        widths = [
            *linear,
            (PartKind.PRODUCT, self._left.shape[1]),
            *((PartKind.CURVE, width) for _, width in self._curves.sizes),
            (PartKind.FOURIER, crossing),
            (PartKind.FOURIER, general),
        ]
        self.parts = tuple(Part(kind, width, number) for kind, width in widths if width)
        self.width = sum(part.width for part in self.parts)

    def of(self, numbers: Floats, spreads: Sequence[Spread] = ()) -> Floats:
        """The expected features of one vector of numbers, or of each row of a matrix."""
        shifted = numbers - self._origin
        angles = shifted.dot(self._to_angles)
        if spreads:
            means = np.exp(1j * angles)
            for place, deviations, weights in spreads:
                means *= weights @ np.exp(1j * (deviations @ self._to_angles[place]))
            cosines = means.real
        else:
            cosines = np.cos(angles)
        fourier, without_new = np.split(cosines, [self._fourier_count], axis=-1)
        fourier[..., : without_new.shape[-1]] -= without_new
        curves = self._curves.of(numbers)
        for spread in spreads:
            curves += self._curves.shift(numbers, spread)
        features = [
            shifted[..., self.new_numbers] * self._scales[self.new_numbers],
            shifted.dot(self._left) * shifted.dot(self._right),
            curves,
            self._amplitude * fourier,
        ]
        return np.concatenate(features, axis=-1)

    def recover(self, features: Floats, numbers: Floats) -> None:
        """Put the new fields' numbers that are behind this addition's `features` into `numbers`."""
        new = self.new_numbers
        numbers[new] = features[: len(new)] / self._scales[new] + self._origin[new]

    def _product_factors(self, columns: Sequence[Column], seed: int) -> tuple[Floats, Floats]:
        """For the products of a row's numbers and an action's, of which at least one is new."""
        row = [column for column in columns if not column.is_attribute]
        action = [column for column in columns if column.is_attribute]
        pairs = (
            ([c for c in row if c.is_new], action),
            ([c for c in row if not c.is_new], [c for c in action if c.is_new]),
        )
        lefts, rights, scaled = [], [], np.diag(self._scales)
        for of_row, of_action in (map(_positions, pair) for pair in pairs):
            left, right = product_factors(seed, len(of_row), len(of_action))
            lefts.append(scaled[:, of_row] @ left)
            rights.append(scaled[:, of_action] @ right)
        return np.hstack(lefts), np.hstack(rights)

    def _angles(
        self,
        leading: Sequence[Column],
        columns: Sequence[Column],
        seed: int,
        purpose: str,
        count: int,
    ) -> Floats:
        """The matrix that takes numbers to `count` angles: a cosine's and a sine's in turn.

        Each pair crosses one of the `leading` columns with one or two of the others.
        """
        pairs, length = (count + 1) // 2, len(self._variances)
        directions = np.zeros((pairs, length))
        partners = [column for column in columns if not column.is_new] or columns
        turns = draws.uniform(seed, f"{purpose} turns", len(partners)).argsort(kind="stable")
        picks = draws.uniform(seed, f"{purpose} picks", pairs, 3).tolist()
        for pair, (third, which, speed) in enumerate(picks):
            turn, lead = divmod(pair, len(leading))
            crossed = [leading[lead], partners[turns[(turn + lead) % len(partners)]]]
            if third < _THIRD_FIELD_CHANCE:
                crossed.append(columns[int(which * len(columns))])
            # Drawn for these numbers alone, so that later additions cannot change the draws.
            for index, column in enumerate(crossed):
                width = len(column.field.variances)
                drawn = draws.normal(seed, f"{purpose} direction {pair} {index}", width)
                variance = max(float(drawn**2 @ column.field.variances), _MIN_DIRECTION_VARIANCE)
                directions[pair, column.place] = drawn / math.sqrt(variance)
            directions[pair] *= _FREQUENCY * 2 ** (2 * speed - 1) / math.sqrt(len(crossed))
        angles = np.repeat(directions, 2, axis=0)[:count].T.copy()
        # The first number is the constant, so the first row holds the phases.
        angles[0, 1::2] = -math.pi / 2
        return np.asarray(angles)


def _positions(columns: Sequence[Column]) -> list[int]:
    return [index for column in columns for index in range(column.place.start, column.place.stop)]
