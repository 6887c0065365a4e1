"""A coordinator whose store is held in mid-write: what goes on, what waits, and in what order."""

import asyncio
import sys
import threading
from contextlib import closing

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from support.agents import join, raw_stream, upload
from support.processes import Coordinator, wait_for

from banditfleet.common.errors import RefusedError, StateError
from banditfleet.common.storage.database import Database
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.server.coordinator import core
from banditfleet.server.coordinator.sqlite_store import SqliteStore
from banditfleet.server.coordinator.writer import Writer

TOTALS = [1, 0, 0, 1, 0, 1, 1, 1, 1]
# The real command, but no transaction commits while the file `hold` exists.
HELD_COORDINATOR = """
import pathlib, time
from banditfleet.cli import main
from banditfleet.common.storage.database import Database

def held(statements):
    yield from statements
    while pathlib.Path("hold").exists():
        pathlib.Path("held").touch()
        time.sleep(0.01)

write = Database.write
Database.write = lambda self, statements, **options: write(self, held(statements), **options)
main()
"""


def test_a_held_write_stalls_no_other_stream_and_a_stop_waits_for_it(spawn, tmp_path):
    held = {"program": [sys.executable, "-c", HELD_COORDINATOR], "cwd": tmp_path}
    hub = Coordinator(spawn, "--state-dir", "state", **held).start()
    with raw_stream(hub.address) as (send, replies):
        send(join("reader"))
        send(upload(TOTALS, count=2))
        assert [next(replies).model.count for _ in range(2)] == [0, 2]
    with raw_stream(hub.address) as (send_held, replies_held):
        send_held(join("writer"))
        next(replies_held)
        (tmp_path / "hold").touch()
        send_held(upload(TOTALS, count=5))
        wait_for((tmp_path / "held").exists)

        with raw_stream(hub.address) as (send, replies):
            send(join("reader", sent_count=2))
            send(upload([], count=2))
            assert [next(replies).model.count for _ in range(2)] == [0, 2]
        with grpc.insecure_channel(hub.admin_address) as channel:
            health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), 30)
        assert health.status == health_pb2.HealthCheckResponse.SERVING
        assert (hub.observations(), hub.agents()["writer"].exchanges) == (2, 0)

        hub.admin.stop()
        with pytest.raises(grpc.RpcError, match="it is stopping"):
            next(replies_held)
    assert hub.process.poll() is None
    (tmp_path / "hold").unlink()
    assert "Traceback" not in hub.process.finish()
    with closing(SqliteStore.open(tmp_path / "state")) as store:
        assert core.Coordinator(store).export("default").count == 7


class Peer:
    def __init__(self):
        self.messages, self.error = [], None

    def send(self, message):
        self.messages.append(message)

    def close(self, error):
        self.error = error


class Fleet:
    """A coordinator on SQLite, in this process, so that the order of calls can be chosen."""

    def __init__(self, store, monkeypatch):
        self.store, self.disk_is_full = store, False
        self.coordinator = core.Coordinator(store, core.Limits(agents=2))
        self.writer, self._free = Writer(self.coordinator), threading.Event()
        self._free.set()
        write = Database.write

        def held(statements):
            yield from statements
            assert self._free.wait(60)
            if self.disk_is_full:
                raise OSError("the disk is full")

        monkeypatch.setattr(
            Database, "write", lambda db, statements, **how: write(db, held(statements), **how)
        )

    def join(self, name, **fields):
        return self.writer.join(Peer(), join(name, **fields), None)

    def upload(self, session, count):
        return self.writer.upload(session, upload(TOTALS, count=count))

    async def race(self, *calls, meanwhile=lambda tasks: None):
        """Start the calls in order while the disk is held. Their results or errors."""
        self._free.clear()
        tasks = [asyncio.create_task(call) for call in calls]
        await asyncio.sleep(0)
        assert not any(task.done() for task in tasks)
        meanwhile(tasks)
        await asyncio.sleep(0)
        self._free.set()
        return await asyncio.gather(*tasks, return_exceptions=True)

    def observations(self):
        """By model and agent. The store must say the same."""
        live, stored = (
            {(m.name, a.name): a.observations for m in each.status().models for a in m.agents}
            for each in (self.coordinator, core.Coordinator(self.store))
        )
        assert live == stored
        return live


def with_fleet(scenario):
    def test(tmp_path, monkeypatch):
        async def run(fleet):
            await scenario(fleet)
            await fleet.writer.close()
            fleet.observations()

        with closing(SqliteStore.open(tmp_path)) as store:
            asyncio.run(run(Fleet(store, monkeypatch)))

    return test


@with_fleet
async def test_a_reconnect_is_told_of_the_totals_that_were_being_written(fleet):
    old = await fleet.join("a")

    def disconnect(tasks):
        tasks[0].cancel()
        fleet.coordinator.leave(old)

    _, new = await fleet.race(fleet.upload(old, 5), fleet.join("a"), meanwhile=disconnect)
    assert new.peer.messages[0].welcome.held_count == 5
    assert len(old.peer.messages) == 1
    assert fleet.observations() == {("default", "a"): 5}


@with_fleet
async def test_a_join_that_is_abandoned_in_mid_write_leaves_the_name_free(fleet):
    await fleet.race(fleet.join("a"), meanwhile=lambda tasks: tasks[0].cancel())
    assert (await fleet.join("a", process=2)).open


@with_fleet
async def test_a_call_that_is_cancelled_before_its_turn_lets_no_other_jump_the_queue(fleet):
    session = await fleet.join("a")
    calls = fleet.upload(session, 5), fleet.writer.remove_agent("default", "a"), fleet.join("a")
    *_, new = await fleet.race(*calls, meanwhile=lambda tasks: tasks[1].cancel())
    assert new.peer.messages[0].welcome.held_count == 5


@pytest.mark.parametrize("removal_first", [False, True])
def test_a_removed_agent_is_not_brought_back_by_its_upload(removal_first, tmp_path, monkeypatch):
    async def scenario(fleet):
        a, b = await fleet.join("a"), await fleet.join("b")
        calls = [fleet.upload(a, 5), fleet.writer.remove_agent("default", "a")]
        calls = calls[::-1] if removal_first else calls
        *results, _, refused = await fleet.race(*calls, fleet.upload(b, 3), fleet.join("a"))
        assert results == ([0, None] if removal_first else [None, 5])
        assert "was removed" in str(refused)
        assert fleet.observations() == {("default", "b"): 3}
        assert fleet.coordinator.export("default").count == 3

    with_fleet(scenario)(tmp_path, monkeypatch)


@with_fleet
async def test_deleting_a_model_comes_between_the_writes_before_it_and_after(fleet):
    a, b = await fleet.join("a"), await fleet.join("b")
    delete = fleet.writer.delete_model("default")
    await fleet.race(fleet.upload(a, 5), delete, fleet.upload(b, 3), fleet.join("c", dim=4))
    assert (a.peer.messages[-1].model.count, len(b.peer.messages)) == (5, 1)
    assert "was deleted" in str(b.peer.error)
    assert fleet.observations() == {("default", "c"): 0}


@with_fleet
async def test_newcomers_that_come_together_meet_the_settings_and_limits_of_the_first(fleet):
    calls = fleet.join("a"), fleet.join("b", dim=4), fleet.join("c"), fleet.join("d")
    _, other_settings, _, too_many = await fleet.race(*calls)
    assert isinstance(other_settings, RefusedError)
    assert "limit of 2 agents" in str(too_many)
    assert fleet.observations() == {("default", "a"): 0, ("default", "c"): 0}


@with_fleet
async def test_writes_that_fail_change_nothing_and_are_not_answered(fleet):
    session, writer = await fleet.join("a"), fleet.writer
    fleet.disk_is_full = True
    refill = pb.Lockstep(agents=1, refill=upload(TOTALS).upload)
    results = await fleet.race(
        fleet.upload(session, 5),
        fleet.join("b", model="new", lockstep=refill),
        writer.remove_agent("default", "a"),
        writer.delete_model("default"),
    )
    assert [type(result) for result in results] == [StateError] * 4
    assert len(session.peer.messages) == 1
    assert fleet.observations() == {("default", "a"): 0}
    fleet.disk_is_full = False
