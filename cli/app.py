"""The table of commands, and the one place where errors become a line and an exit status."""

import gc
import sys
from collections.abc import Callable
from typing import Annotated, cast

import typer

from banditfleet.cli import admin, evaluate, experiments, forget, rebuild, schema, serve, services
from banditfleet.cli.output import show_logs
from banditfleet.common.errors import BanditfleetError, InputError, one_line
from banditfleet.common.runtime import stopping
from banditfleet.common.version import VERSION

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
# The base of the parser's errors is Click's in older Typer and its own in newer, under no one name.
_UsageError = cast(
    type[typer.BadParameter],
    [base for base in typer.BadParameter.__mro__ if hasattr(base, "format_message")][-1],
)

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Bandits": (schema.schema, serve.serve, evaluate.evaluate, forget.forget, rebuild.rebuild),
    "Experiments": (
        experiments.run,
        experiments.simulate,
        experiments.sweep,
        experiments.paper,
        experiments.report,
        experiments.download,
    ),
    "Services": (services.coordinator, services.environment, services.agent),
    "Operations": (
        admin.status,
        admin.export,
        admin.backup,
        admin.update_schema,
        admin.retire_action,
        admin.admit_agent,
        admin.remove_agent,
        admin.delete_model,
    ),
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version")] = False,
) -> None:
    """Many sites decide on forecasts and learn together over a thin network."""
    # What has been imported stays for good. Searching it for garbage only slows start and exit.
    gc.freeze()
    gc.enable()
    if show_version:
        print(VERSION)
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())
    show_logs(as_service=context.invoked_subcommand in ("coordinator", "serve"))
    # A service watches for the signal itself, and winds down in order.
    if context.invoked_subcommand not in {
        each.__name__ for each in (serve.serve, *_PANELS["Services"])
    }:
        context.with_resource(stopping.interruptible())


def execute() -> int:
    try:
        return int(app(prog_name="banditfleet", standalone_mode=False) or 0)
    except _UsageError as error:
        return _fail(error.format_message(), 2)
    except BanditfleetError as error:
        return _fail(error, 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        return _fail(error, 1)
    except MemoryError:
        return _fail("there is not enough memory for a problem of this size", 1)
    except typer.Abort:
        return _fail("nothing was changed", 1)


def _fail(cause: object, status: int) -> int:
    sys.stderr.write(f"error: {one_line(cause)}\n")
    return status
