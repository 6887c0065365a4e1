"""The agent's side of the sync protocol, with no I/O. The library and experiments both use it."""

import enum
import logging
import re
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

from banditfleet.agent.sync.effect_exchange import EffectExchange
from banditfleet.agent.sync.encoding import Encoding, Exchange
from banditfleet.agent.sync.retirement_news import RetirementNews
from banditfleet.common.errors import BanditfleetError, Reason, RefusedError
from banditfleet.common.learning.learner import Learner, Unlocked
from banditfleet.common.model.settings import model_settings
from banditfleet.common.rules import RULES
from banditfleet.common.schema.history import parse_model_schema
from banditfleet.common.schema.schema import Schema
from banditfleet.common.wire.effect_codec import PAGE_BYTES
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.proto.v1.environment_pb2 import Traffic

_log = logging.getLogger("banditfleet")
TOO_OLD = "does not know this kind of model: upgrade it"
# How released coordinators refuse a model that is too new: for its settings, which they do not
# find, or for its schema's format.
_OLD_REFUSAL = re.compile(
    r" refused: (?:dim must be at least 1, not 0"
    r"|the schema has format \d+, which this release cannot read$)"
)


class State(enum.Enum):
    OFFLINE = enum.auto()
    JOINING = enum.auto()
    READY = enum.auto()
    ENCODING = enum.auto()
    # At most one upload is unanswered, so the model that answers it includes exactly `own`.
    WAITING = enum.auto()
    ADOPTING = enum.auto()


_TRANSITIONS = {
    (State.OFFLINE, "join"): State.JOINING,
    (State.JOINING, "welcome"): State.READY,
    (State.READY, "due"): State.ENCODING,
    (State.ENCODING, "send"): State.WAITING,
    (State.WAITING, "answer"): State.ADOPTING,
    (State.ADOPTING, "adopt"): State.READY,
    **{(state, "disconnect"): State.OFFLINE for state in State},
}


@dataclass
class Membership:
    """Who an agent is to the coordinator. An incarnation is one history of observations."""

    model: str
    agent: str
    incarnation: int
    # The highest count that this incarnation has sent.
    sent_count: int = 0

    def record_sent(self, count: int) -> None:
        self.sent_count = count


class Schedule(Protocol):
    """Says when to exchange, and hears how the stream goes. It never touches a message."""

    def joining(self) -> None: ...

    def welcomed(self) -> None: ...

    def collected(self, round_: int, /) -> None:
        """The coordinator asks for an upload."""

    def is_alone(self) -> None:
        """The fleet has no other agent, until the coordinator next asks for an upload."""

    def due(self) -> Exchange | None:
        """Asked only when the client is ready. The exchange that it returns begins at once."""

    def sending(self) -> None:
        """The totals are marked for upload. If this raises, they do not leave."""

    def answered(self, verdict: pb.Verdict | None, /) -> None:
        """`verdict` says why the model leaves this agent's data out, if it does."""


class Follower(Protocol):
    """A site that can take its model's schema from the coordinator."""

    @property
    def is_blank(self) -> bool: ...

    @property
    def can_convert(self) -> bool: ...

    @property
    def schema_yields(self) -> bool: ...

    def follow(self, fleets: Schema, /) -> None:
        """It changes the learner's spec, or else raises."""


class SyncClient:
    """A link's Party. Slow work happens inside `unlocked`.

    The thread that receives is the one that ends a stream. So the stream may end, and another may
    begin, while an upload is encoded, but not while a message is received.
    """

    def __init__(
        self,
        learner: Learner[Any],
        membership: Membership,
        schedule: Schedule,
        *,
        process: int = 0,
        version: str = "",
        encoding: Encoding | None = None,
        unlocked: Unlocked = nullcontext,
        follower: Follower | None = None,
        min_upload: int = 1,
        news: RetirementNews | None = None,
    ) -> None:
        self._news = news
        self.state = State.OFFLINE
        self.traffic = Traffic()
        self._learner = learner
        self._membership = membership
        self._schedule = schedule
        self._process = process
        self._version = version
        self._encoding = encoding or Encoding(learner.spec)
        self._unlocked = unlocked
        self._follower = follower if learner.spec.schema else None
        self._effects = EffectExchange(learner, min_upload)
        # The last exchange that the schedule asked for. Effects that do not fit in its messages
        # follow in further ones, and only then does the schedule hear of an answer.
        self._exchange = Exchange(compact=False)
        # By the learner's clock, when the last upload was made.
        self._uploaded_at = 0.0
        self._sequence = 0
        self._streams_ended = 0

    def largest_message(self) -> int:
        learner = self._learner
        return PAGE_BYTES * bool(learner.effects.table.rows) + max(
            learner.spec.usual_bytes, 8 * learner.spec.block_size * len(learner.shared.blocks)
        )

    def connected(self) -> pb.SyncRequest:
        self.disconnected()
        self._advance("join")
        self._schedule.joining()
        # A coordinator that does not know the kind finds no settings, and so refuses.
        kind = self._learner.spec.kind_message()
        settings = None if kind else model_settings(self._learner.settings)
        join = pb.Join(
            **vars(self._membership),
            process=self._process,
            settings=settings,
            kind=kind,
            version=self._version,
            follows_updates=bool(self._follower),
            is_blank=bool(self._follower and self._follower.is_blank),
            baseline=(self._news and self._news.baseline) or "",
            can_convert=bool(self._follower and self._follower.can_convert),
            schema_yields=bool(self._follower and self._follower.schema_yields),
        )
        self._encoding = self._encoding.for_new_stream(join)
        self._effects.offer(join)
        return self._counted(pb.SyncRequest(join=join), join.lockstep.refill)

    def disconnected(self) -> None:
        self._advance("disconnect")
        self._sequence = 0
        self._streams_ended += 1

    def poll(self) -> pb.SyncRequest | None:
        if self.state is not State.READY or not (exchange := self._due()):
            return None
        self._advance("due")
        if not exchange.hold_back:
            self._learner.mark_for_upload()
            self._effects.release(exact=not exchange.compact)
        own, encoding, stream = self._learner.own, self._encoding, self._streams_ended
        # Taken together with the totals, which must not be older than the retirements.
        retirements = self._news.to_send() if self._news else None
        self._membership.record_sent(own.count)
        self._schedule.sending()
        now = self._learner.clock()
        effects = self._effects.next_message(self._learner.spec.epoch(now))
        with self._unlocked():
            upload = encoding.upload(own, exchange, now)
        if stream != self._streams_ended:
            return None
        self._advance("send")
        if retirements:
            upload.retirements.CopyFrom(retirements)
        self._uploaded_at = now
        if effects:
            upload.effects.CopyFrom(effects)
        upload.sequence = self._sequence = self._sequence + 1
        return self._counted(pb.SyncRequest(upload=upload), upload)

    def receive(self, message: pb.SyncResponse) -> None:
        """A message that comes again, or too late, changes nothing."""
        self.traffic.payload_bytes_down += message.ByteSize()
        if message.HasField("collect"):
            if not (message.collect.news and RULES[self._learner.settings.sync].silent):
                self._schedule.collected(message.collect.round)
        elif message.HasField("welcome"):
            if self.state is State.JOINING:
                self._take_welcome(message.welcome)
        elif self.state is State.WAITING and message.model.sequence == self._sequence:
            self._take_model(message.model)

    def _due(self) -> Exchange | None:
        if self._effects.unfinished:
            return self._exchange._replace(hold_back=True)
        exchange = self._schedule.due()
        self._exchange = exchange or self._exchange
        return exchange

    def _take_welcome(self, welcome: pb.Welcome) -> None:
        learner = self._learner
        if welcome.schema and self._follower:
            self._follower.follow(parse_model_schema(welcome.schema))
            self._encoding = Encoding(learner.spec)
        if self._news:
            self._news.welcomed(welcome)
        if welcome.held_count > self._membership.sent_count:
            # The folder is an old backup. All that it held went into those later totals.
            replaced, held = (
                learner.own.count,
                learner.spec.from_bytes(welcome.held_count, welcome.held),
            )
            learner.replace_own(held.stamped(learner.epoch))
            self._membership.record_sent(welcome.held_count)
            with self._unlocked():
                _log.warning(
                    "the state folder is an old backup: its %d observations give way to the %d "
                    "that the coordinator holds, and can no longer be revised or forgotten",
                    replaced,
                    welcome.held_count,
                )
        self._effects.welcomed(welcome)
        self._advance("welcome")
        self._schedule.welcomed()

    def _take_model(self, model: pb.Model) -> None:
        self._advance("answer")
        if self._news:
            self._news.received(model.retirements)
        with self._unlocked():
            shared = self._encoding.model(model)
        self._learner.adopt(
            shared.stamped(self._learner.spec.epoch(self._uploaded_at)), self._unlocked
        )
        self._effects.receive(model.effects, self._learner.spec.epoch(self._uploaded_at))
        self._advance("adopt")
        self.traffic.exchanges += 1
        self.traffic.scalars_down += self._learner.spec.block_size * len(shared.blocks)
        if model.alone:
            self._schedule.is_alone()
        if not self._effects.unfinished:
            self._schedule.answered(model.left_out if model.HasField("left_out") else None)

    def _advance(self, event: str) -> None:
        if (self.state, event) not in _TRANSITIONS:
            raise AssertionError(f"the sync client cannot {event} while {self.state.name}")
        self.state = _TRANSITIONS[self.state, event]

    def _counted(self, request: pb.SyncRequest, upload: pb.Upload) -> pb.SyncRequest:
        self.traffic.payload_bytes_up += request.ByteSize()
        if upload.exact or upload.compact:
            blocks = max(len(self._learner.own.blocks), 1)
            self.traffic.scalars_up += self._learner.spec.block_size * blocks
        return request


def reworded(error: BanditfleetError) -> BanditfleetError:
    """Say "upgrade it" where an earlier coordinator refuses a new kind of model in other words."""
    server, *found = _OLD_REFUSAL.split(str(error))
    return RefusedError(f"{server} {TOO_OLD}", Reason.MISMATCH) if found else error
