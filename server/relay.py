"""Counts wire bytes. grpcio cannot, so the agents' port is a TCP relay in front of its server."""

import asyncio
import logging
import socket
from typing import Protocol, cast

from banditfleet.common.limits import MAX_MESSAGE_BYTES
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import stall_timeout

_log = logging.getLogger("banditfleet.coordinator")
_ACCEPTS_AT_ONCE = 128
_PAUSE = 0.5


class Metered(Protocol):
    """Whom a connection's bytes belong to."""

    def count_wire(self, up: int, down: int) -> None: ...

    def count_connections(self, change: int) -> None: ...


class Relay:
    """It accepts for itself: asyncio would take every descriptor, then log each failed attempt."""

    def __init__(self, backend: Address, capacity: int) -> None:
        self.backend = backend
        # Bytes of connections that never joined a model.
        self.stray_bytes = 0
        self.turned_away = 0
        self._capacity = capacity
        self._open: set[Connection] = set()
        # By the port from which they reach the backend, which is how gRPC names their peer.
        self._by_port: dict[int, Connection] = {}
        self._accepting: list[asyncio.Task[None]] = []
        self._starting: set[asyncio.Task[None]] = set()
        self._warned: set[str] = set()

    def start(self, listeners: list[socket.socket]) -> None:
        self._accepting = [asyncio.create_task(self._accept(listener)) for listener in listeners]

    def attribute(self, peer: str, member: Metered, largest_message: int) -> None:
        """Count the connection that gRPC calls `peer` as this agent's, from its first byte."""
        if connection := self._by_port.get(int(peer.rpartition(":")[2])):
            connection.attribute(member, largest_message)

    def register(self, connection: "Connection", port: int) -> None:
        self._by_port[port] = connection

    def forget(self, connection: "Connection", port: int, stray_bytes: int) -> None:
        self._open.discard(connection)
        if self._by_port.get(port) is connection:
            del self._by_port[port]
        self.stray_bytes += stray_bytes

    def close(self) -> None:
        for task in self._accepting:
            task.cancel()

    async def _accept(self, listener: socket.socket) -> None:
        loop, waiting = asyncio.get_running_loop(), asyncio.Event()
        listener.setblocking(False)
        try:
            while True:
                loop.add_reader(listener, waiting.set)
                await waiting.wait()
                loop.remove_reader(listener)
                waiting.clear()
                try:
                    for _ in range(_ACCEPTS_AT_ONCE):
                        self._admit(listener.accept()[0])
                except (BlockingIOError, ConnectionError):
                    pass
                except OSError as error:
                    self._warn_once(f"cannot accept connections for now: {error.strerror}")
                    await asyncio.sleep(_PAUSE)
        finally:
            loop.remove_reader(listener)
            listener.close()

    def _admit(self, client: socket.socket) -> None:
        if len(self._open) >= self._capacity:
            client.close()
            self.turned_away += 1
            self._warn_once(
                f"refusing connections beyond {self._capacity:,}, which is all that the limit on "
                "open files allows: raise it (ulimit -n, LimitNOFILE) and restart"
            )
            return
        connection = Connection(self)
        self._open.add(connection)
        task = asyncio.create_task(self._attach(connection, client))
        self._starting.add(task)
        task.add_done_callback(self._starting.discard)

    async def _attach(self, connection: "Connection", client: socket.socket) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, client)
        except OSError:
            client.close()
            self._open.discard(connection)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s. This is logged only once", message)


class _Half(asyncio.Protocol):
    """One socket of a pair. When it cannot be written to, the other is not read from."""

    transport: asyncio.Transport
    other: "_Half | None" = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def pause_writing(self) -> None:
        if self.other:
            self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        if self.other:
            self.other.transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        if self.other:
            self.other.transport.close()


class _Backend(_Half):
    def __init__(self, client: "Connection") -> None:
        self.other = self._client = client

    def data_received(self, data: bytes) -> None:
        self._client.deliver(data)


class Connection(_Half):
    """The agent's half."""

    def __init__(self, relay: Relay) -> None:
        # Bytes that belong to no agent yet.
        self._up = self._down = 0
        self._relay = relay
        self._member: Metered | None = None
        self._port = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        client = transport.get_extra_info("socket")
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._allow_for(MAX_MESSAGE_BYTES)
        self.transport.pause_reading()
        self._dialling = asyncio.create_task(self._dial())

    def attribute(self, member: Metered, largest_message: int) -> None:
        if self._member is None:
            self._allow_for(largest_message)
            member.count_wire(self._up, self._down)
            member.count_connections(+1)
            self._member, self._up, self._down = member, 0, 0

    def deliver(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self._count(0, len(data))
            self.transport.write(data)

    def data_received(self, data: bytes) -> None:
        self._count(len(data), 0)
        if self.other and not self.other.transport.is_closing():
            self.other.transport.write(data)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._relay.forget(self, self._port, self._up + self._down)
        if self._member:
            self._member.count_connections(-1)

    def _allow_for(self, largest_message: int) -> None:
        """Drop a peer that has stopped acknowledging, as gRPC does on its own sockets."""
        if hasattr(socket, "TCP_USER_TIMEOUT") and not self.transport.is_closing():
            client, wait = self.transport.get_extra_info("socket"), stall_timeout(largest_message)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * wait))

    def _count(self, up: int, down: int) -> None:
        if self._member:
            self._member.count_wire(up, down)
        else:
            self._up += up
            self._down += down

    async def _dial(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            _, backend = await loop.create_connection(lambda: _Backend(self), *self._relay.backend)
        except OSError:
            self.transport.close()
            return
        if self.transport.is_closing():
            backend.transport.close()
            return
        self.other = backend
        self._port = backend.transport.get_extra_info("sockname")[1]
        self._relay.register(self, self._port)
        self.transport.resume_reading()
