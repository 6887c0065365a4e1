"""Finds out why a connection failed. gRPC reports most TLS faults as a closed socket."""

import socket
import ssl

from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import Credentials

_TIMEOUT = 2.0
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"


def diagnose(address: Address, credentials: Credentials) -> str | None:
    """The lasting cause of a failure to connect, or None if it looks like an outage."""
    try:
        if not credentials.tls:
            if _speaks_tls(address):
                return "it speaks TLS, and this side does not: give the authority's certificate"
            return None
        return _tls_fault(address, credentials) or (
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


def _tls_fault(address: Address, credentials: Credentials) -> str | None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if credentials.ca:
        context.load_verify_locations(credentials.ca)
    else:
        context.load_default_certs()
    if credentials.cert:
        context.load_cert_chain(credentials.cert, credentials.key)
    try:
        secure = _handshake(address, context)
    except ssl.SSLCertVerificationError as error:
        return f"its certificate is not accepted: {error.verify_message}"
    except (ssl.SSLError, ConnectionResetError):
        return None

    # In TLS 1.3 a server rejects the client's certificate after the client's handshake has ended.
    with secure:
        try:
            secure.sendall(_HTTP2_PREFACE)
            if secure.recv(1):
                return None
        except (ssl.SSLError, ConnectionError):
            pass
    if credentials.cert:
        return f"it rejected the client certificate {credentials.cert} (expired, or another CA's)"
    return "it requires a client certificate"
