"""Options that several commands share. Those made by `option` have a BANDITFLEET_* variable."""

import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import Credentials
from banditfleet.common.wire.tokens import Tokens
from banditfleet.common.wire.transport import Endpoint
from banditfleet.worlds.experiment import COLUMN_LISTS, Experiment

_PREFIX = "BANDITFLEET_"
_METAVARS = {int: "N", float: "X"}


def option(
    name: str, text: str, metavar: str | None = None, panel: str | None = None, **more: Any
) -> Any:
    variable = _PREFIX + name.upper().replace("-", "_")
    return typer.Option(
        f"--{name}", help=text, metavar=metavar, envvar=variable, show_envvar=False,
        rich_help_panel=panel, **more,
    )  # fmt: skip


def _secure(name: str, text: str, metavar: str | None = "FILE") -> Any:
    return option(name, text, metavar, "Security")


Out = Annotated[Path, option("out", "Folder for the results", "DIR")]
Since = Annotated[
    str | None, typer.Option(metavar="DATE", help="Use decisions from this time on (UTC)")
]
Until = Annotated[
    str | None, typer.Option(metavar="DATE", help="Use decisions before this time (UTC)")
]
LoggedModels = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Whose decision logs to use; repeat it to pool models"),
]
Overwrite = Annotated[bool, option("overwrite", "Replace what is already at --out")]
WriteReport = Annotated[
    bool, typer.Option("--report/--no-report", help="Write report.html beside the results")
]
ConnectTimeout = Annotated[
    float, option("connect-timeout", "Seconds to wait for a server to start", "X", min=0)
]
Decimal = Annotated[
    str | None, typer.Option(metavar="MARK", help="The decimal mark, if unclear: . or ,")
]
DateOrder = Annotated[
    str | None,
    typer.Option(metavar="ORDER", help="The order in dates, if unclear: dmy, mdy or ymd"),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The text encoding, if not Unicode or Windows-1252"),
]
TlsCa = Annotated[Path | None, _secure("tls-ca", "Authority that signed the servers' certificates")]
TlsCert = Annotated[Path | None, _secure("tls-cert", "This process's TLS certificate")]
TlsKey = Annotated[Path | None, _secure("tls-key", "Private key of --tls-cert")]
ClientCa = Annotated[Path | None, _secure("client-ca", "Require agent certificates from this CA")]
TokenFile = Annotated[
    Path | None, _secure("token-file", "The agents' tokens, one a line; or set BANDITFLEET_TOKEN")
]
AdminTokenFile = Annotated[
    Path | None,
    _secure("admin-token-file", "The admin tokens, one a line; or set BANDITFLEET_ADMIN_TOKEN"),
]
AllowHost = Annotated[
    list[str] | None,
    _secure(
        "allow-host", "A DNS name by which HTTP requests with no token come; repeatable", "NAME"
    ),
]
Insecure = Annotated[bool, _secure("insecure", "Listen beyond loopback without protection", None)]
UseProxy = Annotated[bool, _secure("use-proxy", "Obey the https_proxy variables", None)]


def tokens(file: Path | None, variable: str) -> Tokens | None:
    """No flag takes a secret itself, because every user of a machine can read its arguments."""
    source = file or os.environ.get(_PREFIX + variable)
    return Tokens(source, _PREFIX + variable) if source else None


def client_credentials(
    token_file: Path | None,
    variable: str,
    ca: Path | None,
    cert: Path | None = None,
    key: Path | None = None,
) -> Credentials:
    """With the token from the file, or else from the variable."""
    fixed = None if token_file else tokens(None, variable)
    token = fixed.current()[0] if fixed else None
    return Credentials(ca=ca, cert=cert, key=key, token=token, token_file=token_file)


def admin_endpoint(
    address: str, ca: Path | None, token_file: Path | None, use_proxy: bool
) -> Endpoint:
    credentials = client_credentials(token_file, "ADMIN_TOKEN", ca)
    return Endpoint("coordinator admin", Address.parse(address), credentials, use_proxy)


def takes_experiment(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's first parameter with a TOML argument and a flag for each setting."""

    def parameter(name: str, annotation: Any) -> inspect.Parameter:
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(name, kind, default=None, annotation=annotation)

    toml = typer.Argument(
        metavar="[EXPERIMENT.toml]", help="A file of settings, which flags override"
    )
    added = [parameter("file", Annotated[Path | None, toml])]
    for setting in fields(Experiment):
        rules, flag = setting.metadata, setting.name.replace("_", "-")
        text = rules["help"] + (f": {' | '.join(rules['choices'])}" if "choices" in rules else "")
        kind = {bool: bool, tuple: list[str]}.get(rules["kind"], str)
        kind = list[str] if setting.name in COLUMN_LISTS else kind
        declared = typer.Option(
            f"--{flag}/--no-{flag}" if kind is bool else f"--{flag}",
            help=text + (f" (default: {setting.default})" if setting.default else ""),
            metavar=None if kind is bool else _METAVARS.get(rules["kind"], "TEXT"),
            rich_help_panel=rules["group"],
            show_default=False,
        )
        added.append(parameter(setting.name, Annotated[kind | None, declared]))

    return with_options(command, added, _experiment)


def _experiment(file: Path | None, **flags: Any) -> Experiment:
    given: dict[str, Any] = {}
    for name, flag in flags.items():
        value = (os.environ.get(_PREFIX + name.upper()) or None) if flag in (None, []) else flag
        if value is not None:
            given[name] = value
    return Experiment.from_toml(file, **given) if file else Experiment(**given)


def with_options(
    command: Callable[..., None], added: list[inspect.Parameter], build: Callable[..., Any]
) -> Callable[..., None]:
    """Show Typer `added` in place of a command's first parameter, which `build` makes of them."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        first = build(**{parameter.name: arguments.pop(parameter.name) for parameter in added})
        command(first, **arguments)

    own = list(inspect.signature(command).parameters.values())[1:]
    signature = inspect.Signature([*own, *added])
    vars(wrapper)["__signature__"] = signature
    wrapper.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
    return wrapper
