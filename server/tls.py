"""A server's TLS, in which each handshake uses the certificates that are current then."""

import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc

from banditfleet.common.errors import InputError
from banditfleet.common.wire.credentials import KeyPair, load_pair
from banditfleet.common.wire.watched import Watched


def http_context(pair: Watched[KeyPair], cert: Path, key: Path) -> ssl.SSLContext:
    """`cert` and `key` are the files that `pair` watches."""

    def load() -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        load_pair(context, cert, key)
        return context

    loaded, context = pair.current(), load()

    def choose_certificate(connection: Any, _name: str | None, _first: object) -> None:
        nonlocal loaded, context
        if (latest := pair.current()) != loaded:
            # The ssl module reads only files. If these have just changed again, it fails,
            # and a later handshake catches up.
            with suppress(InputError):
                context, loaded = load(), latest
        connection.context = context

    # OpenSSL calls this in every handshake, whether or not the client names a server.
    context.sni_callback = choose_certificate
    return context


def grpc_credentials(
    pair: Watched[KeyPair], client_authority: Watched[bytes] | None
) -> grpc.ServerCredentials:
    def current() -> tuple[list[tuple[bytes, bytes]], bytes | None]:
        return [pair.current()], client_authority.current() if client_authority else None

    in_use = current()

    def fetch_if_changed() -> Any:
        """gRPC calls this before each handshake. None keeps what it has."""
        nonlocal in_use
        if (latest := current()) == in_use:
            return None
        in_use = latest
        return grpc.ssl_server_certificate_configuration(*latest)

    first = grpc.ssl_server_certificate_configuration(*in_use)
    return grpc.dynamic_ssl_server_credentials(first, fetch_if_changed, bool(client_authority))
