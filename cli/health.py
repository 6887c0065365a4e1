"""The image's health check: `python -m banditfleet.cli.health [HOST:PORT]`.

It makes the standard gRPC health call without gRPC, for two reasons. It runs every few seconds, so
it must load little. And it must work knowing none of the coordinator's flags, while gRPC cannot
speak TLS without the authority and the host name. It sends no secret, so it verifies nobody.
"""

import os
import socket
import ssl
import sys

from banditfleet.common.errors import BanditfleetError, UnreachableError, one_line
from banditfleet.common.wire.address import Address

_TIMEOUT = 5.0
# HTTP/2's frame types and flags.
_DATA, _HEADERS, _RESET, _SETTINGS, _GOAWAY = 0, 1, 3, 4, 7
_END_STREAM, _END_HEADERS = 1, 4
# gRPC messages: the empty request, and the reply `status: SERVING`.
_REQUEST, _SERVING = bytes(5), bytes([0, 0, 0, 0, 2, 8, 1])


def check(address: Address) -> None:
    """Return if the admin port at `address` says that it is serving."""
    try:
        with socket.create_connection(address, _TIMEOUT) as plain:
            reply = _ask(plain, "http")
        if reply is None:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            context.set_alpn_protocols(["h2"])
            with context.wrap_socket(socket.create_connection(address, _TIMEOUT)) as secure:
                reply = _ask(secure, "https")
    except OSError as error:
        cause = error.strerror or error
        raise UnreachableError(f"cannot reach the admin port at {address}: {cause}") from None
    if reply != _SERVING:
        raise UnreachableError(f"{address} is not the admin port of a serving coordinator")


def _ask(peer: socket.socket, scheme: str) -> bytes | None:
    """The reply's body. None if the peer hung up, as a TLS server does on plain text."""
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
                    return body
                if kind in (_RESET, _GOAWAY) or (kind == _HEADERS and flags & _END_STREAM):
                    return b""
    except ConnectionError:
        pass
    return None


def _frame(kind: int, flags: int, stream: int, body: bytes) -> bytes:
    return len(body).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + body


if __name__ == "__main__":
    given = " ".join(sys.argv[1:]) or os.environ.get("BANDITFLEET_ADMIN") or "127.0.0.1:7601"
    try:
        check(Address.parse(given))
    except BanditfleetError as error:
        sys.exit(f"error: {one_line(error)}")
