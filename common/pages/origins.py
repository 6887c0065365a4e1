"""Keeps other sites' web pages away from a server that the user's browser can reach."""

import base64
import binascii
import ipaddress
import re
from collections.abc import Collection, Mapping
from contextlib import suppress

# No public DNS name ends like these.
_PRIVATE = (".localhost", ".local", ".internal")


def foreign_host(host: str, allowed: Collection[str]) -> bool:
    """A page may point its own name at this machine (DNS rebinding), but not change that name."""
    name = re.sub(r":\d*$", "", host).strip("[]").lower()
    with suppress(ValueError):
        return not ipaddress.ip_address(name)
    return "." in name and not name.endswith(_PRIVATE) and name not in allowed


def from_another_site(method: str, headers: Mapping[str, str]) -> bool:
    """Browsers set these headers and pages cannot. A link may still lead to a page here."""
    if "origin" in headers:
        return True
    follows_a_link = method == "GET" and headers.get("sec-fetch-dest") == "document"
    return (
        headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not follows_a_link
    )


def as_bearer(authorization: str) -> str:
    """A browser can ask for a password only. That is then the token, with any user name."""
    scheme, _, rest = authorization.partition(" ")
    if scheme.lower() != "basic":
        return authorization
    try:
        return "Bearer " + base64.b64decode(rest).partition(b":")[2].decode("latin-1")
    except (binascii.Error, ValueError):
        return authorization
