"""What every request must pass: who sends it, how large it is, and whether there is time for it."""

import asyncio
import codecs
import json
import re
import time
from collections import Counter
from collections.abc import Callable

import numpy as np
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from banditfleet.common.errors import RefusedError
from banditfleet.common.pages.origins import as_bearer, from_another_site
from banditfleet.common.pages.page import PAGE_HEADERS
from banditfleet.server.guard import Guard

MAX_NESTING = 8
# Requests that may wait for their turn, and for how many seconds; and the seconds for a body.
MAX_WAITING, MAX_WAIT, _BODY_TIME = 128, 1.0, 10.0
HEALTH = "/v1/health"
_HEADERS = [
    (name.lower().encode(), value.encode())
    for name, value in (PAGE_HEADERS | {"Cross-Origin-Resource-Policy": "same-origin"}).items()
]
_ESCAPE = re.compile(rb"\\.", re.DOTALL)
# Every escape is matched, so that the text after an escaped backslash is not taken for one.
# The group is half of a surrogate pair whose other half is absent.
_ESCAPE_OR_LONE_SURROGATE = re.compile(
    rb"\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F]|(\\u[dD][89a-fA-F][0-9a-fA-F]{2})|\\.",
    re.DOTALL,
)


class _RefusalError(Exception):
    def __init__(self, status: int, cause: str, *headers: tuple[bytes, bytes]) -> None:
        super().__init__(cause)
        self.status, self.headers = status, headers


class Gate:
    """The Bandit works on the event loop, one request at a time.

    The loop takes in all that has arrived before it serves any of it. So the queue is here, where
    it can be measured and cut short, and not in the sockets.
    """

    def __init__(
        self, app: ASGIApp, guard: Guard, answers: Counter[int], max_body: Callable[[str], int]
    ) -> None:
        """`answers` counts them by status. `max_body` gives the most bytes for a path."""
        self._app, self._guard, self._answers = app, guard, answers
        self._max_body = max_body
        self._waiting = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def answer(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._answers[message["status"]] += 1
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        async def replay() -> Message:
            return {"type": "http.request", "body": body}

        if scope["method"] == "HEAD":
            # uvicorn still sees HEAD in its own scope, and so leaves out the answer's body.
            scope = {**scope, "method": "GET"}
        try:
            headers = {k.decode("latin-1"): v.decode("latin-1") for k, v in scope["headers"]}
            self._admit(scope, headers)
            body = b""
            if scope["method"] == "POST":
                body = await _body(headers, receive, self._max_body(scope["path"]))
                await self._await_turn()
            await self._app(scope, replay, answer)
        except _RefusalError as refusal:
            text = json.dumps({"error": str(refusal)}).encode()
            usual = (b"content-type", b"application/json"), (b"content-length", b"%d" % len(text))
            start = {"status": refusal.status, "headers": [*usual, *refusal.headers]}
            await answer({"type": "http.response.start", **start})
            await answer({"type": "http.response.body", "body": text})

    def _admit(self, scope: Scope, headers: dict[str, str]) -> None:
        if from_another_site(scope["method"], headers):
            raise _RefusalError(
                403, "web pages may not call this service: call it from your server"
            )
        if scope["path"] == HEALTH:
            return  # Probes come by any name and with no token, and the answer tells nothing.
        if not self._guard.knows_host(host := headers.get("host", "")):
            cause = f"this service does not go by the host name {host!r:.100}: see --allow-host"
            raise _RefusalError(403, cause)
        given, reads = headers.get("authorization", ""), scope["method"] == "GET"
        try:
            self._guard.check_token(as_bearer(given) if reads else given)
        except RefusedError as error:
            scheme = b'Basic realm="banditfleet"' if reads else b"Bearer"
            raise _RefusalError(401, str(error), (b"www-authenticate", scheme)) from None

    async def _await_turn(self) -> None:
        busy = 503, "the service is overloaded: try again"
        if self._waiting >= MAX_WAITING:
            # A burst passes in milliseconds. A whole second would outlast most callers' timeouts.
            raise _RefusalError(*busy, (b"retry-after", b"0"))
        self._waiting, arrived = self._waiting + 1, time.monotonic()
        try:
            await asyncio.sleep(0)
        finally:
            self._waiting -= 1
        if time.monotonic() - arrived > MAX_WAIT:
            raise _RefusalError(*busy, (b"retry-after", b"1"))


async def _body(headers: dict[str, str], receive: Receive, limit: int) -> bytes:
    large = 413, f"the body is over the limit of {limit:,} bytes: see --max-body"
    if int(headers.get("content-length", 0)) > limit:
        raise _RefusalError(*large)
    # No form can send this type, and a script can only after a preflight, which is refused.
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise _RefusalError(415, "send JSON, with the header Content-Type: application/json")
    body, more = bytearray(), True
    try:
        async with asyncio.timeout(_BODY_TIME):
            while more:
                message = await receive()
                if message["type"] != "http.request":
                    raise _RefusalError(400, "the body was cut short")
                body += message.get("body", b"")
                more = message.get("more_body", False)
                if len(body) > limit:
                    raise _RefusalError(*large)
    except TimeoutError:
        raise _RefusalError(408, f"the body took over {_BODY_TIME:g} s") from None
    if body.count(b"[") + body.count(b"{") > MAX_NESTING and _depth(body) > MAX_NESTING:
        raise _RefusalError(413, f"the body is nested past the limit of {MAX_NESTING} levels")
    # Files that Windows tools have saved begin with a byte-order mark.
    return _without_lone_surrogates(bytes(body).removeprefix(codecs.BOM_UTF8))


def _without_lone_surrogates(body: bytes) -> bytes:
    """JavaScript sends one when it cuts text inside an emoji. It becomes U+FFFD."""
    if b"\\ud" not in body and b"\\uD" not in body:
        return body
    return _ESCAPE_OR_LONE_SURROGATE.sub(lambda match: rb"\ufffd" if match[1] else match[0], body)


def _depth(body: bytearray) -> int:
    outside_strings = np.frombuffer(b"".join(_ESCAPE.sub(b"", body).split(b'"')[::2]), np.uint8)
    # The two kinds of bracket differ in this one bit.
    marks = outside_strings | 0x20
    return int(((marks == ord("{")).astype(np.int32) - (marks == ord("}"))).cumsum().max(initial=0))
