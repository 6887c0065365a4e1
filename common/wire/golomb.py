"""Exponential-Golomb codes: a few bits for small integers, and room for any large one."""

from collections.abc import Sequence

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Integers

MAX_MAGNITUDE = 2**44
_ORDER_BITS = 4
_ORDERS = np.arange(2**_ORDER_BITS)
_MAX_CODE_BITS = 48


def pack(sections: Sequence[Integers]) -> bytes:
    """Each section is its best order in four bits, then its zigzagged values in that order."""
    bits = []
    for section in sections:
        natural = (section << 1) ^ (section >> 63)
        sample = natural[:: len(natural) // 1024 + 1]
        lengths = np.frexp(sample + (1 << _ORDERS)[:, None])[1]
        order = int((2 * lengths - _ORDERS[:, None]).sum(axis=1).argmin())
        bits.append(f"{order:0{_ORDER_BITS}b}")
        bits += [
            f"{code:0{2 * code.bit_length() - 1 - order}b}"
            for code in (natural + (1 << order)).tolist()
        ]
    text = "".join(bits)
    size = -(-len(text) // 8)
    return int(text.ljust(8 * size, "0"), 2).to_bytes(size, "big")


def unpack(data: bytes, sizes: Sequence[int]) -> list[Integers]:
    malformed = InputError("the compact totals are malformed")
    if len(data) > (sum(sizes) + len(sizes)) * _MAX_CODE_BITS // 4:
        raise malformed
    text = f"{int.from_bytes(data, 'big'):0{8 * len(data)}b}"
    sections, position = [], 0
    for size in sizes:
        order = int(text[position : position + _ORDER_BITS] or "0", 2)
        position += _ORDER_BITS
        codes = []
        for _ in range(size):
            start = text.find("1", position)
            length = start - position + order + 1
            if start < 0 or length > _MAX_CODE_BITS:
                raise malformed
            position = start + length
            codes.append(int(text[start:position], 2))
        natural = np.array(codes, dtype=np.int64) - (1 << order)
        sections.append((natural >> 1) ^ -(natural & 1))
    if not 0 <= len(text) - position < 8:
        raise malformed
    return sections
