"""The agent's side of the sync protocol, with no I/O."""

import logging

from banditfleet.agent._learner import Learner
from banditfleet.common.compact import Mirror
from banditfleet.common.settings import Settings, model_settings
from banditfleet.common.statistics import Statistics
from banditfleet.proto.v1 import sync_pb2 as pb

_log = logging.getLogger("banditfleet")


class Replica:
    """A learner, and the state of its stream to the coordinator.

    `own` is this incarnation's totals as of the last upload. At most one upload is unanswered, so
    the model that answers it includes exactly `own`.
    """

    _published: Statistics
    _uploads: Mirror

    def __init__(self, settings: Settings, incarnation: int) -> None:
        self.settings = settings
        self.incarnation = incarnation
        self.learner = Learner(settings)
        self.own = Statistics.zero(settings.dim)
        self.sent_count = 0
        self.welcomed = False
        self.waiting = False
        self._sequence = 0
        self._forget_stream()

    def join(self, model: str, agent: str, process: int) -> pb.SyncRequest:
        """The first message of a new stream."""
        self.disconnect()
        join = pb.Join(
            model=model,
            agent=agent,
            incarnation=self.incarnation,
            process=process,
            settings=model_settings(self.settings),
            sent_count=self.sent_count,
        )
        return pb.SyncRequest(join=join)

    def disconnect(self) -> None:
        self.welcomed = self.waiting = False
        self._sequence = 0
        self._forget_stream()

    def seal(self) -> None:
        self.own += self.learner.seal()

    def welcome(self, message: pb.Welcome) -> None:
        if message.held_count > self.sent_count and not self.welcomed:
            # The folder is an old backup. All that it held went into those later totals.
            _log.warning(
                "the state folder is an old backup: its %d observations give way to the %d that "
                "the coordinator holds",
                self.own.count,
                message.held_count,
            )
            self.own = Statistics.from_bytes(self.settings.dim, message.held_count, message.held)
            self.sent_count = self.own.count
        self.welcomed = True

    def upload(self, *, compact: bool, round_: int = 0) -> pb.SyncRequest:
        self.seal()
        self.sent_count = self.own.count
        data: bytes | None = b""
        if not compact:
            if self._published is not self.own and self.own.count:
                data = None
                self._published = self.own
                self._uploads.rebase(self.own)
        elif self._published.count != self.own.count:
            data, self._published = self._uploads.send(self.own)
        return self._request(data, compact, round_)

    def answer(self, model: pb.Model) -> bool:
        """Adopt the model, if it answers the waiting upload."""
        if not self.waiting or model.sequence != self._sequence:
            return False
        dim = self.settings.dim
        if model.compact:
            shared = self._models.unpack(model.compact, model.count)
        elif model.count:
            shared = self._take_exact(Statistics.from_bytes(dim, model.count, model.exact))
        else:
            shared = Statistics.zero(dim)
        self.learner.adopt(shared)
        self.waiting = False
        return True

    def _forget_stream(self) -> None:
        # What the coordinator has been told of `own` on this stream: `own`, or a rounded form.
        self._published = Statistics.zero(self.settings.dim)
        self._uploads = Mirror.for_uploads(self.settings)
        self._models = Mirror.for_models(self.settings)

    def _request(self, data: bytes | None, compact: bool, round_: int) -> pb.SyncRequest:
        """`data` is a compact message, empty for no change, or None for the published totals."""
        self._sequence += 1
        self.waiting = True
        upload = pb.Upload(sequence=self._sequence, count=self.own.count, round=round_)
        if data is None:
            upload.exact = self._published.to_bytes()
        elif compact:
            upload.compact = data
        else:
            upload.exact = data
        return pb.SyncRequest(upload=upload)

    def _take_exact(self, shared: Statistics) -> Statistics:
        self._models.rebase(shared)
        return shared


class LockstepReplica(Replica):
    """A replica on which a reconnect leaves no trace, so that it changes no action.

    It refills the coordinator with the very totals that it last published. With compact messages,
    it sends and receives full precision from then on, and does the usual rounding itself.
    """

    def __init__(self, settings: Settings, incarnation: int, place: pb.Lockstep) -> None:
        super().__init__(settings, incarnation)
        self._place = place
        self._compact = settings.messages == "compact"
        self._full_precision = False
        self._round = 0

    def join(self, model: str, agent: str, process: int) -> pb.SyncRequest:
        request = super().join(model, agent, process)
        request.join.lockstep.CopyFrom(self._place)
        if self._round:
            self._full_precision = True
            refill = request.join.lockstep.refill
            refill.round, refill.count = self._round, self._published.count
            refill.exact = self._published.to_bytes()
        return request

    def disconnect(self) -> None:
        self.welcomed = self.waiting = False
        self._sequence = 0

    def sync(self, round_: int, *, collective: bool) -> pb.SyncRequest:
        """The upload that ends `round_`. Asked again after a reconnect, it adds no data."""
        if round_ == self._round:
            return self._request(b"", False, round_ if collective else 0)
        self._round = round_
        return self.upload(compact=self._compact, round_=round_ if collective else 0)

    def _request(self, data: bytes | None, compact: bool, round_: int) -> pb.SyncRequest:
        self._full_precision |= data is None
        if self._full_precision:
            return super()._request(data if data == b"" else None, False, round_)
        return super()._request(data, compact, round_)

    def _take_exact(self, shared: Statistics) -> Statistics:
        return self._models.send(shared)[1] if self._compact else shared
