"""A client of the coordinator's admin port."""

from collections.abc import Iterable
from typing import Any, cast

import grpc

from banditfleet.common.errors import Reason, RefusedError, reason_of
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats, Statistics
from banditfleet.common.model.totals import ONLY
from banditfleet.common.wire.transport import Endpoint
from banditfleet.proto.v1 import admin_pb2 as pb
from banditfleet.proto.v1.admin_pb2_grpc import AdminServiceStub
from banditfleet.proto.v1.sync_pb2 import UpdateSchemaRequest, UpdateSchemaResponse

_FORMAT_VERSION = 1
# Both keep a reply within the message limit at the longest names: the first for 1,000 models.
_FIRST_PAGE, _PAGE = 25, 20_000


class AdminClient:
    """Each call has a connection of its own, so a restarted coordinator is found at once."""

    def __init__(self, endpoint: Endpoint, timeout: float = 10.0) -> None:
        self._endpoint = endpoint
        self._timeout = timeout

    def status(self, model: str = "") -> pb.GetStatusResponse:
        return cast(pb.GetStatusResponse, self._call("GetStatus", pb.GetStatusRequest(model=model)))

    def overview(self, model: str = "") -> pb.GetStatusResponse:
        """The models, with their numbers of agents and at least the first few of those."""
        request = pb.GetStatusRequest(model=model, agent_limit=_FIRST_PAGE)
        status = cast(pb.GetStatusResponse, self._call("GetStatus", request))
        for entry in status.models:
            if not entry.agent_count:  # The first release lists all agents, and counts none.
                entry.agent_count = len(entry.agents)
                entry.connected_count = sum(agent.connected for agent in entry.agents)
        return status

    def listing(self, model: str = "") -> pb.GetStatusResponse:
        """Every agent, fetched a page at a time."""
        status = self.overview(model)
        for entry in status.models:
            while entry.more_agents:
                request = pb.GetStatusRequest(
                    model=entry.name, agent_limit=_PAGE, after_agent=entry.agents[-1].name
                )
                entry.more_agents = False
                for page in self._call("GetStatus", request).models:  # None, if just deleted.
                    entry.agents.extend(page.agents)
                    entry.more_agents = page.more_agents
        return status

    def export(self, model: str) -> pb.ExportModelResponse:
        request = pb.ExportModelRequest(model=model)
        return cast(pb.ExportModelResponse, self._call("ExportModel", request))

    def delete_model(self, model: str) -> None:
        self._call("DeleteModel", pb.DeleteModelRequest(model=model))

    def remove_agent(self, model: str, agent: str) -> int:
        request = pb.RemoveAgentRequest(model=model, agent=agent)
        return int(self._call("RemoveAgent", request).observations)

    def admit_agent(self, model: str, agent: str) -> None:
        self._call("AdmitAgent", pb.AdmitAgentRequest(model=model, agent=agent))

    def update_schema(self, model: str, text: str, *, dry_run: bool) -> UpdateSchemaResponse:
        """`text` is that of a schema file."""
        update = UpdateSchemaRequest(model=model, schema=text, dry_run=dry_run)
        try:
            reply = self._call("UpdateModelSchema", pb.UpdateModelSchemaRequest(update=update))
        except RefusedError as error:
            if reason_of(error) is not Reason.WRONG_PORT:
                raise
            self.overview(model)  # It raises the same if this is not an admin port at all.
            message = f"{self._endpoint} cannot update a schema: upgrade it"
            raise RefusedError(message, Reason.MISMATCH) from None
        return cast(UpdateSchemaResponse, reply.result)

    def retire_action(self, model: str, action: str) -> None:
        try:
            self._call("RetireAction", pb.RetireActionRequest(model=model, action=action))
        except RefusedError as error:
            if reason_of(error) is not Reason.WRONG_PORT:
                raise
            self.overview(model)  # It raises if this is no admin port at all.
            cause = f"{self._endpoint} cannot retire actions: upgrade it"
            raise RefusedError(cause, Reason.MISMATCH) from None

    def excuse(self, model: str, indices: Iterable[int]) -> None:
        self._call("ExcuseAgents", pb.ExcuseAgentsRequest(model=model, indices=indices))

    def stop(self) -> None:
        self._call("Stop", pb.StopRequest())

    def _call(self, method: str, request: Any) -> Any:
        try:
            with self._endpoint.channel() as channel:
                call = getattr(AdminServiceStub(channel), method)
                return call(request, timeout=self._timeout, metadata=self._endpoint.metadata())
        except grpc.RpcError as error:
            raise self._endpoint.explain(error) from None


def exported(name: str, model: pb.ExportModelResponse) -> dict[str, Any]:
    """A model as plain data."""
    spec = ModelSpec.from_message(model)
    totals = spec.from_bytes(model.count, model.totals)

    def plain(block: Statistics, theta: Floats) -> dict[str, Any]:
        return {
            "observations": block.count,
            "theta": theta.tolist(),
            "gram": block.gram().tolist(),
            "moment": block.moment.tolist(),
        }

    head = {"format_version": _FORMAT_VERSION, "model": name, "settings": spec.plain()}
    thetas = spec.theta(totals)
    if not spec.named:
        return head | plain(totals.only(spec.width), thetas[ONLY])
    actions = {key: plain(block, thetas[key]) for key, block in totals.blocks.items()}
    return head | {"observations": model.count, "actions": actions}


def plain_status(status: pb.GetStatusResponse) -> dict[str, Any]:
    """Protobuf's own JSON would turn 64-bit counts into strings."""
    models = [
        {
            "name": model.name,
            "settings": ModelSpec.from_message(model).plain(),
            "observations": model.observations,
            "agents": [_plain_agent(agent) for agent in model.agents],
        }
        for model in status.models
    ]
    return {
        "format_version": _FORMAT_VERSION,
        "version": status.version,
        "started": status.started,
        "durable": status.durable,
        "models": models,
    }


def _plain_agent(agent: pb.AgentStatus) -> dict[str, Any]:
    fields = {name: getattr(agent, name) for name in pb.AgentStatus.DESCRIPTOR.fields_by_name}
    return fields | {"version": agent.version if agent.HasField("version") else None}
