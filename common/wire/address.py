"""HOST:PORT addresses."""

import ipaddress
import re
import socket
from typing import NamedTuple, Self

from banditfleet.common.errors import InputError

_FORM = re.compile(r"(?:\[(?P<v6>[0-9A-Za-z:.%]+)\]|(?P<name>[\w.-]+)):(?P<port>[0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _FORM.fullmatch(text.strip()) if isinstance(text, str) else None
        if not match or int(match["port"]) > 65535:
            raise InputError(f"{text!r} is not HOST:PORT (write IPv6 as [::1]:7600)")
        return cls(match["v6"] or match["name"], int(match["port"]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def is_loopback(self) -> bool:
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot resolve {self.host}: {error}") from None
        return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)
