"""A Bandit's `update_schema`: made here if it is alone, and else by its coordinator."""

import time
from typing import cast

import grpc

from banditfleet.agent.runtime.connection import Connection
from banditfleet.agent.runtime.runtime import Runtime
from banditfleet.common.errors import Reason, RefusedError
from banditfleet.common.schema.schema import Schema, yielded
from banditfleet.common.schema.updates import revision_number, updated
from banditfleet.proto.v1.sync_pb2 import UpdateSchemaRequest
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub


def update_alone(runtime: Runtime, wanted: Schema, *, dry_run: bool) -> list[str]:
    with runtime.lock:
        runtime.check_open()
        held = _in_use(runtime)
        schema, changes = updated(held, yielded(wanted, held))
        spec = runtime.memory.revised_spec(schema)
        if changes and not dry_run:
            runtime.memory.revise(spec)
    return changes


def update_fleet(
    runtime: Runtime, connection: Connection, wanted: Schema, timeout: float, *, dry_run: bool
) -> list[str]:
    """It returns once this site has the new schema. The others follow in the background."""
    memory, endpoint, deadline = runtime.memory, connection.endpoint, time.monotonic() + timeout
    # A coordinator that has lost the model, or its latest revisions, gets them when a site joins.
    runtime.await_fleet(lambda: True, timeout)
    held = _in_use(runtime)
    wanted = yielded(wanted, held)
    request = UpdateSchemaRequest(
        model=memory.membership.model,
        agent=memory.membership.agent,
        schema=str(wanted),
        dry_run=dry_run,
        base_revision=revision_number(held, memory.given_schema or held),
    )
    try:
        with endpoint.channel() as channel:
            reply = SyncServiceStub(channel).UpdateSchema(
                request, timeout=max(deadline - time.monotonic(), 0), metadata=endpoint.metadata()
            )
    except grpc.RpcError as error:
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            message = f"{endpoint} cannot update a schema: upgrade it"
            raise RefusedError(message, Reason.MISMATCH) from None
        raise endpoint.explain(error) from None
    if dry_run:
        return list(reply.changes)

    def has_followed() -> bool:
        return memory.learner.spec.revision >= reply.revision

    with runtime.lock:
        memory.given_schema = wanted
    runtime.await_fleet(has_followed, max(deadline - time.monotonic(), 0))
    with runtime.lock:
        runtime.check_open()
        # If the update came before `wanted` was noted, its actions are taken now.
        memory.follow(_in_use(runtime))
    return list(reply.changes)


def _in_use(runtime: Runtime) -> Schema:
    return cast(Schema, runtime.memory.learner.spec.schema)
