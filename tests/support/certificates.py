"""A throw-away certificate authority."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


class Authority:
    def __init__(self, folder, name="ca"):
        self._folder, self._signer = folder, None
        self.file = self.issue(name)[0]

    def issue(self, name, hosts=(), days=1):
        """The files of a certificate and its key. With negative days, it has expired."""
        key = ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        is_authority, self._signer = not self._signer, self._signer or (subject, key)
        now = datetime.datetime.now(datetime.UTC)
        builder = x509.CertificateBuilder(
            self._signer[0],
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - datetime.timedelta(9),
            now + datetime.timedelta(days),
        ).add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        if hosts:
            names = [
                x509.DNSName(h) if h[0].isalpha() else x509.IPAddress(ipaddress.ip_address(h))
                for h in hosts
            ]
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        pem = serialization.Encoding.PEM
        files = [
            self._folder / f"{name}-{x509.random_serial_number()}.{kind}" for kind in ("pem", "key")
        ]
        files[0].write_bytes(builder.sign(self._signer[1], hashes.SHA256()).public_bytes(pem))
        files[1].write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        return files

    def server_flags(self, hosts=("localhost", "127.0.0.1", "::1"), days=1):
        cert, key = self.issue("server", hosts, days)
        return "--tls-cert", cert, "--tls-key", key
