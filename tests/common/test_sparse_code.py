"""The code that spends under a bit on a zero, and the schemas whose totals travel in it."""

import numpy as np
import pytest
from support.offers import ACTIONS, rows

from banditfleet.agent import InputError, Schema
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.schema.features import features_of
from banditfleet.common.wire import golomb, sparse_code
from banditfleet.common.wire.block_codec import BlockCodec


@pytest.mark.parametrize("share", [0, 0.001, 0.1, 0.39, 0.41, 1])
def test_sections_come_back_whatever_their_share_of_zeros(share):
    rng, sizes = np.random.default_rng(0), [1, 0, 97, 4656]
    for largest in (1, 5, golomb.MAX_MAGNITUDE - 1):
        sections = [rng.integers(-largest, largest + 1, n) * (rng.random(n) < share) for n in sizes]
        found = sparse_code.unpack(sparse_code.pack(sections), sizes)
        assert [each.tolist() for each in found] == [each.tolist() for each in sections]


def test_a_zero_takes_well_under_a_bit():
    rng = np.random.default_rng(0)
    section = rng.choice([-1, 0, 1], 8000, p=[0.025, 0.95, 0.025])
    entropy = -(0.05 * np.log2(0.025) + 0.95 * np.log2(0.95))
    assert 8 * len(sparse_code.pack([section])) / len(section) < 1.25 * entropy < 0.5
    assert len(sparse_code.pack([0 * section])) == 2


def test_a_damaged_message_is_refused_or_has_the_right_sizes():
    rng, sizes, refused = np.random.default_rng(0), [20, 190, 20], 0
    data = sparse_code.pack([rng.integers(-3, 4, n) * (rng.random(n) < 0.2) for n in sizes])
    for end in range(len(data)):
        with pytest.raises(InputError, match="malformed"):
            sparse_code.unpack(data[:end], sizes)
    for bit in range(8 * len(data)):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            assert list(map(len, sparse_code.unpack(bytes(damaged), sizes))) == sizes
        except InputError:
            refused += 1
    assert refused > len(data)


@pytest.mark.parametrize("uploads", [True, False])
def test_an_action_that_never_paid_costs_no_more_than_another(uploads):
    schema, rng = Schema.infer(rows(200), ACTIONS), np.random.default_rng(0)
    spec, features = ModelSpec.for_schema(schema), features_of(schema)
    table = np.array([features.of(features.numbers(row)) for row in rows(300)])
    keys = np.array(rng.choice(ACTIONS, 300))
    noisy = rng.normal(size=300)
    sizes = []
    for rewards in (noisy, noisy * (keys != ACTIONS[0])):
        sender, receiver = BlockCodec(spec, uploads=uploads), BlockCodec(spec, uploads=uploads)
        for count, step in ((200, noisy), (300, rewards)):
            totals = spec.totals_of(keys[:count].tolist(), table[:count], step[:count])
            data, expected = sender.send(totals)
            assert spec.to_bytes(receiver.unpack(data, count)) == spec.to_bytes(expected)
        sizes.append(len(data))
    assert sizes[1] < 1.15 * sizes[0]
