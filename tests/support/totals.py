"""A Bandit's own totals, for comparing two runs."""

import numpy as np


def totals_of(bandit):
    """By block: the number of observations, then the sums."""
    bandit.status()  # Time may have made decisions due.
    sums = bandit._memory.learner.sums()
    return as_arrays((sums.own + sums.fresh).at(bandit._memory.learner.epoch).without_surplus())


def as_arrays(totals):
    return {key: np.append(block.count, block.values) for key, block in totals.blocks.items()}


def assert_same_totals(found, expected):
    assert found.keys() == expected.keys() != set()
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-9, atol=1e-7)
