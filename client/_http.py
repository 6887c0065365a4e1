"""HTTP requests that end by a deadline, whichever step is the slow one.

`http.client` has a timeout for each system call only. With it, a name server that hangs, a name
with several dead addresses or an answer that trickles in can hold a caller indefinitely.
"""

import http.client
import io
import ipaddress
import os
import socket
import ssl
import threading
import time
from collections.abc import Mapping
from email.message import Message
from typing import Any, NamedTuple

_MOST_IDLE_CONNECTIONS = 32
# A ranking of the most actions, with the longest names, is far below this.
_MAX_ANSWER_BYTES = 2**25


class Answer(NamedTuple):
    status: int
    headers: Message
    body: bytes


class Connections:
    """The connections to one server. Deadlines are readings of `time.monotonic`."""

    def __init__(
        self, host: str, port: int, tls: ssl.SSLContext | None, headers: Mapping[str, str]
    ) -> None:
        self._host, self._port, self._tls = host.encode("idna").decode(), port, tls
        authority = f"[{host.partition('%')[0]}]" if ":" in host else self._host
        if port != (http.client.HTTPS_PORT if tls else http.client.HTTP_PORT):
            authority += f":{port}"
        every = {"Host": authority, "Accept-Encoding": "identity", **headers}
        self._headers = "".join(f"{name}: {value}\r\n" for name, value in every.items())
        # Both by process, since a fork shares its parent's sockets and has none of its threads.
        self._idle: dict[int, list[socket.socket]] = {}
        self._lookups: dict[int, _Lookup] = {}
        self._last_good_address: Any = None

    def post(self, path: str, body: bytes, deadline: float) -> Answer:
        """One try. It raises OSError or HTTPException if there is no whole answer."""
        head = f"POST {path} HTTP/1.1\r\n{self._headers}Content-Length: {len(body)}\r\n\r\n"
        idle = self._idle.setdefault(os.getpid(), [])
        try:
            peer = idle.pop()
        except IndexError:
            peer = self._connect(deadline)
        reusable = False
        try:
            answer, reusable = _exchange(_TimedStream(peer, deadline), head.encode() + body)
        finally:
            if reusable and len(idle) < _MOST_IDLE_CONNECTIONS:
                idle.append(peer)
            else:
                peer.close()
        return answer

    def close(self) -> None:
        for peer in self._idle.pop(os.getpid(), ()):
            peer.close()

    def _connect(self, deadline: float) -> socket.socket:
        untried = sorted(self._resolve(deadline), key=lambda e: e[4] != self._last_good_address)
        while True:
            # Each address gets an equal share of the time, so a dead one cannot use it all.
            patience = _seconds_left(deadline) / len(untried)
            family, kind, protocol, _, address = untried.pop(0)
            try:
                peer = _open(socket.socket(family, kind, protocol), address, patience)
                break
            except OSError:
                if not untried:
                    raise
        self._last_good_address = address
        if not self._tls:
            return peer
        with peer:  # Wrapping takes over the connection, and leaves nothing here to close.
            peer.settimeout(_seconds_left(deadline))
            return self._tls.wrap_socket(peer, server_hostname=self._host.removesuffix("."))

    def _resolve(self, deadline: float) -> list[Any]:
        if _is_address(self._host):
            return socket.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
        # A lookup that outlasts a call is left for the next one. So threads do not pile up while
        # the name server hangs, and one that is always slower than the timeout still serves.
        process = os.getpid()
        if not (lookup := self._lookups.get(process)):
            lookup = self._lookups[process] = _Lookup(self._host, self._port)
        if not lookup.done.wait(_seconds_left(deadline)):
            raise TimeoutError(f"looking up the name {self._host} timed out")
        self._lookups.pop(process, None)
        if not lookup.found:
            raise OSError(f"cannot look up the name {self._host}: {lookup.failure}")
        return lookup.found


class _Lookup:
    """Resolves a name on a thread of its own, because `getaddrinfo` takes no timeout."""

    def __init__(self, host: str, port: int) -> None:
        self.done = threading.Event()
        self.found: list[Any] = []
        self.failure = "it has no address"
        thread = threading.Thread(target=self._run, args=(host, port), daemon=True)
        try:
            thread.start()
        except RuntimeError:  # No thread can start, as while the interpreter shuts down.
            self._run(host, port)

    def _run(self, host: str, port: int) -> None:
        try:
            self.found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except OSError as error:
            self.failure = str(error.strerror or error)
        finally:
            self.done.set()


class _TimedStream(io.RawIOBase):
    """A socket on which each read and write may take only the time that is left."""

    def __init__(self, peer: socket.socket, deadline: float) -> None:
        self._peer, self._deadline = peer, deadline

    def send_all(self, data: bytes) -> None:
        unsent = memoryview(data)
        while unsent:
            self._peer.settimeout(_seconds_left(self._deadline))
            unsent = unsent[self._peer.send(unsent) :]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._peer.settimeout(_seconds_left(self._deadline))
        return self._peer.recv_into(buffer)

    def makefile(self, _mode: str) -> io.BufferedReader:
        """All that HTTPResponse asks of a socket."""
        return io.BufferedReader(self)


def _exchange(stream: Any, request: bytes) -> tuple[Answer, bool]:
    """The answer, and whether the connection can take another request."""
    sent_whole = True
    try:
        stream.send_all(request)
    except (ConnectionError, ssl.SSLEOFError):
        # A proxy may refuse a large body and hang up before it has all. Its answer says why.
        sent_whole = False
    with http.client.HTTPResponse(stream, method="POST") as response:
        response.begin()
        body = response.read(_MAX_ANSWER_BYTES)
        if response.length or len(body) == _MAX_ANSWER_BYTES:
            raise http.client.HTTPException("the answer was cut short, or is too large")
    return Answer(response.status, response.headers, body), sent_whole and not response.will_close


def _open(peer: socket.socket, address: Any, timeout: float) -> socket.socket:
    try:
        peer.settimeout(timeout)
        peer.connect(address)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    except BaseException:
        peer.close()
        raise
    return peer


def _seconds_left(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError("timed out")
    return left


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
