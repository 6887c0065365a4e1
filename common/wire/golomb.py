"""Exponential-Golomb codes: a few bits for small integers, and room for any large one.

The code of n in order k is n + 2ᵏ in binary, after one zero for each of its bits beyond k + 1.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Integers

MAX_MAGNITUDE = 2**44
_ORDER_BITS = 4
_ORDERS = np.arange(2**_ORDER_BITS)
_MAX_CODE_BITS = 48
_MALFORMED = "the compact totals are malformed"
# Bytes or codes handled at once. They stay in the cache, and other threads run in between.
_CHUNK = 8192


def _costs(naturals: Integers) -> Integers:
    """The bits that each value takes in each order, plus one."""
    costs: Integers = 2 * np.frexp(naturals[:, None] + (1 << _ORDERS))[1] - _ORDERS
    return costs


_SMALL_COSTS = _costs(np.arange(1024)).astype(np.float64)


def _best_order(naturals: Integers) -> int:
    sample = naturals[:: len(naturals) // 1024 + 1]
    if len(sample) and sample[sample.argmax()] < len(_SMALL_COSTS):
        counts = np.bincount(sample)
        return int(counts.dot(_SMALL_COSTS[: len(counts)]).argmin())
    return int(_costs(sample).sum(axis=0).argmin())


def pack(sections: Sequence[Integers]) -> bytes:
    """Each section is its best order in four bits, then its zigzagged values in that order."""
    header = np.zeros(1, np.int64)
    codes = np.concatenate([part for section in sections for part in (header, section)])
    codes = (codes << 1) ^ (codes >> 63)
    widths = np.empty_like(codes)
    start = 0
    for section in sections:
        body = slice(start + 1, start + 1 + len(section))
        naturals = codes[body]
        order = _best_order(naturals)
        naturals += 1 << order
        # A double's exponent field is its bit length plus 1022.
        exponents = naturals.astype(np.float64).view(np.int64) >> 52
        np.subtract(exponents + exponents, 2 * 1022 + 1 + order, out=widths[body])
        codes[start], widths[start] = order, _ORDER_BITS
        start = body.stop

    # A code lies in the 64-bit word where it ends and in the one before. Word 0 is a spare.
    ends = widths.cumsum()
    size = (int(ends[-1]) + 7) // 8
    words = np.zeros(size // 8 + 2, np.int64)
    for start in range(0, len(codes), _CHUNK):
        code, end = codes[start : start + _CHUNK], ends[start : start + _CHUNK]
        word, used = end >> 6, end & 63
        np.add.at(words, word, code >> used)
        np.add.at(words[1:], word, (code << 1) << (63 - used))
    return words[1:].astype(">i8").tobytes()[:size]


def unpack(data: bytes, sizes: Sequence[int]) -> list[Integers]:
    if len(data) > (sum(sizes) + len(sizes)) * _MAX_CODE_BITS // 4:
        raise InputError(_MALFORMED)
    # Where each code ends, in bits. A section's order counts as a code.
    ends = np.zeros(1 + len(sizes) + sum(sizes), np.int64)
    bodies, position, start = [], 0, 1
    for size in sizes:
        pair = data[position >> 3 : (position >> 3) + 2].ljust(2, b"\0")
        order = int.from_bytes(pair, "big") >> (16 - _ORDER_BITS - position % 8) & 15
        ends[start] = position + _ORDER_BITS
        _find_ends(data, position + _ORDER_BITS, order, ends[start + 1 : start + 1 + size])
        bodies.append((slice(start, start + size), order))
        position = int(ends[start + size])
        start += 1 + size
    if not 0 <= 8 * len(data) - position < 8:
        raise InputError(_MALFORMED)

    # Window i is the eight bytes that end with byte i, the first of them before the data.
    padded = bytes(7) + data + bytes(1)
    windows = np.ndarray(len(data) + 1, ">i8", padded, strides=(1,)).astype(np.int64)
    values = np.empty(len(ends) - 1, np.int64)
    for start in range(0, len(values), _CHUNK):
        chunk = ends[start : start + _CHUNK + 1]
        end = chunk[1:]
        mask = (1 << np.minimum(end - chunk[:-1], _MAX_CODE_BITS)) - 1
        values[start : start + _CHUNK] = windows.take(end >> 3) >> (8 - (end & 7)) & mask
    for body, order in bodies:
        values[body] -= 1 << order
    values = (values >> 1) ^ -(values & 1)
    return [values[body] for body, _ in bodies]


def _find_ends(data: bytes, position: int, order: int, ends: Integers) -> None:
    """Fill `ends` with the ends of the codes from bit `position` on."""
    following, marks = _automaton(order)
    # The bits before `position` are passed over as if they were the rest of a code.
    offset, state = divmod(position, 8)
    skip = int(state > 0)
    while len(ends):
        chunk = data[offset : offset + min(2 * len(ends), _CHUNK)]
        if not chunk:
            raise InputError(_MALFORMED)
        # The one step that cannot be done on whole arrays takes a look-up for each byte.
        steps = bytearray(2 * len(chunk) + 2)
        steps[1] = state
        steps[3::2] = bytearray([state := following[state][byte] for byte in chunk])
        steps[:-2:2] = chunk
        bits = np.unpackbits(marks.take(np.frombuffer(steps, "<u2", len(chunk))))
        found = bits.view(np.bool_).nonzero()[0][skip : skip + len(ends)]
        np.add(found, 8 * offset + 1, out=ends[: len(found)])
        ends, offset, skip = ends[len(found) :], offset + len(chunk), 0


@cache
def _automaton(order: int) -> tuple[list[list[int]], NDArray[np.uint8]]:
    """For each state and byte: the next state, and the bits of the byte at which codes end.

    State 0 is between codes. Below 64, that many bits of a code remain. From there on, state - 64
    zeros have been read, and the last state, which is never left, is a code that is too long.
    """
    too_long = 64 + _MAX_CODE_BITS - order
    states = np.arange(too_long + 1)
    zeros = np.maximum(states - 64, 0)
    moves = np.where((states > 0) & (states < 64), states - 1, [65 + zeros, zeros + order])
    moves[:, too_long] = too_long
    state, byte = np.indices((len(states), 256))
    marks = np.zeros_like(state)
    for bit in reversed(range(8)):
        state = moves[byte >> bit & 1, state]
        marks |= (state == 0) << bit
    return state.tolist(), marks.astype(np.uint8).ravel()
