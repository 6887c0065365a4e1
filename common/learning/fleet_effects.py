"""Adds the other sites' sparse effects to a site's own, as far as they hold at this site.

An id may mean one thing here and another elsewhere. So for each group of tokens, the site's
effects are taken to have a correlation ρ with the fleet's. Integrating the fleet's effect out turns
its precision P and residual R into ρ²P and ρR, each over 1 + (1 − ρ²)Pv, where v is the prior
variance. The ρ in use is the one under which this site's own sums are likeliest.
"""

import numpy as np

from banditfleet.common.learning.effect_table import PRECISION, RESIDUAL
from banditfleet.common.learning.effects import Effects
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.schema.tokens import GROUP_SHIFT

# The values of ρ that are tried.
_CORRELATIONS = np.array([1, 0.95, 0.85, 0.7, 0.5, 0.25, 0])
# Twice the log likelihood ratio that it takes to say that this site differs at all.
_SIGNIFICANT = 4.0
# About the most cells from which ρ is estimated.
_SAMPLE_CELLS = 2**15
# A row without news is left as it is, and need not be saved, unless it changes by this share.
_TOLERANCE = 0.05


def add_received(effects: Effects, changed: Integers) -> None:
    """Bring the table's `total` up to date, after `received` has changed in these rows."""
    table = effects.table
    has_news = np.zeros(len(table.keys), np.bool_)
    has_news[changed] = True
    rows = np.flatnonzero(has_news | table.received[:, PRECISION].any(axis=1))
    if not len(rows):
        return
    groups, members = np.unique(table.keys[rows] >> GROUP_SHIFT, return_inverse=True)
    variances = np.array([effects.prior_variance(group) for group in groups.tolist()])
    own, received = table.own[rows], table.received[rows].astype(np.float64)
    correlations = _likeliest(own, received, members, variances, effects.noise_scales())
    added = _discounted(received, correlations[members, None], variances[members, None])
    before = table.total[rows, PRECISION] - own[:, PRECISION]
    moved = abs(added[:, PRECISION] - before) > _TOLERANCE * received[:, PRECISION] + 1e-6
    stale = has_news[rows] | moved.any(axis=1)
    table.total[rows[stale]] = own[stale] + added[stale]
    table.mark_changed(rows[stale])


def _discounted(sums: Floats, correlation: Floats | float, variance: Floats) -> Floats:
    """`sums` has precisions and residuals along its second axis."""
    kept = correlation / (1 + (1 - correlation**2) * variance * sums[:, PRECISION])
    return np.stack([kept * correlation * sums[:, PRECISION], kept * sums[:, RESIDUAL]], axis=1)


def _likeliest(
    own: Floats, received: Floats, members: Integers, variances: Floats, scales: Floats
) -> Floats:
    """Each group's ρ. `members` has each row's group, and `scales` each column's noise."""
    rows, columns = np.nonzero((own[:, PRECISION] > 0) & (received[:, PRECISION] > 0))
    step = len(rows) // _SAMPLE_CELLS + 1
    rows, columns = rows[::step], columns[::step]
    groups, theirs = members[rows], received[rows, :, columns]
    precision, residual = own[rows, :, columns].T
    deviances = []
    for correlation in _CORRELATIONS.tolist():
        added = _discounted(theirs, correlation, variances[groups])
        doubt = 1 / (1 / variances[groups] + added[:, PRECISION])
        surprise = (residual - precision * doubt * added[:, RESIDUAL]) / scales[columns]
        spread = 1 + precision * doubt
        terms = surprise**2 / (precision * spread) + np.log(spread)
        deviances.append(np.bincount(groups, terms, len(variances)).astype(np.float64))
    deviances[0] -= _SIGNIFICANT
    return np.asarray(_CORRELATIONS[np.argmin(deviances, axis=0)])
