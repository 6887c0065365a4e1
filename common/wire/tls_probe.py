"""Finds out why a connection failed. gRPC reports most TLS faults as a closed socket."""

import os
import re
import socket
import ssl

from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import Credentials

_TIMEOUT = 2.0
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"


def diagnose(address: Address, credentials: Credentials, symptom: str) -> str | None:
    """The lasting cause of a failure that gRPC calls `symptom`, or None if it may be an outage."""
    try:
        if not credentials.tls:
            if _speaks_tls(address):
                return "it speaks TLS, and this side does not: give the authority's certificate"
            return None
        return _tls_fault(address, credentials, symptom) or (
            "it does not speak TLS" if _speaks_plaintext(address) else None
        )
    except OSError:
        return None


def _handshake(address: Address, context: ssl.SSLContext) -> ssl.SSLSocket:
    context.set_alpn_protocols(["h2"])
    with socket.create_connection(address, _TIMEOUT) as plain:
        return context.wrap_socket(plain, server_hostname=address.host)


def _speaks_tls(address: Address) -> bool:
    # Nothing is sent over this connection, so there is no need to trust it.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    _handshake(address, context).close()
    return True


def _speaks_plaintext(address: Address) -> bool:
    with socket.create_connection(address, _TIMEOUT) as plain:
        plain.sendall(_HTTP2_PREFACE)
        return plain.recv(9)[3:4] == b"\4"


def _context(credentials: Credentials) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if roots := credentials.ca or os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"):
        context.load_verify_locations(roots)
    else:
        context.load_default_certs()
    if credentials.cert:
        context.load_cert_chain(credentials.cert, credentials.key)
    return context


def _tls_fault(address: Address, credentials: Credentials, symptom: str) -> str | None:
    try:
        secure = _handshake(address, _context(credentials))
    except ssl.SSLCertVerificationError as error:
        # gRPC may trust authorities that Python does not, so it must have objected too.
        if re.search("certificate|verif|peer name", symptom, re.IGNORECASE):
            return f"its certificate is not accepted: {error.verify_message}"
        return None
    except (ssl.SSLError, ConnectionResetError):
        return None

    # In TLS 1.3 a server rejects the client's certificate after the client's handshake has ended.
    alerted = False
    with secure:
        try:
            # Reading first keeps the server's alert from being lost to a reset.
            if secure.recv(1):
                return None
        except (ssl.SSLError, ConnectionError) as error:
            alerted = bool(re.search("ALERT_.*(CERTIFICATE|UNKNOWN_CA)", str(error)))
    if not (alerted or _breaks_off_handshake(address, credentials)):
        return None
    if credentials.cert:
        return f"it rejected the client certificate {credentials.cert} (expired, or another CA's)"
    return "it requires a client certificate"


def _breaks_off_handshake(address: Address, credentials: Credentials) -> bool:
    """Tells a server that hangs up on our certificate from a proxy that has no backend.

    In TLS 1.2 the first does so within the handshake, and the second only after it.
    """
    context = _context(credentials)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    try:
        _handshake(address, context).close()
    except (ssl.SSLError, ConnectionResetError) as error:
        return "PROTOCOL" not in str(getattr(error, "reason", "")) or "EOF" in str(error)
    return False
