"""An agent inside the servers and worker pools that people run."""

import gc
import signal
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.agents import SETTINGS, History
from support.processes import free_address, wait_for
from support.reference import ridge

from banditfleet.agent import Agent, FolderInUseError, Settings, StateError
from banditfleet.agent.sync.encoding import Encoding
from banditfleet.common.learning.linear import LinearLearner

APP = """
import os
from banditfleet.agent import *
agent = {agent}

def app(environ, start):
    decision = agent.choose([[1, 0, 0]])
    agent.observe(decision.id, 1)
    start("200 OK", [])
    return [f"{{os.getpid()}} {{decision.id}} {{agent.status().observations}}".encode()]
"""


class Gunicorn:
    def __init__(self, spawn, folder, agent, *flags):
        (folder / "site_app.py").write_text(APP.format(agent=agent))
        self._address = free_address()
        flags = "-b", self._address, *flags, "site_app:app"
        self.process = spawn(
            "-m",
            "gunicorn",
            *flags,
            program=[sys.executable],
            cwd=folder,
            env={"HOME": str(folder)},
        )
        wait_for(lambda: "Listening" in self.process.output)

    def get(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self._address}", timeout=60) as reply:
            return reply.read().decode().split()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        assert "Traceback" not in self.process.finish()


def test_preloaded_gunicorn_workers_share_no_decision_id(spawn, tmp_path):
    flags = "-w", 2, "--preload", "--max-requests", 5
    with Gunicorn(spawn, tmp_path, "Agent(Settings(3), seed=0)", *flags) as server:
        workers, ids, _ = zip(*(server.get() for _ in range(12)), strict=True)
    assert len(set(workers)) > 1
    assert len(set(ids)) == 12


def test_a_fork_that_skips_pythons_hooks_is_noticed_too(spawn):
    script = """
import ctypes, os
from banditfleet.agent import *
agent = Agent(Settings(20, policy="thompson"))
agent.choose([[1] * 20])
child = ctypes.PyDLL(None).fork()
rows = [[float(i == j) for j in range(20)] for i in range(20)]
decisions = [agent.choose(rows) for _ in range(10)]
os.write(1, f"{decisions[0].id} {[d.action for d in decisions]}\\n".encode())
os.wait() if child else os._exit(0)
"""
    output = spawn("-c", script, program=[sys.executable]).finish()
    first, second = (line.split(" ", 1) for line in output.splitlines())
    assert first[0] != second[0]
    assert first[1] != second[1]


@pytest.mark.slow
def test_a_graceful_reload_hands_the_folder_over(spawn, coordinator, tmp_path):
    agent = f"Agent.connect({coordinator.address!r}, Settings(3), state_dir='s', folder_timeout=25)"
    with Gunicorn(spawn, tmp_path, agent) as server:
        replies = [server.get()]
        server.process.send_signal(signal.SIGHUP)
        wait_for(lambda: replies.append(server.get()) or replies[-1][0] != replies[0][0])
    assert [int(count) for _, _, count in replies] == list(range(1, len(replies) + 1))
    assert coordinator.observations() == len(replies)


@pytest.mark.slow
def test_gevent_workers_connect_and_flush(spawn, coordinator, tmp_path):
    agent = f"Agent.connect({coordinator.address!r}, Settings(3), timeout=20); agent.sync(20)"
    with Gunicorn(spawn, tmp_path, agent, "-k", "gevent") as server, ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda _: server.get(), range(40)))
    assert len({worker for worker, _, _ in replies}) == 1
    assert coordinator.observations() == 40


def test_gevent_may_patch_after_the_import(spawn, coordinator):
    script = f"""
from banditfleet.agent import *
import gevent.monkey
gevent.monkey.patch_all()
with Agent.connect({coordinator.address!r}, Settings(3), timeout=15) as agent:
    assert agent.status().connected
    work = lambda: (agent.observe(agent.choose([[1, 0, 0]]).id, 1), agent.sync(15))
    gevent.joinall([gevent.spawn(work) for _ in range(10)], raise_error=True)
"""
    spawn("-W", "ignore", "-c", script, program=[sys.executable]).finish()
    assert coordinator.observations() == 10


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_a_multiprocessing_worker_flushes_as_it_ends(spawn, coordinator, tmp_path, method):
    (tmp_path / "job.py").write_text(f"""
import multiprocessing
from banditfleet.agent import *
def work():
    global agent
    agent = Agent.connect({coordinator.address!r}, Settings(3, sync="never"), timeout=30)
    for _ in range(200):
        agent.observe(agent.choose([[1, 0, 0]]).id, 1)
if __name__ == "__main__":
    multiprocessing.get_context({method!r}).Process(target=work).start()
""")
    assert spawn(tmp_path / "job.py", program=[sys.executable]).finish() == ""
    assert coordinator.observations() == 200


def test_data_that_is_only_in_memory_is_not_kept_for_long(coordinator, monkeypatch, tmp_path):
    monkeypatch.setattr("banditfleet.agent.sync.background._FLUSH_INTERVAL", 0.01)
    rarely = Settings(3, sync_threshold=1e9)
    with (
        Agent.connect(coordinator.address, rarely, state_dir=tmp_path / "s", timeout=30) as safe,
        Agent.connect(coordinator.address, rarely, timeout=30) as exposed,
    ):
        History().feed(safe, 5)
        for total in (7, 14):
            History().feed(exposed, 7)
            wait_for(lambda total=total: coordinator.observations() == total)
        assert safe.status().unsent == 5


def test_an_agent_can_wait_for_its_folder(tmp_path):
    holder = Agent(SETTINGS, state_dir=tmp_path)
    History().feed(holder, 2)
    with pytest.raises(FolderInUseError, match=r"in use.*folder_timeout"):
        Agent(SETTINGS, state_dir=tmp_path)
    with pytest.raises(StateError, match=r"waited 0\.1 s"):
        Agent(SETTINGS, state_dir=tmp_path, folder_timeout=0.1)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(Agent, SETTINGS, state_dir=tmp_path, folder_timeout=60)
        holder.close()
        assert waiting.result().status().observations == 2


@pytest.mark.parametrize("connected", [False, True])
@pytest.mark.parametrize("in_a_cycle", [False, True])
def test_a_dropped_agent_releases_its_folder(coordinator, tmp_path, connected, in_a_cycle):
    def make():
        if not connected:
            return Agent(SETTINGS, state_dir=tmp_path / "s")
        return Agent.connect(coordinator.address, SETTINGS, state_dir=tmp_path / "s", timeout=30)

    gc.disable()
    try:
        holder = [make()]
        holder += [holder] * in_a_cycle
        History().feed(holder[0], 3)
        del holder
        with make() as again:
            assert again.status().observations == 3
            assert coordinator.observations() == (3 if connected else None)
    finally:
        gc.enable()


@pytest.mark.parametrize("meanwhile", [5, 300], ids=["few", "more than a batch"])
@pytest.mark.parametrize(
    ("owner", "step"), [(Encoding, "upload"), (Encoding, "model"), (LinearLearner, "_fit")]
)
def test_deciding_goes_on_during_the_slow_steps_of_an_exchange(
    coordinator, monkeypatch, owner, step, meanwhile
):
    history, real = History(), getattr(owner, step)
    reached, freed = threading.Event(), threading.Event()

    def held_up(*arguments):
        if not reached.is_set():
            reached.set()
            assert freed.wait(60)
        return real(*arguments)

    settings = Settings(3, sync="never")
    with (
        Agent.connect(coordinator.address, settings, timeout=30) as agent,
        ThreadPoolExecutor(2) as pool,
    ):
        history.feed(agent, 10)
        monkeypatch.setattr(owner, step, held_up)
        syncing = pool.submit(agent.sync, 60)
        assert reached.wait(60)
        try:
            pool.submit(history.feed, agent, meanwhile).result(20)
        finally:
            freed.set()
        syncing.result()
        alone = Agent(settings)
        alone.warm_start(history.features, history.rewards)
        here, there = agent.choose([[1, 2, 3]]), alone.choose([[1, 2, 3]])
        assert (here.predicted_reward, here.width) == pytest.approx(
            (there.predicted_reward, there.width), rel=1e-9
        )
        np.testing.assert_allclose(agent.theta, ridge(history.features, history.rewards))
