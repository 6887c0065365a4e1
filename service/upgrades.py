"""Declines offers to switch protocols, and still reads the request's body.

Java's HttpClient and `curl --http2` send `Upgrade: h2c` with every request over plain HTTP. A
server may ignore that (RFC 9110, section 7.8). But httptools stops at the end of such a request's
headers, and uvicorn drops what follows. uvicorn's other parser, h11, is pure Python and slower.
"""

from contextlib import suppress
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


class _Parser(httptools.HttpRequestParser):
    """Keeps the bytes that follow the headers of a request that offers an upgrade."""

    unread = b""

    def feed_data(self, data: Any) -> None:
        try:
            super().feed_data(data)
        except httptools.HttpParserUpgrade as stop:
            self.unread = data[stop.args[0] :]


class DecliningUpgrades(HttpToolsProtocol):
    """Parses a request that offers an upgrade a second time, without its Upgrade header."""

    parser: _Parser

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._head_without_offer = b""
        self._renew_parser()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        while self._head_without_offer:
            request, self._head_without_offer = self._head_without_offer + self.parser.unread, b""
            self._renew_parser()
            super().data_received(request)

    def on_headers_complete(self) -> None:
        parser = self.parser
        # CONNECT counts as an upgrade whatever its headers are, so a second try would not help.
        if not parser.should_upgrade() or parser.get_method() == b"CONNECT":
            super().on_headers_complete()
            return
        version = parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (parser.get_method(), self.url, version)]
        lines += [name + b": " + value for name, value in self.headers if name != b"upgrade"]
        self._head_without_offer = b"\r\n".join(lines) + b"\r\n\r\n"

    def on_message_complete(self) -> None:
        if not self._head_without_offer:
            super().on_message_complete()

    def _renew_parser(self) -> None:
        self.parser = _Parser(self)
        # As uvicorn sets up its own: a request with `Connection: close` is answered even if more
        # bytes follow it. httptools before 0.6.3 has no such setting.
        with suppress(AttributeError):
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
