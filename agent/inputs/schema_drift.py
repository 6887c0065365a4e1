"""Notices when live rows have left the schema behind, and counts the fields that it lacks.

Rows are sampled, and each full window of samples is compared with what the schema expects. It
takes no lock: threads that race can at worst lose a sample.
"""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from random import Random
from typing import Any

import numpy as np

from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.limits import MAX_NAME_LENGTH
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.fields import Category, Field, Number
from banditfleet.common.schema.schema import Contents, Schema
from banditfleet.common.schema.values import is_missing

_log = logging.getLogger("banditfleet")
MISSING, CLIPPED, NEW, UNKNOWN = "missing", "clipped", "new", "unknown"
_DESCRIPTIONS = {
    MISSING: "is missing",
    CLIPPED: "lies so far from the schema's range that it is clipped",
    NEW: "has a value that the schema does not list",
}
# Unknown names are counted one by one up to this many. The rest are counted together.
MAX_UNKNOWN_NAMES, OTHER_NAMES = 32, "(all others)"
# The number of sampled rows that are judged together.
_WINDOW = 100
# Rows are sampled so that about this many values are looked at for each decision.
_VALUES_PER_DECISION = 4
# A share above `_MOSTLY + _ALLOWANCE * expected` raises the alarm. It ends `_MARGIN` below that.
_MOSTLY, _ALLOWANCE, _MARGIN = 0.5, 0.7, 0.2
# Only numbers and categories say how often they are missing. Any other field is expected to be
# missing this often, which makes the limit 99%, until a window has shown a lower share.
_UNSTATED_MISSING = 0.7
_PLAIN_NUMBERS = frozenset({float, int})


class SchemaDrift:
    """It is shown the rows that were accepted, so all values in them are valid."""

    def __init__(self, schema: Schema, *, ignores_unknown: bool) -> None:
        self._ignores_unknown = ignores_unknown
        self._unknown: dict[str, int] = {}
        # Each finding is a field's name and what is wrong with it.
        self._findings: set[tuple[str, str]] = set()
        self._random = Random(0).random
        self._rows_to_skip = 0
        self.follow(schema)

    def follow(self, schema: Schema) -> None:
        """Judge by this schema from now on. A finding that it mends ends with the next window."""
        contents = Contents(schema)
        fields = {**contents.attributes, **contents.fields}
        self._accepted = frozenset([*fields, *contents.ignored])
        self._expectations = {name: _Expectation(name, field) for name, field in fields.items()}
        self._mean_gap = max(len(fields) / _VALUES_PER_DECISION - 1, 1)
        self._window: list[dict[str, Any]] = []

    def see(self, row: Mapping[str, Any], attributes: Sequence[Mapping[str, Any]]) -> None:
        """Take note of one decision's row, and of the attributes of the actions on offer."""
        if self._ignores_unknown:
            self._count_unknown_in(row, attributes, 1)
        self._rows_to_skip -= 1
        if self._rows_to_skip < 0:
            self._rows_to_skip = self._gap()
            self._sample(row, attributes)

    def see_many(
        self,
        columns: Mapping[str, Sequence[Any]],
        count: int,
        attributes: Sequence[Mapping[str, Any]],
    ) -> None:
        if self._ignores_unknown:
            self._count_unknown_in(columns, attributes, count)
        position = max(self._rows_to_skip, 0)
        while position < count:
            self._sample({name: column[position] for name, column in columns.items()}, attributes)
            position += 1 + self._gap()
        self._rows_to_skip = position - count

    def count_unknown(self, names: Iterable[Any], times: int = 1) -> None:
        """Count those of these names that the schema lacks, and warn of each the first time."""
        for name in names:
            if name not in self._accepted and times:
                label = _label(name)
                if label not in self._unknown and len(self._unknown) >= MAX_UNKNOWN_NAMES:
                    label = OTHER_NAMES
                self._unknown[label] = total = self._unknown.get(label, 0) + times
                if total == times:
                    more = " Further names are only counted." * (label == OTHER_NAMES)
                    _log.warning("the schema has no field %.60r, so it is ignored.%s", name, more)

    def unknown_fields(self) -> dict[str, int]:
        return self._unknown.copy()

    def findings(self) -> dict[str, str]:
        return dict(sorted(self._findings))

    def _count_unknown_in(
        self, names: Collection[Any], attributes: Sequence[Mapping[str, Any]], times: int
    ) -> None:
        if attributes:
            names = set(names).union(*attributes)
        if not self._accepted.issuperset(names):
            self.count_unknown(names, times)

    def _gap(self) -> int:
        """How many rows to skip. It is random, so that rows that take turns are all sampled."""
        return int(self._random() * (2 * self._mean_gap + 1))

    def _sample(self, row: Mapping[str, Any], attributes: Sequence[Mapping[str, Any]]) -> None:
        item = attributes[int(self._random() * len(attributes))] if attributes else {}
        window = self._window
        window.append({**item, **row})
        if len(window) >= _WINDOW and window is self._window:
            self._window = []
            self._judge(window)

    def _judge(self, window: Sequence[Mapping[str, Any]]) -> None:
        # For each possible finding: the number of rows that show it, and the share expected.
        measured: dict[tuple[str, str], tuple[int, float]] = {}
        for name, expectation in self._expectations.items():
            for kind, found in expectation.measure([row.get(name) for row in window]).items():
                measured[name, kind] = found
        if self._ignores_unknown:
            unknown = Counter(name for row in window for name in row.keys() - self._accepted)
            for name, count in unknown.most_common(MAX_UNKNOWN_NAMES):
                measured[_label(name), UNKNOWN] = count, 0.0
        before, now = self._findings, set()
        for finding, (count, expected) in measured.items():
            share = count / len(window)
            if share > _MOSTLY + _ALLOWANCE * expected - _MARGIN * (finding in before):
                now.add(finding)
                name, kind = finding
                # An unknown field was logged when it first came.
                if finding not in before and kind != UNKNOWN:
                    text = "field %r %s in %.0f%% of recent rows: mend them, or change the schema"
                    _log.warning(text, name, _DESCRIPTIONS[kind], 100 * share)
        self._findings = now
        for name, kind in sorted(before - now):
            _log.info("field %r is no longer mostly %s", name, kind)


class _Expectation:
    """How often the schema expects one field to be missing, clipped or unlisted."""

    def __init__(self, name: str, field: Field) -> None:
        self._field = field
        self._missing = _UNSTATED_MISSING
        self._is_unlisted: Callable[[Any], Any] = bool
        if isinstance(field, Number):
            self._missing = field.missing
        elif isinstance(field, Category):
            # What the listed values leave may be missing values, or unlisted ones.
            self._missing = max(1 - sum(field.shares), 0) if field.shares else 0.0
            self._is_unlisted = field.tokenizer(name)

    def measure(self, values: list[Any]) -> dict[str, tuple[int, float]]:
        """For each kind of finding: how many of the values show it, and the share expected."""
        field, expected = self._field, self._missing
        if isinstance(field, Number):
            numbers = _as_numbers(values)
            return {
                MISSING: (int(np.isnan(numbers).sum()), expected),
                CLIPPED: (int(field.clipped(numbers).sum()), 0.0),
            }
        missing = sum(is_missing(value) for value in values if type(value) is not str)
        if isinstance(field, Category):
            unlisted = sum(map(bool, map(self._is_unlisted, values)))
            return {MISSING: (missing, expected), NEW: (unlisted, expected)}
        self._missing = min(expected, missing / len(values))
        return {MISSING: (missing, expected)}


def _as_numbers(values: list[Any]) -> Floats:
    """NaN stands for a missing value, and a forecast counts by its mean."""
    if not _PLAIN_NUMBERS.issuperset(map(type, values)):
        values = [
            v.weights @ v.values if isinstance(v, Forecast) else None if is_missing(v) else v
            for v in values
        ]
    return np.array(values, np.float64)


def _label(name: Any) -> str:
    """A name as text of a bounded length that any output can encode."""
    return str(name)[:MAX_NAME_LENGTH].encode(errors="replace").decode()
