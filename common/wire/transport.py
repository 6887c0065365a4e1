"""gRPC options for both sides, kept together so that they agree, and the client's channel."""

import re
from dataclasses import dataclass, field, replace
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
from banditfleet.common.wire.credentials import Credentials, live
from banditfleet.common.wire.tls_probe import diagnose

# Below the four minutes after which cloud NATs forget an idle connection.
KEEPALIVE = 120.0
MIN_KEEPALIVE = 1.0
PING_TIMEOUT = 20.0
# Bytes a second (9.6 kbit/s). Every timer leaves room for a transfer this slow.
_SLOWEST_RATE = 1200
# Flow control lets little more than 1 MiB be under way, however large a message is.
_MOST_IN_FLIGHT = 2**20 + 2**16

# A header that gives the size of a large first message, so that the server waits for it.
FIRST_MESSAGE_BYTES = "banditfleet-first-bytes"
_SMALL_MESSAGE = 4096
# A trailer that tells a server's own refusal from a proxy's.
OWN_REFUSAL = ("banditfleet-refusal", "1")
# Servers of the first release send no such trailer. For the status codes that proxies use too,
# these are all the refusals that they give an agent.
_PROXY_REASONS = Reason.UNAUTHENTICATED, Reason.FORBIDDEN, Reason.LIMIT, Reason.NOT_FOUND
_UNMARKED_REFUSAL = re.compile(
    r"a token is required|the token is wrong|the certificate is for |the limit of \d+ models"
    r"|(model|agent) .* (was deleted|was removed from|has reached the limit|is already here)"
    r"|the run (went on without|is full)|this is another run"
)

Options = list[tuple[str, Any]]


def transfer_time(size: int) -> float:
    """Seconds that `size` bytes take on the thinnest link that is supported."""
    return size / _SLOWEST_RATE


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
        # Despite its name, gRPC uses this one as TCP_USER_TIMEOUT, and the next one for pings.
        ("grpc.keepalive_timeout_ms", int(1000 * ping_timeout)),
        ("grpc.http2.ping_timeout_ms", int(1000 * ping_timeout)),
        ("grpc.http2.max_pings_without_data", 0),
    ]


def _ping_timeout(idle: float, largest_message: int) -> float:
    """A ping queues behind a message, and gRPC cannot see that message advance."""
    return idle + transfer_time(min(largest_message, _MOST_IN_FLIGHT))


def stall_timeout(largest_message: int) -> float:
    """For TCP_USER_TIMEOUT, which must cover a whole transfer.

    Linux counts all the time that a proxy keeps its window small, even while data passes.
    """
    return _ping_timeout(PING_TIMEOUT, largest_message)


def server_options(largest_message: int = MAX_MESSAGE_BYTES) -> Options:
    timeout = _ping_timeout(PING_TIMEOUT, largest_message)
    return [
        # Later than the clients' pings, so that it only ever fires for a client that has gone.
        *_shared_options(1.5 * KEEPALIVE, timeout),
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

    def noticing_within(self, seconds: float) -> "Endpoint":
        """With pings that find a dead connection in about that time."""
        return replace(self, keepalive=min(max(seconds / 2, MIN_KEEPALIVE), self.keepalive))

    def channel(self, largest_message: int = 0) -> grpc.Channel:
        """`largest_message` is the most bytes that a message in either direction will have."""
        timeout = _ping_timeout(min(PING_TIMEOUT, max(self.keepalive / 2, 5)), largest_message)
        options = [
            *_shared_options(self.keepalive, timeout),
            ("grpc.enable_http_proxy", int(self.use_proxy)),
            # One TCP connection for each channel, so that bytes belong to one agent.
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
        ]
        target, given = f"dns:///{self.address}", self.credentials
        if not given.tls:
            return grpc.insecure_channel(target, options)
        authority, pair, _ = live(given)
        key, cert = pair.current() if pair else (None, None)
        tls = grpc.ssl_channel_credentials(authority.current() if authority else None, key, cert)
        return grpc.secure_channel(target, tls, options)

    def metadata(self, first_message: int = 0) -> tuple[tuple[str, str], ...]:
        tokens = live(self.credentials).tokens
        headers = [("authorization", f"Bearer {tokens.current()[0]}")] if tokens else []
        if first_message > _SMALL_MESSAGE:
            headers.append((FIRST_MESSAGE_BYTES, str(first_message)))
        return tuple(headers)

    def explain(
        self, error: grpc.RpcError, *, was_connected: bool = False, has_worked: bool = False
    ) -> BanditfleetError:
        """Turn a failed call into a refusal, or into an outage that is worth retrying.

        `was_connected` is about this call, and `has_worked` about any earlier one. After either,
        the address and credentials are known to be right, so only the server itself can refuse.
        """
        code, details = error.code(), one_line(error.details())
        proven = was_connected or has_worked
        reason = next((reason for reason in Reason if reason.value == code.name), None)
        trailers: Any = error.trailing_metadata() or ()
        if reason and OWN_REFUSAL in trailers:
            return RefusedError(f"{self} refused: {details}", reason)

        if http := re.search(r"http2 header with status: (\d+)", details):
            details = f"a proxy answered with HTTP status {http[1]}"
            if http[1] == "413":
                details += ": lift its limit on the size of a request body"
            elif http[1] in ("401", "403") and reason and not proven:
                return RefusedError(f"cannot connect to {self}: {details}", reason)
        elif reason is Reason.WRONG_PORT:
            # A gRPC server says what it lacks. A proxy that has no route yet says nothing.
            if details and not proven:
                message = f"{self.address} is a gRPC server, but not the {self.role}'s port"
                return RefusedError(message, reason)
            details = "what answers there does not offer its service"
        elif reason:
            if not (proven and reason in _PROXY_REASONS) or _UNMARKED_REFUSAL.match(details):
                return RefusedError(f"{self} refused: {details}", reason)
        elif outage := _plain_outage(details):
            details = outage
        elif code is grpc.StatusCode.UNAVAILABLE and not (was_connected or self.use_proxy):
            cause = diagnose(self.address, self.credentials, details)
            # The second look rules out a server that died in the middle of the first.
            if cause and not proven and cause == diagnose(self.address, self.credentials, details):
                return RefusedError(f"cannot connect to {self}: {cause}", Reason.UNAUTHENTICATED)
            details = cause or details
        return UnreachableError(f"cannot reach {self}: {details or code.name}")


def _plain_outage(details: str) -> str | None:
    found = re.search(
        r"connection refused|no route to host|network is unreachable|timed out|deadline"
        r"|name not found|errors resolving|dns resolution failed",
        details.lower(),
    )
    if found and re.search("name|resol", found[0]):
        return "the host name was not found"
    return found[0].replace("deadline", "timed out") if found else None
