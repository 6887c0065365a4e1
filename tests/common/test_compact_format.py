"""The compact format, pinned by messages of the first release and by a bit-by-bit reader."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.processes import FORMATS

from banditfleet.agent import InputError, Settings
from banditfleet.common.model import triangular
from banditfleet.common.model.statistics import Statistics
from banditfleet.common.wire import golomb
from banditfleet.common.wire.compact import CompactCodec

FROZEN = FORMATS / "compact-messages.json"


def history(dim):
    """Totals of few rows and then of many, from arithmetic that no library version changes."""
    totals = Statistics.zero(dim)
    for size in (1, 3, 3 * dim):
        index = np.arange(size * dim).reshape(size, dim) + totals.count
        rows = (index**3 % 1009 - 504) / 997
        totals += Statistics.from_rows(rows, rows[:, 0] - rows[:, -1] / 3)
        yield totals


def digest(totals):
    return [np.cos(k * np.arange(len(totals.values))) @ totals.values for k in range(3)]


@pytest.mark.parametrize("direction", ["uploads", "models"])
@pytest.mark.parametrize("dim", [1, 5, 70])
def test_messages_are_those_of_the_first_release(direction, dim):
    settings = Settings(dim, noise_scale=0.1, theta_bound=1, regularization=1)
    sender, receiver = (getattr(CompactCodec, f"for_{direction}")(settings) for _ in range(2))
    frozen = json.loads(FROZEN.read_text())[f"{direction} {dim}"]
    for totals, (message, expected) in zip(history(dim), frozen, strict=True):
        assert sender.pack(totals).hex() == message
        data, held = sender.send(totals)
        assert data.hex() == message
        decoded = receiver.unpack(data, totals.count)
        assert digest(decoded) == pytest.approx(expected, abs=1e-9)
        assert (held.count, held.to_bytes()) == (totals.count, decoded.to_bytes())


def read_bit_by_bit(data, sizes):
    bits = (byte >> shift & 1 for byte in data for shift in reversed(range(8)))

    def read(count, value=0):
        for _ in range(count):
            value = 2 * value + next(bits)
        return value

    sections = []
    try:
        for size in sizes:
            order = read(4)
            sections.append([])
            for _ in range(size):
                rest = order
                while not next(bits):
                    rest += 1
                if rest >= 48:
                    return None
                half, odd = divmod(read(rest, 1) - 2**order, 2)
                sections[-1].append(-half - 1 if odd else half)
    except StopIteration:
        return None
    return sections if len(list(bits)) < 8 else None


def read(data, sizes):
    try:
        return [section.tolist() for section in golomb.unpack(data, sizes)]
    except InputError:
        return None


@given(
    st.lists(
        st.lists(st.integers(-9, 9) | st.integers(-(2**43), 2**43), max_size=9),
        min_size=1,
        max_size=3,
    ),
    st.integers(0, 255),
)
def test_damaged_messages_are_read_or_refused_as_the_format_says(sections, byte):
    data, sizes = golomb.pack([np.array(s, np.int64) for s in sections]), list(map(len, sections))
    assert read_bit_by_bit(data, sizes) == sections
    for at in range(0, len(data) + 1, len(data) // 4 + 1):
        for damaged in data[:at], data[:at] + bytes([byte]) + data[at + 1 :], data + bytes(at):
            assert read(damaged, sizes) == read_bit_by_bit(damaged, sizes)


@pytest.mark.parametrize("order", [0, 7, 15])
@pytest.mark.parametrize("length", [48, 49])
def test_the_longest_code_has_48_bits(order, length):
    bits = f"{order:04b}" + "0" * (length - order - 1) + "1" * length
    data = np.packbits(list(map(int, bits))).tobytes()
    assert read(data, [1]) == read_bit_by_bit(data, [1])
    assert (read(data, [1]) is None) == (length > 48)


def test_long_sections_survive_packing():
    rng = np.random.default_rng(0)
    sections = [rng.integers(-top, top, 20_000) for top in (2, 2**40, 300)]
    assert read(golomb.pack(sections), [20_000] * 3) == [s.tolist() for s in sections]


@pytest.mark.parametrize("dim", [1, 32, 33, 130])
def test_triangles_are_solved_whatever_the_units(dim):
    rng = np.random.default_rng(dim)
    left, right = np.tril(rng.normal(size=(2, dim, dim))) / dim + 2 * np.eye(dim)
    units, vector = 10.0 ** rng.integers(-9, 9, dim), rng.normal(size=dim)
    scaled = left * units[:, None]
    for found, expected in [
        (triangular.multiply_lower(left, right), left @ right),
        (triangular.divide_lower(scaled, scaled @ right), right),
        (triangular.solve_lower(scaled, scaled @ vector), vector),
        (triangular.solve_upper(scaled.T, left.T @ vector) * units, vector),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-12)
