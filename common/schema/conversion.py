"""Carries data over between two models that have the same fields, but different features.

That happens when a site starts from an updated model's file before it has reached the coordinator,
since a file does not tell the order in which its fields came, or when it infers its own schema.
Each feature of the model is then estimated from the site's by least squares, on simulated rows
(regression calibration). That is exact for the numbers of fields that both define alike, and
approximate for other fields, curves and Fourier features.
"""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.fields import Boolean, Category, Field, Number, Time
from banditfleet.common.schema.history import Revision
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.token_fields import Vector

_ROWS_FOR_EACH_FEATURE = 20
# Directions along which the simulated features vary less than this share of the most are left out.
_MIN_SINGULAR_VALUE = 1e-4
# The share of simulated values that are missing, so that such rows are converted well too.
_MISSING_SHARE = 0.1
_HOURS_IN_A_YEAR = 8760


def conversion(source: Schema, target: Schema) -> Floats:
    """The matrix by which to multiply a row of the source's features, to get the target's."""
    rng, count = np.random.default_rng(0), _ROWS_FOR_EACH_FEATURE * features_of(source).width
    source_sides, target_sides = [], []
    for ours, theirs in zip(Revision.of(source).sides, Revision.of(target).sides, strict=True):
        # To the target, a field that the source reads as another type is missing.
        retyped = {name for name in ours.keys() & theirs if not _alike(ours[name], theirs[name])}
        columns = {
            name: _simulated(field if name in retyped else theirs.get(name, field), rng, count)
            for name, field in ours.items()
        }
        source_sides.append(columns)
        target_sides.append({name: columns[name] for name in columns.keys() - retyped})
    simulated = []
    for schema, sides in ((source, source_sides), (target, target_sides)):
        features, numbers = features_of(schema), [np.ones((count, 1))]
        for writer, columns in zip((features.row, features.action), sides, strict=True):
            numbers += writer.write_columns(writer.accepted_of(columns), count)
        simulated.append(features.of(np.hstack(numbers)))
    matrix = np.linalg.lstsq(simulated[0], simulated[1], rcond=_MIN_SINGULAR_VALUE)[0]
    # The constant must stay exactly 1, since its sum counts the observations.
    matrix[:, 0] = np.eye(len(matrix))[0]
    return np.asarray(matrix, np.float64)


def _alike(one: Field, other: Field) -> bool:
    """Whether each can read the values that are simulated for the other."""
    if isinstance(one, Vector) and isinstance(other, Vector):
        return one.length == other.length
    return one.kind == other.kind


def _simulated(field: Field, rng: np.random.Generator, count: int) -> list[Any]:
    """Values that are spread roughly as the schema says. Ids and text have no dense features."""
    values: list[Any] = [None] * count
    if isinstance(field, Number) and field.values:
        values = rng.choice([float(value) for value in field.values], count).tolist()
    elif isinstance(field, Number):
        numbers = rng.normal(field.mean, field.sd, count)
        values = (field.knee * np.expm1(numbers) if field.knee else numbers).tolist()
    elif isinstance(field, Category):
        values = rng.choice(field.values, count).tolist()
    elif isinstance(field, Boolean):
        values = (rng.random(count) < 0.5).tolist()
    elif isinstance(field, Time):
        hours = rng.uniform(0, _HOURS_IN_A_YEAR, count).tolist()
        values = [datetime(2025, 1, 1) + timedelta(hours=each) for each in hours]
    elif isinstance(field, Vector):
        spread = (field.scale or 1) / field.length**0.5
        values = list(rng.normal(field.mean or 0, spread, (count, field.length)))
    present = rng.random(count) >= _MISSING_SHARE
    return [value if kept else None for value, kept in zip(values, present, strict=True)]
