"""What an HTTP answer means for a call: its result, a mistake to raise, or a reason to retry."""

import json
import time
from collections.abc import Collection
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from http.client import responses
from typing import Any

from banditfleet.client._http import Answer
from banditfleet.common.errors import InputError, RefusedError, UnknownDecisionError, one_line

# Beside those from 500 on, these say "not now" rather than "not this request".
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)
_BAD_INPUT = (HTTPStatus.BAD_REQUEST, HTTPStatus.UNPROCESSABLE_ENTITY)
_TOO_LARGE = 413
_MAX_CAUSE_LENGTH = 500


class TryAgainError(Exception):
    """The request may succeed later, after `wait` seconds at the earliest."""

    def __init__(self, cause: str, wait: float = 0.0) -> None:
        super().__init__(cause)
        self.wait = wait


def result_of(answer: Answer, url: str, expected_keys: Collection[str]) -> dict[str, Any]:
    """The answer may be a proxy's, with any body or none."""
    status, content = answer.status, _json_object(answer.body)
    if status == HTTPStatus.OK and all(key in content for key in expected_keys):
        return content
    # The service names its cause as `error`, and many gateways name theirs as `message`.
    own_cause = content.get("error") if isinstance(content.get("error"), str) else None
    detail = one_line(own_cause or content.get("message") or "")[:_MAX_CAUSE_LENGTH]
    if own_cause and status == HTTPStatus.NOT_FOUND and detail.startswith("id: "):
        raise UnknownDecisionError(detail.removeprefix("id: "))
    if own_cause and status in _BAD_INPUT:
        raise InputError(one_line(own_cause))

    if status < HTTPStatus.MULTIPLE_CHOICES:
        detail = "the body is not the service's"
    elif status == HTTPStatus.NOT_FOUND and own_cause == responses[status]:
        detail = "it has no such route, so correct the URL or upgrade the service"
    elif status < HTTPStatus.BAD_REQUEST and (target := answer.headers["Location"]):
        detail = f"it redirects to {one_line(target):.200}, so correct the URL"
    cause = f"status {status} {responses.get(status, '')}".strip() + f": {detail}" * bool(detail)
    if status in _PASSING or not HTTPStatus.MULTIPLE_CHOICES <= status < 500:
        wait = _retry_after(answer)
        raise TryAgainError(
            f"it answered with {cause}" + f" (retry after {wait:.3g} s)" * bool(wait), wait
        )
    raise (InputError if status == _TOO_LARGE else RefusedError)(f"{url} refused with {cause}")


def _json_object(body: bytes) -> dict[str, Any]:
    try:
        content = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _retry_after(answer: Answer) -> float:
    """The header holds seconds or a date. A date is counted from the answer's own, if any."""
    given = answer.headers.get("Retry-After", "").strip()
    if given.isascii() and given.replace(".", "", 1).isdigit():
        return float(given)
    then, now = (_timestamp(text) for text in (given, answer.headers.get("Date", "")))
    return max(then - (now or time.time()), 0.0) if then else 0.0


def _timestamp(date: str) -> float | None:
    try:
        parts = parsedate_tz(date)
        return mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None
