"""Where rounds lie on an axis: at their dates if they have any, or else at their numbers."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from banditfleet.experiments.reports import charts

_DATE = re.compile(r"[1-8]\d{3}-\d\d-\d\d( \d\d:\d\d:\d\d)?")


class Clock:
    def __init__(self, rounds: ArrayLike, times: Iterable[str]) -> None:
        self._rounds, self._dates = np.asarray(rounds), None
        matches = [match[0] for time in times if (match := _DATE.match(time))]
        if len(matches) == len(self._rounds) and len(set(matches)) > 1:
            self._dates = np.array(matches, "datetime64[s]")

    @property
    def dated(self) -> bool:
        return self._dates is not None

    def at(self, rounds: Any) -> Any:
        if self._dates is None:
            return rounds
        return self._dates[np.minimum(self._rounds.searchsorted(rounds), len(self._dates) - 1)]

    def label(self, axes: Any) -> None:
        axes.set(xlabel="date" if self.dated else "round")
        if self.dated:
            charts.date_ticks(axes.xaxis)
