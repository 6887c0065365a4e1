"""The command that serves a site's decisions over HTTP."""

import logging
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from banditfleet.cli import options
from banditfleet.cli.options import option
from banditfleet.cli.running import SERVICE_PORT
from banditfleet.common.errors import InputError, import_extra
from banditfleet.common.wire.address import Address
from banditfleet.server.guard import Guard

_log = logging.getLogger("banditfleet")
_FLEET, _REWARDS, _ROLLOUT, _LIMITS = "Fleet", "Rewards", "Rollout", "Limits"
_SHARE = "ACTION=SHARE"


def serve(
    schema: Annotated[
        Path | None, option("schema", "The schema (default: the coordinator's)", "FILE")
    ] = None,
    config: Annotated[
        Path | None, option("config", "Serve the models in this file; SIGHUP reloads it", "FILE")
    ] = None,
    listen: Annotated[str, option("listen", "Where callers connect", "HOST:PORT")] = SERVICE_PORT,
    state_dir: Annotated[
        Path | None, option("state-dir", "Keep the model and open decisions here", "DIR")
    ] = None,
    seed: Annotated[int | None, option("seed", "Makes the draws repeatable", "N")] = None,
    ignore_unknown_fields: Annotated[
        bool, option("ignore-unknown-fields", "Ignore and count fields that the schema lacks", None)
    ] = False,
    trees: Annotated[
        bool, option("trees", "Add boosted trees, fitted to this site's latest rewards", None)
    ] = False,
    journal_size: Annotated[
        int | None,
        option("journal-size", "Decisions kept to revise, forget or fit trees (20,000)", "N"),
    ] = None,
    max_body: Annotated[
        int | None,
        option(
            "max-body", "Most bytes in a request (1 MiB; 32 MiB with vector fields)", "N", min=1
        ),
    ] = None,
    coordinator: Annotated[
        str | None, option("coordinator", "Join the fleet of this coordinator", "HOST:PORT", _FLEET)
    ] = None,
    model: Annotated[str, option("model", "The fleet's model to join", "NAME", _FLEET)] = "default",
    agent_id: Annotated[
        str | None, option("agent-id", "This site's name in the fleet", "NAME", _FLEET)
    ] = None,
    max_staleness: Annotated[
        float | None, option("max-staleness", "Most seconds between two syncs", "X", _FLEET)
    ] = None,
    min_upload: Annotated[
        int, option("min-upload", "Fewest new observations in an upload", "N", _FLEET)
    ] = 1,
    carry_over: Annotated[
        bool | None,
        typer.Option(
            "--carry-over/--no-carry-over",
            envvar="BANDITFLEET_CARRY_OVER",
            show_envvar=False,
            help="Whether the folder's data comes along to another --model",
            rich_help_panel=_FLEET,
        ),
    ] = None,
    serve_if_refused: Annotated[
        bool,
        option(
            "serve-if-refused", "With saved state, serve alone and retry if refused", None, _FLEET
        ),
    ] = False,
    coordinator_ca: Annotated[
        Path | None,
        option("coordinator-ca", "Authority of the coordinator's certificate", "FILE", _FLEET),
    ] = None,
    coordinator_cert: Annotated[
        Path | None,
        option("coordinator-cert", "Certificate to show to the coordinator", "FILE", _FLEET),
    ] = None,
    coordinator_key: Annotated[
        Path | None, option("coordinator-key", "Private key of --coordinator-cert", "FILE", _FLEET)
    ] = None,
    coordinator_token_file: Annotated[
        Path | None,
        option(
            "coordinator-token-file",
            "The coordinator's token; or BANDITFLEET_COORDINATOR_TOKEN",
            "FILE",
            _FLEET,
        ),
    ] = None,
    default_reward: Annotated[
        float | None,
        option("default-reward", "Learned when a decision reaches --max-age", "X", _REWARDS),
    ] = None,
    max_age: Annotated[
        float | None,
        option("max-age", "Seconds that a decision awaits its reward (30 days)", "X", _REWARDS),
    ] = None,
    max_pending: Annotated[
        int | None,
        option("max-pending", "Decisions that may await a reward (100,000)", "N", _REWARDS),
    ] = None,
    half_life: Annotated[
        float | None, option("half-life", "Seconds after which a reward counts half", "X", _REWARDS)
    ] = None,
    decision_log: Annotated[
        Path | None, option("decision-log", "Log decisions and rewards here", "DIR", _ROLLOUT)
    ] = None,
    shadow: Annotated[
        bool,
        option(
            "shadow", "Play the caller's own choice, and only record the bandit's", None, _ROLLOUT
        ),
    ] = False,
    holdout: Annotated[
        float, option("holdout", "Share of decisions that play a baseline", "X", _ROLLOUT)
    ] = 0.0,
    baseline: Annotated[
        str | None,
        option("baseline", "The holdout's action (default: the caller's own)", "NAME", _ROLLOUT),
    ] = None,
    min_share: Annotated[
        list[str] | None,
        option("min-share", "An action's least share of decisions; repeatable", _SHARE, _LIMITS),
    ] = None,
    max_share: Annotated[
        list[str] | None,
        option("max-share", "An action's greatest share of decisions; repeatable", _SHARE, _LIMITS),
    ] = None,
    budget: Annotated[
        float | None, option("budget", "The most that a decision costs on average", "X", _LIMITS)
    ] = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    token_file: Annotated[
        Path | None,
        option(
            "token-file", "Callers' tokens, one a line; or BANDITFLEET_TOKEN", "FILE", "Security"
        ),
    ] = None,
    allow_host: options.AllowHost = None,
    insecure: options.Insecure = False,
) -> None:
    """Serve a Bandit, or many, over HTTP, alone or in a fleet, until SIGTERM or Ctrl-C.

    Example: banditfleet serve --schema schema.toml --state-dir state
    """
    flags = dict(locals())
    for needed in ("fastapi", "httptools", "uvicorn"):
        import_extra(needed, "serve")
    from banditfleet.agent import Schema
    from banditfleet.service import process
    from banditfleet.service.config import KEYS, read_config
    from banditfleet.service.models import Models
    from banditfleet.service.reloading import Reloader
    from banditfleet.service.settings import ModelSettings

    address = Address.parse(listen)
    tokens, hosts = options.tokens(token_file, "TOKEN"), [address.host, *(allow_host or ())]
    guard = Guard(tls_cert, tls_key, None, tokens, insecure, hosts=hosts)
    may_join = config or (coordinator and not coordinator_token_file)
    fleet_tokens = options.tokens(None, "COORDINATOR_TOKEN") if may_join else None
    token = fleet_tokens.current()[0] if fleet_tokens else None
    flags["schema"] = Schema.load(schema) if schema else None
    flags["min_share"] = _shares("--min-share", min_share)
    flags["max_share"] = _shares("--max-share", max_share)
    settings = ModelSettings(**{key: flags[key] for key in KEYS}, coordinator_token=token)
    if config:
        common = ModelSettings(max_body=max_body, coordinator_token=token)
        for key in settings.differences(common):
            raise InputError(
                f"with --config, --{key.replace('_', '-')} (or BANDITFLEET_{key.upper()}) "
                f"goes in a model's table, as {key}"
            )
        models = Models()
        reloader = Reloader(models, partial(read_config, config, common))
        wanted = read_config(config, common)
    else:
        models, reloader, wanted = Models(only=model), None, {model: settings}
    listeners = guard.bind(address, "--token-file")
    with closing(models):
        models.open(wanted)
        bound = address._replace(port=listeners[0].getsockname()[1])
        _log.info("serving on %s://%s", "https" if tls_cert else "http", bound)
        process.serve(models, listeners, guard, reloader)


def _shares(flag: str, given: list[str] | None) -> dict[str, float] | None:
    """Reads each ACTION=SHARE. The last `=` divides them, since an action's name may have one."""
    shares: dict[str, float] = {}
    for text in given or ():
        action, _, share = text.rpartition("=")
        mistake = f"{flag} takes {_SHARE}, such as plain=0.05, not {text!r:.60}"
        if not action:
            raise InputError(mistake)
        if action in shares:
            raise InputError(f"{flag} names {action!r:.60} twice")
        try:
            shares[action] = float(share)
        except ValueError:
            raise InputError(mistake) from None
    return shares or None
