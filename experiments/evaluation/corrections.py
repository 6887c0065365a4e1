"""The lines of a decision log that correct earlier ones: revisions, and forgotten spans."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.experiments.evaluation.logs import Log
from banditfleet.experiments.evaluation.times import iso_times

# The model of a line that names none, as no line of release 1.0 does.
UNNAMED = ""


class Source(NamedTuple):
    """Who wrote a line."""

    model: str
    site: str

    def speaks_for(self, earlier: "Source") -> bool:
        """A site keeps its decisions when it is upgraded from a release that names no model."""
        return earlier.site == self.site and earlier.model in (self.model, UNNAMED)


class Origins(NamedTuple):
    """For each decision: its id, its source's position in `sources`, and when it was made."""

    ids: Sequence[Any]
    sources: Sequence[Source]
    source: Integers
    times: Floats


class Revision(NamedTuple):
    time: float
    # How many decisions had been read before this line. It orders lines of the same time.
    position: int
    source: Source
    id: Any
    reward: float


class Forgetting(NamedTuple):
    time: float
    position: int
    source: Source
    since: float
    until: float
    action: str | None


def seconds(stamp: Any, absent: float = math.nan) -> float:
    """Of a time in a line. It raises ValueError for anything else."""
    found = absent if stamp is None else iso_times([stamp]).item()
    if math.isnan(found):
        raise ValueError("this is no time")
    return float(found)


def revised_rows(revisions: Sequence[Revision], origins: Origins) -> Iterator[tuple[int, Revision]]:
    """Each revision whose decision is known, with its row, in order of time.

    An event id may be used again once its decision is long closed, so the latest one is meant.
    """
    wanted, rows_by_id = {revision.id for revision in revisions}, defaultdict(list)
    for row, key in enumerate(origins.ids if wanted else ()):
        if key in wanted:
            rows_by_id[key].append(row)
    for revision in sorted(revisions, key=lambda each: each.time):
        made = [
            (origins.times[row], row)
            for row in rows_by_id[revision.id]
            if revision.source.speaks_for(origins.sources[origins.source[row]])
        ]
        if made:
            earlier = [each for each in made if each < (revision.time, revision.position)]
            # With none earlier, the site's clock was set back in between.
            yield (max(earlier) if earlier else min(made))[1], revision


def forgotten(forgettings: Sequence[Forgetting], origins: Origins, log: Log) -> NDArray[np.bool_]:
    """For each decision, whether one of these covers it."""
    times, rows = origins.times, np.arange(len(log))
    found = np.zeros(len(log), np.bool_)
    for each in forgettings if len(log) else ():
        covered = np.array([*map(each.source.speaks_for, origins.sources)])[origins.source]
        covered &= (each.since <= times) & (times < each.until)
        covered &= (times < each.time) | ((times == each.time) & (rows < each.position))
        if each.action is not None:
            covered &= np.array([action.name == each.action for action in log.actions])[log.played]
        found |= covered
    return found
