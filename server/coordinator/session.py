"""One agent's stream: its encoding state, and the checks on what it uploads."""

from collections.abc import Mapping
from typing import Protocol

from banditfleet.common import checks
from banditfleet.common.errors import BanditfleetError, InputError, Reason, RefusedError
from banditfleet.common.kinds import kind_of
from banditfleet.common.limits import MAX_COUNT
from banditfleet.common.model.retirements import Briefing
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.common.wire.codecs import uploaded
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.server.coordinator.effect_pool import Update
from banditfleet.server.coordinator.effect_stream import EffectStream
from banditfleet.server.coordinator.state import Member, Model


class Peer(Protocol):
    """The way back to an agent. Neither call may wait, or call back into the coordinator."""

    def send(self, message: pb.SyncResponse, /) -> None: ...

    def close(self, error: BanditfleetError, /) -> None: ...


class Session:
    def __init__(self, peer: Peer, model: Model, member: Member, join: pb.Join) -> None:
        self.peer = peer
        self.model = model
        self.member = member
        self.incarnation = join.incarnation
        self.process = join.process
        self.follows_updates = join.follows_updates
        self.index = join.lockstep.index if join.HasField("lockstep") else None
        self.open = True
        self.shares_effects = join.effects and model.spec.schema is not None
        self._effects = EffectStream(model.effects, (member.name, join.incarnation), join)
        self.baseline = join.baseline
        self.briefing = Briefing()
        self.told_left_out = self.told_alone = False
        # What the fleet knew at this agent's last exchange, or None if another is expected soon.
        self.knowledge: Mapping[str, Floats] | None = None
        self._sequence = 0
        self._unanswered = False
        self._compact = False
        self._uploads = kind_of(model.spec).codec(model.spec, uploads=True)
        self._models = kind_of(model.spec).codec(model.spec, uploads=False)
        # The round that the last upload ended, if the half-life counts rounds.
        self._stated_time: float | None = None
        # The time at which the uploads so far would have been sent at the permitted rate.
        self._paid_until = 0.0

    @property
    def held(self) -> Totals:
        return self.member.contributions.get(self.incarnation, Totals())

    def end(self) -> None:
        self.open = False

    def send(self, message: pb.SyncResponse) -> None:
        self.member.count_payload(0, message.ByteSize())
        self.peer.send(message)

    def collect(self, round_: int) -> None:
        self.send(pb.SyncResponse(collect=pb.Collect(round=round_)))

    def announce_news(self) -> None:
        self.knowledge, self.told_alone = None, False
        self.send(pb.SyncResponse(collect=pb.Collect(news=True)))

    def begin(self, upload: pb.Upload) -> bool:
        """Check an upload's place in the stream. False means that it is a repeat."""
        if 0 < upload.sequence <= self._sequence:
            return False
        if upload.sequence != self._sequence + 1:
            raise InputError(f"upload has sequence {upload.sequence}, not {self._sequence + 1}")
        if self._unanswered:
            raise InputError("upload is out of sequence: the last one is still unanswered")
        self._sequence, self._unanswered = upload.sequence, True
        self._compact = upload.HasField("compact")
        return True

    def charge(self, now: float, rate: float) -> None:
        """Allow `rate` uploads a second, with two seconds' worth in a burst."""
        self._paid_until = max(self._paid_until, now) + 1 / rate
        if self._paid_until > now + max(2, 1 / rate):
            raise RefusedError(f"the rate limit is {rate:g} uploads a second", Reason.RETRY)

    def decode(self, upload: pb.Upload) -> Totals | None:
        """The checked totals, or None if they have not changed."""
        spec, held = self.model.spec, self.held
        if upload.HasField("clock"):
            self._stated_time = checks.number("the upload's clock", upload.clock, 0)
        if not held.count <= upload.count <= MAX_COUNT:
            raise InputError(
                f"upload is out of sequence: it counts {upload.count} observations, "
                f"after {held.count}"
            )
        if (totals := uploaded(spec, self._uploads, upload)) is None:
            if upload.count == held.count:
                return None
            raise InputError(f"upload counts {upload.count} observations but has no totals")
        if any(block.surplus > block.count for block in totals.blocks.values()):
            raise InputError("a block has lost more observations than it had")
        # A site may not have heard of a retirement yet, and a released one never will.
        totals = totals.dropping(self.model.retirements.retired)
        return totals.stamped(self.model.epoch(self._stated_time)) if totals.count else None

    def decode_effects(self, upload: pb.Upload, totals: Totals | None) -> Update:
        """What the upload changes in the model's effects. `totals` is what `decode` gave."""
        if self.shares_effects:
            epoch = self.model.epoch(self._stated_time)
            return self._effects.plan(upload.effects, (totals or self.held).blocks, epoch)
        if upload.HasField("effects"):
            raise InputError("the upload has sparse effects, which this stream does not carry")
        return Update({}, 0.0)

    def answer(self) -> None:
        pooling, source = self.model.pooling, (self.member.name, self.incarnation)
        view = pooling.view(source).at(self.model.epoch(self._stated_time))
        model = pb.Model(
            sequence=self._sequence, count=view.count, left_out=pooling.left_out().get(source)
        )
        if news := self.briefing.news_in(self.model.retirements):
            model.retirements.CopyFrom(news)
        # Agents of earlier releases, which cannot be in such a model, are sent nothing new.
        is_new = self.index is None and self.model.spec.postdates_format_1
        model.alone = self.told_alone = is_new and len(self.model.members) == 1
        if view.count:
            if self._compact and (data := self._models.send(view)[0]):
                model.compact = data
            else:
                self._models.rebase(view)
                model.exact = self.model.spec.to_bytes(view)
        if self.shares_effects:
            epoch = self.model.epoch(self._stated_time)
            if effects := self._effects.answer(pooling.left_out(), epoch, exact=not self._compact):
                model.effects.CopyFrom(effects)
        self._unanswered, self.told_left_out = False, model.HasField("left_out")
        self.member.count_exchange()
        self.send(pb.SyncResponse(model=model))
