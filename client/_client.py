"""Bandit's `choose` and `observe`, over HTTP."""

import http.client
import json
import logging
import math
import os
import secrets
import ssl
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from decimal import Decimal
from typing import Any, Self
from urllib.parse import urlsplit

from banditfleet.common.errors import (
    InputError,
    RefusedError,
    UnknownDecisionError,
    UnreachableError,
    one_line,
)

_log = logging.getLogger("banditfleet")
_FIRST_PAUSE, _MOST_IDLE = 0.02, 32


@dataclass(frozen=True, slots=True)
class Choice:
    """As `banditfleet.agent.Choice`, and one more field.

    fallback: the service did not answer, so this is the client's fallback action. Its id is empty,
        and `observe` does nothing with that.
    """

    id: str
    action: str
    probability: float
    predicted_reward: float
    ranking: tuple[str, ...]
    suggested: str
    held_out: bool = False
    fallback: bool = False


class Client:
    """Safe to share between threads and greenlets, and to keep across a fork.

    url: the service's, such as http://127.0.0.1:7700.
    timeout: seconds for a call. Within them it is retried, which is safe.
    fallback: the action that `choose` returns if the service does not answer, unless it is given
        `own`, or `actions` without that one: then `own`, or the first of those. With no fallback,
        it raises UnreachableError.
    token, ca: the service's token, and the PEM file of the authority that signed its certificate.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:7700",
        *,
        timeout: float = 1.0,
        fallback: str | None = None,
        token: str | None = None,
        ca: str | os.PathLike[str] | None = None,
    ) -> None:
        if not (isinstance(timeout, int | float) and 0 < timeout < 1e9):
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r:.60}")
        if token is not None and not all("!" <= c <= "~" for c in token.strip()):
            raise InputError("a token must be printable ASCII with no spaces")
        try:
            parts = urlsplit(url if "//" in url else f"{'https' if ca else 'http'}://{url}")
            self._address = parts.hostname or "", parts.port
            if parts.scheme not in ("https", "https" if ca else "http") or not parts.hostname:
                raise ValueError("it must be https://HOST:PORT, or without ca http://HOST:PORT")
            self._tls = ssl.create_default_context(cafile=ca) if parts.scheme == "https" else None
        except (ValueError, TypeError, OSError) as error:
            raise InputError(
                f"cannot use {url!r:.100}{f' with {ca}' if ca else ''}: {error}"
            ) from None
        self._url, self._path = url, parts.path.rstrip("/")
        self._timeout, self._fallback = timeout, fallback
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token.strip()}"
        # By process, since a fork shares its parent's sockets.
        self._idle: dict[int, list[http.client.HTTPConnection]] = {}
        self._falling_back = False

    def choose(
        self,
        row: Mapping[str, Any],
        actions: Iterable[Any] | None = None,
        *,
        top: int = 1,
        event_id: str | None = None,
        own: str | None = None,
        own_probability: float | Mapping[str, float] = 1.0,
    ) -> Choice:
        """As `Bandit.choose`. A forecast is a Forecast, or a dict such as {"mean": 3, "sd": 1}."""
        actions = _plain(actions)
        body = {"context": row, "actions": actions, "top": top, "own": own}
        key = secrets.token_hex(12) if event_id is None else event_id
        try:
            answer = self._post(
                "choose", body | {"event_id": key, "own_probability": own_probability}
            )
        except UnreachableError as error:
            if self._fallback is None:
                raise
            if not self._falling_back:
                _log.warning("%s; playing the fallback action until it answers", error)
            self._falling_back = True
            action = _on_offer(self._fallback, actions) if own is None else str(own)
            return Choice("", action, 1.0, math.nan, (action,), action, fallback=True)
        self._falling_back = False
        known = {each.name: answer[each.name] for each in fields(Choice) if each.name in answer}
        known["ranking"] = tuple(known["ranking"])
        return Choice(**known)

    def observe(
        self, decision_id: str, reward: float, context: Mapping[str, Any] | None = None
    ) -> bool:
        """As `Bandit.observe`. False: it was a repeat or a fallback, and taught nothing new.

        After an UnreachableError it is safe to call again.
        """
        reward = float(reward) if isinstance(reward := _plain(reward), bool) else reward
        body = {"id": decision_id, "reward": reward, "context": context}
        return decision_id != "" and not self._post("observe", body)["duplicate"]

    def close(self) -> None:
        """Close the idle connections. A later call opens another."""
        for connection in self._idle.pop(os.getpid(), ()):
            connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _post(self, name: str, body: dict[str, Any]) -> Any:
        data, pause = json.dumps(_plain(body)).encode(), 0.0
        give_up = time.monotonic() + self._timeout
        while True:
            try:
                status, text = self._exchange(f"{self._path}/v1/{name}", data, give_up)
                answer = json.loads(text) if status < 500 else None
                if isinstance(answer, dict):
                    break
                cause = f"it answered with status {status}"
            except ssl.SSLCertVerificationError as error:
                raise RefusedError(f"cannot trust {self._url}: {error.verify_message}") from None
            except (OSError, http.client.HTTPException, ValueError) as error:
                cause = one_line(error) or type(error).__name__
                # The others have been idle for longer, or date from before a restart too.
                self.close()
            if time.monotonic() + pause >= give_up:
                raise UnreachableError(
                    f"no answer from {self._url} in {self._timeout:g} s: {cause}"
                )
            time.sleep(pause)
            pause = min(2 * pause or _FIRST_PAUSE, 0.5)
        if status == 200:
            return answer
        cause = one_line(answer.get("error", status))
        if status == 404 and cause.startswith("id: "):
            raise UnknownDecisionError(cause.removeprefix("id: "))
        if status in (400, 413, 422):
            raise InputError(cause)
        raise RefusedError(f"{self._url} refused: {cause}")

    def _exchange(self, path: str, data: bytes, give_up: float) -> tuple[int, bytes]:
        def left() -> float:
            return max(give_up - time.monotonic(), 1e-3)

        idle = self._idle.setdefault(os.getpid(), [])
        try:
            connection = idle.pop()
        except IndexError:
            connection = (
                http.client.HTTPSConnection(*self._address, context=self._tls)
                if self._tls
                else http.client.HTTPConnection(*self._address)
            )
        try:
            if not connection.sock:
                connection.timeout = left()
                connection.connect()
            connection.sock.settimeout(left())
            connection.request("POST", path, data, self._headers)
            connection.sock.settimeout(left())
            response = connection.getresponse()
            answer = response.status, response.read()
        except BaseException:
            connection.close()
            raise
        if len(idle) < _MOST_IDLE:
            idle.append(connection)
        else:
            connection.close()
        return answer


def _on_offer(fallback: str, actions: Any) -> str:
    """Items with no `name` or `id` are named by the service, so they cannot stand in."""
    offered = actions if isinstance(actions, list | dict) else ()
    given = (a.get("name", a.get("id")) if isinstance(a, dict) else a for a in offered)
    names = [str(name) for name in given if name is not None]
    return fallback if fallback in names or not names else names[0]


def _plain(value: Any) -> Any:
    """As JSON can hold it. NumPy's and pandas's values are known by their looks."""
    if type(value).__name__ in ("NAType", "NaTType", "NoneType"):
        return None
    if isinstance(value, float | Decimal):
        return None if math.isnan(value) else float(value)
    if isinstance(value, str | int):
        return value
    if hasattr(value, "categorical") and hasattr(value, "weights"):
        if value.categorical:
            return {"probabilities": value.weights.tolist()}
        return {"members": value.values.tolist(), "weights": value.weights.tolist()}
    if hasattr(value, "items") or hasattr(value, "_asdict"):
        if hasattr(value, "columns"):
            return _plain(value.to_dict("records"))
        pairs = value.items() if hasattr(value, "items") else value._asdict().items()
        return {str(key): _plain(each) for key, each in pairs}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if type(value).__name__ == "datetime64":
        return _plain(value.astype("datetime64[us]").item())
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return list(map(_plain, value)) if isinstance(value, Iterable) else str(value)
