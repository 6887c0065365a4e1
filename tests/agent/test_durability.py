"""State folders: kills, locks, damage, full disks and old formats."""

import json
import random
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from support.agents import SETTINGS, History
from support.processes import FORMATS, ROOT, Coordinator, free_address, refusal, wait_for
from support.reference import ridge

from banditfleet.agent import (
    Agent,
    Forecast,
    InputError,
    Settings,
    StateError,
    UnknownDecisionError,
    UnreachableError,
)

SITE = [sys.executable, ROOT / "tests" / "support" / "site_process.py"]


@pytest.mark.slow
def test_fifty_kills_lose_nothing_and_count_nothing_twice(spawn, durable_coordinator, tmp_path):
    coordinator, rng = durable_coordinator, random.Random(0)

    def launch(name):
        messages = "compact" if name == "c" else "exact"
        return spawn(coordinator.address, name, tmp_path, messages, program=SITE)

    def is_up(site):
        assert site.poll() is None, site.output
        return "running" in site.output

    sites = {name: launch(name) for name in "abc"}
    for _ in range(50):
        victim = rng.choice([*sites, "coordinator", "coordinator"])
        # Mostly while it works, sometimes while it starts.
        if rng.random() < 0.8:
            wait_for(
                lambda v=victim: (
                    is_up(sites[v])
                    if v in sites
                    else coordinator.observations() is not None or coordinator.process.poll()
                )
            )
        time.sleep(rng.random() * 0.3)
        if victim in sites:
            sites[victim].crash()
            sites[victim] = launch(victim)
        else:
            coordinator.process.crash()
            coordinator.process = coordinator.launch()
    for site in sites.values():
        wait_for(lambda site=site: is_up(site))
        site.terminate()
        site.finish()

    entries = [
        json.loads(line)
        for path in tmp_path.glob("*.journal")
        for line in path.read_text().splitlines()
    ]
    coordinator.restart()
    with Agent.connect(coordinator.address, Settings(4)) as reader:
        reader.sync(30)
        assert reader.status().model_observations == len(entries) > 1000
        expected = ridge([e["features"] for e in entries], [e["reward"] for e in entries])
        np.testing.assert_allclose(reader.theta, expected, rtol=0, atol=1e-10)


def test_a_killed_agent_returns_with_model_unsent_data_and_decisions(coordinator, tmp_path):
    history = History()
    with Agent.connect(coordinator.address, SETTINGS) as other:
        history.feed(other, 20)
    script = f"""
import os
from banditfleet.agent import *
settings = Settings(3, sync="never")
agent = Agent.connect({coordinator.address!r}, settings, state_dir="state", max_pending=3)
agent.sync(30)
for _ in range(5000):
    agent.observe(agent.choose([[1, 0, 1]]).id, 2)
for candidates in ([[9, 9, 9]], [[0, 1, 0]], [[[1, 1, 1]]], [[1, 1, 1]]):
    print(agent.choose(candidates).id, flush=True)
os.kill(os.getpid(), 9)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    expired, known, forecast, _ = done.stdout.split()
    with Agent.connect(free_address(), SETTINGS, state_dir=tmp_path / "state") as agent:
        status = agent.status()
        assert (status.unsent, status.pending, status.expired) == (5000, 3, 1)
        with pytest.raises(UnknownDecisionError):
            agent.observe(expired, 1)
        agent.observe(known, 3)
        agent.observe(forecast, 4, [0, 0, 1])
        features = [*history.features, *[[1, 0, 1]] * 5000, [0, 1, 0], [0, 0, 1]]
        np.testing.assert_allclose(
            agent.theta, ridge(features, [*history.rewards, *[2] * 5000, 3, 4])
        )


def test_calibration_is_saved_with_the_agent(tmp_path):
    rng, probe = np.random.default_rng(0), Forecast.point(1)
    with Agent(SETTINGS, state_dir=tmp_path) as agent:
        for value in rng.normal(size=100):
            for site, bias in (("north", 3), ("site:'; --", 5)):
                agent.record_outcome(Forecast.point(value), value + bias + rng.normal(0, 0.1), site)
        before = agent.calibrate(probe, "north")
    with Agent(SETTINGS, state_dir=tmp_path) as agent:
        assert agent.calibrate(probe, "north").values.tolist() == before.values.tolist()
        after = agent.calibrate(probe, "site:'; --")
        assert after.weights @ after.values == pytest.approx(6, abs=0.1)


@pytest.mark.slow
def test_a_folder_serves_one_process(durable_coordinator, tmp_path):
    flags = "--listen", free_address(), "--admin", free_address()
    assert "in use" in refusal("coordinator", *flags, "--state-dir", tmp_path / "coordinator")
    with Agent(SETTINGS, state_dir=tmp_path / "agent") as agent:
        History().feed(agent, 1)
        with pytest.raises(StateError, match="in use"):
            Agent(SETTINGS, state_dir=tmp_path / "agent")
    with pytest.raises(InputError, match="has dim = 3, not 4"):
        Agent(Settings(4), state_dir=tmp_path / "agent")
    with Agent(SETTINGS, state_dir=tmp_path / "agent") as agent:
        assert agent.status().observations == 1


def flip_a_stored_bit(path):
    table = "sums" if path.stem == "agent" else "contributions"
    with closing(sqlite3.connect(path)) as sql:
        (totals,) = sql.execute(f"SELECT totals FROM {table} WHERE count > 0").fetchone()
    path.write_bytes(path.read_bytes().replace(totals, bytes([totals[0] ^ 1]) + totals[1:]))


def make_newer(path):
    with closing(sqlite3.connect(path)) as sql:
        sql.execute("PRAGMA user_version = 99")


@pytest.mark.parametrize("kind", ["agent", "coordinator"])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(b"garbage" * 999), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (flip_a_stored_bit, "checksum"),
        (make_newer, "newer"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_and_left_untouched(tmp_path, kind, damage, cause):
    folder = shutil.copytree(FORMATS / "v1" / kind, tmp_path / kind)
    damage(folder / f"{kind}.sqlite")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    if kind == "agent":
        with pytest.raises(StateError, match=cause):
            Agent(SETTINGS, state_dir=folder)
    else:
        flags = "--listen", free_address(), "--admin", free_address()
        assert cause in refusal("coordinator", *flags, "--state-dir", folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def limit_file_size(pid, size):
    """Writes past `size` then fail as they do on a full disk."""
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


@pytest.mark.slow
def test_a_full_coordinator_acknowledges_nothing(durable_coordinator):
    coordinator, history = durable_coordinator, History()
    with Agent.connect(coordinator.address, Settings(3, sync="never")) as agent:
        history.feed(agent, 5)
        agent.sync(30)
        limit_file_size(coordinator.process.pid, 4096)
        history.feed(agent, 5)
        with pytest.raises(UnreachableError):
            agent.sync(0.3)
        wait_for(lambda: "cannot write" in str(agent.status().error))
        assert (agent.status().unsent, coordinator.observations()) == (5, 5)
        limit_file_size(coordinator.process.pid, resource.RLIM_INFINITY)
        agent.sync(30)
    coordinator.restart()
    assert coordinator.observations() == 10


def test_a_full_agent_accepts_nothing_and_recovers(spawn, tmp_path):
    script = f"""
import os, resource
from banditfleet.agent import *
agent = Agent(Settings(1), state_dir={str(tmp_path / "state")!r})
first, second = agent.choose([[1]]), agent.choose([[1]])
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, -1))
calls = (agent.observe, first.id, 9), (agent.choose, [[1]]), (agent.warm_start, [[1]], [9])
for call, *arguments in calls:
    try:
        call(*arguments)
    except StateError as error:
        print(error, agent.status().observations, agent.status().pending, flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
agent.observe(first.id, 1)
os.kill(os.getpid(), 9)
"""
    lines = spawn("-c", script, program=[sys.executable]).finish(-signal.SIGKILL).splitlines()
    assert [line.startswith("cannot write") and line.endswith(" 0 2") for line in lines] == [
        True
    ] * 3
    with Agent(Settings(1), state_dir=tmp_path / "state") as agent:
        assert agent.theta == pytest.approx([0.5])


@pytest.mark.slow
def test_sigterm_stops_the_coordinator_cleanly(spawn, tmp_path):
    coordinator = Coordinator(spawn, "--state-dir", tmp_path / "state").start()
    with Agent.connect(coordinator.address, SETTINGS, agent_id="site") as agent:
        History().feed(agent, 3)
        agent.sync(30)
        before = coordinator.agents()["site"]
        coordinator.process.terminate()
        assert coordinator.process.finish().endswith("INFO stopped\n")
    assert [path.name for path in (tmp_path / "state").iterdir()] == ["coordinator.sqlite"]
    after = coordinator.start().agents()["site"]
    assert after.observations == 3
    assert after.wire_bytes_down >= before.wire_bytes_down > 0


def test_a_folder_deleted_in_use_acknowledges_nothing(tmp_path):
    with Agent(SETTINGS, state_dir=tmp_path / "state") as agent:
        decision = agent.choose([[1, 1, 1]])
        shutil.rmtree(tmp_path / "state")
        with pytest.raises(StateError, match="deleted while in use"):
            agent.observe(decision.id, 1)


def test_a_backup_made_in_use_restores_into_an_empty_folder(durable_coordinator, tmp_path):
    coordinator, state = durable_coordinator, tmp_path / "coordinator"
    with Agent.connect(coordinator.address, SETTINGS) as agent:
        History().feed(agent, 3)
        agent.sync(30)
        with (
            closing(sqlite3.connect(state / "coordinator.sqlite")) as live,
            closing(sqlite3.connect(tmp_path / "copy.sqlite")) as copy,
        ):
            live.backup(copy)
        History().feed(agent, 3)
    coordinator.process.crash()
    state.rename(tmp_path / "old")
    state.mkdir()
    shutil.copy(tmp_path / "copy.sqlite", state / "coordinator.sqlite")
    assert coordinator.start().observations() == 3


def test_a_restart_does_not_repeat_the_seeded_draws(tmp_path):
    draws = []
    for _ in range(2):
        with Agent(Settings(3, policy="thompson"), state_dir=tmp_path, seed=1) as agent:
            draws.append([agent.choose(np.eye(3)).action for _ in range(20)])
    whole = Agent(Settings(3, policy="thompson"), seed=1)
    assert draws[0] + draws[1] == [whole.choose(np.eye(3)).action for _ in range(40)]
