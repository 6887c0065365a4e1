"""Transfers that outlast every ordinary timer, and links that are really dead."""

import asyncio
import threading

import grpc
import pytest
from support.agents import SETTINGS, History, join, raw_stream
from support.processes import wait_for
from support.proxy import Proxy

from banditfleet.agent import Agent, Settings
from banditfleet.agent.sync.link import Link
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import Endpoint, server_options
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.proto.v1.sync_pb2_grpc import (
    SyncServiceServicer,
    SyncServiceStub,
    add_SyncServiceServicer_to_server,
)
from banditfleet.server import streams


@pytest.mark.parametrize("way", ["up", pytest.param("down", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_transfer_outlasts_the_ping_timeout(coordinator, way):
    # 67 kB take 8 s. An idle link is given up after 1 + 5 s.
    with (
        Proxy(coordinator.address, rates={way: 8000}) as link,
        Agent.connect(link.address, Settings(128), keepalive=1) as agent,
    ):
        History().feed(agent, 1)
        agent.sync(25)
        assert link.count(way) > 67_000
        assert (link.connections, coordinator.observations()) == (1, 1)


@pytest.mark.slow
def test_a_frozen_link_is_still_noticed(coordinator):
    with (
        Proxy(coordinator.address) as link,
        Agent.connect(link.address, SETTINGS, keepalive=1) as agent,
    ):
        agent.sync(30)
        link.flowing.clear()
        wait_for(lambda: link.connections > 1)
        link.flowing.set()
        History().feed(agent, 1)
        agent.sync(30)
        assert coordinator.observations() == 1


class Refiller:
    def connected(self):
        return join(lockstep=pb.Lockstep(refill=pb.Upload(exact=bytes(20_000))))

    def poll(self):
        return None

    def receive(self, message):
        pass

    def disconnected(self):
        pass


def test_a_large_first_message_is_waited_for_and_a_missing_one_is_not(monkeypatch):
    monkeypatch.setattr(streams, "_FIRST_MESSAGE_DEADLINE", 0.3)

    class Service(SyncServiceServicer):
        async def Sync(self, _requests, context):
            stream = streams.Stream(context, 8)
            await stream.serve(lambda _: stream.send(pb.SyncResponse()), lambda: None)

    def clients(address):
        with Proxy(address, rates={"up": 15_000}) as thin:
            endpoint = Endpoint("coordinator", Address.parse(thin.address))
            link = Link(
                endpoint, lambda c: SyncServiceStub(c).Sync, Refiller(), threading.Condition()
            )
            link.start()
            wait_for(lambda: link.connected or link.error)
            error = link.error
            link.close()
            assert error is None
        with raw_stream(address) as (_, call), pytest.raises(grpc.RpcError, match="come in time"):
            next(call)

    async def serve():
        server = grpc.aio.server(options=server_options())
        add_SyncServiceServicer_to_server(Service(), server)
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        try:
            await asyncio.to_thread(clients, f"127.0.0.1:{port}")
        finally:
            await server.stop(0)

    asyncio.run(serve())


def test_a_small_first_message_adds_no_header():
    assert Endpoint("coordinator", Address("localhost", 1)).metadata(join().ByteSize()) == ()
