"""Turns results and errors into HTTP answers."""

import json
from collections.abc import Mapping
from typing import Any

import orjson
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.responses import Response

from banditfleet.common.errors import InputError, UnknownDecisionError

_MOST_CAUSES = 3


def as_json(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    try:
        body = orjson.dumps(content)
    except TypeError:  # JSON can bring text that UTF-8 cannot take back.
        body = json.dumps(content).encode()
    return Response(body, status, headers, "application/json")


def refusal(error: Exception) -> Response:
    status, cause = status_and_cause(error)
    headers = error.headers if isinstance(error, HTTPException) else None
    return as_json({"error": cause}, status, headers)


def status_and_cause(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        if first["type"] == "json_invalid":
            return 400, f"the body is not JSON: {first['ctx']['error']}"
        return 422, "; ".join(
            f"{'.'.join(map(str, each['loc'])) or 'the body':.130}: {each['msg']}"
            for each in error.errors()[:_MOST_CAUSES]
        )
    if isinstance(error, UnknownDecisionError):
        return 404, f"id: {error}"
    return 422 if isinstance(error, InputError) else 503, str(error)
