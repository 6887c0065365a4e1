"""Sites with nothing in common are told nothing of each other, and sites that differ still are."""

import numpy as np
import pytest
from support.offers import ACTIONS, rows

from banditfleet.agent import Schema
from banditfleet.common.learning.block_ridge import BlockRidge
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.common.pooling.mixed_model import MixedModel
from banditfleet.common.schema.features import features_of
from banditfleet.common.wire.block_codec import BlockCodec

SCHEMA = Schema.infer(rows(200), ACTIONS, size=16)
SPEC, FEATURES = ModelSpec.for_schema(SCHEMA), features_of(SCHEMA)
TABLE = np.array([FEATURES.of(FEATURES.numbers(row)) for row in rows(60)])


def first_of_ten(common, own, seed):
    """A site's totals and its view. Each θ is a common part plus the site's, of these sizes."""
    rng, pooling, shape = np.random.default_rng(seed), MixedModel(SPEC), (len(ACTIONS), SPEC.linear)
    shared_theta = common * rng.normal(size=shape)
    for site in reversed(range(10)):
        theta, played = shared_theta + own * rng.normal(size=shape), rng.integers(0, 3, len(TABLE))
        rewards = (theta[played] * TABLE[:, : SPEC.linear]).sum(1) + rng.normal(0, 0.3, len(TABLE))
        totals = SPEC.totals_of([ACTIONS[action] for action in played], TABLE, rewards)
        pooling.put((str(site), 1), totals)
    return totals, pooling.view(("0", 1))


@pytest.mark.parametrize("seed", range(3))
def test_a_site_among_unrelated_ones_fits_what_it_would_alone(seed):
    own, view = first_of_ten(0, 1, seed)
    assert view.count == 9 * len(TABLE)
    joined, alone = (BlockRidge(SPEC, shared, own) for shared in (view, Totals()))
    assert joined.reliance == 0
    for slot in alone.slots.values():
        found, expected = (fit.inverses.of_rows(slot, TABLE) for fit in (joined, alone))
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(("common", "own"), [(0, 0), (1, 0), (1, 0.5), (1, 1)])
def test_sites_that_are_alike_or_have_a_common_effect_share(common, own):
    for seed in range(3):
        mine, view = first_of_ten(common, own, seed)
        assert BlockRidge(SPEC, view, mine).reliance > 0.1


def test_counts_alone_take_a_few_bytes_and_the_stream_goes_on():
    sender, receiver = BlockCodec(SPEC, uploads=False), BlockCodec(SPEC, uploads=False)
    full, empty, sizes = first_of_ten(1, 0, 0)[1], first_of_ten(0, 1, 1)[1], []
    for view in (full, empty, full):
        data, expected = sender.send(view)
        assert SPEC.to_bytes(receiver.unpack(data, view.count)) == SPEC.to_bytes(expected)
        sizes.append(len(data))
    assert sizes[1] < 20 * len(ACTIONS)
    assert sizes[2] == sizes[0]
