"""One coordinator with 100 and with 1,000 connected agents, at d = 32.

Each client is the agent's own protocol object on a connection of its own. All of them run on one
asyncio loop, because a thousand threaded Agents would measure the client's threads. Four exchanges
are in flight at a time, going round all the agents, and each carries changed, exact totals.
"""

from harness import coordinator, show  # isort: skip

import asyncio
import resource
import tempfile
import time

import grpc
import numpy as np
import psutil

from banditfleet.agent import Settings
from banditfleet.agent._options import AgentOptions, checked
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.sync.background import BackgroundSchedule
from banditfleet.agent.sync.client import Membership, State, SyncClient
from banditfleet.common.model.spec import ModelSpec
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

DIM, EXCHANGES, IN_FLIGHT = 32, 8000, 4
OPTIONS = [
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.http2.bdp_probe", 0),
]


async def connect(address, number):
    channel = grpc.aio.insecure_channel(address, OPTIONS)
    memory = Memory(ModelSpec(Settings(DIM, sync="always")), checked(AgentOptions, {}), None)
    learner, schedule = memory.learner, BackgroundSchedule(memory, time.monotonic)
    client = SyncClient(learner, Membership("default", f"site-{number}", 1), schedule)
    call = SyncServiceStub(channel).Sync()
    await call.write(client.connected())
    client.receive(await call.read())
    return channel, call, learner, client


async def exchange(clients, turns):
    rng, latencies = np.random.default_rng(), []
    for turn in range(turns):
        _, call, learner, client = clients[turn % len(clients)]
        learner.update(rng.normal(size=DIM), rng.normal())
        start = time.perf_counter()
        await call.write(client.poll())
        client.receive(await call.read())
        assert client.state is State.READY
        latencies.append(time.perf_counter() - start)
    return latencies


async def go_round(clients, total):
    shares = (clients[start::IN_FLIGHT] for start in range(IN_FLIGHT))
    return await asyncio.gather(*(exchange(share, total // IN_FLIGHT) for share in shares))


async def measure(count, durable):
    with (
        tempfile.TemporaryDirectory() as state,
        coordinator(*["--state-dir", state] * durable) as (process, address, _),
    ):
        clients = await asyncio.gather(*(connect(address, number) for number in range(count)))
        await go_round(clients, count)
        server = psutil.Process(process.pid)
        start, busy = time.perf_counter(), sum(server.cpu_times()[:2])
        latencies = await go_round(clients, EXCHANGES)
        seconds, busy = time.perf_counter() - start, sum(server.cpu_times()[:2]) - busy
        row = {
            "agents": count,
            "state": "SQLite" if durable else "memory",
            "exchanges/s": EXCHANGES / seconds,
            "p50 (ms)": 1000 * float(np.median(latencies)),
            "p99 (ms)": 1000 * float(np.quantile(latencies, 0.99)),
            "coordinator CPU per exchange (ms)": 1000 * busy / EXCHANGES,
            "coordinator memory (MB)": server.memory_info().rss / 1e6,
        }
        for channel, *_ in clients:
            await channel.close()
    return row


async def main():
    show([await measure(count, durable) for durable in (False, True) for count in (100, 1000)])


if __name__ == "__main__":
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    asyncio.run(main())
