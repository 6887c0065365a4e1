"""The coordinator's gRPC servicers. They check credentials and delegate."""

import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Any

from banditfleet.common.errors import BanditfleetError, Reason, RefusedError, one_line
from banditfleet.common.wire.effect_codec import PAGE_BYTES
from banditfleet.proto.v1 import admin_pb2, sync_pb2
from banditfleet.server.coordinator.core import Coordinator
from banditfleet.server.coordinator.session import Session
from banditfleet.server.coordinator.writer import Writer
from banditfleet.server.guard import Guard
from banditfleet.server.relay import Relay
from banditfleet.server.streams import Stream, abort, refusal_reason

_log = logging.getLogger("banditfleet.coordinator")
# A model and a few Collects, which are tiny.
_BACKLOG = 64


class SyncService:
    def __init__(
        self, coordinator: Coordinator, writer: Writer, guard: Guard, relay: Relay
    ) -> None:
        self._relay = relay
        self._coordinator = coordinator
        self._writer = writer
        self._guard = guard
        self._streams: set[Stream] = set()
        self.refusals: Counter[str] = Counter()

    async def Sync(self, _requests: Any, context: Any) -> None:
        stream = Stream(context, _BACKLOG)
        session: Session | None = None

        async def receive(request: sync_pb2.SyncRequest) -> None:
            nonlocal session
            try:
                if session:
                    await self._writer.upload(session, request)
                else:
                    session = await self._writer.join(stream, request, certified)
                    largest = session.model.spec.usual_bytes
                    largest += PAGE_BYTES * bool(session.model.effects.size)
                    self._relay.attribute(context.peer(), session.member, largest)
                    _log.info("agent %r joined model %r", session.member.name, session.model.name)
            except BanditfleetError as error:
                self._note(repr(session.member.name if session else request.join.agent), error)
                raise

        def ended() -> None:
            self._streams.discard(stream)
            if session:
                self._coordinator.leave(session)
                _log.info("agent %r left model %r", session.member.name, session.model.name)

        try:
            certified = self._guard.admit(context)
        except BanditfleetError as error:
            self._note("a client", error)
            await abort(context, error)
        self._streams.add(stream)
        await stream.serve(receive, ended)

    async def GetModelKind(self, request: sync_pb2.GetModelKindRequest, context: Any) -> Any:
        try:
            self._guard.admit(context)
            return self._coordinator.kind_of(request.model, follows_updates=request.follows_updates)
        except BanditfleetError as error:
            self._note("a client", error)
            await abort(context, error)

    async def UpdateSchema(self, request: sync_pb2.UpdateSchemaRequest, context: Any) -> Any:
        try:
            certified = self._guard.admit(context)
            self._coordinator.check_site(request.model, request.agent, certified)
            return await self._writer.update_schema(request)
        except BanditfleetError as error:
            self._note(repr(request.agent), error)
            await abort(context, error)

    def dismiss_all(self) -> None:
        for stream in self._streams:
            stream.close(RefusedError("it is stopping", Reason.RETRY))

    def _note(self, who: str, error: BanditfleetError) -> None:
        self.refusals[refusal_reason(error).name.lower()] += 1
        _log.warning("refused %.140s: %s", who, one_line(error))


class AdminService:
    def __init__(
        self, coordinator: Coordinator, writer: Writer, guard: Guard, stop: Callable[[], None]
    ) -> None:
        async def status(request: admin_pb2.GetStatusRequest) -> admin_pb2.GetStatusResponse:
            limit = request.agent_limit or None
            return coordinator.status(request.model, limit, request.after_agent)

        async def export(request: admin_pb2.ExportModelRequest) -> admin_pb2.ExportModelResponse:
            return coordinator.export(request.model)

        async def delete(request: admin_pb2.DeleteModelRequest) -> admin_pb2.DeleteModelResponse:
            await writer.delete_model(request.model)
            return admin_pb2.DeleteModelResponse()

        async def remove(request: admin_pb2.RemoveAgentRequest) -> admin_pb2.RemoveAgentResponse:
            count = await writer.remove_agent(request.model, request.agent)
            return admin_pb2.RemoveAgentResponse(observations=count)

        async def admit(request: admin_pb2.AdmitAgentRequest) -> admin_pb2.AdmitAgentResponse:
            await writer.admit_agent(request.model, request.agent)
            return admin_pb2.AdmitAgentResponse()

        async def update(
            request: admin_pb2.UpdateModelSchemaRequest,
        ) -> admin_pb2.UpdateModelSchemaResponse:
            result = await writer.update_schema(request.update)
            return admin_pb2.UpdateModelSchemaResponse(result=result)

        async def retire(request: admin_pb2.RetireActionRequest) -> admin_pb2.RetireActionResponse:
            await writer.retire_action(request.model, request.action)
            return admin_pb2.RetireActionResponse()

        async def excuse(request: admin_pb2.ExcuseAgentsRequest) -> admin_pb2.ExcuseAgentsResponse:
            coordinator.excuse(request.model, request.indices)
            return admin_pb2.ExcuseAgentsResponse()

        async def end(_request: admin_pb2.StopRequest) -> admin_pb2.StopResponse:
            stop()
            return admin_pb2.StopResponse()

        self.GetStatus = _guarded(guard, status)
        self.ExportModel = _guarded(guard, export)
        self.DeleteModel = _guarded(guard, delete)
        self.RemoveAgent = _guarded(guard, remove)
        self.AdmitAgent = _guarded(guard, admit)
        self.UpdateModelSchema = _guarded(guard, update)
        self.RetireAction = _guarded(guard, retire)
        self.ExcuseAgents = _guarded(guard, excuse)
        self.Stop = _guarded(guard, end)


def _guarded(
    guard: Guard, handle: Callable[[Any], Awaitable[Any]]
) -> Callable[[Any, Any], Awaitable[Any]]:
    async def method(request: Any, context: Any) -> Any:
        try:
            guard.admit(context)
            return await handle(request)
        except BanditfleetError as error:
            _log.warning("refused an admin call: %s", one_line(error))
            await abort(context, error)

    return method
