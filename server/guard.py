"""Who may use a port, and on which addresses it may listen."""

import hmac
import logging
import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from banditfleet.common.errors import InputError, Reason, RefusedError
from banditfleet.common.wire import credentials
from banditfleet.common.wire.address import Address

_log = logging.getLogger("banditfleet")


@dataclass(frozen=True)
class Guard:
    """TLS and authentication of one port. With both a token and a client CA, both are required."""

    cert: Path | None = None
    key: Path | None = None
    client_ca: Path | None = None
    token: str | None = field(default=None, repr=False)
    insecure: bool = False

    def __post_init__(self) -> None:
        credentials.check_pair(self.cert, self.key)
        if self.client_ca:
            if not self.cert:
                raise InputError("--client-ca needs TLS: give --tls-cert and --tls-key too")
            credentials.check_authority(self.client_ca)
        if self.token is not None:
            credentials.check_token(self.token)

    @property
    def authenticates(self) -> bool:
        return bool(self.token or self.client_ca)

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
            if not self.cert:
                return address._replace(port=server.add_insecure_port(str(address)))
            key, cert, ca = map(credentials.read_file, (self.key, self.cert, self.client_ca))
            tls = grpc.ssl_server_credentials([(key or b"", cert or b"")], ca, bool(ca))
            return address._replace(port=server.add_secure_port(str(address), tls))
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

    def check_token(self, authorization: str | bytes | None) -> None:
        if not self.token:
            return
        if not authorization:
            raise RefusedError("a token is required", Reason.UNAUTHENTICATED)
        given = authorization.encode() if isinstance(authorization, str) else authorization
        if not hmac.compare_digest(given, f"Bearer {self.token}".encode()):
            raise RefusedError("the token is wrong", Reason.UNAUTHENTICATED)

    def admit(self, context: Any) -> str | None:
        """Check a call's token. Return its certificate's name, if certificates are in use."""
        self.check_token(dict(context.invocation_metadata() or ()).get("authorization"))
        if not self.client_ca:
            return None
        names = context.auth_context().get("x509_common_name") or [b""]
        return bytes(names[0]).decode(errors="replace")
