"""Counts wire bytes. grpcio cannot, so the agents' port is a TCP relay in front of its server."""

import asyncio
import socket
from typing import cast

from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import STALL_TIMEOUT
from banditfleet.server.coordinator.state import Counters, Member


class Relay:
    def __init__(self, backend: Address) -> None:
        self.backend = backend
        # By the port from which they reach the backend, which is how gRPC names their peer.
        self.connections: dict[int, Connection] = {}
        # Bytes of connections that never joined a model.
        self.stray_bytes = 0
        self._servers: list[asyncio.Server] = []

    async def start(self, sockets: list[socket.socket]) -> None:
        loop = asyncio.get_running_loop()
        for listener in sockets:
            self._servers.append(
                await loop.create_server(lambda: Connection(self), sock=listener, backlog=2048)
            )

    def attribute(self, peer: str, member: Member) -> None:
        """Count the connection that gRPC calls `peer` as this agent's, from its first byte."""
        if connection := self.connections.get(int(peer.rpartition(":")[2])):
            connection.attribute(member)

    def close(self) -> None:
        for server in self._servers:
            server.close()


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
        if not self._client.transport.is_closing():
            self._client.counters.wire_bytes_down += len(data)
            self._client.transport.write(data)


class Connection(_Half):
    """The agent's half."""

    def __init__(self, relay: Relay) -> None:
        self.counters = Counters()
        self._relay = relay
        self._member: Member | None = None
        self._port = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        client = transport.get_extra_info("socket")
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            # gRPC does this on its own sockets, to drop a peer that has stopped acknowledging.
            client.setsockopt(
                socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * STALL_TIMEOUT)
            )
        self.transport.pause_reading()
        self._dialling = asyncio.create_task(self._dial())

    def attribute(self, member: Member) -> None:
        if self._member is None:
            member.counters.wire_bytes_up += self.counters.wire_bytes_up
            member.counters.wire_bytes_down += self.counters.wire_bytes_down
            member.open_connections += 1
            self._member, self.counters = member, member.counters

    def data_received(self, data: bytes) -> None:
        self.counters.wire_bytes_up += len(data)
        if self.other and not self.other.transport.is_closing():
            self.other.transport.write(data)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._relay.connections.get(self._port) is self:
            del self._relay.connections[self._port]
        if self._member:
            self._member.open_connections -= 1
        else:
            self._relay.stray_bytes += self.counters.wire_bytes_up + self.counters.wire_bytes_down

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
        self._relay.connections[self._port] = self
        self.transport.resume_reading()
