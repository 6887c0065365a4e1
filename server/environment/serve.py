"""The environment process: it gathers the agents, minds the deadlines, and writes the results."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO, TypeVar, cast

import grpc

from banditfleet.common.errors import BanditfleetError, InputError, RunError, UnreachableError
from banditfleet.common.runtime import stopping
from banditfleet.common.storage.results import (
    DECISIONS,
    Result,
    discard_results,
    rows_of,
    write_rows,
)
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import Endpoint, server_options
from banditfleet.proto.v1.admin_pb2 import AgentStatus, ExportModelResponse
from banditfleet.proto.v1.environment_pb2_grpc import add_EnvironmentServiceServicer_to_server
from banditfleet.server.coordinator.client import AdminClient
from banditfleet.server.environment.service import EnvironmentService
from banditfleet.server.guard import Guard
from banditfleet.worlds.resolved import ResolvedExperiment

_log = logging.getLogger("banditfleet.environment")
_TICK = 0.1
_FAREWELL = 5.0
_HURRIED = 1.0
T = TypeVar("T")


@dataclass(frozen=True)
class Config:
    listen: Address
    coordinator: Endpoint
    out: Path
    guard: Guard = field(default_factory=Guard)
    connect_timeout: float = 30.0
    join_timeout: float = 300.0
    on_ready: Callable[[Address], None] = lambda address: None
    on_progress: Callable[[int], None] = lambda rounds: None
    # Asked now and then. A reason ends the run early.
    stop_reason: Callable[[], str | None] = lambda: None


def serve(resolved: ResolvedExperiment, config: Config) -> Result:
    """Play the run and write its folder. If it ends early, raise after saving the rounds so far."""
    return asyncio.run(_Run(resolved, config).serve())


class _Run:
    def __init__(self, resolved: ResolvedExperiment, config: Config) -> None:
        self._resolved = resolved
        self._config = config
        self._admin = AdminClient(config.coordinator, timeout=3)
        self._service = EnvironmentService(resolved, config.guard)
        self._referee = self._service.referee
        self._written = 0
        self._excuse_at = 0.0

    async def serve(self) -> Result:
        config, service = self._config, self._service
        server = grpc.aio.server(options=server_options())
        add_EnvironmentServiceServicer_to_server(cast(Any, service), server)
        address = config.guard.listen(server, config.listen, "--token-file or --client-ca")
        await server.start()
        config.guard.warn_if_expired()
        config.on_ready(address)
        _log.info("waiting on %s for %d agents", address, self._resolved.world.agents)
        error = None
        try:
            if not self._resolved.graph:
                self._first = await self._ask(
                    config.connect_timeout, self._admin.status, self._resolved.model
                )
            await self._gather()
            await self._play()
        except BanditfleetError as caught:
            error = caught
        service.finish(str(error) if error else None)
        await self._until(service.all_left, _HURRIED if error else _FAREWELL)
        named = {loss["agent"] for loss in self._referee.ledger.dropped}
        for agent in set(service.vanished()) - named:
            if self._referee.is_playing(agent):
                self._referee.note_loss(agent, "its connection was lost")
        await server.stop(0.2)
        if not service.started:
            raise error or RunError("the run did not start")
        return await self._conclude(str(error) if error else None)

    async def _gather(self) -> None:
        config, service = self._config, self._service
        await self._until(
            lambda: not service.not_ready() or bool(self._stop_reason()), config.join_timeout
        )
        self._check_stop()
        missing, agents = service.not_ready(), self._resolved.world.agents
        # A graph with a hole in it is another experiment.
        needs_all = self._resolved.experiment.on_stall == "stop" or self._resolved.graph
        if missing and (needs_all or len(missing) == agents):
            count = f"only {agents - len(missing)} of {agents} agents joined"
            cause = f"; {service.first_to_leave}" if service.first_to_leave else ""
            raise RunError(f"{count} in {config.join_timeout:g} s{cause}")
        self._lose(dict.fromkeys(missing, "it never joined"))

    async def _play(self) -> None:
        out = self._config.out
        self._service.start()
        try:
            out.mkdir(parents=True, exist_ok=True)
            discard_results(out, keep=())
            # Written as the run goes, so that even kill -9 leaves the rounds so far.
            with (out / DECISIONS).open("w", encoding="utf-8", newline="") as file:
                write_rows(file, [self._referee.ledger.decisions()])
                while not self._referee.finished:
                    await self._pause()
                    self._append(file)
                    await self._supervise()
        except UnreachableError:
            raise  # It is a TimeoutError, and so an OSError too.
        except OSError as error:
            raise InputError(f"cannot write to {out}: {error.strerror}") from None

    def _append(self, file: TextIO) -> None:
        ledger = self._referee.ledger
        write_rows(file, rows_of(ledger.decisions(self._written)))
        file.flush()
        self._written = len(ledger)
        self._config.on_progress(self._referee.rounds_played)

    async def _supervise(self) -> None:
        service, referee = self._service, self._referee
        if service.failure:
            raise service.failure
        if referee.finished:
            return
        self._check_stop()
        self._lose(service.quitters)
        if referee.overdue():
            cause = f"it was silent for {self._resolved.experiment.deadline:g} s"
            self._lose(dict.fromkeys(await self._culprits(), cause))
        # Repeated, because a restarted coordinator has forgotten.
        if (
            referee.ledger.dropped
            and not self._resolved.graph
            and time.monotonic() >= self._excuse_at
        ):
            self._excuse_at = time.monotonic() + 1
            indices = [loss["agent"] for loss in referee.ledger.dropped]
            with contextlib.suppress(UnreachableError):
                await asyncio.to_thread(self._admin.excuse, self._resolved.model, indices)

    async def _culprits(self) -> list[int]:
        """An agent may be silent only because it waits for another one's upload."""
        awaited: list[int] = []
        if not (self._resolved.experiment.free_running or self._resolved.graph):
            status = await asyncio.to_thread(self._admin.status, self._resolved.model)
            awaited = [i for m in status.models for i in m.awaited if self._referee.is_playing(i)]
        overdue = self._referee.overdue()
        return awaited if awaited and overdue else overdue

    def _lose(self, causes: dict[int, str]) -> None:
        referee, names = self._referee, self._referee.ledger.names
        causes = {agent: cause for agent, cause in causes.items() if referee.is_playing(agent)}
        if not causes:
            return
        story = "; ".join(
            f"agent {a} ({names[a]}) was lost: {cause}" for a, cause in causes.items()
        )
        nobody_left = len(referee.ledger.dropped) + len(causes) == len(names)
        if self._resolved.experiment.on_stall == "stop" or nobody_left:
            for agent, cause in causes.items():
                referee.note_loss(agent, cause)
            raise RunError(story)
        _log.warning("%s; the run goes on", story)
        self._excuse_at = 0.0
        for agent, cause in causes.items():
            if referee.is_playing(agent):
                referee.drop(agent, cause)
                self._service.dismiss(agent, f"this agent was dropped: {cause}")

    async def _conclude(self, error: str | None) -> Result:
        resolved, model = self._resolved, None
        wire: dict[str, AgentStatus] | None = None
        complete = False
        try:
            patience = 0.0 if error else resolved.experiment.deadline
            if resolved.graph:
                wire, complete = self._referee.ledger.wire_by_agent()
            else:
                wire, complete, model = await self._ask(patience, self._final_counts)
        except BanditfleetError as caught:
            error = error or f"the final model and byte counts are missing: {caught}"
        played = max(self._referee.rounds_played, 0)
        result = self._referee.ledger.result(played, model, wire, error)
        result.summary["communication"]["wire_bytes_complete"] = complete
        result.summary["environment_traffic"] = {"payload_bytes": self._service.payload_bytes}
        result.summary["model"] = resolved.model
        result.save(self._config.out, overwrite=True)
        if error:
            raise RunError(f"{error}; {played} rounds are saved in {self._config.out}")
        return result

    def _final_counts(self) -> tuple[dict[str, AgentStatus], bool, ExportModelResponse]:
        """Wire counts are final once the agents' connections have closed."""
        give_up = time.monotonic() + _HURRIED
        while True:
            status = self._admin.status(self._resolved.model)
            agents = {agent.name: agent for model in status.models for agent in model.agents}
            closed = not any(agent.open_connections for agent in agents.values())
            if closed or time.monotonic() > give_up:
                complete = closed and status.started == self._first.started
                return agents, complete, self._admin.export(self._resolved.model)
            time.sleep(0.01)

    async def _ask(self, patience: float, call: Callable[..., T], *arguments: Any) -> T:
        """Call the coordinator, which may be starting or restarting."""
        give_up = time.monotonic() + patience
        while True:
            try:
                return await asyncio.to_thread(call, *arguments)
            except UnreachableError as error:
                if time.monotonic() > give_up:
                    raise UnreachableError(f"{error} (tried for {patience:g} s)") from None
            self._check_stop()
            await asyncio.sleep(2 * _TICK)

    def _stop_reason(self) -> str | None:
        return self._config.stop_reason() or (
            "it was interrupted" if stopping.requested() else None
        )

    def _check_stop(self) -> None:
        if reason := self._stop_reason():
            raise RunError(f"the run was stopped: {reason}")

    async def _pause(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TICK):
                await self._service.news.wait()
        self._service.news.clear()

    async def _until(self, done: Callable[[], bool], timeout: float) -> None:
        give_up = time.monotonic() + timeout
        while not done() and time.monotonic() < give_up:
            await self._pause()
