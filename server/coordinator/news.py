"""Passes one site's news on to the others, by asking those that are behind for an exchange.

A site is behind if the fleet knows twice as much about some feature of some action as it did at the
site's last exchange, or if another site's rewards have drifted since. So a new action or field
reaches every site at once, and with no news a quiet site exchanges about log T times. News is
judged from the totals, so that of any release's sites counts.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from banditfleet.common.model import blocks
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.server.coordinator.session import Session

# By block: the diagonal of the fleet's Gram matrix.
Knowledge = Mapping[str, Floats]
# A site is behind once an entry of that has grown by the first factor. The sites are looked over
# only when one has grown by the second, so that most uploads cost the same in a fleet of any size.
_BEHIND, _REVIEW = 2.0, 1.25
# Added to an entry before its growth is measured. So an action's first observation is news, and a
# rare category's is not.
_CONSTANT_PRIOR, _FEATURE_PRIOR = 0.3, 3.0
# An upload shows drift if it moves an action's mean by this many standard errors. Sites wait for
# more than this, so what makes a site exchange is passed on.
_DRIFT_ERRORS = 2.5
# Fewer observations of an action than this say too little of its noise to tell drift by.
_MIN_WEIGHT = 30
# The noise is taken to be at least this share of the mean reward.
_MIN_RELATIVE_NOISE = 1e-7


class News:
    """What a model's sites have been told. It lives in memory: a site that reconnects exchanges."""

    def __init__(self) -> None:
        self._latest: Knowledge = {}
        self._reviewed: Knowledge = {}

    def pass_on(self, source: Session, before: Totals, sessions: Iterable[Session]) -> None:
        """Call this once `source` is answered. `before` is what it had uploaded until then."""
        model = source.model
        if not model.pooling.weighs_sites:
            return
        drifted = False
        if source.held is not before and not source.told_left_out:
            fleet = model.pooling.total()
            self._latest = {key: block.diagonal() for key, block in fleet.blocks.items()}
            drifted = _has_drifted(model.spec, before, source.held, fleet)
        source.knowledge = self._latest
        if not (drifted or _has_grown(self._reviewed, self._latest, _REVIEW)):
            return
        self._reviewed = self._latest
        for other in sessions:
            # One with no knowledge is about to exchange already. One left out is told nothing.
            if other is source or other.knowledge is None or other.told_left_out:
                continue
            if drifted or _has_grown(other.knowledge, self._latest, _BEHIND):
                other.announce_news()


def _has_grown(earlier: Knowledge, later: Knowledge, factor: float) -> bool:
    for key, new in later.items():
        if (old := earlier.get(key)) is None or len(old) != len(new):
            return True
        excess = (new - factor * old) / (factor - 1)
        if excess[0] > _CONSTANT_PRIOR or excess.max() > _FEATURE_PRIOR:
            return True
    return False


def _has_drifted(spec: ModelSpec, before: Totals, after: Totals, fleet: Totals) -> bool:
    """Whether a site's new rewards are far from what its own earlier totals predict.

    The fleet's fit would not do for this, since sites may differ.
    """
    before = before.at(after.epoch)
    # Totals that have more than doubled were too few to predict the rest by.
    changed = {
        key: block
        for key, block in before.blocks.items()
        if key in after.blocks
        and key in fleet.blocks
        and block.count < after.blocks[key].count <= 2 * block.count
    }
    if not changed:
        return False
    earlier = Totals(changed)
    penalties = spec.penalties(spec.unit(earlier))
    for key, block in changed.items():
        old, weight = blocks.to_matrix(block), float(block.values[0])
        if weight < _MIN_WEIGHT:
            continue
        centre = old[0, -1] / weight
        fit = blocks.penalised(old, centre, penalties)
        theta = np.linalg.solve(fit[:-1, :-1], fit[-1, :-1])
        variance = max(fit[-1, -1] - theta @ fit[-1, :-1], 0) / weight
        noise = max(math.sqrt(variance), _MIN_RELATIVE_NOISE * abs(centre))
        # The first row of a matrix has the sums of the features and of the rewards.
        added = blocks.shifted(blocks.to_matrix(after.blocks[key]) - old, centre)[0]
        error = added[-1] - added[:-1] @ theta
        if abs(error) > _DRIFT_ERRORS * noise * math.sqrt(max(fleet.blocks[key].values[0], 0)):
            return True
    return False
