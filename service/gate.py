"""What every request must pass: who sends it, how large it is, and whether there is time for it."""

import asyncio
import json
import re
import time
from collections import Counter
from collections.abc import Collection

import numpy as np
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from banditfleet.common.errors import RefusedError
from banditfleet.common.pages.origins import as_bearer, foreign_host, from_another_site
from banditfleet.common.pages.page import PAGE_HEADERS
from banditfleet.server.guard import Guard

MAX_BODY_BYTES, MAX_NESTING = 2**20, 8
# Requests that may wait for their turn, and for how many seconds; and the seconds for a body.
MAX_WAITING, MAX_WAIT, _BODY_TIME = 128, 1.0, 10.0
HEALTH = "/v1/health"
_HEADERS = [
    (name.lower().encode(), value.encode())
    for name, value in (PAGE_HEADERS | {"Cross-Origin-Resource-Policy": "same-origin"}).items()
]
_ESCAPE = re.compile(rb"\\.", re.DOTALL)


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
        self, app: ASGIApp, guard: Guard, hosts: Collection[str], answers: Counter[int]
    ) -> None:
        self._app, self._guard, self._answers = app, guard, answers
        self._hosts = {host.lower() for host in hosts}
        self._waiting = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def answer(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._answers[message["status"]] += 1
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        async def replay() -> Message:
            return {"type": "http.request", "body": body}

        try:
            headers = {k.decode("latin-1"): v.decode("latin-1") for k, v in scope["headers"]}
            self._admit(scope, headers)
            body = await _body(headers, receive) if scope["method"] == "POST" else b""
            if scope["method"] == "POST":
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
        if not self._guard.token and foreign_host(headers.get("host", ""), self._hosts):
            raise _RefusalError(403, "this service does not go by that host name: see --allow-host")
        if scope["path"] != HEALTH:
            given, reads = headers.get("authorization", ""), scope["method"] == "GET"
            try:
                self._guard.check_token(as_bearer(given) if reads else given)
            except RefusedError as error:
                scheme = b'Basic realm="banditfleet"' if reads else b"Bearer"
                raise _RefusalError(401, str(error), (b"www-authenticate", scheme)) from None

    async def _await_turn(self) -> None:
        busy = 503, "the service is overloaded: try again", (b"retry-after", b"1")
        if self._waiting >= MAX_WAITING:
            raise _RefusalError(*busy)
        self._waiting, arrived = self._waiting + 1, time.monotonic()
        try:
            await asyncio.sleep(0)
        finally:
            self._waiting -= 1
        if time.monotonic() - arrived > MAX_WAIT:
            raise _RefusalError(*busy)


async def _body(headers: dict[str, str], receive: Receive) -> bytes:
    large = 413, f"the body is over the limit of {MAX_BODY_BYTES:,} bytes"
    if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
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
                if len(body) > MAX_BODY_BYTES:
                    raise _RefusalError(*large)
    except TimeoutError:
        raise _RefusalError(408, f"the body took over {_BODY_TIME:g} s") from None
    if body.count(b"[") + body.count(b"{") > MAX_NESTING and _depth(body) > MAX_NESTING:
        raise _RefusalError(413, f"the body is nested past the limit of {MAX_NESTING} levels")
    return bytes(body)


def _depth(body: bytearray) -> int:
    outside_strings = np.frombuffer(b"".join(_ESCAPE.sub(b"", body).split(b'"')[::2]), np.uint8)
    # The two kinds of bracket differ in this one bit.
    marks = outside_strings | 0x20
    return int(((marks == ord("{")).astype(np.int32) - (marks == ord("}"))).cumsum().max(initial=0))
