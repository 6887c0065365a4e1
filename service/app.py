"""The HTTP interface. It translates, and the Bandit does the rest."""

import asyncio
import json
import secrets
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any, get_type_hints

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from banditfleet.agent import Bandit, Choice, Status
from banditfleet.common.errors import (
    AlreadyObservedError,
    BanditfleetError,
    InputError,
    Reason,
    RefusedError,
    UnknownDecisionError,
    reason_of,
)
from banditfleet.common.forecasts.forecast import with_forecasts
from banditfleet.common.schema.schema import parse_schema
from banditfleet.service import messages
from banditfleet.service.activity import Activity
from banditfleet.service.gate import HEALTH, MAX_NESTING
from banditfleet.service.views import live_page, registry_for

# Seconds that a retirement waits for the coordinator: less than a client's default timeout.
_RETIRE_TIMEOUT = 0.5
_PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": messages.Problem, "description": text}
    for status, text in {
        400: "The body is not JSON.",
        401: "The token is missing or wrong.",
        403: "A web page sent it, or the host name is unknown.",
        404: "There is no such decision, or it has expired.",
        408: "The body came too slowly.",
        413: f"The body is larger than --max-body, or has over {MAX_NESTING} levels.",
        415: "The content type is not application/json.",
        422: "A field is wrong. Nothing was changed.",
        503: "The service is overloaded, or cannot write its state. Nothing was changed.",
    }.items()
}


def _json(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    try:
        body = orjson.dumps(content)
    except TypeError:  # JSON can bring text that UTF-8 cannot take back.
        body = json.dumps(content).encode()
    return Response(body, status, headers, "application/json")


def _plain(choice: Choice) -> dict[str, Any]:
    return {name: getattr(choice, name) for name in Choice.__slots__}


class Site:
    """The endpoints. Every decision gets an event id, so that a repeated reward is recognised."""

    def __init__(self, bandit: Bandit, mode: str, default_reward: float | None) -> None:
        self.activity = Activity()
        self._bandit, self._mode, self._default_reward = bandit, mode, default_reward
        self._registry = registry_for(bandit, self.activity)
        self._expired = bandit.status().expired
        self._last_schema, self._max_body = bandit.schema, messages.default_max_body(bandit.schema)

    def max_body(self) -> int:
        """The default limit on a body. It never falls, since apps may still send dropped fields."""
        if (schema := self._bandit.schema) is not self._last_schema:
            self._last_schema = schema
            self._max_body = max(self._max_body, messages.default_max_body(schema))
        return self._max_body

    @property
    def _fields(self) -> tuple[str, ...]:
        """Asked anew each time, since an update of the schema may come from another site."""
        return self._bandit.schema.fields

    async def choose(self, body: messages.Choose) -> Response:
        """Pick an action for one row."""
        choice = self._bandit.choose(
            with_forecasts(body.context, self._fields),
            body.actions,
            top=body.top,
            event_id=body.event_id or secrets.token_hex(12),
            own=body.own,
            own_probability=body.own_probability,
        )
        self.activity.decided([choice])
        return _json(_plain(choice))

    async def choose_many(self, body: messages.ChooseMany) -> Response:
        """Pick an action for each of many rows, whose rewards will come together."""
        keys, prefix = body.event_ids, secrets.token_hex(12)
        choices = self._bandit.choose_many(
            [with_forecasts(row, self._fields) for row in body.contexts],
            body.actions,
            top=body.top,
            event_ids=[f"{prefix}-{n}" for n in range(len(body.contexts))]
            if keys is None
            else keys,
            own=body.own,
            own_probabilities=body.own_probabilities,
        )
        self.activity.decided(choices)
        return _json({"decisions": list(map(_plain, choices))})

    async def observe(self, body: messages.Observe) -> Response:
        """Learn from a decision's reward. A repeat counts once."""
        try:
            self._bandit.observe(body.id, body.reward, body.context)
        except AlreadyObservedError as error:
            self.activity.duplicates += 1
            return _json({"id": body.id, "reward": error.reward, "duplicate": True})
        self.activity.rewarded(body.reward)
        return _json({"id": body.id, "reward": body.reward, "duplicate": False})

    async def predict(self, body: messages.Predict) -> Response:
        """Each action's expected reward and its chance. Nothing changes."""
        given = with_forecasts(body.context, self._fields), body.actions
        bandit = self._bandit
        return _json(
            {"rewards": bandit.predict(*given), "probabilities": bandit.probabilities(*given)}
        )

    async def update_schema(self, body: messages.UpdateSchema) -> Response:
        """Add or drop fields, and keep what was learned. In a fleet, it does so for every site."""
        update = partial(self._bandit.update_schema, parse_schema(body.text), dry_run=body.dry_run)
        try:
            # On a thread, so that decisions go on while the coordinator is asked.
            return _json({"changes": await asyncio.to_thread(update)})
        except RefusedError as error:
            if reason_of(error) is Reason.RETRY:
                raise
            raise InputError(str(error)) from None

    async def retire(self, body: messages.Retire) -> Response:
        """Take an action out of the default offer and forget it; in a fleet, at every site."""
        try:
            # On a thread, since it waits for the coordinator.
            await asyncio.to_thread(self._bandit.retire, body.action, _RETIRE_TIMEOUT)
        except RefusedError as error:
            raise InputError(str(error)) from None
        return _json({"retired": body.action})

    async def status(self) -> Response:
        """Counts, the connection to the coordinator, and the lift."""
        return _json(asdict(self._bandit.status()))

    async def health(self) -> Response:
        """It answers while the service can decide, with or without its coordinator or a token."""
        return _json({"status": "ok"})

    async def metrics(self) -> Response:
        """For Prometheus."""
        return Response(generate_latest(self._registry), media_type=CONTENT_TYPE_LATEST)

    async def page(self) -> Response:
        """A page for people, which reloads itself."""
        return HTMLResponse(live_page(self._bandit.status(), self.activity, self._mode))

    def tend(self) -> None:
        """Let old decisions expire, also while no request comes."""
        before, self._expired = self._expired, self._bandit.status().expired
        if self._default_reward is not None and self._expired > before:
            self.activity.rewarded(self._default_reward, self._expired - before)


def app_for(site: Site) -> ASGIApp:
    """It goes behind a Gate, which has read any body whole."""
    # The usual documentation pages load scripts from elsewhere.
    app = FastAPI(
        title="banditfleet", version="1", docs_url=None, redoc_url=None, redirect_slashes=False
    )
    posts: dict[str, tuple[Callable[..., Awaitable[Response]], Any]] = {}
    for method, path, endpoint, model in (
        ("POST", "/v1/choose", site.choose, messages.Choice),
        ("POST", "/v1/observe", site.observe, messages.Observed),
        ("POST", "/v1/choose-many", site.choose_many, messages.Choices),
        ("POST", "/v1/predict", site.predict, messages.Prediction),
        ("POST", "/v1/update-schema", site.update_schema, messages.SchemaChanges),
        ("POST", "/v1/retire", site.retire, messages.Retired),
        ("GET", "/v1/status", site.status, Status),
        ("GET", HEALTH, site.health, messages.Health),
    ):
        described: dict[str, Any] = {"response_model": model, "operation_id": endpoint.__name__}
        app.add_api_route(path, endpoint, methods=[method], responses=_PROBLEMS, **described)
        if method == "POST":
            posts[path] = endpoint, get_type_hints(endpoint)["body"]
    app.add_api_route("/metrics", site.metrics, response_class=PlainTextResponse)
    app.add_api_route("/", site.page, response_class=HTMLResponse)
    for kind in (BanditfleetError, HTTPException):
        app.add_exception_handler(kind, _refuse)

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] != "POST" or scope["path"] not in posts:
            return await app(scope, receive, send)
        # Straight from bytes to the endpoint: FastAPI's own way costs as much as a decision does.
        endpoint, model = posts[scope["path"]]
        try:
            answer = await endpoint(model.model_validate_json((await receive())["body"]))
        except (BanditfleetError, ValidationError) as error:
            answer = await _refuse(None, error)
        return await answer(scope, receive, send)

    return serve


async def _refuse(_request: Request | None, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _json({"error": error.detail}, error.status_code, error.headers)
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        if first["type"] == "json_invalid":
            return _json({"error": f"the body is not JSON: {first['ctx']['error']}"}, 400)
        causes = (
            f"{'.'.join(map(str, each['loc'])) or 'the body':.130}: {each['msg']}"
            for each in error.errors()[:3]
        )
        return _json({"error": "; ".join(causes)}, 422)
    if isinstance(error, UnknownDecisionError):
        return _json({"error": f"id: {error}"}, 404)
    return _json({"error": str(error)}, 422 if isinstance(error, InputError) else 503)
