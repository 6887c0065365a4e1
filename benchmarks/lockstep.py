"""A lockstep round at M = 3 beside a bare grpcio echo barrier, and an agent's memory.

The barrier is a server and three client processes with one stream each. The server sends a few
bytes to all, and goes on when all have echoed. It is built with both of grpcio's server APIs, and
the quicker one counts.
"""

from harness import COMMAND, coordinator, show  # isort: skip

import asyncio
import multiprocessing
import queue
import socket
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import psutil

from banditfleet.experiments import Experiment, run

AGENTS, ROUNDS, REPEATS = 3, 5000, 3
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]


def echo(port):
    replies = queue.SimpleQueue()
    with grpc.insecure_channel(f"127.0.0.1:{port}", OPTIONS) as channel:
        for message in channel.stream_stream("/bare/Echo")(iter(replies.get, None)):
            replies.put(message)
    replies.put(None)


def start(server, handler):
    methods = {"Echo": grpc.stream_stream_rpc_method_handler(handler)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("bare", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    spawn = multiprocessing.get_context("spawn")
    return [spawn.Process(target=echo, args=(port,)) for _ in range(AGENTS)]


def threaded_barrier():
    stamps = []
    barrier = threading.Barrier(AGENTS, lambda: stamps.append(time.perf_counter()))

    def handler(requests, _context):
        for _ in range(ROUNDS):
            barrier.wait()
            yield b"round"
            next(requests)

    server = grpc.server(ThreadPoolExecutor(AGENTS), options=OPTIONS)
    clients = start(server, handler)
    server.start()
    play(clients)
    server.stop(0).wait()
    return (stamps[-1] - stamps[0]) / (ROUNDS - 1)


async def async_barrier():
    stamps, barrier = [], asyncio.Barrier(AGENTS)

    async def handler(_requests, context):
        for _ in range(ROUNDS):
            await barrier.wait()
            stamps.append(time.perf_counter())
            await context.write(b"round")
            await context.read()

    server = grpc.aio.server(options=OPTIONS)
    clients = start(server, handler)
    await server.start()
    await asyncio.to_thread(play, clients)
    await server.stop(0)
    return (stamps[-1] - stamps[0]) / (ROUNDS - 1)


def play(clients):
    for client in clients:
        client.start()
    for client in clients:
        client.join()


def lockstep_round():
    stamps = []
    run(
        Experiment(agents=AGENTS, rounds=ROUNDS),
        progress=lambda n, _: stamps.append((time.perf_counter(), n)),
    )
    return (stamps[-1][0] - stamps[0][0]) / (stamps[-1][1] - stamps[0][1])


def agent_memory(rounds):
    """The largest resident size of any `banditfleet agent` process, in MB."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with coordinator() as (_, listen, admin), tempfile.TemporaryDirectory() as out:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        flags = "--listen", address, "--coordinator-admin", admin, "--rounds", str(rounds)
        environment = subprocess.Popen([*COMMAND, "environment", *flags, "--out", out], **quiet)
        command = [*COMMAND, "agent", "--coordinator", listen, "--environment", address]
        agents, peak = [psutil.Popen(command, **quiet) for _ in range(AGENTS)], 0
        while running := [agent for agent in agents if agent.poll() is None]:
            peak = max(peak, *(agent.memory_info().rss for agent in running))
            time.sleep(0.2)
        assert environment.wait() == 0
    return peak / 1e6


if __name__ == "__main__":
    samples = [
        (threaded_barrier(), asyncio.run(async_barrier()), lockstep_round()) for _ in range(REPEATS)
    ]
    threaded, evented, ours = (1000 * min(column) for column in zip(*samples, strict=True))
    times = {"echo, threads (ms)": threaded, "echo, asyncio (ms)": evented, "round (ms)": ours}
    show([times | {"ratio": ours / min(threaded, evented)}])
    show([{"rounds": rounds, "agent peak (MB)": agent_memory(rounds)} for rounds in (5000, 50_000)])
