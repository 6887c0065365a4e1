"""Finds the schema for a Bandit that was given none."""

from contextlib import closing

import grpc

from banditfleet.agent._options import AgentOptions, state_folder
from banditfleet.agent.runtime import hosts
from banditfleet.agent.runtime.connection import Connection
from banditfleet.agent.runtime.runtime import when_free
from banditfleet.agent.state.store import FORMAT, Store
from banditfleet.agent.sync.client import TOO_OLD
from banditfleet.common.errors import Reason, RefusedError
from banditfleet.common.model.spec import ModelSpec
from banditfleet.proto.v1.sync_pb2 import GetModelKindRequest
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub


def known_spec(options: AgentOptions, connection: Connection) -> ModelSpec:
    """The folder's model comes first, so that a site can restart while the coordinator is down."""
    model, folder = connection.joining.model, state_folder(options)
    if folder and (folder / FORMAT.file_name).exists():
        with closing(when_free(lambda: Store.open(folder), options["folder_timeout"])) as store:
            saved = store.load()
        if saved and saved.spec.schema and saved.membership.model == model:
            return saved.spec
    spec = _fetch(connection)
    if not spec.schema:
        raise RefusedError(f"model {model!r} has no schema: it is an Agent's", Reason.MISMATCH)
    return spec


def _fetch(connection: Connection) -> ModelSpec:
    hosts.cooperate_with_gevent()
    endpoint, request = connection.endpoint, GetModelKindRequest(model=connection.joining.model)
    try:
        with endpoint.channel() as channel:
            reply = SyncServiceStub(channel).GetModelKind(
                request, timeout=max(connection.options["timeout"], 1), metadata=endpoint.metadata()
            )
    except grpc.RpcError as error:
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            message = f"{endpoint} {TOO_OLD}, unless that is not its agents' port"
            raise RefusedError(message, Reason.MISMATCH) from None
        raise endpoint.explain(error) from None
    return ModelSpec.from_message(reply)
