"""How an agent process reaches those that it syncs with."""

import threading
import time
from collections.abc import Callable
from typing import Protocol

from banditfleet.agent.play.coordinated import seat
from banditfleet.agent.play.player import Player
from banditfleet.agent.sync.client import reworded
from banditfleet.agent.sync.link import Link
from banditfleet.common.errors import BanditfleetError, Reason, reason_of
from banditfleet.common.model.statistics import Floats
from banditfleet.common.rules import Rule
from banditfleet.common.wire.transport import Endpoint
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

MAX_BACKOFF = 1.0
Send = Callable[[pb.PlayRequest], None]


class Connection(Protocol):
    """All but `close` are called with the process's lock held."""

    @property
    def player(self) -> Player: ...

    def hear(self, message: pb.PlayResponse, /) -> None:
        """After the player has had it."""

    def check(self, patience: float, /) -> BanditfleetError | None:
        """Called often. Why to give up; a server may take `patience` seconds to start."""

    def close(self) -> None: ...


# From the problem, the way to the environment, and the condition of the process's lock.
Connect = Callable[[pb.Setup, Floats, Rule, Send, threading.Condition], Connection]


class ToCoordinator:
    def __init__(
        self,
        endpoint: Endpoint,
        setup: pb.Setup,
        table: Floats,
        rule: Rule,
        send: Send,
        events: threading.Condition,
    ) -> None:
        def send_move(move: pb.Move) -> None:
            self._joined = True
            send(pb.PlayRequest(move=move))

        self._joined = False
        self.player = seat(setup, table, rule, send_move)
        self._link = Link(
            # A dead connection must be noticed before the run gives up on this agent.
            endpoint.noticing_within(setup.deadline),
            lambda channel: SyncServiceStub(channel).Sync,
            self.player.client,
            events,
            largest=self.player.client.largest_message,
            reword=reworded,
            max_backoff=MAX_BACKOFF,
        )
        self._link.start()

    def hear(self, message: pb.PlayResponse) -> None:
        if message.HasField("setup"):
            # What cut the environment's link may have cut this, which pings too seldom to notice.
            self._link.drop()
        if self.player.busy:
            self._link.wake()

    def check(self, patience: float) -> BanditfleetError | None:
        """Once the run is on, the environment decides about a coordinator that is away."""
        link = self._link
        if link.ended or self._joined or link.connected:
            return link.failure(patience) if link.ended else None
        if reason_of(link.error) is Reason.DUPLICATE:
            return link.error
        return link.failure(patience) if time.monotonic() - link.down_since > patience else None

    def close(self) -> None:
        self._link.close()
