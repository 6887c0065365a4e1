"""Compact messages: accuracy, size, and what a decoder does with rubbish."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from banditfleet.agent import InputError, Settings
from banditfleet.common.model.statistics import RunningSum, Statistics
from banditfleet.common.wire import golomb
from banditfleet.common.wire.compact import CompactCodec

SECTIONS = st.lists(
    st.lists(st.integers(1 - golomb.MAX_MAGNITUDE, golomb.MAX_MAGNITUDE - 1), max_size=20),
    min_size=1,
    max_size=3,
)


@given(SECTIONS)
def test_integers_survive_packing(sections):
    data = golomb.pack([np.array(section, dtype=np.int64) for section in sections])
    assert [s.tolist() for s in golomb.unpack(data, list(map(len, sections)))] == sections


@pytest.mark.parametrize("make", [CompactCodec.for_uploads, CompactCodec.for_models])
@pytest.mark.parametrize("dim", [1, 3, 10, 32])
@pytest.mark.parametrize("kind", ["plain", "collinear", "unused feature", "mixed scales"])
def test_errors_stay_small_and_do_not_pile_up(make, dim, kind):
    rng, settings = np.random.default_rng(dim), Settings.tuned(dim, noise_scale=0.01)
    sender, receiver, totals = make(settings), make(settings), Statistics.zero(dim)
    theta, ridge = rng.normal(size=dim) / dim**0.5, settings.regularization
    for size in [1, 1, 2, 5, 20, 100, 1000, *[30] * 60]:
        rows = rng.normal(size=(size, dim))
        rows = {
            "plain": rows,
            "collinear": rows[:, :1] + 1e-4 * rows,
            "unused feature": rows * (np.arange(dim) != 1),
            "mixed scales": rows * np.logspace(-3, 1, dim),
        }[kind]
        totals += Statistics.from_rows(rows, rows @ theta + rng.normal(0, 0.01, size))
        data, expected = sender.send(totals)
        decoded = receiver.unpack(data, totals.count)
        assert decoded.values.tolist() == expected.values.tolist()

        (factor, exact), (rounded_factor, rounded) = totals.fit(ridge), decoded.fit(ridge)
        stretch = np.linalg.svd(np.linalg.solve(factor, rounded_factor), compute_uv=False) ** 2
        assert 0.7 < stretch.min() <= stretch.max() < 1.4
        assert np.linalg.norm((rounded - exact) @ factor) < 0.25 * 0.01 * dim**0.5
        if make == CompactCodec.for_uploads:
            assert decoded.is_positive_semidefinite(1e-9 * ridge)
    assert dim < 10 or len(data) < len(totals.to_bytes()) / 16


def test_totals_beyond_the_code_fall_back_to_the_exact_form():
    totals = Statistics.from_rows(np.ones((1, 2)), np.array([1e25]))
    assert CompactCodec.for_uploads(Settings.tuned(2)).send(totals) == (None, totals)


def five_steps(largest):
    return st.lists(st.integers(-largest, largest), min_size=5, max_size=5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(st.binary(max_size=30) | five_steps(10**5) | five_steps(10))
def test_any_message_is_refused_or_gives_sound_totals(message):
    must_decode = isinstance(message, list) and max(map(abs, message)) <= 10
    if isinstance(message, list):
        message = golomb.pack(np.split(np.array(message), [2, 3]))
    try:
        totals = CompactCodec.for_uploads(Settings(2)).unpack(message, 1)
    except InputError:
        assert not must_decode, "a message of small steps was refused"
        return
    assert np.isfinite(totals.values).all()
    assert totals.is_positive_semidefinite(1e-9)


def test_a_running_sum_does_not_depend_on_its_history():
    rng = np.random.default_rng(0)
    terms = [Statistics(2, 1, rng.normal(size=5) * 10.0 ** rng.integers(-3, 6)) for _ in range(500)]
    direct, winding = RunningSum(2), RunningSum(2)
    for term in terms[:5]:
        direct.add(term)
    for term in reversed(terms):
        winding.add(term)
    for term in terms[5:]:
        winding.add(term, sign=-1)
    assert winding.value().values.tolist() == direct.value().values.tolist()
