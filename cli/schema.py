"""The command that makes a schema from a table or a log."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from banditfleet.cli.options import (
    DateOrder,
    Decimal,
    Encoding,
    LoggedModels,
    Overwrite,
)
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.schema.schema import DEFAULT_SIZE, Schema
from banditfleet.common.storage.results import claim
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.numbers import without_decimal
from banditfleet.common.tables.sample import LOGGED_ACTION, logged_columns, sample_columns
from banditfleet.common.tables.table import by_wildcard
from banditfleet.common.tables.typed import TypedTable

_COLUMNS = "names or wildcards, with commas between"


class _Named(NamedTuple):
    """The text of each option that names columns."""

    ignore: str
    categories: str
    keep: str


class _Sample(NamedTuple):
    """What `Schema.infer` takes, and the names of the columns that the user did not ignore."""

    rows: list[dict[str, Any]]
    actions: list[Any]
    ignored: list[str]
    categories: list[str]
    wanted: list[str]


def schema(
    table: Annotated[
        Path,
        typer.Argument(
            help="A table or JSON Lines with a sample of rows, or a log that `evaluate` reads"
        ),
    ],
    actions: Annotated[
        str | None,
        typer.Option(metavar="A,B,C", help="The actions' names (default: those in the log)"),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the schema here, instead of printing it"),
    ] = None,
    ignore: Annotated[
        str,
        typer.Option(metavar="COLUMNS", help=f"Columns to leave out, such as rewards: {_COLUMNS}"),
    ] = "",
    categories: Annotated[
        str,
        typer.Option(metavar="COLUMNS", help=f"Columns whose numbers are only codes: {_COLUMNS}"),
    ] = "",
    keep: Annotated[
        str,
        typer.Option(
            metavar="COLUMNS",
            help=f"Fields that only look like a reward, a probability or the action: {_COLUMNS}",
        ),
    ] = "",
    model: LoggedModels = None,
    size: Annotated[
        int, typer.Option(metavar="N", help="Non-linear features; 0 is plain linear")
    ] = DEFAULT_SIZE,
    missing: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help="A cell that means no value, as -999; repeatable"),
    ] = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    encoding: Encoding = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="A workbook's sheet, if not the first")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Infer a Bandit's schema from a sample of rows.

    Example: banditfleet schema rows.csv --actions sale,new,plain --out schema.toml
    """
    from banditfleet.experiments.evaluation.log_files import LogFormat, find_logs

    if out:
        if out.is_dir():
            raise InputError(f"--out must be a file, but {out} is a folder")
        claim(out.parent, overwrite, [out.name])
    names = [] if actions is None else [name.strip() for name in actions.split(",")]
    named = _Named(ignore, categories, keep)
    if find_logs([table])[0] is not LogFormat.TABLE:
        sample = _log_sample(table, names, named, model or [], encoding)
    elif model:
        raise InputError("--model is for decision logs, but this is a table")
    else:
        spelling = Spelling(encoding, decimal, date_order, missing or (), sheet=sheet)
        sample = _table_sample(TypedTable([table], spelling), names, named)
    made = Schema.infer(
        sample.rows, sample.actions, size=size, ignore=sample.ignored, categories=sample.categories
    )
    if sample.wanted and not made.fields:
        raise InputError(
            f"{table} has no column that can be a field, among {sample.wanted!r:.200}. "
            "For a bandit that sees no context, give --ignore '*'"
        )
    if out:
        made.save(out)
        print(f"{len(made.fields)} fields and {len(made.actions)} actions are in {out}")
    else:
        print(made, end="")


def _log_sample(
    log: Path, actions: list[str], named: _Named, models: list[str], encoding: str | None
) -> _Sample:
    from banditfleet.experiments import read_log

    # With a default reward, the decisions that have none give their rows too.
    keep = [named.keep] if named.keep else []
    history = read_log(log, keep=keep, model=models, default_reward=0, max_age=0, encoding=encoding)
    fields = list(history.rows[0])
    offered = actions or history.offered
    attributes = {key: None for action in offered if isinstance(action, dict) for key in action}
    ignored = _find("--ignore", named.ignore, fields)
    coded = _find("--categories", named.categories, [*fields, *attributes])
    return _Sample(history.rows, offered, ignored, coded, [f for f in fields if f not in ignored])


def _find(flag: str, given: str, names: list[str]) -> list[str]:
    found = []
    for pattern in filter(None, map(str.strip, given.split(","))):
        if not (positions := by_wildcard(pattern, names)) and pattern != "*":
            hint = checks.suggestion(pattern, names) or f" in {names!r:.300}"
            raise InputError(f"the log has no field {pattern!r} for {flag}{hint}")
        found += [names[position] for position in positions]
    return list(dict.fromkeys(found))


def _played_actions(typed: TypedTable) -> list[str]:
    played = [index for index, role in logged_columns(typed, []).items() if role == LOGGED_ACTION]
    if len(played) != 1:
        raise InputError(
            f"{typed.table.file} does not have one column of played actions: name the actions, "
            "as in --actions sale,new,plain"
        )
    return sorted({without_decimal(cell) for cell in typed.column(played[0]).cells if cell})


def _table_sample(typed: TypedTable, actions: list[str], named: _Named) -> _Sample:
    names = actions or _played_actions(typed)
    left_out, coded, kept = (
        typed.table.find(f"--{flag}", given) if given else []
        for flag, given in named._asdict().items()
    )
    wanted = [index for index in typed.columns if index not in left_out]
    logged = {
        index: role
        for index, role in logged_columns(typed, names).items()
        if index in wanted and index not in (*kept, *coded)
    }
    for index, role in logged.items():
        typer.echo(
            f"column {typed.names[index]!r} is left out: it looks like {role}. "
            "Name it in --keep if it is known before the decision",
            err=True,
        )
    columns = sample_columns(typed, [index for index in wanted if index not in logged], coded)
    confirmed = {typed.names[index] for index in kept if index in typed.columns}
    if doubtful := [n for n in columns if n.startswith("reward_") and n not in confirmed]:
        typer.echo(
            f"warning: {doubtful} are taken as fields: --ignore them if they are rewards", err=True
        )
    ignored = [name for name in typed.names if name not in columns]
    rows = [
        dict(zip(columns, row, strict=True)) | dict.fromkeys(ignored)
        for row in zip(*columns.values(), strict=True)
    ]
    return _Sample(
        rows or [dict.fromkeys(ignored)],
        names,
        ignored,
        [typed.names[index] for index in coded],
        [typed.names[index] for index in wanted],
    )
