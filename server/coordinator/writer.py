"""Makes a coordinator's changes from an event loop, with the store's writes on another thread."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import TypeVar

from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.server.coordinator.core import Change, Coordinator
from banditfleet.server.coordinator.session import Peer, Session

Result = TypeVar("Result")


class Writer:
    """The coordinator's methods that write, as coroutines. All else is called directly.

    A change is planned on the loop, written on the store's thread, and applied on the loop, so
    the live state never shows what is not committed. Changes of one agent take turns, in the order
    in which they came, and a change of a whole model takes a turn with all its agents. Other
    changes go on meanwhile, and one with nothing to write does not wait for the disk.

    A call that is cancelled before its turn does nothing. Once its write has begun it runs to the
    end, since the store and the live state would otherwise disagree.
    """

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="banditfleet-store")
        # By model and then agent: an event for each change that is under way or waiting, which is
        # set when that change is over.
        self._queues: dict[str, dict[str | None, list[asyncio.Event]]] = {}
        self._newcomers = asyncio.Lock()

    async def join(self, peer: Peer, request: pb.SyncRequest, certified: str | None) -> Session:
        coordinator, join = self._coordinator, request.join
        if coordinator.plan_catch_up(join, certified).write:
            async with self._turn(join.model, None):
                await self._make(coordinator.plan_catch_up(join, certified))
        async with self._turn(join.model, join.agent), AsyncExitStack() as held:
            # These joins are checked against what other joins add: the numbers of models and
            # agents, a new model's settings, and the size of an experiment.
            if join.HasField("lockstep") or not coordinator.has_agent(join.model, join.agent):
                await held.enter_async_context(self._newcomers)
            change = coordinator.plan_join(peer, request, certified)
            return await self._make(change, if_cancelled=coordinator.leave)

    async def upload(self, session: Session, request: pb.SyncRequest) -> None:
        if request.upload.retirements.actions:
            async with self._turn(session.model.name, None):
                await self._make(self._coordinator.plan_retirements_in(session, request))
        async with self._turn(session.model.name, session.member.name):
            await self._make(self._coordinator.plan_upload(session, request))

    async def update_schema(self, request: pb.UpdateSchemaRequest) -> pb.UpdateSchemaResponse:
        async with self._turn(request.model, None):
            return await self._make(self._coordinator.plan_update_schema(request))

    async def admit_agent(self, model: str, agent: str) -> None:
        async with self._turn(model, agent):
            await self._make(self._coordinator.plan_admit_agent(model, agent))

    async def remove_agent(self, model: str, agent: str) -> int:
        async with self._turn(model, agent):
            return await self._make(self._coordinator.plan_remove_agent(model, agent))

    async def retire_action(self, model: str, action: str) -> None:
        async with self._turn(model, None):
            await self._make(self._coordinator.plan_retire_action(model, action))

    async def delete_model(self, model: str) -> None:
        async with self._turn(model, None):
            await self._make(self._coordinator.plan_delete_model(model))

    async def close(self) -> None:
        """Wait for the changes under way, then save the counters. Stop the servers first."""
        while self._queues:
            async with self._turn(next(iter(self._queues)), None):
                pass
        try:
            await self._make(self._coordinator.plan_save_counters())
        finally:
            self._thread.shutdown()

    @asynccontextmanager
    async def _turn(self, model: str, agent: str | None) -> AsyncIterator[None]:
        """Wait for all earlier changes of this agent, or with None, of the whole model."""
        queues, over = self._queues.setdefault(model, {}), asyncio.Event()
        rivals = list(queues) if agent is None else [agent, None]
        earlier = [event for rival in rivals for event in queues.get(rival, ())]
        queues.setdefault(agent, []).append(over)
        try:
            for event in earlier:
                await event.wait()
            yield
        finally:
            over.set()
            queues[agent].remove(over)
            if not queues[agent]:
                del queues[agent]
            if not queues:
                del self._queues[model]

    async def _make(
        self, change: Change[Result], if_cancelled: Callable[[Result], None] | None = None
    ) -> Result:
        """`if_cancelled` gets the result when the caller is no longer there to take it."""
        if change.write is None or not self._coordinator.durable:
            return change.make()
        written = asyncio.get_running_loop().run_in_executor(self._thread, change.write)
        while not written.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([written])
        written.result()
        result = change.apply()
        if (task := asyncio.current_task()) and task.cancelling():
            if if_cancelled:
                if_cancelled(result)
            raise asyncio.CancelledError
        return result
