"""The command that makes a schema from a table."""

from pathlib import Path
from typing import Annotated

import typer

from banditfleet.cli.options import DateOrder, Decimal, Encoding, Overwrite
from banditfleet.common.errors import InputError
from banditfleet.common.schema.schema import DEFAULT_SIZE, Schema
from banditfleet.common.storage.results import claim
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.typed import TypedTable

_COLUMNS = "names or wildcards, with commas between"


def schema(
    table: Annotated[Path, typer.Argument(help="A table with a sample of rows")],
    actions: Annotated[str, typer.Option(metavar="A,B,C", help="The actions' names")],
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
    overwrite: Overwrite = False,
) -> None:
    """Infer a Bandit's schema from a sample of rows.

    Example: banditfleet schema rows.csv --actions sale,new,plain --out schema.toml
    """
    if out:
        if out.is_dir():
            raise InputError(f"--out must be a file, but {out} is a folder")
        claim(out.parent, overwrite, [out.name])
    typed = TypedTable([table], Spelling(encoding, decimal, date_order, missing or ()))
    names = [name.strip() for name in actions.split(",")]
    left_out, coded = (
        typed.table.find(flag, given) if given else []
        for flag, given in (("--ignore", ignore), ("--categories", categories))
    )
    # A table for the table world has these, and no row has them when a decision is due.
    rewards = [i for i, name in enumerate(typed.names) if name in {f"reward_{a}" for a in names}]
    if unasked := [typed.names[i] for i in rewards if i not in left_out]:
        typer.echo(f"these columns are left out as rewards: {unasked}", err=True)
    columns = typed.values([i for i in typed.columns if i not in (*left_out, *rewards)])
    if doubtful := [name for name in columns if name.startswith("reward_")]:
        typer.echo(
            f"warning: {doubtful} are taken as fields: --ignore them if they are rewards", err=True
        )
    ignored = [name for name in typed.names if name not in columns]
    rows = [
        dict(zip(columns, row, strict=True)) | dict.fromkeys(ignored)
        for row in zip(*columns.values(), strict=True)
    ]
    made = Schema.infer(
        rows or [dict.fromkeys(ignored)],
        names,
        size=size,
        ignore=ignored,
        categories=[typed.names[i] for i in coded],
    )
    if out:
        made.save(out)
        print(f"{len(made.fields)} fields and {len(made.actions)} actions are in {out}")
    else:
        print(made, end="")
