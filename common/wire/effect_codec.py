"""The wire form of sparse effects, and which changes are worth their bytes (docs/protocol.md).

A cell's precision and mean are rounded on a logarithmic scale. That needs no unit, and rounding a
second time changes nothing, so cells that are sent again arrive as they did the first time.
"""

from itertools import pairwise

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.cells import NO_CELLS, BlockCells, Cells, Mask, locate
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.schema.tokens import LOCAL
from banditfleet.common.wire import golomb
from banditfleet.proto.v1 import sync_pb2 as pb

# The most cells that a library site and its coordinator put in one message, and about the bytes
# that they take. Further exchanges carry the rest.
PAGE_CELLS, PAGE_BYTES = 2**13, 2**16
# The most cells in any message. Lockstep has no further exchanges, so its messages go up to this.
MAX_MESSAGE_CELLS = 2**17
# The most tokens that a stream remembers, so as to name them by their position.
_MAX_KNOWN_TOKENS = 2**18
# The low bytes of a new token's hash are random, so they are sent as they are.
_RAW_BYTES = 4
_RAW_BITS = 8 * _RAW_BYTES
# Rounding steps for each doubling, and the range of powers of two. A lower precision counts as 0.
_PRECISION_STEPS, _MIN_PRECISION_POWER, _MAX_PRECISION_POWER = 4, -6, 30
_MEAN_STEPS, _MAX_MEAN_POWER = 8, 90
_MIN_PRECISION = 2.0**_MIN_PRECISION_POWER
_MAX_PRECISION_CODE = 1 + _PRECISION_STEPS * (_MAX_PRECISION_POWER - _MIN_PRECISION_POWER)
# Relative differences that rounding alone cannot explain: of a precision, and of a mean.
_PRECISION_ROUNDING, _MEAN_ROUNDING = 0.1, 0.05
# A cell is worth sending when its precision has changed by this factor, and if it grew, by this
# much as well; or when its mean has moved by this share.
_WORTHWHILE_FACTOR, _WORTHWHILE_GAIN, _WORTHWHILE_MOVE = 1.33, 0.25, 0.5
_MALFORMED = "the sparse effects are malformed"


def rounded(sums: Floats) -> Floats:
    """The sums as they arrive. They fit single precision, so adding them seldom rounds."""
    return _from_codes(*_to_codes(sums))


def worth_sending(sent: Floats, current: Floats, *, exact: bool) -> Mask:
    """Which cells have changed enough since they were sent. If `exact`, by more than rounding."""
    if not exact:
        current = rounded(current)
    before, after = sent[:, 0], current[:, 0].clip(max=2.0**_MAX_PRECISION_POWER)
    old_mean, new_mean = _means(sent), _means(current)
    move, size = abs(new_mean - old_mean), np.maximum(abs(old_mean), abs(new_mean))
    # The least size that the code has stands for zero.
    size = size.clip(2.0**-_MAX_MEAN_POWER / _MEAN_ROUNDING * 2)
    if exact:
        changed = abs(after - before) > _PRECISION_ROUNDING * after + _MIN_PRECISION
        return np.asarray(changed | (move > _MEAN_ROUNDING * size) & (after > _MIN_PRECISION))
    grew = after > before * _WORTHWHILE_FACTOR + _WORTHWHILE_GAIN
    fell = after < before / _WORTHWHILE_FACTOR - _MIN_PRECISION
    return np.asarray(grew | fell | (move > _WORTHWHILE_MOVE * size) & (before >= 1))


class EffectCodec:
    """One end of one stream. Both ends remember the tokens that have crossed it, either way."""

    def __init__(self) -> None:
        self._known = NO_CELLS.keys

    def encode(self, blocks: BlockCells) -> pb.Effects:
        """Every block must have a cell."""
        if not blocks:
            return pb.Effects()
        names = sorted(blocks)
        keys = np.unique(np.concatenate([blocks[name].keys for name in names]))
        positions, is_known = locate(self._known, keys)
        new = keys[~is_known]
        members = [_gaps(keys.searchsorted(blocks[name].keys)) for name in names]
        precisions, sizes, negative = _to_codes(np.vstack([blocks[name].sums for name in names]))
        present = precisions > 0
        typical = [int(np.median(c[present])) if present.any() else 0 for c in (precisions, sizes)]
        sections = [
            _gaps(positions[is_known]),
            _as_signed(np.diff(new >> _RAW_BITS, prepend=0)),
            np.concatenate(members),
            np.array(typical),
            precisions - typical[0],
            (2 * (sizes - typical[1]) + negative) * present,
        ]
        self._remember(new)
        return pb.Effects(
            known_tokens=len(keys) - len(new),
            new_tokens=len(new),
            blocks=names,
            cells=map(len, members),
            codes=new.astype("<u4").tobytes() + golomb.pack(sections),
        )

    def decode(self, message: pb.Effects) -> dict[str, Cells]:
        """Raises InputError unless the message is one that `encode` could have made."""
        names, counts = list(message.blocks), list(message.cells)
        known_count, new_count, total = message.known_tokens, message.new_tokens, sum(counts)
        if not (names or counts or known_count or new_count or message.codes):
            return {}
        if total > MAX_MESSAGE_CELLS:
            raise InputError(f"a message may hold {MAX_MESSAGE_CELLS:,} effects, not {total:,}")
        raw, packed = (
            message.codes[: _RAW_BYTES * new_count],
            message.codes[_RAW_BYTES * new_count :],
        )
        _require(len(names) == len(counts) and all(counts) and names == sorted(set(names)))
        _require(0 < known_count + new_count <= total and bool(packed))
        try:
            sections = golomb.unpack(packed, [known_count, new_count, total, 2, total, total])
        except InputError:
            raise InputError(_MALFORMED) from None
        _require(all(abs(section).max(initial=0) < 2**_RAW_BITS for section in sections))
        known_gaps, high_steps, member_gaps, typical, precisions, means = sections

        high = _as_natural(high_steps).cumsum()
        _require(high.max(initial=0) < LOCAL >> _RAW_BITS)
        new = high << _RAW_BITS | np.frombuffer(raw, "<u4")
        _require(
            bool((np.diff(new, prepend=0) > 0).all()) and not locate(self._known, new)[1].any()
        )
        keys = np.sort(np.append(new, _picked(self._known, known_gaps)))

        precisions, sizes = precisions + typical[0], (means >> 1) + typical[1]
        _require(0 <= precisions.min() <= precisions.max() <= _MAX_PRECISION_CODE)
        _require(abs(sizes).max() <= _MEAN_STEPS * _MAX_MEAN_POWER)
        sums = _from_codes(precisions, sizes, means & 1)
        spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *counts]).tolist())]
        found = [Cells(_picked(keys, member_gaps[span]), sums[span]) for span in spans]
        self._remember(new)
        return dict(zip(names, found, strict=True))

    def _remember(self, new: Integers) -> None:
        new = new[: _MAX_KNOWN_TOKENS - len(self._known)]
        self._known = np.insert(self._known, self._known.searchsorted(new), new)


def _means(sums: Floats) -> Floats:
    means = sums[:, 1] / np.maximum(sums[:, 0], _MIN_PRECISION, dtype=np.float64)
    return np.asarray(means.clip(-(2.0**_MAX_MEAN_POWER), 2.0**_MAX_MEAN_POWER))


def _to_codes(sums: Floats) -> tuple[Integers, Integers, Integers]:
    """For each cell: the codes of its precision and its mean's size, and 1 for a negative mean."""
    powers = np.log2(sums[:, 0].clip(_MIN_PRECISION / 2, 2.0**_MAX_PRECISION_POWER))
    precisions = (1 + np.rint(_PRECISION_STEPS * (powers - _MIN_PRECISION_POWER))).clip(0)
    means = _means(sums)
    sizes = np.rint(_MEAN_STEPS * np.log2(abs(means).clip(2.0**-_MAX_MEAN_POWER)))
    return precisions.astype(np.int64), sizes.astype(np.int64), (means < 0).astype(np.int64)


def _from_codes(precisions: Integers, sizes: Integers, negative: Integers) -> Floats:
    precision = (precisions > 0) * _MIN_PRECISION * np.exp2((precisions - 1) / _PRECISION_STEPS)
    mean = (1 - 2 * negative) * np.exp2(sizes / _MEAN_STEPS)
    return np.column_stack([precision, precision * mean]).astype(np.float32).astype(np.float64)


def _gaps(positions: Integers) -> Integers:
    """Increasing positions, as the number that are skipped before each."""
    return _as_signed(np.diff(positions, prepend=-1) - 1)


def _picked(keys: Integers, gaps: Integers) -> Integers:
    """The keys at the positions that `_gaps` has coded."""
    positions = (_as_natural(gaps) + 1).cumsum() - 1
    _require(positions.max(initial=-1) < len(keys))
    return np.asarray(keys[positions])


def _as_signed(naturals: Integers) -> Integers:
    """Undoes the zigzag of `golomb.pack` in advance, so that no bit is spent on a sign."""
    return (naturals >> 1) ^ -(naturals & 1)


def _as_natural(signed: Integers) -> Integers:
    return (signed << 1) ^ (signed >> 63)


def _require(condition: bool) -> None:
    if not condition:
        raise InputError(_MALFORMED)
