"""Notices when revisions have changed so much that the learner must go over the journal again.

A revision corrects the totals exactly. But sparse effects and trees were fitted to the errors of a
model that had the wrong rewards. Revisions that come steadily, as refunds do, are balanced by those
errors, since the model expects them. A correction of many rewards at once is not.
"""

import math
import time
from collections import defaultdict
from dataclasses import dataclass

from banditfleet.agent.state.journal import Entry
from banditfleet.common.learning.observation import Observation
from banditfleet.common.limits import MAX_NAMED_ACTIONS

# A block's errors and revisions are out of balance if their mean is this many standard errors from
# zero, and this share of the noise.
_STANDARD_ERRORS, _SHARE_OF_NOISE = 5.0, 0.05
# Revisions that are this many times that limit leave too much rounding error, balanced or not.
_VAST = 1000
# While corrections go on, the learner rests this many times as long as it took to go over them.
_REST = 4


@dataclass
class _Balance:
    """One block's sums since it was last learned anew."""

    errors: float = 0.0
    revisions: float = 0.0
    # The first position that was revised, and the largest reward that was replaced.
    first: float = math.inf
    largest: Observation | None = None


class Imbalances:
    def __init__(self) -> None:
        self._balances: defaultdict[str, _Balance] = defaultdict(_Balance)
        self._unchecked, self._rested_at = False, 0.0

    def note_error(self, block: str, error: float) -> None:
        """Also for a late reward, by how much it exceeds the default that was learned."""
        self._balances[block].errors += error
        if len(self._balances) > MAX_NAMED_ACTIONS:  # Names come and go.
            del self._balances[next(iter(self._balances))]

    def note_revision(self, entry: Entry, change: float) -> None:
        """`entry` is as it was before."""
        balance, self._unchecked = self._balances[entry.block], True
        balance.revisions += change
        balance.first = min(balance.first, entry.position)
        if not balance.largest or abs(entry.counted) > abs(balance.largest.reward):
            balance.largest = entry.observation()

    @property
    def is_due(self) -> bool:
        return self._unchecked and time.monotonic() >= self._rested_at

    def find(self, weights: dict[str, float], noise: float) -> tuple[list[Observation], float]:
        """Of the unbalanced blocks: each one's largest replaced reward, and the first position.

        `weights` has the number of observations of each block that the site has.
        """
        found, first, self._unchecked = [], math.inf, False
        for block, balance in list(self._balances.items()):
            if (weight := weights.get(block)) is None:
                del self._balances[block]
            elif balance.largest:
                limit = noise * max(_STANDARD_ERRORS * math.sqrt(weight), _SHARE_OF_NOISE * weight)
                excess = min(abs(balance.errors + balance.revisions), abs(balance.revisions))
                if excess > limit or abs(balance.revisions) > _VAST * limit:
                    found.append(balance.largest)
                    first = min(first, self._balances.pop(block).first)
        return found, first

    def rest(self, began: float) -> None:
        """`began` is when the learner began to go over the journal, by `time.monotonic`."""
        now = time.monotonic()
        self._rested_at = now + _REST * (now - began)
