"""Commands for a coordinator's operator."""

import inspect
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from banditfleet.cli import options, output
from banditfleet.cli.running import ADMIN_PORT
from banditfleet.common import checks
from banditfleet.common.errors import InputError, one_line
from banditfleet.common.schema.schema import Schema
from banditfleet.common.storage.backup import back_up
from banditfleet.common.storage.results import claim, write_json
from banditfleet.common.version import shown_version
from banditfleet.proto.v1.admin_pb2 import AgentStatus
from banditfleet.server.coordinator.client import AdminClient, exported, plain_status

_LONGEST_WAIT = 1_000_000

Model = Annotated[str, typer.Argument(help="The model's name")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask for confirmation")]


def _client(
    *,
    admin: Annotated[
        str, options.option("admin", "The coordinator's admin port", "HOST:PORT")
    ] = ADMIN_PORT,
    tls_ca: options.TlsCa = None,
    admin_token_file: options.AdminTokenFile = None,
    use_proxy: options.UseProxy = False,
    timeout: Annotated[
        float, typer.Option(metavar="X", help="Seconds to wait for the coordinator's reply")
    ] = 10,
) -> AdminClient:
    if not 0 < timeout <= _LONGEST_WAIT:
        raise InputError(f"--timeout must be above 0 and at most {_LONGEST_WAIT:,} seconds")
    endpoint = options.admin_endpoint(admin, tls_ca, admin_token_file, use_proxy)
    return AdminClient(endpoint, timeout)


def _takes_client(command: Callable[..., None]) -> Callable[..., None]:
    added = inspect.signature(_client).parameters
    return options.with_options(command, list(added.values()), _client)


@_takes_client
def status(
    client: AdminClient,
    *,
    model: Annotated[
        str, typer.Option(metavar="NAME", help="List only the model of this name")
    ] = "",
    everyone: Annotated[
        bool, typer.Option("--all", help="List every agent, even of a large fleet")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every agent")] = False,
) -> None:
    """List a coordinator's models and agents. A large fleet is summarised.

    Example: banditfleet status --admin 127.0.0.1:7601 --all
    """
    state = client.listing(model) if everyone or as_json else client.overview(model)
    if model and not state.models:
        hint = checks.suggestion(model, [entry.name for entry in client.overview().models])
        raise InputError(f"there is no model {model!r}{hint}")
    if as_json:
        print(json.dumps(plain_status(state), indent=2))
        return
    kept = "in a state folder" if state.durable else "in memory only"
    print(
        f"Up for {_age(state.started)}, version {shown_version(state.version)}. "
        f"Models, kept {kept}: {len(state.models)}"
    )
    for entry in state.models:
        dim, count = entry.settings.dim, entry.observations
        print(f"\nModel {entry.name!r}: dim {dim}, {count:,} observations")
        for agent, reason in sorted(entry.left_out.items()):
            print(f"Left out: {agent!r}, because {one_line(reason)}")
        if entry.more_agents:
            print(
                f"{entry.agent_count:,} agents, {entry.connected_count:,} connected. "
                "--all or --json lists them"
            )
        elif entry.agents:
            output.print_table([_agent_row(agent) for agent in entry.agents])


@_takes_client
def export(
    client: AdminClient,
    *,
    model: Model = "default",
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the model here, instead of printing it"),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Print a model as JSON: its settings, θ and sums.

    Example: banditfleet export default --out model.json
    """
    data = exported(model, client.export(model))
    if out:
        if out.is_dir():
            raise InputError(f"--out must be a file, but {out} is a folder")
        claim(out.parent, overwrite, [out.name])
        write_json(out, data)
    else:
        print(json.dumps(data))


def backup(
    state_dir: Annotated[Path, typer.Argument(help="A coordinator's or an agent's state folder")],
    out: Annotated[Path, typer.Argument(help="A new or empty folder for the copy")],
) -> None:
    """Copy a state folder, even while it is in use. The copy is itself a state folder.

    Example: banditfleet backup state backups/monday
    """
    from banditfleet.agent.state import store as agent
    from banditfleet.server.coordinator import sqlite_store as coordinator

    back_up(
        state_dir,
        out,
        [
            (coordinator.FORMAT, coordinator.read_models),
            (agent.FORMAT, lambda database: agent.Store(database).load()),
        ],
    )
    print(f"Backed up {state_dir} to {out}")


@_takes_client
def update_schema(
    client: AdminClient,
    *,
    model: Model,
    file: Annotated[Path, typer.Argument(help="The schema file that the model is to have")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would change")] = False,
) -> None:
    """Add or drop fields, extend categories or raise the size, for all of a model's sites.

    Example: banditfleet update-schema default schema.toml --dry-run
    """
    result = client.update_schema(model, str(Schema.load(file)), dry_run=dry_run)
    if not result.changes:
        print(f"Model {model!r} has this schema already")
        return
    outcome = "Nothing was changed. This would update" if dry_run else "Updated"
    print(f"{outcome} model {model!r} to revision {result.revision}:")
    for change in result.changes:
        print(f"  {one_line(change)}")
    if result.must_upgrade:
        names = ", ".join(map(repr, result.must_upgrade))
        print(f"These sites then decide alone until you upgrade them. Their data is kept: {names}")


@_takes_client
def admit_agent(
    client: AdminClient,
    *,
    model: Model,
    agent: Annotated[str, typer.Argument(help="The agent's name")],
) -> None:
    """Use the data of an agent that was left out for its scale, now and from now on.

    Example: banditfleet admit-agent default site-9
    """
    client.admit_agent(model, agent)
    print(f"Model {model!r} uses the data of {agent!r}, whatever its scale")


@_takes_client
def retire_action(
    client: AdminClient,
    *,
    model: Model,
    action: Annotated[str, typer.Argument(help="The action's name")],
) -> None:
    """Take an action out of the default offer at every site, and forget what it earned.

    Example: banditfleet retire-action default winter-sale
    """
    client.retire_action(checks.label("the model", model), checks.label("the action", action))
    print(f"Retired {action!r} from {model!r}. A site that offers it by name revives it")


@_takes_client
def remove_agent(
    client: AdminClient,
    *,
    model: Model,
    agent: Annotated[str, typer.Argument(help="The agent's name")],
    yes: Yes = False,
) -> None:
    """Take an agent's data out of a model, and refuse that name for good.

    Example: banditfleet remove-agent default site-17 --yes
    """
    if yes or typer.confirm(f"Remove {agent!r} from {model!r} for good?", abort=True):
        print(f"Removed {agent!r} and its {client.remove_agent(model, agent):,} observations")


@_takes_client
def delete_model(client: AdminClient, *, model: Model, yes: Yes = False) -> None:
    """Delete a model and disconnect its agents.

    Example: banditfleet delete-model default --yes
    """
    if yes or typer.confirm(f"Delete {model!r}?", abort=True):
        client.delete_model(model)
        print(f"Deleted {model!r}")


def _agent_row(agent: AgentStatus) -> dict[str, Any]:
    return {
        "agent": agent.name,
        "connected": "yes" if agent.connected else "no",
        "last seen": f"{_age(agent.last_seen)} ago" if agent.last_seen else "-",
        "observations": agent.observations,
        "exchanges": agent.exchanges,
        "bytes up": agent.wire_bytes_up,
        "bytes down": agent.wire_bytes_down,
        "version": shown_version(agent.version) if agent.HasField("version") else "-",
    }


def _age(then: float) -> str:
    seconds = max(time.time() - then, 0)
    units = (("d", 86_400), ("h", 3600), ("min", 60))
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), ("s", 1))
    return f"{seconds / size:.0f} {unit}"
