"""Turns totals into uploads and models into totals, for one stream."""

from typing import NamedTuple, Self

from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import Statistics
from banditfleet.common.wire.compact import CompactCodec
from banditfleet.proto.v1 import sync_pb2 as pb


class Exchange(NamedTuple):
    """An upload that is due."""

    compact: bool
    # In lockstep: the round that it ends, and whether its answer waits for all agents' uploads.
    round: int = 0
    collective: bool = False


class Encoding:
    """Each message is relative to the last, so a new stream needs a new Encoding."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # What the coordinator has been told of the agent's totals: those, or a rounded form.
        self._published = Statistics.zero(settings.dim)
        self._uploads = CompactCodec.for_uploads(settings)
        self._models = CompactCodec.for_models(settings)

    def for_new_stream(self, join: pb.Join) -> Self:
        """It may add to `join`."""
        return type(self)(self._settings)

    def upload(self, own: Statistics, exchange: Exchange) -> pb.Upload:
        if exchange.compact:
            if self._published.count == own.count:
                return pb.Upload(count=own.count, compact=b"")
            data, self._published = self._uploads.send(own)
            if data is not None:
                return pb.Upload(count=own.count, compact=data)
        elif self._published is own or not own.count:
            return pb.Upload(count=own.count, exact=b"")
        else:
            self._published = own
            self._uploads.rebase(own)
        return self._in_full()

    def model(self, message: pb.Model) -> Statistics:
        dim = self._settings.dim
        if message.compact:
            return self._models.unpack(message.compact, message.count)
        if not message.count:
            return Statistics.zero(dim)
        return self._from_exact(Statistics.from_bytes(dim, message.count, message.exact))

    def _in_full(self) -> pb.Upload:
        return pb.Upload(count=self._published.count, exact=self._published.to_bytes())

    def _from_exact(self, shared: Statistics) -> Statistics:
        self._models.rebase(shared)
        return shared


class LockstepEncoding(Encoding):
    """An encoding on which a reconnect leaves no trace, so that it changes no action.

    It refills the coordinator with the very totals that it last published. With compact messages,
    it sends and receives full precision from then on, and does the usual rounding itself.
    """

    def __init__(self, settings: Settings, place: pb.Lockstep) -> None:
        super().__init__(settings)
        self._place = place
        self._full_precision = False
        self._round = 0

    def for_new_stream(self, join: pb.Join) -> Self:
        join.lockstep.CopyFrom(self._place)
        if self._round:
            self._full_precision = True
            join.lockstep.refill.CopyFrom(self._in_full())
            join.lockstep.refill.round = self._round
        return self

    def upload(self, own: Statistics, exchange: Exchange) -> pb.Upload:
        self._round = exchange.round
        upload = super().upload(own, exchange)
        self._full_precision |= bool(upload.exact)
        if self._full_precision and upload.HasField("compact"):
            upload = self._in_full() if upload.compact else pb.Upload(count=own.count, exact=b"")
        upload.round = exchange.round if exchange.collective else 0
        return upload

    def _from_exact(self, shared: Statistics) -> Statistics:
        return self._models.send(shared)[1] if self._settings.messages == "compact" else shared
