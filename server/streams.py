"""The gRPC shell that both servers put round their protocol objects."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from banditfleet.common.errors import BanditfleetError, InputError, Reason, RefusedError, reason_of
from banditfleet.common.limits import MAX_MESSAGE_BYTES
from banditfleet.common.wire.transport import FIRST_MESSAGE_BYTES, OWN_REFUSAL, transfer_time

_FIRST_MESSAGE_DEADLINE = 20.0
# Handles one request. If it is a coroutine function, the next request is read when it is done.
Receiver = Callable[[Any], Awaitable[None] | None]


def refusal_reason(error: BanditfleetError) -> Reason:
    """The one place where errors become status codes."""
    return reason_of(error) or (Reason.INVALID if isinstance(error, InputError) else Reason.RETRY)


async def abort(context: Any, error: BanditfleetError) -> None:
    reason = refusal_reason(error)
    trailers = () if reason is Reason.RETRY else (OWN_REFUSAL,)
    await context.abort(grpc.StatusCode[reason.value], str(error)[:1000], trailers)


def _first_message_deadline(context: Any) -> float:
    """gRPC shows nothing of a message until all of it has come, so a client announces its size."""
    announced = dict(context.invocation_metadata() or ()).get(FIRST_MESSAGE_BYTES, "0")
    try:
        size = min(max(int(announced), 0), MAX_MESSAGE_BYTES)
    except ValueError:
        raise RefusedError(f"{FIRST_MESSAGE_BYTES} must be a whole number") from None
    return _FIRST_MESSAGE_DEADLINE + transfer_time(size)


class Stream:
    """One client's stream. `send` and `close` never wait, so no client can hold up another.

    A request is read only when everything owed to the client has been written. A client that does
    not read therefore stalls itself, and is cut off if `backlog` messages pile up even so.
    """

    def __init__(self, context: Any, backlog: int) -> None:
        self._context = context
        self._backlog = backlog
        self._outbox: asyncio.Queue[Any] = asyncio.Queue()
        self._closed = False
        self._error: BanditfleetError | None = None

    def send(self, message: Any) -> None:
        if self._outbox.qsize() >= self._backlog:
            self.close(RefusedError("this client reads too slowly", Reason.RETRY))
        elif not self._closed:
            self._outbox.put_nowait(message)

    def close(self, error: BanditfleetError | None = None) -> None:
        if not self._closed:
            self._closed, self._error = True, error
            self._outbox.put_nowait(None)

    async def serve(self, receive: Receiver, ended: Callable[[], None]) -> None:
        reader = asyncio.create_task(self._read(receive))
        try:
            # gRPC raises its own internal error when the client has gone in mid-write.
            with contextlib.suppress(grpc.aio.BaseError):
                while (message := await self._outbox.get()) is not None:
                    await self._context.write(message)
                    self._outbox.task_done()
        finally:
            self._closed = True
            reader.cancel()
            ended()
        if self._error:
            await abort(self._context, self._error)
        elif reader.done() and not reader.cancelled():
            reader.result()

    async def _read(self, receive: Receiver) -> None:
        try:
            deadline = _first_message_deadline(self._context)
            request = await asyncio.wait_for(self._context.read(), deadline)
            while request is not grpc.aio.EOF and not self._closed:
                if (handling := receive(request)) is not None:
                    await handling
                await self._outbox.join()
                request = await self._context.read()
        except BanditfleetError as error:
            self.close(error)
        except TimeoutError:
            self.close(RefusedError("the first message did not come in time", Reason.RETRY))
        except DecodeError:
            self.close(RefusedError("a message is not valid protobuf"))
        except grpc.aio.BaseError:
            pass
        finally:
            self.close()
