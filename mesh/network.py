"""A MeshPlayer's edges over gRPC: it listens for higher indices, and calls lower ones."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable

from banditfleet.agent.play.connection import MAX_BACKOFF
from banditfleet.agent.sync.link import Link
from banditfleet.common.errors import BanditfleetError, InputError, Reason, RefusedError
from banditfleet.common.model.statistics import Floats, packed_size
from banditfleet.common.rules import Rule
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import Endpoint
from banditfleet.mesh.edge import Edge
from banditfleet.mesh.listener import Caller, Listener
from banditfleet.mesh.player import MeshPlayer
from banditfleet.mesh.port_settings import PortSettings
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.proto.v1.mesh_pb2 import Batch, Greeting, PassRequest, PassResponse
from banditfleet.proto.v1.mesh_pb2_grpc import MeshServiceStub

_log = logging.getLogger("banditfleet")
_FAREWELL = 1.5


class _Meter:
    """Counts the bytes of an edge at its listening end."""

    def __init__(self, edge: Edge) -> None:
        self._traffic, self.connections = edge.traffic, 0

    def count_wire(self, up: int, down: int) -> None:
        self._traffic.wire_bytes_in += up
        self._traffic.wire_bytes_out += down

    def count_connections(self, change: int) -> None:
        self.connections += change


class _Call:
    """The Party of a link to a neighbour."""

    link: Link

    def __init__(self, edge: Edge, player: MeshPlayer, changed: Callable[[], None]) -> None:
        self._edge, self._player, self._changed = edge, player, changed
        self._outbox: deque[PassRequest] = deque()
        self.retired = False

    def connected(self) -> PassRequest:
        return self._player.greeting_to(self._edge.neighbour)

    def poll(self) -> PassRequest | None:
        return self._outbox.popleft() if self._outbox else None

    def receive(self, message: PassResponse) -> None:
        if self.retired:
            return
        if not message.HasField("batch"):
            self._edge.open(self._send, message.last)
            self._edge.count_sent(self.connected().ByteSize())
        elif self._edge.is_open:
            self._edge.receive(message.batch)
        self._changed()

    def disconnected(self) -> None:
        self._outbox.clear()
        if not self.retired:
            self._edge.close()
            self._changed()

    def _send(self, batch: Batch) -> int:
        self._outbox.append(request := PassRequest(batch=batch))
        self.link.wake()
        return request.ByteSize()


class Network:
    """An AgentProcess's Connection. All but the listener's calls come with `events` held."""

    def __init__(
        self,
        port: PortSettings,
        setup: pb.Setup,
        table: Floats,
        rule: Rule,
        send: Callable[[pb.PlayRequest], None],
        events: threading.Condition,
    ) -> None:
        if port.credentials.tls != bool(port.guard.cert):
            raise InputError("with TLS, an agent on a graph needs --tls-ca and its own certificate")
        self._port, self._setup, self._send, self._events = port, setup, send, events
        self.player = MeshPlayer(setup, table, rule, lambda move: send(pb.PlayRequest(move=move)))
        self._meters = {n: _Meter(edge) for n, edge in self.player.edges.items() if n > setup.index}
        self._callers: dict[Caller, int] = {}
        self._calls: dict[int, _Call] = {}
        self._names: dict[int, str] | None = None
        self._ready = False
        self._failure: BanditfleetError | None = None
        # The hop that is waiting for a batch, and since when.
        self._waiting = (0, 0), 0.0
        origins = setup.agents if setup.place.relay == "flood" else 1
        self._largest = 8 * packed_size(setup.settings.dim) * origins
        self._listener = Listener(port.listen, port.guard, self, self._largest)
        _log.info("listening for neighbours on %s", self._listener.address)
        self._announce()

    def hear(self, message: pb.PlayResponse) -> None:
        if message.HasField("setup") and not self.player.stamp[0]:
            self._ready = False
            self._announce()
        elif message.HasField("neighbours"):
            self._names = {each.index: each.name for each in message.neighbours.neighbours}
            for each in message.neighbours.neighbours:
                if each.index in self.player.edges and each.index < self._setup.index:
                    self._call(each.index, Address.parse(each.address))
            self._changed()

    def check(self, patience: float) -> BanditfleetError | None:
        """Give up on a batch before the run gives up on this agent."""
        player, now = self.player, time.monotonic()
        if self._waiting[0] != player.stamp:
            self._waiting = player.stamp, now
        elif now - self._waiting[1] > self._setup.deadline / 2:
            for edge in player.awaited():
                _log.warning("agent %d's batch did not come: going on without", edge.neighbour)
                self._drop(edge.neighbour)
            self._changed()
        for link in (call.link for call in self._calls.values() if not self._ready):
            if link.ended or (not link.connected and now - link.down_since > patience):
                return link.failure(patience)
        return self._failure

    def close(self) -> None:
        """Not under the lock. The counts are final once the callers have hung up too."""
        with self._events:
            for call in self._calls.values():
                call.retired = True
        for call in self._calls.values():
            call.link.close()
        give_up = time.monotonic() + _FAREWELL
        while any(m.connections for m in self._meters.values()) and time.monotonic() < give_up:
            time.sleep(0.01)
        with self._events:
            self._callers.clear()
            for edge in self.player.edges.values():
                edge.close()
        self._listener.close()

    def greeted(self, caller: Caller, greeting: Greeting, certified: str | None) -> _Meter:
        with self._events:
            other, player = greeting.index, self.player
            if greeting.model != self._setup.model:
                raise RefusedError("this agent is in another run", Reason.RETRY)
            if other not in self._meters or other in player.dropped:
                raise RefusedError(f"agent {other} is not a neighbour here", Reason.FORBIDDEN)
            if certified is not None:
                if self._names is None:
                    raise RefusedError("this agent does not know its neighbours yet", Reason.RETRY)
                if certified != self._names[other]:
                    raise RefusedError(f"the certificate is for {certified!r}", Reason.FORBIDDEN)

            def send(batch: Batch) -> int:
                caller.send(response := PassResponse(batch=batch))
                return response.ByteSize()

            self._drop(other)
            self._callers[caller] = other
            edge = player.edges[other]
            caller.send(welcome := PassResponse(last=edge.last))
            edge.open(send, greeting.last)
            edge.count_sent(welcome.ByteSize())
            self._changed()
            return self._meters[other]

    def heard(self, caller: Caller, request: PassRequest) -> None:
        with self._events:
            if caller in self._callers:
                self.player.edges[self._callers[caller]].receive(request.batch)
                self._changed()

    def left(self, caller: Caller) -> None:
        with self._events:
            if caller in self._callers:
                self.player.edges[self._callers.pop(caller)].close()
                self._changed()

    def _announce(self) -> None:
        self._send(pb.PlayRequest(listening=str(self._port.advertise or self._listener.address)))

    def _call(self, other: int, address: Address) -> None:
        """Before the run starts, a seat may pass to another process."""
        if old := self._calls.get(other):
            if old.link.endpoint.address == address:
                return
            old.retired = True
            threading.Thread(target=old.link.close, daemon=True).start()
        port, edge = self._port, self.player.edges[other]
        edge.close()
        self._calls[other] = call = _Call(edge, self.player, self._changed)
        endpoint = Endpoint(f"agent {other}", address, port.credentials, port.use_proxy)
        call.link = Link(
            endpoint.noticing_within(self._setup.deadline),
            lambda channel: MeshServiceStub(channel).Pass,
            call,
            self._events,
            largest=lambda: self._largest,
            max_backoff=MAX_BACKOFF,
        )
        call.link.start()

    def _drop(self, other: int) -> None:
        self.player.edges[other].close()
        for caller in [caller for caller, index in self._callers.items() if index == other]:
            del self._callers[caller]
            caller.drop()
        if other in self._calls:
            self._calls[other].link.drop()

    def _changed(self) -> None:
        player = self.player
        if not (self._ready or player.stamp[0]):
            self._ready = self._names is not None and all(e.is_open for e in player.edges.values())
            if self._ready:
                self._send(pb.PlayRequest(move=pb.Move()))
        try:
            player.proceed()
        except BanditfleetError as error:
            self._failure = error
