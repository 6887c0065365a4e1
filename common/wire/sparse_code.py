"""Codes for integers of which most may be zero, which spend well under a bit on each zero.

A section whose zeros are many is sent as the gaps between its other values, and those values. A
message starts with a varint for each section: 0 if it is sent as it is, or else one more than the
number of its values that are not zero. Exponential-Golomb codes of all the lists follow.
"""

from collections.abc import Sequence

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Integers
from banditfleet.common.wire import golomb

# From this share of zeros on, gaps take fewer bits than the zeros would.
_SPARSE_SHARE = 0.6
_VARINT_BITS, _MAX_VARINT_BYTES = 7, 4
_MORE = 1 << _VARINT_BITS
_MALFORMED = "the compact totals are malformed"


def pack(sections: Sequence[Integers]) -> bytes:
    head, lists = bytearray(), []
    for section in sections:
        places = np.flatnonzero(section)
        if len(places) > (1 - _SPARSE_SHARE) * len(section):
            head.append(0)
            lists.append(section)
            continue
        head += _varint(len(places) + 1)
        gaps, values = np.diff(places, prepend=-1) - 1, section[places]
        # Golomb's codes are for signed values. So gaps alternate in sign, and no code goes unused.
        lists += [(gaps >> 1) ^ -(gaps & 1), values - (values > 0)]
    return bytes(head) + golomb.pack(lists)


def unpack(data: bytes, sizes: Sequence[int]) -> list[Integers]:
    marks, position, lengths = [], 0, []
    for size in sizes:
        mark, position = _read_varint(data, position)
        if mark > size + 1:
            raise InputError(_MALFORMED)
        marks.append(mark)
        lengths += [mark - 1] * 2 if mark else [size]
    lists, sections = iter(golomb.unpack(data[position:], lengths)), []
    for mark, size in zip(marks, sizes, strict=True):
        if not mark:
            sections.append(next(lists))
            continue
        signed, values = next(lists), next(lists)
        places = (((signed << 1) ^ (signed >> 63)).clip(0, size) + 1).cumsum() - 1
        if len(places) and places[-1] >= size:
            raise InputError(_MALFORMED)
        sections.append(np.zeros(size, np.int64))
        sections[-1][places] = values + (values >= 0)
    return sections


def _varint(number: int) -> bytes:
    """Seven bits to a byte, lowest first. The top bit says that more follow."""
    high, low = divmod(number, _MORE)
    return bytes([low | _MORE]) + _varint(high) if high else bytes([low])


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    """The number, and the position after it."""
    number = 0
    for index, byte in enumerate(data[start : start + _MAX_VARINT_BYTES]):
        number |= (byte % _MORE) << (_VARINT_BITS * index)
        if byte < _MORE:
            return number, start + index + 1
    raise InputError(_MALFORMED)
