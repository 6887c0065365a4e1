"""The image's health check: `python -m banditfleet.cli.health [HOST:PORT | --process PID]`.

HOST:PORT is a coordinator's admin port or the port of `serve`. With `--process`, it finds the
banditfleet command that runs as that process or below it, and asks whichever port that one has.

It makes the standard gRPC health call without gRPC, for two reasons. It runs every few seconds, so
it must load little. And it must work knowing none of the coordinator's TLS flags, while gRPC cannot
speak TLS without the authority and the host name. It sends no secret, so it verifies nobody.
"""

import os
import socket
import ssl
import sys
from collections.abc import Callable

from banditfleet.cli.running import ADMIN_PORT, ENVIRONMENT_PORT, SERVICE_PORT, find_command
from banditfleet.common.errors import BanditfleetError, InputError, UnreachableError, one_line
from banditfleet.common.wire.address import Address

_TIMEOUT = 5.0
# HTTP/2's frame types and flags.
_DATA, _HEADERS, _RESET, _SETTINGS, _GOAWAY = 0, 1, 3, 4, 7
_END_STREAM, _END_HEADERS = 1, 4
# gRPC messages: the empty request, and the reply `status: SERVING`.
_REQUEST, _SERVING = bytes(5), bytes([0, 0, 0, 0, 2, 8, 1])
_MAX_HTTP_ANSWER_BYTES = 8192
_LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}

# Given a connection and the URL scheme, it says whether the peer is healthy. None means that the
# peer hung up without a word, as a TLS server does on plain text.
Question = Callable[[socket.socket, str], bool | None]


def check_process(pid: int) -> None:
    """Return if the banditfleet command at or below that process is healthy."""
    command = find_command(pid)
    if command.name not in _PORTS:
        return  # The others have no port to ask: an agent listens only on a graph.
    flag, default, question = _PORTS[command.name]
    address = Address.parse(command.option(flag) or default)
    # With port 0 the system has picked one, and nothing says which.
    if address.port and not _is_healthy(address, question):
        raise UnreachableError(f"`{command.name}` does not say at {address} that it is serving")


def check_address(address: Address) -> None:
    """Return if a coordinator's admin port or `serve` says there that it is serving."""
    if not (_is_healthy(address, _ask_coordinator) or _is_healthy(address, _ask_service)):
        raise UnreachableError(
            f"{address} is not the admin port of a serving coordinator, or the port of `serve`"
        )


def _is_healthy(address: Address, question: Question) -> bool:
    address = address._replace(host=_LOOPBACK_OF_WILDCARD.get(address.host, address.host))
    try:
        with socket.create_connection(address, _TIMEOUT) as plain:
            if (healthy := question(plain, "http")) is not None:
                return healthy
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.set_alpn_protocols(["h2" if question is _ask_coordinator else "http/1.1"])
        with context.wrap_socket(socket.create_connection(address, _TIMEOUT)) as secure:
            return bool(question(secure, "https"))
    except (ssl.SSLError, ConnectionResetError):
        return False
    except OSError as error:
        raise UnreachableError(f"cannot reach {address}: {error.strerror or error}") from None


def _accepts_connections(_peer: socket.socket, _scheme: str) -> bool:
    return True


def _ask_service(peer: socket.socket, _scheme: str) -> bool | None:
    answer = b""
    try:
        peer.sendall(b"GET /v1/health HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
        with peer.makefile("rb") as replies:
            answer = replies.read(_MAX_HTTP_ANSWER_BYTES)
    except ConnectionError:
        pass
    if not answer.startswith(b"HTTP/"):
        return None
    return answer.startswith(b"HTTP/1.1 200 ") and b'"status":"ok"' in answer


def _ask_coordinator(peer: socket.socket, scheme: str) -> bool | None:
    headers = {
        ":method": "POST",
        ":scheme": scheme,
        ":path": "/grpc.health.v1.Health/Check",
        ":authority": "localhost",
        "content-type": "application/grpc",
        "te": "trailers",
    }
    # HPACK's plainest form: a zero, then the name and the value, each after its length.
    block = "".join(f"\0{chr(len(k))}{k}{chr(len(v))}{v}" for k, v in headers.items()).encode()
    try:
        peer.sendall(
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
            + _frame(_SETTINGS, 0, 0, b"")
            + _frame(_HEADERS, _END_HEADERS, 1, block)
            + _frame(_DATA, _END_STREAM, 1, _REQUEST)
        )
        with peer.makefile("rb") as replies:
            while len(head := replies.read(9)) == 9:
                kind, flags, body = head[3], head[4], replies.read(int.from_bytes(head[:3]))
                if kind == _DATA:
                    return body == _SERVING
                if kind in (_RESET, _GOAWAY) or (kind == _HEADERS and flags & _END_STREAM):
                    return False
    except ConnectionError:
        pass
    return None


def _frame(kind: int, flags: int, stream: int, body: bytes) -> bytes:
    return len(body).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + body


# For each command with a port: the flag that names the port, its default, and what to ask there.
# The environment has no health call.
_PORTS: dict[str, tuple[str, str, Question]] = {
    "coordinator": ("admin", ADMIN_PORT, _ask_coordinator),
    "serve": ("listen", SERVICE_PORT, _ask_service),
    "environment": ("listen", ENVIRONMENT_PORT, _accepts_connections),
}


def _main(arguments: list[str]) -> None:
    if arguments[:1] != ["--process"]:
        given = " ".join(arguments) or os.environ.get("BANDITFLEET_ADMIN") or ADMIN_PORT
        check_address(Address.parse(given))
    elif len(arguments) == 2 and arguments[1].isdecimal():
        check_process(int(arguments[1]))
    else:
        raise InputError("--process takes a process id")


if __name__ == "__main__":
    try:
        _main(sys.argv[1:])
    except BanditfleetError as error:
        sys.exit(f"error: {one_line(error)}")
