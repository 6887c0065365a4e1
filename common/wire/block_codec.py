"""Compact messages for a self-tuning model, whose totals are blocks."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_TOTAL, MAX_VALUE
from banditfleet.common.model import blocks
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats, Statistics
from banditfleet.common.model.totals import ONLY, Totals
from banditfleet.common.model.triangular import solve_lower
from banditfleet.common.wire import compact
from banditfleet.common.wire.codecs import Codec
from banditfleet.common.wire.compact import CompactCodec
from banditfleet.proto.v1 import sync_pb2 as pb

# The noise by which rewards are rounded is at least this share of their mean.
_MIN_RELATIVE_NOISE = 1e-9
# In a coarse coding, it is also at least this share of the standard deviation of all rewards.
# Otherwise an action whose rewards were all equal would be sent to the last digit.
_MIN_SHARE_OF_SPREAD = 1 / 64
# The relative error that comes of working the same sum out anew.
_SUM_TOLERANCE = 1e-9


class BlockCodec(Codec):
    """Only blocks that have changed are sent. Each is first put in units of its own.

    Σy² is rebuilt from the residual, since it would not agree with a rounded Gram matrix.
    """

    def __init__(self, spec: ModelSpec, *, uploads: bool) -> None:
        self._spec = spec
        self._uploads = uploads
        # No release that lacks the coarse codings can read a schema of a later format than 1.
        self._coding = compact.FINE
        if spec.postdates_format_1:
            self._coding = compact.COARSE_UPLOADS if uploads else compact.COARSE_MODELS
        self._codecs: dict[str, CompactCodec] = {}
        # The blocks as the receiver holds them, after rounding.
        self._held: Mapping[str, Statistics] = {}

    def rebase(self, totals: Totals) -> None:
        self._codecs, self._held = {}, totals.blocks

    def send(self, totals: Totals) -> tuple[bytes | None, Totals]:
        message, held = pb.Blocks(), {}
        least_noise = 0 if self._coding is compact.FINE else _MIN_SHARE_OF_SPREAD * _spread(totals)
        for key, block in sorted(totals.blocks.items()):
            part = message.blocks.add(key=key, count=block.count, surplus=block.surplus)
            if key in self._held and _unchanged(block, self._held[key]):
                held[key] = self._held[key]
            elif self._coding is not compact.FINE and not block.values.any():
                part.compact.SetInParent()
                held[key] = self._emptied(part)
            elif received := self._pack(block, part, least_noise):
                held[key] = received
            else:
                self.rebase(totals)
                return None, totals
        return message.SerializeToString(), self._hold(held)

    def unpack(self, data: bytes, count: int) -> Totals:
        held = {}
        for part in self._spec.encoder.parse_blocks(count, data):
            if part.HasField("compact"):
                held[part.key] = self._unpack(part)
            elif part.key in self._held and self._held[part.key].count == part.count:
                held[part.key] = self._held[part.key]
            else:
                raise InputError("a block has changed, but has no totals")
        return self._hold(held)

    def _hold(self, held: dict[str, Statistics]) -> Totals:
        self._held = held
        self._codecs = {key: codec for key, codec in self._codecs.items() if key in held}
        return Totals(held)

    def _codec(self, key: str) -> CompactCodec:
        if key not in self._codecs:
            spec, uploads = self._spec, self._uploads
            # Without a schema the two ends' penalties differ, so a view must need none to be sound.
            clip = uploads or not spec.schema
            self._codecs[key] = CompactCodec.for_block(
                spec.settings, spec.width, self._coding, uploads=uploads, clip=clip
            )
        return self._codecs[key]

    def _scales(self, unit: float) -> Floats:
        return np.append(1.0, np.full(self._spec.width - 1, math.sqrt(unit)))

    def _pack(self, block: Statistics, part: pb.Block, least_noise: float) -> Statistics | None:
        codec, matrix, extras = (
            self._codec(part.key),
            blocks.to_matrix(block),
            blocks.extras_of(block),
        )
        # The features' mean squared norm, rounded to a power of four so that it seldom changes.
        unit = 4.0 ** round(math.log(self._spec.unit(Totals({ONLY: block})), 4))
        centre = matrix[0, -1] / matrix[0, 0] if matrix[0, 0] > 0 else 0.0
        scales = np.append(self._scales(unit), 1.0)
        matrix = blocks.shifted(matrix / np.outer(scales, scales), centre)
        plain = Statistics.of(matrix[:-1, :-1], matrix[-1, :-1], block.count)
        explained = solve_lower(plain.factor(codec.ridge), plain.moment)
        residual = float(matrix[-1, -1] - explained @ explained)
        # With one observation, or with equal ones, there is no noise to measure by.
        noise = max(
            math.sqrt(max(residual, 0) / max(extras.weight, 1.0)),
            _MIN_RELATIVE_NOISE * abs(centre),
            1 / MAX_VALUE,
            least_noise,
        )
        codec.set_noise(noise)
        data, received = codec.send(plain)
        if data is None:
            return None
        part.compact.CopyFrom(
            pb.Rounded(
                codes=data,
                centre=centre,
                noise=noise,
                residual=residual,
                unit=0 if unit == 1 else unit,
                weight=extras.weight,
                magnitude=extras.magnitude,
            )
        )
        return self._restored(received, part)

    def _unpack(self, part: pb.Block) -> Statistics:
        rounded, codec = part.compact, self._codec(part.key)
        if self._coding is not compact.FINE and not rounded.ByteSize():
            return self._emptied(part)
        sizes = (
            rounded.noise,
            abs(rounded.residual),
            rounded.unit,
            rounded.weight,
            rounded.magnitude,
        )
        if not (all(0 <= size <= MAX_TOTAL for size in sizes) and abs(rounded.centre) <= MAX_TOTAL):
            raise InputError("the compact totals are out of range")
        codec.set_noise(rounded.noise)
        return self._restored(codec.unpack(rounded.codes, part.count), part)

    def _emptied(self, part: pb.Block) -> Statistics:
        """A block with a count and no weight, which a coarse coding sends as an empty message."""
        self._codecs.pop(part.key, None)
        return Statistics(
            self._spec.width, part.count, np.zeros(self._spec.block_size), part.surplus
        )

    def _restored(self, plain: Statistics, part: pb.Block) -> Statistics:
        rounded = part.compact
        sum_of_squares = rounded.residual + float(self._codec(part.key).theta @ plain.moment)
        matrix = blocks.to_matrix(
            Statistics.of(plain.gram(), plain.moment, 1, (sum_of_squares, 0, 0))
        )
        scales = np.append(self._scales(rounded.unit or 1.0), 1.0)
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = blocks.shifted(matrix, -rounded.centre) * np.outer(scales, scales)
        block = blocks.from_matrix(matrix, part.count, rounded.weight, rounded.magnitude)
        return replace(block, surplus=part.surplus).checked()


def _spread(totals: Totals) -> float:
    """The standard deviation of the rewards, over all blocks."""
    parts = totals.blocks.values()
    weight = max(sum(float(block.values[0]) for block in parts), blocks.TINY)
    mean = sum(float(block.moment[0]) for block in parts) / weight
    mean_square = sum(blocks.extras_of(block).sum_of_squares for block in parts) / weight
    return math.sqrt(max(mean_square - mean * mean, 0))


def _unchanged(block: Statistics, held: Statistics) -> bool:
    """Whether a block is the one held, judged by the count and the sums that are never rounded."""
    pairs = zip(blocks.extras_of(block)[1:], blocks.extras_of(held)[1:], strict=True)
    return block.count == held.count and all(
        math.isclose(*pair, rel_tol=_SUM_TOLERANCE) for pair in pairs
    )
