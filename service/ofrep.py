"""OpenFeature's remote evaluation protocol (OFREP 0.3): a model is a flag, an action its value.

https://openfeature.dev/docs/reference/other-technologies/ofrep/openapi/
"""

import hashlib
from typing import Any

from pydantic import BaseModel, Field, ValidationError
from starlette.exceptions import HTTPException
from starlette.responses import Response

from banditfleet.common.errors import BanditfleetError
from banditfleet.common.forecasts.forecast import with_forecasts
from banditfleet.common.schema.schema import Contents
from banditfleet.common.schema.values import as_text
from banditfleet.service import messages
from banditfleet.service.answers import as_json, status_and_cause
from banditfleet.service.models import Models
from banditfleet.service.site import Site

FLAGS = "/ofrep/v1/evaluate/flags"
# Attributes of a context that are arguments of `choose`, unless the schema has such a field.
_ARGUMENTS = "event_id", "actions", "own", "own_probability"
# The protocol's status and error code, by the status that the service's own routes would give.
_FAILURES = {400: (400, "PARSE_ERROR"), 404: (404, "FLAG_NOT_FOUND"), 422: (400, "INVALID_CONTEXT")}
_OTHER_FAILURE = 500, "GENERAL"
_REFUSALS = BanditfleetError, HTTPException, ValidationError


class EvaluationRequest(BaseModel):
    context: dict[str, Any] = Field(
        default_factory=dict,
        description=f"The row's fields, and optionally {', '.join(_ARGUMENTS)}. Other attributes "
        "are ignored, since all flags share one context.",
    )


class Evaluation(BaseModel):
    key: str
    value: str | None = Field(None, description="The action. If absent, use the code's default.")
    variant: str
    reason: str
    metadata: dict[str, bool | str | float] = Field(description="A decision's `id` is here.")


class Failure(BaseModel):
    key: str | None = None
    errorCode: str
    errorDetails: str


class Evaluations(BaseModel):
    flags: list[Evaluation | Failure]


async def evaluate_flag(models: Models, key: str, body: bytes) -> Response:
    """Open a decision, whose reward goes to the model's `observe` with the id in `metadata`."""
    try:
        context = EvaluationRequest.model_validate_json(body).context
        site = await models.site(key)
        choice = site.decide(_request(site, context))
    except _REFUSALS as error:
        status, failure = _failure(error)
        return as_json({"key": key, **failure}, status)
    names = "id", "probability", "predicted_reward", "suggested", "held_out"
    metadata = {name: getattr(choice, name) for name in names}
    # SPLIT is OpenFeature's reason for a pseudorandom assignment.
    return as_json(_evaluation(key, choice.action, "SPLIT", metadata))


async def evaluate_flags(models: Models, body: bytes, known_tags: str) -> Response:
    """Each model's best action. Clients cache the answer, so it opens no decision.

    known_tags: the header If-None-Match.
    """
    try:
        context = EvaluationRequest.model_validate_json(body).context
    except ValidationError as error:
        status, failure = _failure(error)
        return as_json(failure, status)
    flags = []
    for key in list(models.sites):
        try:
            flags.append(_best(key, await models.site(key), context))
        except _REFUSALS as error:
            flags.append({"key": key, **_failure(error)[1]})
    answer = as_json({"flags": flags})
    tag = f'"{hashlib.sha256(answer.body).hexdigest()}"'
    if tag in (each.strip().removeprefix("W/") for each in known_tags.split(",")):
        answer = Response(status_code=304)
    answer.headers["ETag"] = tag
    return answer


def _best(key: str, site: Site, context: dict[str, Any]) -> dict[str, Any]:
    if site.settings.shadow:
        # Shadow mode plays none of the bandit's choices. With no value, the code's default holds.
        return {"key": key, "variant": "default", "reason": "DISABLED", "metadata": {}}
    request = _request(site, context)
    row = with_forecasts(request.context, site.bandit.schema.fields)
    rewards = site.bandit.predict(row, request.actions)
    return _evaluation(key, max(rewards, key=rewards.__getitem__), "TARGETING_MATCH", {})


def _request(site: Site, context: dict[str, Any]) -> messages.Choose:
    contents = Contents(site.bandit.schema)
    row = {
        n: value for n, value in context.items() if n in contents.fields or n in contents.ignored
    }
    arguments = {
        name: context[name]
        for name in _ARGUMENTS
        if context.get(name) is not None and name not in contents.fields
    }
    if "event_id" in arguments:
        arguments["event_id"] = as_text(arguments["event_id"]) or arguments["event_id"]
    return messages.Choose(context=row, **arguments)


def _evaluation(key: str, action: str, reason: str, metadata: dict[str, Any]) -> dict[str, Any]:
    # The protocol lets `variant` be left out, but OpenFeature's Python provider fails without it.
    return {"key": key, "value": action, "variant": action, "reason": reason, "metadata": metadata}


def _failure(error: Exception) -> tuple[int, dict[str, str]]:
    own_status, cause = status_and_cause(error)
    status, code = _FAILURES.get(own_status, _OTHER_FAILURE)
    return status, {"errorCode": code, "errorDetails": cause}
