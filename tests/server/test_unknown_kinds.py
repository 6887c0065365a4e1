"""A kind of model that is not fully understood is refused, and never merged or misread."""

import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import pytest
from support.agents import raw_stream
from support.processes import Coordinator, refusal

from banditfleet.agent import Agent, Bandit, InputError, RefusedError, Schema, Settings
from banditfleet.common.model.settings import model_settings
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.storage.database import checksummed
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.proto.v1 import sync_pb2_grpc

# Field 99 with the value 1, as a later release might send it.
NEW_FIELD = b"\x98\x06\x01"
SCHEMA = Schema.infer([{"x": 0.5}, {"x": 2.5}], ["a", "b"])


def join_for(settings):
    kind = ModelSpec(settings).kind_message()
    given = {"kind": kind} if kind else {"settings": model_settings(settings)}
    return pb.Join(model="default", agent="newer", incarnation=1, **given)


@pytest.mark.parametrize(
    ("settings", "part"),
    [
        (Settings.auto(3), lambda join: join.kind),
        (Settings.auto(3), lambda join: join.kind.settings),
        (Settings(3), lambda join: join.settings),
    ],
    ids=["kind", "settings of the kind", "settings"],
)
def test_only_an_unknown_field_of_the_model_is_refused(coordinator, settings, part):
    with Agent.connect(coordinator.address, settings) as agent:
        agent.sync(30)
    join = join_for(settings)
    part(join).MergeFromString(NEW_FIELD)
    with raw_stream(coordinator.address) as (send, call):
        send(pb.SyncRequest(join=join))
        with pytest.raises(grpc.RpcError):
            next(call)
        assert call.code() is grpc.StatusCode.FAILED_PRECONDITION
        assert "field 99" in call.details()
        assert "upgrade the coordinator" in call.details()
    assert len(coordinator.admin.status().models[0].agents) == 1

    join = join_for(settings)
    join.MergeFromString(NEW_FIELD)
    with raw_stream(coordinator.address) as (send, call):
        send(pb.SyncRequest(join=join))
        assert next(call).HasField("welcome")


def test_an_agent_refuses_to_fetch_a_newer_kind():
    class Newer(sync_pb2_grpc.SyncServiceServicer):
        def GetModelKind(self, request, context):
            kind = ModelSpec.for_schema(SCHEMA).kind_message()
            kind.MergeFromString(NEW_FIELD)
            return pb.GetModelKindResponse(kind=kind)

    server = grpc.server(ThreadPoolExecutor(1))
    sync_pb2_grpc.add_SyncServiceServicer_to_server(Newer(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        with pytest.raises(RefusedError, match=r"field 99 in ModelKind.*upgrade banditfleet here"):
            Bandit.connect(f"127.0.0.1:{port}")
    finally:
        server.stop(None)


def test_a_stored_kind_with_an_unknown_key_asks_for_an_upgrade(spawn, tmp_path):
    coordinator = Coordinator(spawn, "--state-dir", tmp_path / "hub").start()
    with Agent.connect(coordinator.address, Settings(3)) as agent:
        agent.sync(30)
    coordinator.process.terminate()
    coordinator.process.finish()
    newer = json.dumps(ModelSpec(Settings(3)).plain() | {"link": "logit"}).encode()
    (path,) = (tmp_path / "hub").glob("*.sqlite*")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "REPLACE INTO models VALUES ('default', ?)", [checksummed(newer, "default")]
        )
    message = refusal("coordinator", "--state-dir", tmp_path / "hub", "--listen", "127.0.0.1:0")
    assert "'link', which this release does not know: upgrade" in message
    assert "damaged" not in message


def test_a_saved_model_with_an_unknown_setting_asks_for_an_upgrade(tmp_path):
    Agent(Settings(3)).save(path := tmp_path / "model.json")
    content = json.loads(path.read_text())
    content["settings"]["link"] = "logit"
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="'link', which this release does not know: upgrade"):
        Agent.load(path)


@pytest.mark.slow
def test_the_last_release_refuses_a_newer_schema_and_is_told_to_upgrade(spawn, last_release):
    written = Schema({"x": "boolean"}, ["a", "b"], format_version=2)
    coordinator = Coordinator(spawn, **last_release.command).start()
    with pytest.raises(RefusedError, match="does not know this kind of model: upgrade it"):
        Bandit.connect(coordinator.address, written)
