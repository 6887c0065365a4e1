"""Notices when the times of a field without a zone change from one zone's clock to another's."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from banditfleet.common.schema.fields import Field, Time
from banditfleet.common.schema.values import as_time, is_missing

_log = logging.getLogger("banditfleet")
# In seconds, as are all offsets here.
_DAYLIGHT_SAVING = 3600


def offsets_in(values: Iterable[Any]) -> set[float]:
    """The UTC offsets of those values that are times and state one."""
    if isinstance(values, np.ndarray) and values.dtype.kind not in "OU":
        return set()
    times = (as_time(value) for value in values if not is_missing(value))
    offsets = (time.utcoffset() for time in times if time)
    return {offset.total_seconds() for offset in offsets if offset is not None}


class OffsetWatch:
    """Warns once for each field. It takes no lock: a race between threads can only delay that.

    sample: the offsets by field in the sample that the schema was inferred from. If they already
        differ there, each row is taken to be in its own local time on purpose.
    """

    def __init__(self, sample: Mapping[str, Collection[float]]) -> None:
        self._seen = {name: frozenset(offsets) for name, offsets in sample.items()}
        self._watched: dict[str, bool] = {}

    def follow(self, fields: Mapping[str, Field]) -> None:
        """Watch these fields: those of the schema in use, which an update may change."""
        self._watched = {
            name: True
            for name, field in fields.items()
            if isinstance(field, Time)
            and not field.zone
            and not _differ(self._seen.setdefault(name, frozenset()))
        }

    def see_row(self, row: Mapping[str, Any]) -> None:
        for name in tuple(self._watched):
            self._see(name, (row.get(name),))

    def see_columns(self, columns: Mapping[str, Sequence[Any]]) -> None:
        for name in tuple(self._watched):
            self._see(name, columns.get(name, ()))

    def _see(self, name: str, values: Iterable[Any]) -> None:
        if name not in self._watched or (found := offsets_in(values)) <= self._seen[name]:
            return
        self._seen[name] = seen = self._seen[name] | found
        if _differ(seen) and self._watched.pop(name, False):
            _log.warning(
                "field %r has had times at both UTC%+g and UTC%+g, and reads each by its own "
                "clock, so one instant can count as two different hours. Unless that is meant, "
                'set its zone in the schema, as in { type = "time", zone = "America/Denver" }',
                name,
                min(seen) / 3600,
                max(seen) / 3600,
            )


def _differ(offsets: Collection[float]) -> bool:
    return bool(offsets) and max(offsets) - min(offsets) > _DAYLIGHT_SAVING
