"""Certificates and tokens, and the checks that can be made on them before connecting."""

import datetime
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from banditfleet.common import checks
from banditfleet.common.errors import InputError, Reason, RefusedError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """How a client proves who it is, and whom it trusts. Any file turns TLS on.

    ca: PEM file of the authority that signed the server's certificate.
    cert, key: PEM files of a client certificate. Its common name is the agent's name.
    token: a shared secret. It never appears in a repr or a log.
    tls: use TLS with no file given, trusting the public authorities.
    """

    ca: PathLike | None = None
    cert: PathLike | None = None
    key: PathLike | None = None
    token: str | None = field(default=None, repr=False)
    tls: bool = False

    def __post_init__(self) -> None:
        for name in ("ca", "cert", "key"):
            # Absolute, because the files are read again at each reconnect.
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.path(name, given).absolute())
        if self.ca:
            check_authority(self.ca)
        check_pair(self.cert, self.key)
        if self.token is not None:
            token = checks.instance("token", self.token, str).strip()
            object.__setattr__(self, "token", check_token(token))
        object.__setattr__(self, "tls", bool(self.tls or self.ca or self.cert))


def read_file(path: PathLike | None) -> bytes | None:
    try:
        return Path(path).read_bytes() if path else None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def check_token(token: str) -> str:
    if not (isinstance(token, str) and token and all("!" <= c <= "~" for c in token)):
        raise InputError("a token must be non-empty printable ASCII with no spaces")
    return token


def check_authority(path: PathLike) -> None:
    read_file(path)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(f"{path} is not a PEM certificate") from None


def check_pair(cert: PathLike | None, key: PathLike | None) -> None:
    if bool(cert) != bool(key):
        raise InputError("a TLS certificate and its key must be given together")
    if cert and key:
        for path in (cert, key):
            read_file(path)
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(cert, key, password="")
        except ssl.SSLError:
            raise InputError(
                f"{cert} and {key} are not a PEM certificate and its unencrypted key"
            ) from None


def certified_name(cert: PathLike) -> str:
    """The common name of a certificate. One that is not valid now is refused."""
    from cryptography import x509  # Slow to import, and most processes never need it.

    certificate = x509.load_pem_x509_certificates(read_file(cert) or b"")[0]
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    now = datetime.datetime.now(datetime.UTC)
    if not start <= now <= end:
        when = f"expired on {end:%F}" if now > end else f"is not valid until {start:%F %R} UTC"
        raise RefusedError(f"the certificate {cert} {when}", Reason.UNAUTHENTICATED)
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[0].value) if names else ""
