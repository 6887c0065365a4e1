"""The wire form of sparse effects, and the coordinator's bounds on them."""

import numpy as np
import pytest

from banditfleet.common.errors import InputError
from banditfleet.common.model.cells import Cells, count_cells
from banditfleet.common.schema.tokens import LOCAL
from banditfleet.common.wire.effect_codec import EffectCodec, rounded, worth_sending
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.server.coordinator import effect_pool
from banditfleet.server.coordinator.effect_stream import EffectStream


def random_cells(seed, count=200):
    rng = np.random.default_rng(seed)
    precisions = rng.uniform(1, 30, count)
    sums = np.column_stack([precisions, precisions * rng.normal(size=count)])
    return Cells(np.unique(rng.integers(1, 2**45, count)) | 3 << 59, sums)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_cells_arrive_rounded_in_any_unit_and_known_tokens_are_cheap(unit):
    keys, sums = random_cells(0)
    sums[:, 1] *= unit
    sender, receiver = EffectCodec(), EffectCodec()
    for bytes_for_each in (7, 2):
        message = sender.encode({"a": Cells(keys, sums)})
        assert message.ByteSize() < bytes_for_each * len(keys)
        arrived = receiver.decode(message)["a"]
        assert arrived.keys.tolist() == keys.tolist()
        np.testing.assert_allclose(arrived.sums, sums, rtol=0.14)
        np.testing.assert_array_equal(rounded(arrived.sums), arrived.sums)


def test_a_damaged_message_is_refused_or_gives_sound_cells():
    rng, refused = np.random.default_rng(0), 0
    whole = EffectCodec().encode({"a": random_cells(0, 9), "b": random_cells(1, 5)})
    for trial in range(600):
        message, codes = pb.Effects(), bytearray(whole.codes)
        message.CopyFrom(whole)
        if trial % 3:
            codes[rng.integers(len(codes))] = rng.integers(256)
            message.codes = bytes(
                codes[: len(codes) if trial % 3 == 1 else rng.integers(len(codes))]
            )
        else:
            number = int(rng.choice([0, 1, 13, 2**17, 2**32 - 1]))
            setattr(message, rng.choice(["known_tokens", "new_tokens"]), number)
            message.cells[0] = rng.choice([9, number])
        try:
            for keys, sums in EffectCodec().decode(message).values():
                assert (np.diff(keys) > 0).all()
                assert np.isfinite(sums).all()
                assert (sums[:, 0] >= 0).all()
        except InputError:
            refused += 1
    assert refused > 400


@pytest.mark.parametrize("exact", [True, False])
def test_sums_that_were_just_sent_are_never_worth_sending_again(exact):
    """Otherwise a message that says there is more could be followed by others for ever."""
    precisions, means = np.meshgrid(np.geomspace(1e-6, 1e12, 999), [0, 1e-40, -0.3, 7, 1e40])
    sums = np.column_stack([precisions.ravel(), (precisions * means).ravel()])
    assert not worth_sending(rounded(sums), sums, exact=exact).any()


def test_a_local_token_is_refused():
    message = EffectCodec().encode({"a": Cells(np.array([LOCAL | 1]), np.ones((1, 2)))})
    with pytest.raises(InputError, match="malformed"):
        EffectCodec().decode(message)


def test_a_full_pool_drops_the_least_precise_cells_from_the_store_too(monkeypatch):
    for name, limit in (("MODEL", 400), ("SOURCE", 160), ("VIEW", 300)):
        monkeypatch.setattr(effect_pool, f"MAX_{name}_CELLS", limit)
    pool, stored, listener = effect_pool.EffectPool(), {}, ("listener", 1)
    for seed in range(8):
        update = pool.plan((f"site-{seed}", 1), {"a": random_cells(seed)}, 0.0)
        stored = {key: sums for key, sums in (stored | dict(update.records())).items() if sums}
        pool.apply(update)
        assert len(stored) == pool.size <= 400
        assert count_cells(pool.view(listener, (), 0.0)) == min(pool.size, 300)
    restored = effect_pool.EffectPool()
    restored.restore(stored)
    views = [each.view(listener, (), 0.0)["a"] for each in (pool, restored)]
    np.testing.assert_allclose(views[0].sums, views[1].sums)
    assert views[0].sums[:, 0].min() > 20


@pytest.mark.parametrize(("flag", "held", "told_again"), [("full", 200, 1), ("afresh", 1, 200)])
def test_a_site_that_has_lost_tokens_is_told_again(flag, held, told_again):
    pool, cells, codec = effect_pool.EffectPool(), random_cells(0), EffectCodec()
    pool.apply(pool.plan(("other", 1), {"a": cells}, 0.0))
    stream = EffectStream(pool, ("site", 1), pb.Join())
    for part, expected in ((cells, 200), (cells.where(slice(1)), told_again)):
        message = codec.encode({"a": part})
        setattr(message, flag, True)
        pool.apply(stream.plan(message, ["a"], 0.0))
        assert count_cells(codec.decode(stream.answer((), 0.0, exact=False))) == expected
    assert count_cells(pool.held(("site", 1), 0.0)) == held
