"""The coordinator process: its ports, its state folder, and a clean stop."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from banditfleet.common.errors import InputError, StateError
from banditfleet.common.runtime import stopping
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import server_options
from banditfleet.proto.v1 import admin_pb2, admin_pb2_grpc, sync_pb2_grpc
from banditfleet.server.coordinator.core import Coordinator, Limits
from banditfleet.server.coordinator.memory_store import MemoryStore
from banditfleet.server.coordinator.services import AdminService, SyncService
from banditfleet.server.coordinator.sqlite_store import SqliteStore
from banditfleet.server.coordinator.writer import Writer
from banditfleet.server.descriptors import connections_within, raise_file_limit
from banditfleet.server.guard import Guard
from banditfleet.server.relay import Relay

_log = logging.getLogger("banditfleet.coordinator")
_GRACE = 1.0
_TICK = 0.1
_ADMIN_SERVICE = admin_pb2.DESCRIPTOR.services_by_name["AdminService"].full_name


@dataclass(frozen=True)
class Config:
    listen: Address
    admin: Address
    metrics: Address | None = None
    state_dir: Path | None = None
    agent_guard: Guard = field(default_factory=Guard)
    admin_guard: Guard = field(default_factory=Guard)
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        if self.agent_guard.authenticates and not self.admin_guard.has_own_tokens(self.agent_guard):
            raise InputError(
                "agents authenticate, so admin calls need a token of their own: "
                "give --admin-token-file or BANDITFLEET_ADMIN_TOKEN"
            )


def serve(config: Config, ready: Callable[[Address, Address], None] | None = None) -> None:
    """Run until SIGINT, SIGTERM or a Stop call. `ready` gets the agent and admin addresses."""
    store = SqliteStore.open(config.state_dir) if config.state_dir else MemoryStore()
    with closing(store):
        asyncio.run(_serve(config, Coordinator(store, config.limits), ready))


async def _serve(
    config: Config, coordinator: Coordinator, ready: Callable[[Address, Address], None] | None
) -> None:
    dismissed, writer = asyncio.Event(), Writer(coordinator)
    files = raise_file_limit()
    capacity = connections_within(files)
    listeners = config.agent_guard.bind(config.listen, "--token-file or --client-ca")
    listen = config.listen._replace(port=listeners[0].getsockname()[1])

    agents = grpc.aio.server(options=server_options())
    relay = Relay(config.agent_guard.add_port(agents, Address("127.0.0.1", 0)), capacity)
    sync = SyncService(coordinator, writer, config.agent_guard, relay)
    sync_pb2_grpc.add_SyncServiceServicer_to_server(cast(Any, sync), agents)

    admins = grpc.aio.server(options=server_options())
    service = AdminService(coordinator, writer, config.admin_guard, dismissed.set)
    admin_pb2_grpc.add_AdminServiceServicer_to_server(cast(Any, service), admins)
    checker = cast(Any, health).aio.HealthServicer()
    await checker.set(_ADMIN_SERVICE, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(checker, admins)
    names = _ADMIN_SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME
    reflection.enable_server_reflection(names, admins)
    admin = config.admin_guard.listen(admins, config.admin, "--admin-token-file")
    if config.metrics:
        _start_metrics(config.metrics, config.admin_guard, coordinator, sync, relay)

    await agents.start()
    relay.start(listeners)
    await admins.start()
    _log.info("room for %d connected agents, at a limit of %d open files", capacity, files)
    _log.info("agents on %s, admin on %s", listen, admin)
    if config.state_dir:
        models = coordinator.status(limit=0).models
        _log.info("state in %s: %d models", config.state_dir, len(models))
    else:
        _log.warning("running from memory: give --state-dir to keep models across restarts")
    config.agent_guard.warn_if_expired()
    if ready:
        ready(listen, admin)

    while not (dismissed.is_set() or stopping.requested()):
        await asyncio.sleep(_TICK)
    await checker.enter_graceful_shutdown()
    relay.close()
    sync.dismiss_all()
    await asyncio.gather(agents.stop(_GRACE), admins.stop(_GRACE))
    try:
        await writer.close()
    except StateError as error:
        _log.warning("the latest byte counts were not saved: %s", error)
    _log.info("stopped")


def _start_metrics(
    address: Address, guard: Guard, coordinator: Coordinator, sync: SyncService, relay: Relay
) -> None:
    from banditfleet.server.coordinator.metrics import Snapshot, serve_metrics

    loop = asyncio.get_running_loop()

    async def snapshot(listed: int) -> Snapshot:
        refusals = sync.refusals + Counter(open_files=relay.turned_away)
        status = coordinator.status(limit=listed)
        return Snapshot(status, coordinator.traffic(), refusals, relay.stray_bytes)

    listeners = guard.bind(address, "--admin-token-file")
    _log.info("metrics on %s", address._replace(port=listeners[0].getsockname()[1]))
    for listener in listeners:
        serve_metrics(
            listener,
            guard,
            lambda n: asyncio.run_coroutine_threadsafe(snapshot(n), loop).result(10),
        )
