"""The command that takes a span of wrong rewards out of a site's model."""

import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from banditfleet.cli import options
from banditfleet.common.errors import FolderInUseError, InputError
from banditfleet.common.limits import MAX_VALUE

# Seconds for a service's answer. Taking out a full journal of wide rows takes several.
_TIMEOUT = 30.0
_TIME = "ISO 8601 (UTC unless it has a zone) or seconds since 1970"


def forget(
    source: Annotated[
        str, typer.Argument(help="A running service's URL, or a stopped site's state folder")
    ],
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"Decisions from this time on: {_TIME}")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Decisions before this time")
    ] = None,
    action: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only decisions that played this action")
    ] = None,
    decision_log: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="With a folder: the site's log, to note it in"),
    ] = None,
    tls_ca: options.TlsCa = None,
    token_file: Annotated[
        Path | None,
        options.option(
            "token-file", "The service's token; or BANDITFLEET_TOKEN", "FILE", "Security"
        ),
    ] = None,
) -> None:
    """Take a span of a site's decisions out of its model, and out of its fleet's.

    Example: banditfleet forget http://127.0.0.1:7700 --since 2026-01-30 --until 2026-01-31T06:00
    """
    from banditfleet.service.spans import seconds

    if since is None and until is None:
        raise InputError("say which decisions to forget: give --since, --until or both")
    start, end = seconds("--since", since), seconds("--until", until)
    if start is not None and end is not None and start > end:
        raise InputError("--since is later than --until")
    if not source.lower().startswith(("http://", "https://")):
        _in_folder(Path(source).expanduser(), start, end, action, decision_log)
        return
    if decision_log:
        raise InputError("--decision-log goes with a folder: a service writes its own log")
    from banditfleet.client import Client

    tokens = options.tokens(token_file, "TOKEN")
    token = tokens.current()[0] if tokens else None
    with Client(source, timeout=_TIMEOUT, token=token, ca=tls_ca) as client:
        _report(client.forget(start, end, action))


def _in_folder(
    folder: Path, since: float | None, until: float | None, action: str | None, log: Path | None
) -> None:
    from banditfleet.agent import Bandit
    from banditfleet.agent.decisions.log import DecisionLog, local_model_name
    from banditfleet.agent.state.store import FORMAT, Store

    if not (folder / FORMAT.file_name).is_file():
        raise InputError(
            f"{folder} is not a site's state folder, nor a URL such as http://HOST:PORT"
        )
    if log and not log.is_dir():
        raise InputError(
            f"--decision-log must be the site's folder of logs, and {log} is no folder"
        )
    try:
        with closing(Store.open(folder)) as store:
            saved = store.load(check_pending=False)
    except FolderInUseError as error:
        raise FolderInUseError(f"{error}: give the service's URL, or stop the site") from None
    if not (saved and saved.spec.schema):
        raise InputError(f"{folder} holds no Bandit's model, and only a Bandit can forget")
    schema, member = saved.spec.schema, saved.membership
    # Not the Bandit's own log, which would name a fleet's model as a lone one.
    model = member.model or local_model_name(schema)
    notes = DecisionLog(log, sys.maxsize, False, model) if log else None
    # The folder does not hold the site's limits. With none, nothing expires or leaves the journal.
    with Bandit(
        schema,
        half_life=saved.spec.settings.half_life,
        state_dir=folder,
        max_age=MAX_VALUE,
        max_pending=sys.maxsize,
        journal_size=sys.maxsize,
    ) as bandit:
        count = bandit.forget(since, until, action)
    if notes:
        with closing(notes):
            notes.forgetting(time.time(), member.agent, since, until, action)
    _report(count)
    if count and member.model:
        print(f"Model {member.model!r} of the fleet follows when this site next connects")


def _report(count: int) -> None:
    print(f"Forgot {count:,} decision{'s' * (count != 1)}")
