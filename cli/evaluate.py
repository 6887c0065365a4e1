"""The command that values policies on a log."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from banditfleet.cli import options, output
from banditfleet.cli.options import LoggedModels, Since, Until
from banditfleet.common.errors import InputError, one_line
from banditfleet.common.tables.text import read_bytes

_PAGE = Path("evaluation.html")
_POLICIES = "uniform, always:ACTION, learned, suggested, a saved model or FILE.py; repeatable"


def evaluate(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...",
            help="Files or folders: decision logs, tables, or Vowpal Wabbit's text or DSJSON",
        ),
    ],
    policy: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"A policy to value: {_POLICIES}")
    ] = None,
    action: Annotated[
        str | None, typer.Option(metavar="COL", help="A table's column of the action played")
    ] = None,
    reward: Annotated[
        str | None, typer.Option(metavar="COL", help="A table's column of the reward")
    ] = None,
    probability: Annotated[
        str | None,
        typer.Option(
            metavar="COL|P",
            help="A table's column of the played action's chance. If none was logged: a constant "
            "such as 0.5, one for each action as a=0.9,b=0.1, or 'estimate' for the log's shares",
        ),
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COL", help="A table's column of the decision's time")
    ] = None,
    position: Annotated[
        str | None, typer.Option(metavar="COL", help="A table's column of the slot in a list")
    ] = None,
    list_id: Annotated[
        str | None,
        typer.Option("--list", metavar="COL", help="A table's column that names each row's list"),
    ] = None,
    slot_weights: Annotated[
        str | None,
        typer.Option(metavar="X,X", help="How much each slot is seen, if known, as in 1,0.6,0.3"),
    ] = None,
    since: Since = None,
    until: Until = None,
    model: LoggedModels = None,
    ignore: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COL", help="Columns that were not known before the decision; repeatable"
        ),
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COL", help="Columns to use although they look like later outcomes; repeatable"
        ),
    ] = None,
    schema: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The schema for learning from the log (default: inferred)"
        ),
    ] = None,
    default_reward: Annotated[
        float | None, typer.Option(metavar="X", help="The reward of decisions that have none")
    ] = None,
    max_age: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="Seconds for which a reward could come, if the log does not say"
        ),
    ] = None,
    reward_range: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="The possible rewards, if wider than the log shows"),
    ] = None,
    clip: Annotated[
        float | None, typer.Option(metavar="X", help="The largest weight that a decision may have")
    ] = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON; write a page only with --out")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help=f"The page to write (default: {_PAGE})")
    ] = None,
) -> None:
    """Estimate from a log of decisions what other policies would have earned.

    Example: banditfleet evaluate log --policy uniform --policy always:plain
    """
    from banditfleet import experiments
    from banditfleet.experiments.reports.evaluation_page import (
        MARK,
        slot_table_of,
        table_of,
        verdicts_of,
    )

    page = out or (None if as_json else _PAGE)
    if page and page.exists() and MARK.encode() not in read_bytes(page):
        raise InputError(f"{page} is not an earlier evaluation, so it stays: give another --out")
    # What a policy file prints must not get into the JSON.
    with redirect_stdout(sys.stderr):
        result = experiments.evaluate(
            logs,
            policy or (),
            action=action,
            reward=reward,
            probability=probability,
            time=time,
            position=position,
            list_id=list_id,
            slot_weights=None if slot_weights is None else _slot_weights(slot_weights),
            ignore=ignore or (),
            keep=keep or (),
            since=since,
            until=until,
            model=model or (),
            schema=schema,
            default_reward=default_reward,
            max_age=max_age,
            reward_range=reward_range,
            clip=clip,
            decimal=decimal,
            date_order=date_order,
            encoding=encoding,
            out=page,
        )
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        print(f"Mean reward over {result['decisions']:,} decisions, with 95% intervals")
        output.print_table(table_of(result))
        if by_slot := slot_table_of(result):
            print("By slot, doubly robust")
            output.print_table(by_slot)
        print(
            *map(one_line, [*verdicts_of(result), *result["notes"]]),
            f"The page is {page}",
            sep="\n",
        )
    for warning in result["warnings"]:
        typer.echo(f"warning: {one_line(warning)}", err=True)


def _slot_weights(given: str) -> list[float]:
    try:
        return [float(part) for part in given.split(",")]
    except ValueError:
        raise InputError(
            f"--slot-weights must be numbers with commas, as in 1,0.6,0.3, not {given!r:.60}"
        ) from None
