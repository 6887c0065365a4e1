"""Keeps other sites' web pages away from a server that the user's browser can reach."""

import base64
import binascii
import ipaddress
import re
from collections.abc import Collection, Mapping
from contextlib import suppress

from banditfleet.common.errors import InputError

# Nobody can register a public name that ends like these. They are reserved or withheld, or are the
# customary ones of Kubernetes (`name.namespace.svc`, and `name.default`), Consul and home routers.
_PRIVATE_ENDINGS = (
    *(".localhost", ".local", ".internal", ".home.arpa", ".home", ".corp"),
    *(".svc", ".pod", ".default", ".consul", ".localdomain", ".lan"),
)
_ALLOWED_NAME = re.compile(r"(\*\.)?[\w-]+(\.[\w-]+)*", re.ASCII)


def foreign_host(host: str, allowed: Collection[str]) -> bool:
    """A page may point its own name at this machine (DNS rebinding), but not change that name.

    `host` is a Host header, and `allowed` holds results of `allowed_name`.
    """
    name = _bare_name(host)
    if _is_address(name) or "." not in name or name.endswith(_PRIVATE_ENDINGS):
        return False
    return not any(
        name.endswith(each[1:]) if each.startswith("*.") else name == each for each in allowed
    )


def allowed_name(given: str) -> str:
    """The name in NAME, NAME:PORT or a URL, as browsers send it. `*.NAME` is all names below it."""
    name = _bare_name(given.strip().rpartition("://")[2].partition("/")[0])
    with suppress(UnicodeError):
        name = name.encode("idna").decode()
    if not (_ALLOWED_NAME.fullmatch(name) or _is_address(name)):
        raise InputError(f"--allow-host takes a DNS name or *.NAME, not {given!r:.60}")
    return name


def _bare_name(host: str) -> str:
    """In lower case, with no port, no brackets, and no dot for the root at its end."""
    if host.startswith("[") or host.count(":") == 1:
        host = re.sub(r":\d*$", "", host)
    return host.strip("[]").removesuffix(".").lower()


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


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
