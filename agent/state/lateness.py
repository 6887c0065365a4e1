"""Says when an open decision is to be learned, provisionally, with the default reward.

A decision of the age a should count as w(a) of such an observation, where `Delays` gives w. So each
decision has a threshold between 0 and 1, and is learned in full once w(a) has passed it. The
thresholds are spread evenly, so the share w(a) of the decisions of each age has been learned. Every
part of the learner, the fleet and the lift then see rewards and defaults in their true proportion.

Thresholds are rounded into strata. Within one, decisions fall due in the order of their making.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from operator import add
from typing import Any

import numpy as np

from banditfleet.agent.state.open_table import OpenTable
from banditfleet.agent.state.pending import Pending
from banditfleet.common.learning.delays import GOLDEN_RATIO, Delays

# The strata's upper ends. They are closer near 0, since a few early rewards must be matched by the
# defaults of a small share of the decisions.
_ENDS = [*(2 ** (-step / 2) for step in range(24, 6, -1)), *(step / 32 for step in range(4, 33))]
_THRESHOLDS = (np.array([0, *_ENDS[:-1]]) + _ENDS) / 2
# The delays are estimated anew when the rewards have grown by this share, and at least each time
# that there have been this many further decisions or rewards.
_GROWTH, _MAX_EVENTS = 1 / 16, 256


class Lateness:
    """It never writes. `record` is what `delays.record()` gave, if anything."""

    def __init__(self, window: float, record: Mapping[str, Any] | None, table: OpenTable) -> None:
        self.delays, self._window, self._table = Delays(window, record), window, table
        # For each stratum: the age at which it falls due, and a time before which none was made.
        self._ages = [window] * len(_ENDS)
        self._earliest = [-math.inf] * len(_ENDS)
        # No decision falls due before this time, unless the estimate `is_stale`.
        self.next_due = -math.inf
        self._rewards = self._rewards_at_estimate = self._events = 0

    @property
    def is_stale(self) -> bool:
        grown = self._rewards > (1 + _GROWTH) * self._rewards_at_estimate
        return grown or self._events >= _MAX_EVENTS or self.next_due == -math.inf

    @staticmethod
    def stratum_of(number: int) -> int:
        """`number` is the decision's place among all of the site's."""
        return bisect_right(_ENDS, number * GOLDEN_RATIO % 1)

    def opened(self, decision: Pending) -> None:
        if (stratum := decision.stratum) is not None:
            self._earliest[stratum] = min(self._earliest[stratum], decision.made)
            self.next_due = min(self.next_due, decision.made + self._ages[stratum])
            self.delays.note_decisions(decision.made)
            self._events += 1

    def answered(self, decision: Pending, now: float) -> None:
        if decision.stratum is not None or decision.provisional:
            self.delays.note_reward(now - decision.made)
            self._rewards += 1
            self._events += 1

    def estimate(self, now: float) -> None:
        self._ages = self.delays.ages(_THRESHOLDS, now).tolist()
        self._rewards_at_estimate, self._events = self._rewards, 0
        self._find_next_due()

    def due(self, now: float) -> Iterator[tuple[str, Pending]]:
        """Nothing changes, so call `caught_up` once all of them have been learned."""
        for stratum in self._strata_due(now):
            for key, decision in self._table.oldest(stratum):
                if decision.made + self._ages[stratum] >= now:
                    break
                yield key, decision

    def caught_up(self, now: float) -> None:
        for stratum in self._strata_due(now):
            first = next(self._table.oldest(stratum), None)
            self._earliest[stratum] = first[1].made if first else math.inf
        self._find_next_due()

    def _strata_due(self, now: float) -> list[int]:
        pairs = enumerate(zip(self._earliest, self._ages, strict=True))
        return [stratum for stratum, (made, age) in pairs if made + age < now]

    def _find_next_due(self) -> None:
        self.next_due = min(map(add, self._earliest, self._ages))
