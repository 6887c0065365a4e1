"""A Bandit's methods, over HTTP."""

import http.client
import json
import logging
import math
import os
import re
import secrets
import ssl
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, urlsplit

from banditfleet.client._answers import TryAgainError, result_of
from banditfleet.client._fallback import candidates, fallback_actions, fill
from banditfleet.client._http import Connections
from banditfleet.client._layout import Layout
from banditfleet.client._values import action_name, action_names, plain, plain_actions, plain_row
from banditfleet.common.errors import InputError, RefusedError, UnreachableError, one_line

_log = logging.getLogger("banditfleet")
# Seconds between tries. The second follows at once, as the first may have met a stale connection.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 0.5
_MODEL_PATH = re.compile(r"/v1/models/[^/]+$")
_CHOICE_KEYS = ("id", "action", "probability", "predicted_reward", "ranking", "suggested")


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
    slot: int = 0


class Client:
    """Safe to share between threads and greenlets, and to keep across a fork.

    url: the service's, such as http://127.0.0.1:7700. For one of many models, add its path, as in
        http://127.0.0.1:7700/v1/models/banner.
    timeout: seconds for a whole call, from looking up the name to the answer's last byte. Within
        them it is retried, which is safe, but no sooner than a Retry-After header asks.
    fallback: the action that `choose` returns if the service is away or busy, unless it is given
        `own`, or `actions` without that one: then `own`, or the first of those. It may be a list,
        best first, from which `choose_list` fills its slots. With no fallback, both raise
        UnreachableError. A refusal, by the service or by a proxy, always raises.
    token, ca: the service's token, and the PEM file of the authority that signed its certificate.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:7700",
        *,
        timeout: float = 1.0,
        fallback: str | Sequence[str] | None = None,
        token: str | None = None,
        ca: str | os.PathLike[str] | None = None,
    ) -> None:
        if not (isinstance(timeout, int | float) and 0 < timeout < 1e9):
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r:.60}")
        if token is not None and not all("!" <= c <= "~" for c in token.strip()):
            raise InputError("a token must be printable ASCII with no spaces")
        headers = {"Content-Type": "application/json"}
        if token:
            headers["Authorization"] = f"Bearer {token.strip()}"
        try:
            parts = urlsplit(url if "//" in url else f"{'https' if ca else 'http'}://{url}")
            if parts.scheme not in ("https", "https" if ca else "http") or not parts.hostname:
                raise ValueError("it must be https://HOST:PORT, or without ca http://HOST:PORT")
            tls = ssl.create_default_context(cafile=ca) if parts.scheme == "https" else None
            port = parts.port or (http.client.HTTPS_PORT if tls else http.client.HTTP_PORT)
            self._connections = Connections(parts.hostname, port, tls, headers)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(
                f"cannot use {url!r:.100}{f' with {ca}' if ca else ''}: {error}"
            ) from None
        path = quote(parts.path.rstrip("/"), safe="/%:@!$&'()*+,;=")
        self._url, self._path = url, path if _MODEL_PATH.search(path) else f"{path}/v1"
        self._timeout = timeout
        self._fallback = [] if fallback is None else fallback_actions(fallback)
        self._falling_back = self._warned_of_conflict = False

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
        offered, actions = (None, None) if actions is None else plain_actions(actions)
        own = None if own is None else action_name(own)
        if offered and own is not None and own not in offered:
            raise InputError(f"own is {own!r:.60}, which is not on offer")
        body = {
            "context": plain_row("the row", row),
            "actions": actions,
            "top": plain(top),
            "event_id": secrets.token_hex(12) if event_id is None else plain(event_id),
            "own": own,
            "own_probability": _plain_chances(own_probability),
        }
        if answer := self._decide("choose", body, _CHOICE_KEYS):
            return _read_choice(answer)
        return _fallback_choice(own or candidates(self._fallback, offered)[0])

    def choose_list(
        self,
        row: Mapping[str, Any],
        slots: int = 3,
        actions: Iterable[Any] | None = None,
        *,
        pinned: Mapping[str, int] | None = None,
        barred: Mapping[str, int | Iterable[int]] | None = None,
        event_id: str | None = None,
        own: Iterable[str] | None = None,
    ) -> list[Choice]:
        """As `Bandit.choose_list`.

        A fallback list keeps to `pinned` and `barred`. It takes the other actions from `own`, then
        from the client's `fallback`, then from `actions`, and ends early if those run out.
        """
        offered, actions = (None, None) if actions is None else plain_actions(actions)
        layout = Layout.read(slots, pinned, barred)
        own_list = None if own is None else action_names("own", own)
        if offered:
            layout.check_offer(offered, own_list or [])
        body = {
            "context": plain_row("the row", row),
            "slots": layout.slots,
            "actions": actions,
            "pinned": layout.pinned or None,
            "barred": layout.barred or None,
            "event_id": secrets.token_hex(12) if event_id is None else plain(event_id),
            "own": own_list,
        }
        if answer := self._decide("choose-list", body, ["decisions"]):
            return list(map(_read_choice, answer["decisions"]))
        filled = fill(layout, candidates([*(own_list or ()), *self._fallback], offered))
        return [_fallback_choice(action, slot) for slot, action in enumerate(filled)]

    def observe(
        self,
        decision_id: str,
        reward: float,
        context: Mapping[str, Any] | None = None,
        *,
        cost: float | None = None,
    ) -> bool:
        """As `Bandit.observe`. False: it was a repeat or a fallback, and taught nothing new.

        After an UnreachableError it is safe to call again. To change a reward, use `revise`.
        """
        outcomes = None if context is None else plain_row("context", context)
        body = {"id": plain(decision_id), "reward": _amount(reward), "context": outcomes}
        if cost is not None:  # A service from before budgets refuses the key, even with null.
            body["cost"] = _amount(cost)
        if decision_id == "":
            return False
        answer = self._post("observe", body, ["duplicate"])
        if answer.get("warning") and not self._warned_of_conflict:
            self._warned_of_conflict = True
            _log.warning(
                "decision %.60r already has a reward, so %s is dropped: to correct a reward or add "
                "to it, use revise. Further cases are only counted, in the service's status",
                decision_id,
                body["reward"],
            )
        return not answer["duplicate"]

    def revise(
        self,
        decision_id: str,
        reward: float | None = None,
        *,
        add: float | None = None,
        part: str | None = None,
    ) -> None:
        """As `Bandit.revise`. It does nothing with a fallback's id.

        After an UnreachableError it is safe to call again, except with `add` and no `part`.
        """
        if add is not None and part is None:
            part = secrets.token_hex(8)  # So that the retries within this call count once.
        body = {"id": plain(decision_id), "reward": _amount(reward), "add": _amount(add)}
        if decision_id != "":
            self._post("revise", body | {"part": plain(part)}, ["id"])

    def forget(
        self,
        since: float | datetime | None = None,
        until: float | datetime | None = None,
        action: str | None = None,
    ) -> int:
        """As `Bandit.forget`. It logs a warning if the span reaches beyond the service's journal.

        After an UnreachableError it is safe to call again. A retry, also one within this call,
        does not count the decisions that an earlier try took out.
        """
        body = {
            "since": _time("since", since),
            "until": _time("until", until),
            "action": None if action is None else action_name(action),
        }
        answer = self._post("forget", body, ["forgotten", "warnings"])
        for warning in answer["warnings"]:
            _log.warning("%s", one_line(warning))
        return int(answer["forgotten"])

    def update_schema(self, schema: object, *, dry_run: bool = False) -> list[str]:
        """As `Bandit.update_schema`. Give a Schema, the text of its file, or a Path to that.

        A repeat changes nothing, so after an UnreachableError it is safe to call again.
        """
        try:
            text = (
                Path(schema).read_text("utf-8-sig")
                if isinstance(schema, os.PathLike)
                else str(schema)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {schema}: {one_line(error)}") from None
        body = {"schema": text, "dry_run": dry_run}
        return list(self._post("update-schema", body, ["changes"])["changes"])

    def retire(self, action: str) -> None:
        """As `Bandit.retire`. After an UnreachableError it is safe to call again."""
        self._post("retire", {"action": action_name(action)}, ["retired"])

    def close(self) -> None:
        """Close the idle connections. A later call opens another."""
        self._connections.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _decide(
        self, name: str, body: dict[str, Any], expected_keys: Collection[str]
    ) -> dict[str, Any] | None:
        """The service's answer, or None if the fallback is to be played."""
        try:
            answer = self._post(name, body, expected_keys)
        except UnreachableError as error:
            if not self._fallback:
                raise
            if not self._falling_back:
                _log.warning("%s; playing the fallback action until it answers", error)
            self._falling_back = True
            return None
        self._falling_back = False
        return answer

    def _post(
        self, name: str, body: dict[str, Any], expected_keys: Collection[str]
    ) -> dict[str, Any]:
        deadline = time.monotonic() + self._timeout
        try:
            data = json.dumps(body, separators=(",", ":")).encode()
        except ValueError as error:
            raise InputError(f"a value cannot be sent as JSON: {error}") from None
        pause, cause = 0.0, ""
        while True:
            had_little_time = deadline - time.monotonic() < self._timeout / 2
            try:
                answer = self._connections.post(f"{self._path}/{name}", data, deadline)
                return result_of(answer, self._url, expected_keys)
            except TryAgainError as error:
                cause, wait = str(error), max(pause, error.wait)
            except ssl.SSLCertVerificationError as error:
                raise RefusedError(f"cannot trust {self._url}: {error.verify_message}") from None
            except (OSError, http.client.HTTPException) as error:
                # A last try that the deadline cut off says less than the one before it.
                if not (cause and had_little_time and isinstance(error, TimeoutError)):
                    cause = one_line(error)[:200] or type(error).__name__
                wait = pause
                # The others have been idle for longer, or date from before a restart too.
                self.close()
            if time.monotonic() + wait >= deadline:
                raise UnreachableError(
                    f"no answer from {self._url} in {self._timeout:g} s: {cause}"
                )
            time.sleep(wait)
            pause = min(2 * pause or _FIRST_PAUSE, _LONGEST_PAUSE)


def _read_choice(answer: Mapping[str, Any]) -> Choice:
    """It leaves out any key that a later release of the service adds."""
    known = {each.name: answer[each.name] for each in fields(Choice) if each.name in answer}
    known["ranking"] = tuple(known["ranking"])
    return Choice(**known)


def _fallback_choice(action: str, slot: int = 0) -> Choice:
    return Choice("", action, 1.0, math.nan, (action,), action, fallback=True, slot=slot)


def _amount(given: Any) -> Any:
    """A reward or a cost. A missing one, other than None, stays NaN for the service to refuse."""
    if (amount := plain(given)) is None and given is not None:
        return math.nan
    return float(amount) if isinstance(amount, bool) else amount


def _time(name: str, given: Any) -> Any:
    """NaN and NaT must not pass for an open end. A datetime with no zone is in local time."""
    if (moment := plain(given)) is None and given is not None:
        raise InputError(f"{name} must be a time, not {given!r:.60}")
    return given.timestamp() if isinstance(given, datetime) else moment


def _plain_chances(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {action_name(name): plain(chance) for name, chance in given.items()}
    return plain(given)
