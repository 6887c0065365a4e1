"""The command that learns a model anew from logs."""

from pathlib import Path
from typing import Annotated

import typer

from banditfleet.cli.options import LoggedModels, Overwrite, Since, Until
from banditfleet.common.errors import InputError
from banditfleet.common.schema.schema import Schema
from banditfleet.common.storage.results import claim
from banditfleet.common.tables.column import Spelling


def rebuild(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Files or folders of decision logs")
    ],
    schema: Annotated[Path, typer.Option(metavar="FILE", help="The new model's schema")],
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the model into this new state folder")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the model here, for Bandit.load")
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
    half_life: Annotated[
        float | None, typer.Option(metavar="X", help="Seconds after which a reward counts half")
    ] = None,
    since: Since = None,
    until: Until = None,
    model: LoggedModels = None,
    overwrite: Overwrite = False,
) -> None:
    """Learn a model anew from decision logs, under any schema. Of a list, it uses the first slot.

    Example: banditfleet rebuild log --schema schema.toml --state-dir new-state
    """
    from banditfleet.agent.state.store import FORMAT
    from banditfleet.experiments.evaluation.censoring import Window
    from banditfleet.experiments.evaluation.from_table import Roles
    from banditfleet.experiments.evaluation.history import answered_log
    from banditfleet.experiments.evaluation.reading import Selection
    from banditfleet.experiments.evaluation.rebuild import into_folder, learned_from

    if not (out or state_dir):
        raise InputError("say where the model goes: give --state-dir or --out")
    if out:
        if out.is_dir():
            raise InputError(f"--out must be a file, but {out} is a folder")
        claim(out.parent, overwrite, [out.name])
    if state_dir:
        if (state_dir / FORMAT.file_name).exists():
            raise InputError(f"{state_dir} holds a model already: give a new folder")
        claim(state_dir, overwrite, [])
    known = Schema.load(schema)
    roles = Roles(None, None, None, None, [], optional=True)
    selection = Selection(since, until, model or [], [])
    window = Window.checked(default_reward, max_age)
    log, _ = answered_log(logs, roles, selection, Spelling(), window, "--default-reward 0")
    if not len(log):
        raise InputError("no decision in the logs has a reward")
    with learned_from(log, known, half_life) as bandit:
        if out:
            bandit.save(out)
        if state_dir:
            into_folder(bandit, state_dir)
    places = " and ".join(str(place) for place in (state_dir, out) if place)
    print(f"A model of {len(log):,} decisions is in {places}")
