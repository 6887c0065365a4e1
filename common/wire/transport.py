"""gRPC options for both sides, kept together so that they agree, and the client's channel."""

import re
from dataclasses import dataclass, field
from typing import Any

import grpc

from banditfleet.common.errors import (
    BanditfleetError,
    Reason,
    RefusedError,
    UnreachableError,
    one_line,
)
from banditfleet.common.limits import MAX_MESSAGE_BYTES
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import Credentials, read_file
from banditfleet.common.wire.tls_probe import diagnose

# Below the four minutes after which cloud NATs forget an idle connection.
KEEPALIVE = 120.0
MIN_KEEPALIVE = 1.0
PING_TIMEOUT = 20.0

Options = list[tuple[str, Any]]


def _shared_options(keepalive: float, ping_timeout: float) -> Options:
    return [
        ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
        # Bandwidth probes are pings whose number depends on timing.
        ("grpc.http2.bdp_probe", 0),
        # gRPC tops the connection's window up with every write, 13 bytes each time, unless its
        # target is below the initial 64 KiB. A large message still gets a window to match.
        ("grpc.http2.lookahead_bytes", 32 * 1024),
        # Offering no compression shortens the headers. Doubles do not compress anyway.
        ("grpc.compression_enabled_algorithms_bitset", 1),
        ("grpc.keepalive_time_ms", int(1000 * keepalive)),
        ("grpc.keepalive_timeout_ms", int(1000 * ping_timeout)),
        ("grpc.http2.ping_timeout_ms", int(1000 * ping_timeout)),
        ("grpc.http2.max_pings_without_data", 0),
    ]


def server_options() -> Options:
    return [
        # Later than the clients' pings, so that it only ever fires for a client that has gone.
        *_shared_options(1.5 * KEEPALIVE, PING_TIMEOUT),
        ("grpc.http2.min_ping_interval_without_data_ms", int(500 * MIN_KEEPALIVE)),
        # Otherwise a second server shares a busy port without a word.
        ("grpc.so_reuseport", 0),
        # Connections that never open a stream.
        ("grpc.max_connection_idle_ms", 60_000),
        ("grpc.server_handshake_timeout_ms", 20_000),
        # The defaults drop calls when a large fleet reconnects at once.
        ("grpc.server.max_pending_requests", 20_000),
        ("grpc.server.max_pending_requests_hard_limit", 30_000),
    ]


@dataclass(frozen=True)
class Endpoint:
    """A server, as a client sees it. `role` names it in messages."""

    role: str
    address: Address
    credentials: Credentials = field(default_factory=Credentials)
    use_proxy: bool = False
    keepalive: float = KEEPALIVE

    def __str__(self) -> str:
        return f"the {self.role} at {self.address}"

    def channel(self) -> grpc.Channel:
        options = [
            *_shared_options(self.keepalive, min(PING_TIMEOUT, max(self.keepalive / 2, 5))),
            ("grpc.enable_http_proxy", int(self.use_proxy)),
            # One TCP connection for each channel, so that bytes belong to one agent.
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
        ]
        target, given = f"dns:///{self.address}", self.credentials
        if not given.tls:
            return grpc.insecure_channel(target, options)
        tls = grpc.ssl_channel_credentials(*map(read_file, (given.ca, given.key, given.cert)))
        return grpc.secure_channel(target, tls, options)

    def metadata(self) -> tuple[tuple[str, str], ...]:
        token = self.credentials.token
        return (("authorization", f"Bearer {token}"),) if token else ()

    def explain(self, error: grpc.RpcError, *, was_connected: bool = False) -> BanditfleetError:
        """Turn a failed call into a refusal, or into an outage that is worth retrying."""
        code, details = error.code(), one_line(error.details())
        if code is grpc.StatusCode.UNIMPLEMENTED:
            message = f"{self.address} is a gRPC server, but not the {self.role}'s port"
            return RefusedError(message, Reason.WRONG_PORT)
        for reason in Reason:
            if code.name == reason.value:
                return RefusedError(f"{self} refused: {details}", reason)
        plain = re.search(
            r"connection refused|no route to host|network is unreachable|timed out|deadline"
            r"|name not found|errors resolving|dns resolution failed",
            details.lower(),
        )
        if plain:
            unresolved = re.search("name|resol", plain[0])
            details = "the host name was not found" if unresolved else plain[0]
            details = details.replace("deadline", "timed out")
        elif not (was_connected or self.use_proxy) and code is grpc.StatusCode.UNAVAILABLE:
            # The second look rules out a server that died in the middle of the first.
            cause = diagnose(self.address, self.credentials)
            if cause and cause == diagnose(self.address, self.credentials):
                return RefusedError(f"cannot connect to {self}: {cause}", Reason.UNAUTHENTICATED)
        return UnreachableError(f"cannot reach {self}: {details}")
