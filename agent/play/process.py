"""The agent process of an experiment: a Player between two gRPC links."""

import logging
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from banditfleet.agent.play.player import Player, find_rule, seat
from banditfleet.agent.sync.client import reworded
from banditfleet.agent.sync.link import Link
from banditfleet.common.errors import (
    BanditfleetError,
    Reason,
    RunError,
    UnreachableError,
    one_line,
    reason_of,
)
from banditfleet.common.runtime.plugins import Plugin
from banditfleet.common.wire.credentials import certified_name
from banditfleet.common.wire.transport import MIN_KEEPALIVE, Endpoint
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.proto.v1.environment_pb2_grpc import EnvironmentServiceStub
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

_log = logging.getLogger("banditfleet")
# Environment traffic is not counted, so that link can afford to notice a cut quickly.
_ENVIRONMENT_KEEPALIVE = 5.0
_MAX_BACKOFF = 1.0
_FAREWELL = 2.0


class AgentProcess:
    """Plays one run. Towards the environment, this is a link's Party."""

    def __init__(
        self, coordinator: Endpoint, environment: Endpoint, rule: Plugin | None, patience: float
    ) -> None:
        cert = coordinator.credentials.cert
        self._hello = pb.Hello(
            ticket=secrets.randbits(63) + 1, name=certified_name(cert) if cert else ""
        )
        self._coordinator_endpoint = coordinator
        self._rule = rule
        self._patience = patience
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        # The links notify after every message. Nobody waits on that, so a round wakes no thread.
        self._events = threading.Condition(self._lock)
        self._environment = Link(
            replace(environment, keepalive=_ENVIRONMENT_KEEPALIVE),
            lambda channel: EnvironmentServiceStub(channel).Play,
            self,
            self._events,
            max_backoff=_MAX_BACKOFF,
        )
        self._coordinator: Link | None = None
        self._player: Player | None = None
        self._setup = pb.Setup()
        self._table = np.empty(0)
        self._filled = 0
        self._last: pb.PlayRequest | None = None
        self._unsent: pb.PlayRequest | None = None
        self._finish: pb.Finish | None = None
        self._error: BanditfleetError | None = None

    def play(self, should_stop: Callable[[], bool]) -> None:
        self._environment.start()
        with self._changed:
            while not (self._finish or self._error):
                self._changed.wait(0.1)
                if should_stop():
                    self._error = RunError("the agent was told to stop")
                self._error = self._error or self._link_error()
            # A free-running agent may be in the middle of its last exchange.
            if (player := self._player) and self._finish and not self._finish.error:
                self._events.wait_for(lambda: not player.busy, _FAREWELL)
        self._leave()
        if self._error:
            raise self._error
        if self._finish and self._finish.error:
            raise RunError(f"the environment ended the run: {one_line(self._finish.error)}")

    def connected(self) -> pb.PlayRequest:
        self._hello.resuming = self._player is not None
        self._unsent = self._last
        return pb.PlayRequest(hello=self._hello)

    def disconnected(self) -> None:
        """Nothing to undo: both sides repeat their last message."""

    def poll(self) -> pb.PlayRequest | None:
        request, self._unsent = self._unsent, None
        return request

    def receive(self, message: pb.PlayResponse) -> None:
        try:
            self._dispatch(message)
        except BanditfleetError as error:
            self._error = error
            self._changed.notify()

    def _dispatch(self, message: pb.PlayResponse) -> None:
        kind, player = message.WhichOneof("kind"), self._player
        if kind == "finish":
            self._finish = message.finish
            self._changed.notify()
        elif player and self._coordinator:
            if kind == "step":
                player.step(message.step)
            elif kind == "turn":
                player.turn(message.turn)
            elif kind == "setup":
                # What cut this link may have cut the other, which pings too seldom to notice.
                self._coordinator.drop()
            if player.busy:
                self._coordinator.wake()
        else:
            self._set_up(message)

    def _set_up(self, message: pb.PlayResponse) -> None:
        if message.HasField("setup"):
            self._setup = setup = message.setup
            self._table = np.empty(setup.contexts * setup.actions * setup.settings.dim)
            self._filled = 0
        chunk = np.frombuffer(message.table_chunk, "<f8")
        self._table[self._filled : self._filled + len(chunk)] = chunk
        self._filled += len(chunk)
        if self._filled < len(self._table):
            return

        setup = self._setup
        _log.info("playing as agent %d of %d", setup.index, setup.agents)
        table = self._table.reshape(setup.contexts, setup.actions, setup.settings.dim)
        self._player = seat(setup, table, find_rule(setup, self._rule), self._send_move)
        # A dead connection must be noticed before the run gives up on this agent.
        keepalive = min(
            max(setup.deadline / 2, MIN_KEEPALIVE), self._coordinator_endpoint.keepalive
        )
        self._coordinator = Link(
            replace(self._coordinator_endpoint, keepalive=keepalive),
            lambda channel: SyncServiceStub(channel).Sync,
            self._player.client,
            self._events,
            largest=self._player.client.largest_message,
            reword=reworded,
            max_backoff=_MAX_BACKOFF,
        )
        self._coordinator.start()

    def _send_move(self, move: pb.Move) -> None:
        self._send(pb.PlayRequest(move=move))

    def _send(self, request: pb.PlayRequest) -> None:
        self._last = self._unsent = request
        self._environment.wake()

    def _link_error(self) -> BanditfleetError | None:
        """Why to give up. Once the run is on, the environment decides about the coordinator."""
        started = self._last is not None
        for link in filter(None, (self._environment, self._coordinator)):
            if link.ended or (reason_of(link.error) is Reason.DUPLICATE and not started):
                return link.error or RunError(f"{link.endpoint} hung up")
            if link.connected or (started and link is self._coordinator):
                continue
            patience = self._setup.deadline if started else self._patience
            if time.monotonic() - link.down_since > patience:
                cause = link.error or f"cannot reach {link.endpoint}"
                return UnreachableError(f"{cause} (tried for {patience:g} s)")
        return None

    def _leave(self) -> None:
        # The coordinator link closes first, so that the environment finds its byte counts final.
        if self._coordinator:
            self._coordinator.close()
        goodbye = pb.Goodbye(error=str(self._error or ""))
        if self._player:
            goodbye.traffic.CopyFrom(self._player.client.traffic)
            goodbye.synced_round = self._player.synced_round
        with self._lock:
            self._send(pb.PlayRequest(goodbye=goodbye))
        self._environment.close(_FAREWELL)
