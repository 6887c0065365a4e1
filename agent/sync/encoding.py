"""Turns totals into uploads and models into totals, for one stream."""

from typing import NamedTuple, Self

from banditfleet.common.kinds import kind_of
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.proto.v1 import sync_pb2 as pb


class Exchange(NamedTuple):
    """An upload that is due."""

    compact: bool
    # In lockstep: the round that it ends, and whether its answer waits for all agents' uploads.
    round: int = 0
    collective: bool = False
    # Repeat the totals last marked for upload, and keep the observations made since then.
    hold_back: bool = False


class Encoding:
    """Each message is relative to the last, so a new stream needs a new Encoding."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        # What the coordinator has been told of the agent's totals: those, or a rounded form.
        self._published = Totals()
        self._published_exactly = True
        self._published_at = 0.0
        self._uploads = kind_of(spec).codec(spec, uploads=True)
        self._models = kind_of(spec).codec(spec, uploads=False)

    def for_new_stream(self, join: pb.Join) -> Self:
        """It may add to `join`."""
        return type(self)(self._spec)

    def upload(self, own: Totals, exchange: Exchange, now: float) -> pb.Upload:
        """Totals are sent as they stand `now`, so the two clocks need not agree."""
        upload = pb.Upload(count=own.count, clock=now if self._spec.in_rounds else None)
        if self._published.count == own.count and (exchange.compact or self._published_exactly):
            upload.MergeFrom(pb.Upload(compact=b"") if exchange.compact else pb.Upload(exact=b""))
            return upload
        own, data, self._published_at = own.at(self._spec.epoch(now)), None, now
        if exchange.compact:
            data, self._published = self._uploads.send(own)
        else:
            self._published = own
            self._uploads.rebase(own)
        self._published_exactly = data is None
        if data is None:
            return self._in_full()
        upload.compact = data
        return upload

    def model(self, message: pb.Model) -> Totals:
        if message.compact:
            return self._models.unpack(message.compact, message.count)
        if not message.count:
            return Totals()
        return self._from_exact(self._spec.from_bytes(message.count, message.exact))

    def _in_full(self) -> pb.Upload:
        return pb.Upload(
            count=self._published.count,
            exact=self._spec.to_bytes(self._published),
            clock=self._published_at if self._spec.in_rounds else None,
        )

    def _from_exact(self, shared: Totals) -> Totals:
        self._models.rebase(shared)
        return shared


class LockstepEncoding(Encoding):
    """An encoding on which a reconnect leaves no trace, so that it changes no action.

    It refills the coordinator with the very totals that it last published. With compact messages,
    it sends and receives full precision from then on, and does the usual rounding itself.
    """

    def __init__(self, spec: ModelSpec, place: pb.Lockstep) -> None:
        super().__init__(spec)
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

    def upload(self, own: Totals, exchange: Exchange, now: float) -> pb.Upload:
        self._round = exchange.round
        upload = super().upload(own, exchange, now)
        self._full_precision |= bool(upload.exact)
        if self._full_precision and upload.HasField("compact"):
            upload.exact = self._in_full().exact if upload.compact else b""
        upload.round = exchange.round if exchange.collective else 0
        return upload

    def _from_exact(self, shared: Totals) -> Totals:
        return self._models.send(shared)[1] if self._spec.settings.messages == "compact" else shared
