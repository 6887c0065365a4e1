"""Finds a stored schema, for a Bandit that was given none or an inferred one."""

import logging
import time
from collections.abc import Callable
from contextlib import closing

import grpc

from banditfleet.agent._options import AgentOptions, state_folder
from banditfleet.agent.runtime import hosts
from banditfleet.agent.runtime.connection import Connection
from banditfleet.agent.runtime.runtime import when_free
from banditfleet.agent.state.resuming import starts_afresh
from banditfleet.agent.state.store import FORMAT, Saved, Store
from banditfleet.agent.sync.client import TOO_OLD
from banditfleet.common.errors import Reason, RefusedError, UnreachableError, reason_of
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.schema.schema import Contents, Schema, in_format_1, yielded
from banditfleet.proto.v1.sync_pb2 import GetModelKindRequest
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

_log = logging.getLogger("banditfleet")
# Seconds that a coordinator is given to answer, however short the caller's timeout.
_LEAST_TIMEOUT = 1.0


def known_spec(options: AgentOptions, connection: Connection) -> ModelSpec:
    """The folder's model comes first, so that a site can restart while the coordinator is down."""
    model, saved = connection.joining.model, _saved(options)
    if saved and saved.spec.schema and saved.membership.model == model:
        return saved.spec
    spec = _fetch(connection)
    if not spec.schema:
        raise RefusedError(f"model {model!r} has no schema: it is an Agent's", Reason.MISMATCH)
    return spec


def start_with_agreed_schema(
    start: Callable[[Schema], None],
    schema: Schema,
    options: AgentOptions,
    connection: Connection | None = None,
) -> None:
    """Call `start` with `schema`, which if it was inferred yields to the folder's or the fleet's.

    `start` may be called a second time, after the coordinator has refused the first.
    """
    inferred = Contents(schema).inference is not None
    saved = _saved(options) if inferred else None
    if saved and connection and starts_afresh(saved, connection.joining):
        saved = None
    in_folder = saved.spec.schema if saved else None
    # A folder without data of its own has nothing to lose, so the fleet's schema comes first.
    if inferred and connection and not (saved and (saved.observations or saved.has_pending)):
        _start_in_fleet(start, schema, in_folder, connection)
    else:
        start(yielded(schema, in_folder) if in_folder else schema)


def _start_in_fleet(
    start: Callable[[Schema], None],
    schema: Schema,
    in_folder: Schema | None,
    connection: Connection,
) -> None:
    try:
        start(_for_fleet(schema, in_folder, connection))
        return
    except RefusedError as error:
        if reason_of(error) is not Reason.MISMATCH:
            raise
        older = in_format_1(schema) if TOO_OLD in str(error) else None
    # Either the coordinator is too old, or another site has created the model in the meantime.
    start(_for_fleet(older or schema, in_folder, connection))
    if older:
        _log.warning(
            "%s is of an earlier release, so the schema is inferred in format 1. Upgrade the "
            "coordinator to give new models ids, text and curves",
            connection.endpoint,
        )


def _for_fleet(schema: Schema, in_folder: Schema | None, connection: Connection) -> Schema:
    """An inferred schema as the coordinator is likeliest to accept it.

    It adjusts the connection's timeout, which is how long joining then waits for an answer.
    """
    options, started = connection.options, time.monotonic()
    try:
        stored = _fetch(connection).schema
    except RefusedError as error:
        if reason_of(error) is Reason.NOT_FOUND:
            # Only its answer to the join tells whether the coordinator knows this format.
            options["timeout"] = max(options["timeout"], _LEAST_TIMEOUT)
            return schema
        stored = in_folder  # Joining meets the same refusal, and deals with it.
    except UnreachableError:
        options["timeout"] = max(options["timeout"] - (time.monotonic() - started), 0)
        if not in_folder and (older := in_format_1(schema)):
            _log.warning(
                "%s cannot be asked for the model's schema, so it is inferred in format 1, which "
                "every release knows but which lacks ids, text and curves. To have those whether "
                "or not the coordinator is up, save the schema and give every site that file",
                connection.endpoint,
            )
            return older
        stored = in_folder
    return yielded(schema, stored) if stored else schema


def _saved(options: AgentOptions) -> Saved | None:
    folder = state_folder(options)
    if not (folder and (folder / FORMAT.file_name).exists()):
        return None
    with closing(when_free(lambda: Store.open(folder), options["folder_timeout"])) as store:
        return store.load(check_pending=False)


def _fetch(connection: Connection) -> ModelSpec:
    hosts.cooperate_with_gevent()
    timeout = max(connection.options["timeout"], _LEAST_TIMEOUT)
    endpoint, request = (
        connection.endpoint,
        GetModelKindRequest(model=connection.joining.model, follows_updates=True),
    )
    try:
        with endpoint.channel() as channel:
            reply = SyncServiceStub(channel).GetModelKind(
                request, timeout=timeout, metadata=endpoint.metadata()
            )
    except grpc.RpcError as error:
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            message = f"{endpoint} {TOO_OLD}, unless that is not its agents' port"
            raise RefusedError(message, Reason.MISMATCH) from None
        raise endpoint.explain(error) from None
    return ModelSpec.from_message(reply)
