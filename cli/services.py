"""Commands that run one process of a fleet."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from banditfleet.cli import options, output
from banditfleet.cli.experiments import conclude
from banditfleet.cli.options import option, takes_experiment, tokens
from banditfleet.cli.running import ADMIN_PORT, AGENT_PORT, ENVIRONMENT_PORT
from banditfleet.common.runtime import stopping
from banditfleet.common.runtime.plugins import Plugin, is_plugin
from banditfleet.common.storage.results import claim
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import live
from banditfleet.common.wire.transport import Endpoint
from banditfleet.server.coordinator.core import Limits
from banditfleet.server.guard import Guard
from banditfleet.worlds.experiment import Experiment

_ADDRESS, _GRAPH = "HOST:PORT", "On a graph"
Listen = Annotated[str, option("listen", "Where agents connect", _ADDRESS)]


def coordinator(
    listen: Listen = AGENT_PORT,
    admin: Annotated[
        str, option("admin", "Where to serve status, admin calls and health", _ADDRESS)
    ] = ADMIN_PORT,
    state_dir: Annotated[
        Path | None, option("state-dir", "Folder that keeps the models across restarts", "DIR")
    ] = None,
    metrics: Annotated[
        str | None, option("metrics", "Where to serve Prometheus metrics and a live page", _ADDRESS)
    ] = None,
    max_models: Annotated[
        int, option("max-models", "The most models to host", "N", "Limits", min=1)
    ] = Limits.models,
    max_agents: Annotated[
        int, option("max-agents", "The most agents in one model", "N", "Limits", min=1)
    ] = Limits.agents,
    max_rate: Annotated[
        float,
        option("max-rate", "The most uploads a second from one agent", "X", "Limits", min=0.001),
    ] = Limits.rate,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    client_ca: options.ClientCa = None,
    token_file: options.TokenFile = None,
    admin_token_file: options.AdminTokenFile = None,
    allow_host: options.AllowHost = None,
    insecure: options.Insecure = False,
) -> None:
    """Serve named models to agents, until SIGTERM or Ctrl-C.

    Example: banditfleet coordinator --state-dir state --metrics 127.0.0.1:7603
    """
    from banditfleet.server.coordinator.serve import Config, serve

    page = Address.parse(metrics) if metrics else None
    hosts = [*(allow_host or ()), *([page.host] if page else ())]
    guard = Guard(tls_cert, tls_key, client_ca, tokens(token_file, "TOKEN"), insecure)
    config = Config(
        listen=Address.parse(listen),
        admin=Address.parse(admin),
        metrics=page,
        state_dir=state_dir,
        agent_guard=guard,
        admin_guard=guard.for_admins(tokens(admin_token_file, "ADMIN_TOKEN"), hosts),
        limits=Limits(max_models, max_agents, max_rate),
    )
    serve(config)


@takes_experiment
def environment(
    experiment: Experiment,
    *,
    out: options.Out,
    listen: Listen = ENVIRONMENT_PORT,
    coordinator_admin: Annotated[
        str, option("coordinator-admin", "The coordinator's admin port", _ADDRESS)
    ] = ADMIN_PORT,
    connect_timeout: options.ConnectTimeout = 30,
    join_timeout: Annotated[
        float, option("join-timeout", "Seconds to wait for all agents to join", "X", min=0)
    ] = 300,
    overwrite: options.Overwrite = False,
    page: options.WriteReport = True,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    client_ca: options.ClientCa = None,
    token_file: options.TokenFile = None,
    admin_token_file: options.AdminTokenFile = None,
    insecure: options.Insecure = False,
    use_proxy: options.UseProxy = False,
) -> None:
    """Be the clock and referee of one experiment, and write its results.

    Example: banditfleet environment --agents 2 --out results/apart
    """
    from banditfleet.server.environment.serve import Config, serve
    from banditfleet.worlds.resolved import ResolvedExperiment

    admin = options.admin_endpoint(coordinator_admin, tls_ca, admin_token_file, use_proxy)
    guard = Guard(tls_cert, tls_key, client_ca, tokens(token_file, "TOKEN"), insecure)
    config = Config(Address.parse(listen), admin, out, guard, connect_timeout, join_timeout)
    claim(out, overwrite)
    with stopping.interruptible():
        resolved = ResolvedExperiment(experiment)
    with output.progress("rounds") as progress:
        total = resolved.world.rounds
        result = serve(resolved, replace(config, on_progress=lambda done: progress(done, total)))
    conclude(result, experiment, out, page)


def agent(
    coordinator: Annotated[
        str, option("coordinator", "The coordinator's agent port", _ADDRESS)
    ] = AGENT_PORT,
    environment: Annotated[
        str, option("environment", "The environment's port", _ADDRESS)
    ] = ENVIRONMENT_PORT,
    sync: Annotated[
        str,
        option(
            "sync", "The experiment's sync rule file, if it has one", "FILE.py", show_default=False
        ),
    ] = "",
    listen: Annotated[
        str, option("listen", "Where neighbours connect", _ADDRESS, _GRAPH)
    ] = "127.0.0.1:0",
    advertise: Annotated[
        str | None,
        option("advertise", "The address that neighbours call, if not --listen", _ADDRESS, _GRAPH),
    ] = None,
    listen_cert: Annotated[
        Path | None,
        option("listen-cert", "Certificate for neighbours, if not --tls-cert", "FILE", _GRAPH),
    ] = None,
    listen_key: Annotated[
        Path | None, option("listen-key", "Private key of --listen-cert", "FILE", _GRAPH)
    ] = None,
    connect_timeout: options.ConnectTimeout = 30,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    client_ca: options.ClientCa = None,
    token_file: options.TokenFile = None,
    insecure: options.Insecure = False,
    use_proxy: options.UseProxy = False,
) -> None:
    """Play one experiment. The environment supplies the index and the problem.

    Example: banditfleet agent --coordinator 127.0.0.1:7600 --environment 127.0.0.1:7602
    """
    from banditfleet.agent.play.process import AgentProcess
    from banditfleet.mesh.port import Port

    credentials = options.client_credentials(token_file, "TOKEN", tls_ca, tls_cert, tls_key)
    shown = (listen_cert, listen_key) if listen_cert or listen_key else (tls_cert, tls_key)
    accepted = live(credentials).tokens if token_file else tokens(None, "TOKEN")
    guard = Guard(*shown, client_ca, accepted, insecure)
    called = Address.parse(advertise) if advertise else None
    port = Port(Address.parse(listen), called, guard, credentials, use_proxy)
    process = AgentProcess(
        Endpoint("coordinator", Address.parse(coordinator), credentials, use_proxy),
        Endpoint("environment", Address.parse(environment), credentials, use_proxy),
        Plugin(sync) if is_plugin(sync) else None,
        connect_timeout,
        port.connect,
    )
    process.play(stopping.requested)
    typer.echo("the run is over", err=True)
