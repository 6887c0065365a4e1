"""An agent's own port: the coordinator's guard, byte counter and streams, on a thread."""

import asyncio
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, cast

import grpc

from banditfleet.common.errors import BanditfleetError, InputError, Reason, RefusedError
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import server_options
from banditfleet.proto.v1.mesh_pb2 import Greeting, PassRequest, PassResponse
from banditfleet.proto.v1.mesh_pb2_grpc import add_MeshServiceServicer_to_server
from banditfleet.server.descriptors import connections_within, raise_file_limit
from banditfleet.server.guard import Guard
from banditfleet.server.relay import Metered, Relay
from banditfleet.server.streams import Stream, abort

# One batch is under way at a time, unless the neighbour has stopped reading.
_BACKLOG = 64
_GRACE = 0.5


class Caller:
    """The way back to a neighbour, from any thread."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._loop = stream, asyncio.get_running_loop()

    def send(self, message: PassResponse) -> None:
        self._loop.call_soon_threadsafe(self._stream.send, message)

    def drop(self) -> None:
        error = RefusedError("the edge is being opened anew", Reason.RETRY)
        self._loop.call_soon_threadsafe(self._stream.close, error)


class Host(Protocol):
    """Called on the listener's thread."""

    def greeted(self, caller: Caller, greeting: Greeting, certified: str | None) -> Metered: ...

    def heard(self, caller: Caller, request: PassRequest) -> None: ...

    def left(self, caller: Caller) -> None: ...


class Listener:
    def __init__(self, address: Address, guard: Guard, host: Host, largest_message: int) -> None:
        self._guard, self._host, self._largest = guard, host, largest_message
        self._streams: set[Stream] = set()
        sockets = guard.bind(address, "--token-file or --client-ca")
        self.address = address._replace(port=sockets[0].getsockname()[1])
        started: Future[Callable[[], object]] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(sockets, started)), daemon=True
        )
        self._thread.start()
        self._stop = started.result()

    def close(self) -> None:
        self._stop()
        self._thread.join(2)

    async def Pass(self, _requests: Any, context: Any) -> None:
        stream, greeted = Stream(context, _BACKLOG), False
        caller = Caller(stream)

        def receive(request: PassRequest) -> None:
            nonlocal greeted
            if request.HasField("greeting") == greeted:
                raise InputError("a Greeting must come first, and only first")
            if greeted:
                self._host.heard(caller, request)
            else:
                meter = self._host.greeted(caller, request.greeting, certified)
                self._relay.attribute(context.peer(), meter, self._largest)
                greeted = True

        try:
            certified = self._guard.admit(context)
        except BanditfleetError as error:
            await abort(context, error)
        self._streams.add(stream)
        try:
            await stream.serve(receive, lambda: self._host.left(caller))
        finally:
            self._streams.discard(stream)

    async def _serve(
        self, sockets: list[socket.socket], started: Future[Callable[[], object]]
    ) -> None:
        loop, stopping = asyncio.get_running_loop(), asyncio.Event()
        try:
            server = grpc.aio.server(options=server_options())
            backend = self._guard.add_port(server, Address("127.0.0.1", 0))
            self._relay = Relay(backend, connections_within(raise_file_limit()))
            add_MeshServiceServicer_to_server(cast(Any, self), server)
            await server.start()
            self._relay.start(sockets)
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(lambda: loop.call_soon_threadsafe(stopping.set))
        await stopping.wait()
        self._relay.close()
        for stream in self._streams:
            stream.close(RefusedError("it is stopping", Reason.RETRY))
        await server.stop(_GRACE)
        # gRPC prints a traceback for each of its tasks that the loop's end has to cancel.
        if unfinished := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(unfinished, timeout=_GRACE)
