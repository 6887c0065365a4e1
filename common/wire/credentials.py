"""Certificates and tokens, and the checks that can be made on them before connecting."""

import datetime
import os
import ssl
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from banditfleet.common import checks
from banditfleet.common.errors import InputError, Reason, RefusedError
from banditfleet.common.tables.text import read_bytes
from banditfleet.common.wire.tokens import Tokens, check_token
from banditfleet.common.wire.watched import Watched

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """How a client proves who it is, and whom it trusts. Any PEM file turns TLS on.

    The files are read again at each reconnect. While one is bad, its last good contents are used.

    ca: PEM file of the authority that signed the server's certificate.
    cert, key: PEM files of a client certificate. Its common name is the agent's name.
    token: a shared secret. It never appears in a repr or a log.
    token_file: a file whose first line is the token, so that it can change without a restart.
    tls: use TLS with no file given, trusting the public authorities.
    """

    ca: PathLike | None = None
    cert: PathLike | None = None
    key: PathLike | None = None
    token: str | None = field(default=None, repr=False)
    token_file: PathLike | None = None
    tls: bool = False

    def __post_init__(self) -> None:
        for name in ("ca", "cert", "key", "token_file"):
            # Absolute, because the files are read again at each reconnect.
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.path(name, given).absolute())
        if self.token is not None:
            if self.token_file:
                raise InputError("give token or token_file, not both")
            token = checks.instance("token", self.token, str).strip()
            object.__setattr__(self, "token", check_token(token))
        object.__setattr__(self, "tls", bool(self.tls or self.ca or self.cert))
        # Not a field, so that it stays out of comparisons, reprs and the public surface.
        object.__setattr__(self, "_live", _watch(self))


class KeyPair(NamedTuple):
    """PEM text, in the order that gRPC takes it."""

    key: bytes
    cert: bytes


class Live(NamedTuple):
    """What the files of some Credentials hold, as they change."""

    authority: Watched[bytes] | None
    pair: Watched[KeyPair] | None
    tokens: Tokens | None


def live(credentials: Credentials) -> Live:
    found: Live = vars(credentials)["_live"]
    return found


def _watch(given: Credentials) -> Live:
    source = Path(given.token_file) if given.token_file else given.token
    tokens = Tokens(source) if source else None
    return Live(watch_authority(given.ca), watch_pair(given.cert, given.key), tokens)


def watch_authority(path: PathLike | None) -> Watched[bytes] | None:
    if not path:
        return None
    return Watched([Path(path)], partial(_parse_authority, Path(path).absolute()))


def watch_pair(cert: PathLike | None, key: PathLike | None) -> Watched[KeyPair] | None:
    if bool(cert) != bool(key):
        raise InputError("a TLS certificate and its key must be given together")
    if not (cert and key):
        return None
    paths = Path(cert).absolute(), Path(key).absolute()
    return Watched(paths, partial(_parse_pair, *paths))


def _parse_authority(path: Path, contents: list[bytes], _in_use: bytes | None) -> bytes:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except OSError:
        raise InputError(f"{path} is not a PEM certificate") from None
    return contents[0]


def _parse_pair(cert: Path, key: Path, contents: list[bytes], in_use: KeyPair | None) -> KeyPair:
    load_pair(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), cert, key)
    if in_use:
        certified_name(cert)  # One that has expired, or is not valid yet, replaces nothing.
    return KeyPair(cert=contents[0], key=contents[1])


def load_pair(context: ssl.SSLContext, cert: Path, key: Path) -> None:
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError:
        raise InputError(
            f"{cert} and {key} are not a PEM certificate and its unencrypted key"
        ) from None


def certified_name(cert: PathLike, *, any_date: bool = False) -> str:
    """The common name of a certificate. Unless `any_date`, one not valid now is refused."""
    from cryptography import x509  # Slow to import, and most processes never need it.

    text = read_bytes(Path(cert))
    try:
        certificate = x509.load_pem_x509_certificates(text)[0]
    except ValueError:
        raise InputError(f"{cert} is not a PEM certificate") from None
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    now = datetime.datetime.now(datetime.UTC)
    if not (any_date or start <= now <= end):
        when = f"expired on {end:%F}" if now > end else f"is not valid until {start:%F %R} UTC"
        raise RefusedError(f"the certificate {cert} {when}", Reason.UNAUTHENTICATED)
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[0].value) if names else ""
