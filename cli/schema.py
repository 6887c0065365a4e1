"""The command that makes a schema from a table."""

from pathlib import Path
from typing import Annotated

import typer

from banditfleet.cli.options import DateOrder, Decimal, Encoding, Overwrite
from banditfleet.common.errors import InputError
from banditfleet.common.schema.schema import DEFAULT_SIZE, Schema
from banditfleet.common.storage.results import claim
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.sample import logged_columns, sample_columns
from banditfleet.common.tables.typed import TypedTable

_COLUMNS = "names or wildcards, with commas between"


def schema(
    table: Annotated[Path, typer.Argument(help="A table or JSON Lines with a sample of rows")],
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
    keep: Annotated[
        str,
        typer.Option(
            metavar="COLUMNS",
            help=f"Fields that only look like a reward, a probability or the action: {_COLUMNS}",
        ),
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
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="A workbook's sheet, if not the first")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Infer a Bandit's schema from a sample of rows.

    Example: banditfleet schema rows.csv --actions sale,new,plain --out schema.toml
    """
    if out:
        if out.is_dir():
            raise InputError(f"--out must be a file, but {out} is a folder")
        claim(out.parent, overwrite, [out.name])
    typed = TypedTable([table], Spelling(encoding, decimal, date_order, missing or (), sheet=sheet))
    names = [name.strip() for name in actions.split(",")]
    left_out, coded, kept = (
        typed.table.find(flag, given) if given else []
        for flag, given in (("--ignore", ignore), ("--categories", categories), ("--keep", keep))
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
    made = Schema.infer(
        rows or [dict.fromkeys(ignored)],
        names,
        size=size,
        ignore=ignored,
        categories=[typed.names[i] for i in coded],
    )
    if wanted and not made.fields:
        raise InputError(
            f"{table} has no column that can be a field, among {typed.names!r:.200}. "
            "For a bandit that sees no context, give --ignore '*'"
        )
    if out:
        made.save(out)
        print(f"{len(made.fields)} fields and {len(made.actions)} actions are in {out}")
    else:
        print(made, end="")
