"""A gRPC stream that a background thread keeps open."""

import logging
import queue
import random
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, Protocol

import grpc

from banditfleet.common.errors import (
    BanditfleetError,
    Reason,
    RunError,
    StateError,
    UnreachableError,
    one_line,
    reason_of,
)
from banditfleet.common.wire.transport import Endpoint

_log = logging.getLogger("banditfleet")
_FIRST_BACKOFF = 0.1
# A duplicate may be this agent's own dead session, which the coordinator has yet to notice.
_RETRIED = (None, Reason.RETRY, Reason.DUPLICATE)
# Seconds after which a refusal that is still being retried is logged again.
_REMINDER_INTERVAL = 300.0


class Party(Protocol):
    """One side of a protocol. The link calls it with the lock held."""

    def connected(self) -> Any:
        """The first message of a new stream."""

    def poll(self) -> Any:
        """The next message to send, or None."""

    def receive(self, message: Any, /) -> None: ...

    def disconnected(self) -> None: ...


class Link:
    """Connects, and reconnects with jittered backoff, until it is closed or refused for good.

    `changed` is the condition whose lock guards the party. It is notified after every event.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        method: Callable[[grpc.Channel], Any],
        party: Party,
        changed: threading.Condition,
        *,
        tick: float = 1.0,
        max_backoff: float = 10.0,
        largest: Callable[[], int] = lambda: 0,
        reword: Callable[[BanditfleetError], BanditfleetError] = lambda error: error,
        refusals_to_retry: Collection[Reason] = (),
    ) -> None:
        """`largest` gives the bytes of the largest message to expect, which timers allow for."""
        self._largest, self._reword = largest, reword
        self._refusals_to_retry = refusals_to_retry
        self._next_reminder = 0.0
        self.endpoint = endpoint
        self.connected = False
        self.ended = False
        # The last failure, until a connection works again; how many there have been; and when the
        # current outage began.
        self.error: BanditfleetError | None = None
        self.failures = 0
        self.down_since = time.monotonic()
        self._method = method
        self._party = party
        self._changed = changed
        self._tick = tick
        self._max_backoff = max_backoff
        self._backoff = _FIRST_BACKOFF
        self._closing = self._lingering = self._has_worked = False
        self._largest_message = 0
        self._call: Any = None
        self._local_error: BanditfleetError | None = None
        self._wakes: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._retry = threading.Event()
        self._thread = threading.Thread(target=self._run, name="banditfleet-link", daemon=True)

    @property
    def refused(self) -> bool:
        """Whether the last try met a refusal that will not pass by itself."""
        return reason_of(self.error) not in _RETRIED

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        """The party may have something to send."""
        if self._wakes.empty():
            self._wakes.put(None)

    def hurry(self) -> None:
        """Someone is waiting: skip the backoff."""
        if not self.connected:
            self._backoff = _FIRST_BACKOFF
            self._retry.set()
        self.wake()

    def failure(self, patience: float) -> BanditfleetError:
        """For one who gives up on it, because it has ended or has been down for that long."""
        if self.ended:
            return self.error or RunError(f"{self.endpoint} hung up")
        cause = self.error or f"cannot reach {self.endpoint}"
        return UnreachableError(f"{cause} (tried for {patience:g} s)")

    def drop(self) -> None:
        """Abandon the current stream."""
        if call := self._call:
            call.cancel()

    def close(self, linger: float = 0) -> None:
        """Not under the lock. `linger` gives the server that long to read the last message.

        Without it the stream is just reset, which takes fewer bytes than an orderly end.
        """
        self._closing = True
        self._retry.set()
        if linger and self.connected:
            self._lingering = True
            self._wakes.put(None)
            self._thread.join(linger)
        self.drop()
        self._thread.join(1)

    def _run(self) -> None:
        while not self.ended:
            error = self._converse()
            error = error and self._reword(error)
            refused = reason_of(error) not in _RETRIED
            final = error is None or (refused and reason_of(error) not in self._refusals_to_retry)
            # Logging stays outside the lock, because a handler may be slow.
            if error and not self._closing:
                if final:
                    _log.error("%s", error)
                elif refused:
                    self._log_retried_refusal(error)
                elif type(error) is not type(self.error):
                    _log.warning("%s; retrying", error)
            with self._changed:
                if self.connected:
                    self.down_since = time.monotonic()
                self.connected = False
                self._party.disconnected()
                self.ended = final or self._closing
                if error and not self._closing:
                    self.error = error
                    self.failures += 1
                self._changed.notify_all()
            if not self.ended:
                pause, self._backoff = self._backoff, min(2 * self._backoff, self._max_backoff)
                self._retry.wait(random.uniform(pause / 2, pause))
                self._retry.clear()
                self.ended = self._closing

    def _log_retried_refusal(self, error: BanditfleetError) -> None:
        now = time.monotonic()
        if reason_of(error) is not reason_of(self.error) or now >= self._next_reminder:
            self._next_reminder = now + _REMINDER_INTERVAL
            _log.error("%s; out of the fleet until this is mended, and retrying", error)

    def _converse(self) -> BanditfleetError | None:
        """One stream, start to end. None means that the server ended it in good order."""
        self._local_error = None
        self._wakes = wakes = queue.SimpleQueue[None]()
        live = [True]
        try:
            with self._changed:
                first = self._party.connected()
            size = first.ByteSize()
            self._largest_message = max(self._largest_message, size, self._largest())
            # A new channel each time resolves the name again, and leaves the backoff to us.
            with self.endpoint.channel(self._largest_message) as channel:
                requests = self._requests(first, wakes, live)
                self._call = self._method(channel)(requests, metadata=self.endpoint.metadata(size))
                if self._closing:
                    self.drop()
                for message in self._call:
                    if self.error:
                        _log.info("connected to %s", self.endpoint)
                    with self._changed:
                        self._receive(message)
            return self._local_error
        except grpc.RpcError as error:
            settled = self.connected or self._closing
            return self._local_error or self.endpoint.explain(
                error, was_connected=settled, has_worked=self._has_worked
            )
        except Exception as error:
            return _as_own(error)
        finally:
            with self._changed:
                live.clear()
            wakes.put(None)

    def _receive(self, message: Any) -> None:
        if self.connected:
            # Only now: a server that welcomes and then fails must not be retried at full speed.
            self._backoff = _FIRST_BACKOFF
        self.connected, self.error = True, None
        self._has_worked = True
        self._party.receive(message)
        self.wake()
        self._changed.notify_all()

    def _requests(
        self, first: Any, wakes: queue.SimpleQueue[None], live: list[bool]
    ) -> Iterator[Any]:
        """Runs on gRPC's sending thread, so encoding and saving stay off the caller's."""
        yield first
        while True:
            with self._changed:
                if not live:
                    return
                try:
                    message = self._party.poll()
                except Exception as error:
                    self._local_error = _as_own(error)
                    return
            if message is not None:
                self._largest_message = max(self._largest_message, message.ByteSize())
                yield message
            elif self._lingering:
                return
            else:
                try:
                    wakes.get(timeout=self._tick)
                except queue.Empty:
                    continue


def _as_own(error: Exception) -> BanditfleetError:
    if isinstance(error, StateError | UnreachableError):
        return error
    return UnreachableError(f"the exchange failed: {type(error).__name__}: {one_line(error)}")
