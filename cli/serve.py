"""The command that serves one site's decisions over HTTP."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from banditfleet.cli import options
from banditfleet.cli.options import option
from banditfleet.cli.running import SERVICE_PORT
from banditfleet.common.errors import InputError, import_extra
from banditfleet.common.wire.address import Address
from banditfleet.server.guard import Guard

_log = logging.getLogger("banditfleet")
_FLEET, _REWARDS, _ROLLOUT = "Fleet", "Rewards", "Rollout"
# For the process that this one replaces to let go of the folder.
_FOLDER_TIMEOUT = 10.0


def serve(
    schema: Annotated[
        Path | None, option("schema", "The schema (default: the coordinator's)", "FILE")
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
        int | None, option("journal-size", "Observations kept for --trees (20,000)", "N")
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
    """Serve a Bandit over HTTP, alone or in a fleet, until SIGTERM or Ctrl-C.

    Example: banditfleet serve --schema schema.toml --state-dir state
    """
    for needed in ("fastapi", "httptools", "uvicorn"):
        import_extra(needed, "serve")
    from banditfleet.agent import Bandit, Schema
    from banditfleet.service import process
    from banditfleet.service.app import Site

    address = Address.parse(listen)
    tokens, hosts = options.tokens(token_file, "TOKEN"), [address.host, *(allow_host or ())]
    guard = Guard(tls_cert, tls_key, None, tokens, insecure, hosts=hosts)
    known = Schema.load(schema) if schema else None
    given = {"max_age": max_age, "max_pending": max_pending, "journal_size": journal_size}
    keeping: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    keeping.update(
        state_dir=state_dir, seed=seed, half_life=half_life, default_reward=default_reward
    )
    keeping.update(decision_log=decision_log, shadow=shadow, holdout=holdout, baseline=baseline)
    keeping.update(ignore_unknown_fields=ignore_unknown_fields)
    keeping.update(trees=trees)
    listeners = guard.bind(address, "--token-file")
    if coordinator:
        tls_files = coordinator_ca, coordinator_cert, coordinator_key
        credentials = options.client_credentials(
            coordinator_token_file, "COORDINATOR_TOKEN", *tls_files
        )
        bandit = Bandit.connect(
            coordinator,
            known,
            model=model,
            agent_id=agent_id,
            max_staleness=max_staleness,
            min_upload=min_upload,
            carry_over=carry_over,
            serve_if_refused=serve_if_refused,
            credentials=credentials,
            folder_timeout=_FOLDER_TIMEOUT,
            **keeping,
        )
    elif (
        min_upload != 1
        or serve_if_refused
        or any((agent_id, max_staleness, coordinator_ca, coordinator_cert, coordinator_token_file))
    ):
        raise InputError("the options of a fleet go with --coordinator")
    elif known:
        bandit = Bandit(known, folder_timeout=_FOLDER_TIMEOUT, **keeping)
    else:
        raise InputError("give --schema, or a --coordinator that has one")
    mode = f"In model {model!r}." if coordinator else "It learns alone."
    mode += " Shadow mode: callers' own choices are played." * shadow
    mode += f" A holdout gets {100 * holdout:g}% of the decisions." * bool(holdout)
    with bandit:
        if not state_dir:
            _log.warning("running from memory: give --state-dir to keep rewards across restarts")
        bound = address._replace(port=listeners[0].getsockname()[1])
        _log.info("serving on %s://%s", "https" if tls_cert else "http", bound)
        process.serve(Site(bandit, mode, default_reward), listeners, guard, max_body)
