"""Whether a site's unsent data is news: more than the same traffic as before would have taught.

Two things are news. One is a rise in log det V beyond what the count of observations accounts for,
as a new action or a new field causes. The other is drift, which V cannot show: the unsent rewards
of an action move its mean by several standard errors.
"""

import math
from collections.abc import Mapping

from banditfleet.common.learning.block_ridge import BlockRidge
from banditfleet.common.model.totals import Totals

# The rise in log det V may be this many times the usual one, since it varies from row to row.
_USUAL_GAIN_MARGIN = 3.0
# News is a further rise by this much for each degree of freedom of an action, and once more.
_GAIN_PER_DEGREE = 0.15
# Drift is news once it has moved an action's mean reward by this many standard errors.
_DRIFT_ERRORS = 3.0


def is_surprising(gain: float, unsent: int, fit: BlockRidge) -> bool:
    """Whether `unsent` observations that raised log det V by `gain` were unlike those before."""
    degrees = fit.degrees_of_freedom
    usual = degrees * math.log1p(unsent / max(fit.weight - unsent, 1))
    least_news = _GAIN_PER_DEGREE * (1 + degrees / max(fit.actions, 1))
    return gain > _USUAL_GAIN_MARGIN * usual + least_news


def has_drifted(errors: Mapping[str, float], noise: float, *known: Totals) -> bool:
    """`errors` has each block's sum of prediction errors since the `known` totals."""
    for key, error in errors.items():
        weight = sum(float(each.blocks[key].values[0]) for each in known if key in each.blocks)
        # The mean moves by error / weight, and its standard error is noise / √weight.
        if weight > 1 and abs(error) > _DRIFT_ERRORS * noise * math.sqrt(weight):
            return True
    return False
