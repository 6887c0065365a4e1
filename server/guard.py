"""Who may use a port, and on which addresses it may listen."""

import hmac
import logging
import socket
from collections.abc import Collection
from pathlib import Path
from typing import Any

import grpc

from banditfleet.common.errors import InputError, Reason, RefusedError
from banditfleet.common.pages.origins import allowed_name, foreign_host
from banditfleet.common.wire import credentials
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.tokens import Tokens
from banditfleet.server import tls

_log = logging.getLogger("banditfleet")


class Guard:
    """TLS and authentication of one port. With both a token and a client CA, both are required.

    It follows its files as they change. A connection or a stream is checked once, as it begins.

    hosts: the DNS names by which HTTP requests may come when there is no token.
    """

    def __init__(
        self,
        cert: Path | None = None,
        key: Path | None = None,
        client_ca: Path | None = None,
        tokens: Tokens | None = None,
        insecure: bool = False,
        *,
        hosts: Collection[str] = (),
    ) -> None:
        self.cert, self.key, self.client_ca = cert, key, client_ca
        self.tokens, self.insecure = tokens, insecure
        self._barred: Tokens | None = None
        self._hosts = {allowed_name(name) for each in hosts for name in each.split(",") if name}
        self._pair = credentials.watch_pair(cert, key)
        # For an HTTP port. It is made at once, while the files are known to be good.
        self.tls_context = (
            tls.http_context(self._pair, cert, key) if self._pair and cert and key else None
        )
        if client_ca and not cert:
            raise InputError("--client-ca needs TLS: give --tls-cert and --tls-key too")
        self._client_authority = credentials.watch_authority(client_ca)

    def for_admins(self, tokens: Tokens | None, hosts: Collection[str]) -> "Guard":
        """For the same server's admin ports. They share its certificate, but never its tokens."""
        guard = Guard(None, None, None, tokens, self.insecure, hosts=hosts)
        guard.cert, guard.key, guard._pair = self.cert, self.key, self._pair
        guard.tls_context, guard._barred = self.tls_context, self.tokens
        return guard

    @property
    def authenticates(self) -> bool:
        return bool(self.tokens or self.client_ca)

    def has_own_tokens(self, other: "Guard") -> bool:
        """Whether it has tokens, and shares none of them with `other`."""
        theirs = other.tokens.current() if other.tokens else ()
        return self.tokens is not None and set(self.tokens.current()).isdisjoint(theirs)

    def bind(self, address: Address, needs: str) -> list[socket.socket]:
        """Listening sockets for `address`. `needs` names this port's credential in messages."""
        if not (self.insecure or (self.cert and self.authenticates) or address.is_loopback()):
            raise InputError(
                f"{address} is not loopback: give --tls-cert, --tls-key and {needs}, "
                "or --insecure on a network that you trust"
            )
        sockets: list[socket.socket] = []
        try:
            found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
            for family, host in dict.fromkeys((entry[0], entry[4][0]) for entry in found):
                if family == socket.AF_INET6 and len(found) > 1 and not socket.has_dualstack_ipv6():
                    continue
                port = sockets[0].getsockname()[1] if sockets else address.port
                sockets.append(
                    socket.create_server(
                        (host, port), family=family, backlog=2048, dualstack_ipv6=host == "::"
                    )
                )
        except OSError as error:
            for opened in sockets:
                opened.close()
            cause = str(error.strerror or error).partition(" (while")[0]
            raise InputError(f"cannot listen on {address}: {cause}") from None
        return sockets

    def add_port(self, server: grpc.aio.Server, address: Address) -> Address:
        try:
            if not self._pair:
                return address._replace(port=server.add_insecure_port(str(address)))
            secured = tls.grpc_credentials(self._pair, self._client_authority)
            return address._replace(port=server.add_secure_port(str(address), secured))
        except RuntimeError:
            raise InputError(f"cannot listen on {address}") from None

    def listen(self, server: grpc.aio.Server, address: Address, needs: str) -> Address:
        # gRPC does not say why binding failed, so a plain socket tries first.
        for probe in self.bind(address, needs):
            probe.close()
        return self.add_port(server, address)

    def warn_if_expired(self) -> None:
        try:
            if self.cert:
                credentials.certified_name(self.cert)
        except RefusedError as error:
            _log.warning("%s, so clients will refuse to connect", error)
        except InputError:
            pass  # The file has changed since it was loaded. The next handshake reports that.

    def knows_host(self, host: str) -> bool:
        """Whether to answer a request with this Host header. With a token, any name will do."""
        return bool(self.tokens) or not foreign_host(host, self._hosts)

    def check_token(self, authorization: str | bytes | None) -> None:
        if not self.tokens:
            return
        if not authorization:
            raise RefusedError("a token is required", Reason.UNAUTHENTICATED)
        header = authorization.encode() if isinstance(authorization, str) else authorization
        # The scheme is in any case, and one or more spaces follow it (RFC 9110, section 11).
        scheme, _, rest = header.strip().partition(b" ")
        given = rest.strip()
        if scheme.lower() != b"bearer" or not _is_among(given, self.tokens):
            raise RefusedError("the token is wrong", Reason.UNAUTHENTICATED)
        if self._barred and _is_among(given, self._barred):
            raise RefusedError("the token is wrong: agents have it too", Reason.UNAUTHENTICATED)

    def admit(self, context: Any) -> str | None:
        """Check a call's token. Return its certificate's name, if certificates are in use."""
        self.check_token(dict(context.invocation_metadata() or ()).get("authorization"))
        if not self.client_ca:
            return None
        names = context.auth_context().get("x509_common_name") or [b""]
        return bytes(names[0]).decode(errors="replace")


def _is_among(given: bytes, tokens: Tokens) -> bool:
    return any(hmac.compare_digest(given, token.encode()) for token in tokens.current())
