"""The agent process of an experiment: a Player between the environment and its fleet."""

import logging
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from banditfleet.agent.play.connection import MAX_BACKOFF, Connect, Connection, ToCoordinator
from banditfleet.agent.play.player import find_rule
from banditfleet.agent.sync.link import Link
from banditfleet.common.errors import BanditfleetError, RunError, one_line
from banditfleet.common.runtime.plugins import Plugin
from banditfleet.common.wire.credentials import certified_name
from banditfleet.common.wire.transport import Endpoint
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.proto.v1.environment_pb2_grpc import EnvironmentServiceStub

_log = logging.getLogger("banditfleet")
# Environment traffic is not counted, so that link can afford to notice a cut quickly.
_ENVIRONMENT_KEEPALIVE = 5.0
_FAREWELL = 2.0


class AgentProcess:
    """Plays one run. Towards the environment, this is a link's Party."""

    def __init__(
        self,
        coordinator: Endpoint,
        environment: Endpoint,
        rule: Plugin | None,
        patience: float,
        to_neighbours: Connect,
    ) -> None:
        cert = coordinator.credentials.cert
        self._hello = pb.Hello(
            ticket=secrets.randbits(63) + 1, name=certified_name(cert) if cert else "", relays=True
        )
        self._coordinator, self._to_neighbours = coordinator, to_neighbours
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
            max_backoff=MAX_BACKOFF,
        )
        self._fleet: Connection | None = None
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
            if (fleet := self._fleet) and self._finish and not self._finish.error:
                self._events.wait_for(lambda: not fleet.player.busy, _FAREWELL)
        self._leave()
        if self._error:
            raise self._error
        if self._finish and self._finish.error:
            raise RunError(f"the environment ended the run: {one_line(self._finish.error)}")

    def connected(self) -> pb.PlayRequest:
        self._hello.resuming = self._fleet is not None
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
        kind, fleet = message.WhichOneof("kind"), self._fleet
        if kind == "finish":
            self._finish = message.finish
            self._changed.notify()
        elif fleet:
            if kind == "step":
                fleet.player.step(message.step)
            elif kind == "turn":
                fleet.player.turn(message.turn)
            fleet.hear(message)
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
        problem = setup, table, find_rule(setup, self._rule), self._send, self._events
        self._fleet = (
            self._to_neighbours(*problem)
            if setup.HasField("place")
            else ToCoordinator(self._coordinator, *problem)
        )

    def _send(self, request: pb.PlayRequest) -> None:
        self._last = self._unsent = request
        self._environment.wake()

    def _link_error(self) -> BanditfleetError | None:
        link, patience = self._environment, self._setup.deadline if self._last else self._patience
        if link.ended or (not link.connected and time.monotonic() - link.down_since > patience):
            return link.failure(patience)
        return self._fleet.check(self._patience) if self._fleet else None

    def _leave(self) -> None:
        # The fleet's links close first, so that the environment finds their byte counts final.
        goodbye = pb.Goodbye()
        if self._fleet:
            self._fleet.close()
            goodbye = self._fleet.player.farewell()
        goodbye.error = str(self._error or "")
        with self._lock:
            self._send(pb.PlayRequest(goodbye=goodbye))
        self._environment.close(_FAREWELL)
