"""One coordinator with 100 and with 1,000 connected library agents, at d = 32.

Four threads go round all the agents. Each turn is a new observation and a `sync()`, so every
exchange carries changed totals. The clients share the machine with the coordinator.
"""

from harness import coordinator, show, timed  # isort: skip

import resource
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

from banditfleet.agent import Agent, Settings

DIM, EXCHANGES, THREADS = 32, 5000, 4


def exchange(agents, turns):
    rng, latencies = np.random.default_rng(), []
    for turn in range(turns):
        agent = agents[turn % len(agents)]
        agent.observe(agent.choose(rng.normal(size=(1, DIM))).id, rng.normal())
        latencies.append(timed(agent.sync, 60)[0])
    return latencies


def measure(count, durable):
    with (
        tempfile.TemporaryDirectory() as state,
        coordinator(*["--state-dir", state] * durable) as (process, address, _),
        ThreadPoolExecutor(THREADS) as pool,
    ):
        agents = [
            Agent.connect(address, Settings(DIM, sync="never"), timeout=60) for _ in range(count)
        ]
        shares = [agents[start::THREADS] for start in range(THREADS)]
        list(pool.map(exchange, shares, [count // THREADS] * THREADS))
        server = psutil.Process(process.pid)
        before = sum(server.cpu_times()[:2])
        seconds, parts = timed(
            lambda: list(pool.map(exchange, shares, [EXCHANGES // THREADS] * THREADS))
        )
        row = {
            "agents": sum(agent.status().connected for agent in agents),
            "state": "SQLite" if durable else "memory",
            "exchanges/s": EXCHANGES / seconds,
            "p50 (ms)": 1000 * float(np.median(parts)),
            "p99 (ms)": 1000 * float(np.quantile(parts, 0.99)),
            "coordinator CPU per exchange (ms)": 1000
            * (sum(server.cpu_times()[:2]) - before)
            / EXCHANGES,
            "coordinator memory (MB)": server.memory_info().rss / 1e6,
        }
        list(pool.map(Agent.close, agents))
    return row


if __name__ == "__main__":
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    show([measure(count, durable) for durable in (False, True) for count in (100, 1000)])
