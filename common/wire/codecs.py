"""Compact messages for whole models, in one direction of one stream."""

from abc import ABC, abstractmethod

from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import ONLY, Totals
from banditfleet.common.wire.compact import CompactCodec
from banditfleet.proto.v1 import sync_pb2 as pb


class Codec(ABC):
    """The sender and the receiver each hold one, and every message keeps the two alike."""

    @abstractmethod
    def __init__(self, spec: ModelSpec, *, uploads: bool) -> None:
        """`uploads`: it carries an agent's totals to the coordinator, not a model back."""

    @abstractmethod
    def rebase(self, totals: Totals) -> None:
        """Take exact totals that have crossed the stream as the base of the next message."""

    @abstractmethod
    def send(self, totals: Totals) -> tuple[bytes | None, Totals]:
        """The message, and the rounded totals that the receiver will hold.

        If the message is None, the caller must send exact totals. The codec has rebased on them.
        """

    @abstractmethod
    def unpack(self, data: bytes, count: int) -> Totals:
        """Decode a message, and make it the base of the next."""


def uploaded(spec: ModelSpec, codec: Codec, upload: pb.Upload) -> Totals | None:
    """An upload's checked totals, or None if it has none."""
    if upload.compact:
        return codec.unpack(upload.compact, upload.count)
    if not (data := upload.exact):
        return None
    totals = spec.from_bytes(upload.count, data)
    spec.encoder.check_sound(totals)
    codec.rebase(totals)
    return totals


class LinearCodec(Codec):
    """For the paper's model, whose totals are one block in the units that the settings state."""

    def __init__(self, spec: ModelSpec, *, uploads: bool) -> None:
        self._width = spec.width
        self._codec = (CompactCodec.for_uploads if uploads else CompactCodec.for_models)(
            spec.settings
        )

    def rebase(self, totals: Totals) -> None:
        self._codec.rebase(totals.only(self._width))

    def send(self, totals: Totals) -> tuple[bytes | None, Totals]:
        data, received = self._codec.send(totals.only(self._width))
        return data, Totals({ONLY: received})

    def unpack(self, data: bytes, count: int) -> Totals:
        return Totals({ONLY: self._codec.unpack(data, count)})
