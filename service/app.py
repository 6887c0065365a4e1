"""The routes: which endpoint, and which model, a request goes to."""

import inspect
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Any, get_type_hints

from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from banditfleet.agent import Status
from banditfleet.common.errors import BanditfleetError
from banditfleet.service import messages, ofrep
from banditfleet.service.answers import as_json, refusal
from banditfleet.service.gate import HEALTH, MAX_NESTING
from banditfleet.service.metrics import registry_for
from banditfleet.service.models import Models
from banditfleet.service.site import Site
from banditfleet.service.views import models_page

Endpoint = Callable[..., Awaitable[Response]]
_MODELS = "/v1/models"
# Each is at /v1/NAME and at /v1/models/MODEL/NAME: its method, NAME, the endpoint and its answer.
_MODEL_ROUTES: tuple[tuple[str, str, Endpoint, Any], ...] = (
    ("POST", "choose", Site.choose, messages.Choice),
    ("POST", "observe", Site.observe, messages.Observed),
    ("POST", "revise", Site.revise, messages.Revised),
    ("POST", "forget", Site.forget, messages.Forgotten),
    ("POST", "choose-many", Site.choose_many, messages.Choices),
    ("POST", "choose-list", Site.choose_list, messages.SlotChoices),
    ("POST", "predict", Site.predict, messages.Prediction),
    ("POST", "update-schema", Site.update_schema, messages.SchemaChanges),
    ("POST", "retire", Site.retire, messages.Retired),
    ("GET", "status", Site.status, Status),
)
_PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": messages.Problem, "description": text}
    for status, text in {
        400: "The body is not JSON.",
        401: "The token is missing or wrong.",
        403: "A web page sent it, or the host name is unknown.",
        404: "There is no such model or decision, or the decision has expired.",
        408: "The body came too slowly.",
        413: f"The body is larger than --max-body, or has over {MAX_NESTING} levels.",
        415: "The content type is not application/json.",
        422: "A field is wrong. Nothing was changed.",
        503: "The service is overloaded, or cannot write its state. Nothing was changed.",
    }.items()
}
_OFREP_PROBLEMS: dict[int | str, dict[str, Any]] = _PROBLEMS | {
    status: {"model": ofrep.Failure | messages.Problem, "description": text}
    for status, text in {
        400: "The body is not JSON, or the context is wrong.",
        404: "There is no such model.",
        500: "The service cannot write its state. Nothing was changed.",
    }.items()
}


def app_for(models: Models, answers: Counter[int]) -> ASGIApp:
    """It goes behind a Gate, which has read any body whole, and which counts the `answers`."""
    # The usual documentation pages load scripts from elsewhere.
    app = FastAPI(
        title="banditfleet", version="1", docs_url=None, redoc_url=None, redirect_slashes=False
    )
    _add_model_routes(app, models)
    _add_service_routes(app, models, answers)
    _add_ofrep_routes(app, models)

    async def refuse(_request: Request, error: Exception) -> Response:
        return refusal(error)

    for kind in (BanditfleetError, HTTPException):
        app.add_exception_handler(kind, refuse)
    posts = {
        f"/v1/{name}": (endpoint, get_type_hints(endpoint)["body"])
        for method, name, endpoint, _ in _MODEL_ROUTES
        if method == "POST"
    }

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        model, path = _split(scope["path"])
        if scope["method"] != "POST" or path not in posts:
            return await app(scope, receive, send)
        # Straight from bytes to the endpoint: FastAPI's own way costs as much as a decision does.
        endpoint, request = posts[path]
        try:
            body = request.model_validate_json((await receive())["body"])
            answer = await endpoint(await models.site(model), body)
        except (BanditfleetError, HTTPException, ValidationError) as error:
            answer = refusal(error)
        return await answer(scope, receive, send)

    return serve


def max_body(models: Models, path: str) -> int:
    """The limit of the model that `path` leads to, or else the largest of any model."""
    if path == ofrep.FLAGS:
        site = None
    elif path.startswith(ofrep.FLAGS):
        site = models.sites.get(path.removeprefix(f"{ofrep.FLAGS}/"))
    else:
        site = models.sites.get(models.name_for(_split(path)[0]))
    if site:
        return site.max_body()
    return max((each.max_body() for each in models.sites.values()), default=messages.MAX_BODY)


def _split(path: str) -> tuple[str | None, str]:
    """The model that a path names, if any, and the path as it would be without that."""
    if not path.startswith(f"{_MODELS}/"):
        return None, path
    model, _, name = path.removeprefix(f"{_MODELS}/").partition("/")
    return model, f"/v1/{name}"


def _add_model_routes(app: FastAPI, models: Models) -> None:
    for method, name, endpoint, answer in _MODEL_ROUTES:
        for named in (False, True):
            app.add_api_route(
                f"{_MODELS}/{{model}}/{name}" if named else f"/v1/{name}",
                _handler(models, endpoint, named=named),
                methods=[method],
                name=endpoint.__name__,
                operation_id=f"model_{endpoint.__name__}" if named else endpoint.__name__,
                response_model=answer,
                responses=_PROBLEMS,
                include_in_schema=not (named and models.only),
            )
    page = _handler(models, Site.page, named=True)
    for path in (f"{_MODELS}/{{model}}", f"{_MODELS}/{{model}}/"):
        app.add_api_route(path, page, include_in_schema=False)


def _handler(models: Models, endpoint: Endpoint, *, named: bool) -> Endpoint:
    """A method of Site as a function, from whose signature FastAPI describes the route."""

    async def handle(model: str | None = None, **arguments: Any) -> Response:
        return await endpoint(await models.site(model), **arguments)

    _, *parameters = inspect.signature(endpoint).parameters.values()
    if named:
        parameters.append(
            inspect.Parameter("model", inspect.Parameter.KEYWORD_ONLY, annotation=str)
        )
    vars(handle)["__signature__"] = inspect.Signature(parameters)
    handle.__doc__ = endpoint.__doc__
    return handle


def _add_service_routes(app: FastAPI, models: Models, answers: Counter[int]) -> None:
    registry = registry_for(models, answers)

    @app.get(HEALTH, operation_id="health", response_model=messages.Health, responses=_PROBLEMS)
    async def health() -> Response:
        """It answers while the service can decide, with or without its coordinator or a token."""
        return as_json({"status": "ok"})

    @app.get(
        _MODELS, operation_id="models", response_model=messages.ModelNames, responses=_PROBLEMS
    )
    async def model_names() -> Response:
        """The models that the service holds."""
        return as_json({"models": list(models.sites)})

    @app.get("/metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/", response_class=HTMLResponse)
    async def page() -> Response:
        """A page for people, which reloads itself."""
        if models.only:
            return await models.sites[models.only].page()
        return HTMLResponse(models_page(models.statuses()))


def _add_ofrep_routes(app: FastAPI, models: Models) -> None:
    """They read the body themselves, since a wrong one is refused in the protocol's own form."""
    content = {"application/json": {"schema": ofrep.EvaluationRequest.model_json_schema()}}
    described: dict[str, Any] = {
        "responses": _OFREP_PROBLEMS,
        "openapi_extra": {"requestBody": {"required": True, "content": content}},
    }

    @app.post(
        ofrep.FLAGS, operation_id="evaluate_flags", response_model=ofrep.Evaluations, **described
    )
    async def evaluate_flags(request: Request) -> Response:
        """OpenFeature's bulk evaluation: each model's best action. It opens no decision."""
        known_tags = request.headers.get("if-none-match", "")
        return await ofrep.evaluate_flags(models, await request.body(), known_tags)

    path = f"{ofrep.FLAGS}/{{key:path}}"

    @app.post(path, operation_id="evaluate_flag", response_model=ofrep.Evaluation, **described)
    async def evaluate_flag(key: str, request: Request) -> Response:
        """OpenFeature's evaluation of one flag: a decision by the model of that name."""
        return await ofrep.evaluate_flag(models, key, await request.body())
