"""Backups, metrics, health, file limits and large fleets: what keeps a coordinator running."""

import contextlib
import json
import os
import resource
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import numpy as np
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support.agents import SETTINGS, History, join
from support.certificates import Authority
from support.processes import ROOT, Coordinator, free_address, refusal, succeed, wait_for
from support.reference import ridge

from banditfleet.agent import Agent, InputError, StateError
from banditfleet.cli.admin import backup
from banditfleet.common.storage.database import Database
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import Endpoint
from banditfleet.proto.v1 import admin_pb2, admin_pb2_grpc
from banditfleet.server import descriptors
from banditfleet.server.coordinator import client, core, sqlite_store

V1 = ROOT / "tests" / "formats" / "v1"


def test_a_busy_coordinator_is_backed_up_and_restored(durable_coordinator, spawn, tmp_path):
    live, history, done = durable_coordinator, History(), threading.Event()
    with Agent.connect(live.address, SETTINGS) as agent, ThreadPoolExecutor() as pool:

        def work():
            while not done.is_set():
                history.feed(agent, 1)
                agent.sync(30)

        working = pool.submit(work)
        try:
            before = wait_for(live.observations)
            succeed("backup", tmp_path / "coordinator", tmp_path / "copy")
        finally:
            done.set()
        working.result()
    assert [path.name for path in (tmp_path / "copy").iterdir()] == ["coordinator.sqlite"]
    restored = Coordinator(spawn, "--state-dir", tmp_path / "copy").start()
    model = client.exported("default", restored.admin.export("default"))
    count = model["observations"]
    assert before < count <= len(history.rewards)
    expected = ridge(history.features[:count], history.rewards[:count])
    np.testing.assert_allclose(model["theta"], expected)


def test_an_agent_is_backed_up_in_use_or_not(tmp_path):
    state, copies = tmp_path / "it's #1?", (tmp_path / "in use %41?", tmp_path / "a" / "idle")
    with Agent(SETTINGS, state_dir=state) as agent:
        History().feed(agent, 5)
        decision, theta = agent.choose(np.eye(3)), agent.theta
        succeed("backup", state, copies[0])
    backup(state, copies[1])
    for folder in (state, *copies):
        with Agent(SETTINGS, state_dir=folder) as agent:
            np.testing.assert_allclose(agent.theta, theta)
            agent.observe(decision.id, 1)


def test_a_backup_replaces_nothing_and_copies_no_damage(tmp_path):
    state, out = shutil.copytree(V1 / "coordinator", tmp_path / "state"), tmp_path / "out"
    with pytest.raises(InputError, match="not a state folder"):
        backup(tmp_path, out)
    with pytest.raises(InputError, match="already exists"):
        backup(state, state)
    backup(state, tmp_path / "good")
    with contextlib.closing(sqlite3.connect(tmp_path / "good" / "coordinator.sqlite")) as copy:
        assert copy.execute("PRAGMA user_version").fetchone() == (1,)
    with contextlib.closing(sqlite3.connect(state / "coordinator.sqlite")) as file, file:
        file.execute("UPDATE contributions SET count = count + 1")
    with pytest.raises(StateError, match=r"damaged \(a checksum"):
        backup(state, out)
    assert not out.exists()


def test_a_released_file_on_an_old_sqlite_names_the_version(monkeypatch, tmp_path):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", min(sqlite3.sqlite_version_info, (3, 26)))
    old = shutil.copytree(V1 / "coordinator", tmp_path / "old")
    for use in (sqlite_store.SqliteStore.open, lambda folder: backup(folder, tmp_path / "copy")):
        with pytest.raises(StateError, match=r"needs SQLite 3\.37"):
            use(old)
    with Agent(SETTINGS, state_dir=tmp_path / "new") as agent:
        History().feed(agent, 2)
    backup(tmp_path / "new", tmp_path / "copy")
    with Agent(SETTINGS, state_dir=tmp_path / "copy") as agent:
        assert agent.status().observations == 2


def test_flushes_reach_the_disk_on_macos(tmp_path):
    with contextlib.closing(Database.open(tmp_path, sqlite_store.FORMAT, print)) as database:
        assert list(database.rows("PRAGMA fullfsync")) == [(1,)]


def test_the_file_limit_is_raised_where_the_hard_limit_is_infinite(monkeypatch):
    limits = [256, resource.RLIM_INFINITY]

    def as_macos_does(_which, wanted):
        if not 0 < wanted[0] <= 24_576:
            raise ValueError("current limit exceeds maximum limit")
        limits[:] = wanted

    monkeypatch.setattr(resource, "getrlimit", lambda _which: tuple(limits))
    monkeypatch.setattr(resource, "setrlimit", as_macos_does)
    assert descriptors.raise_file_limit() == limits[0] == 24_576


def counters(address):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://{address}/metrics"
    ) as page:
        samples = [
            s for f in text_string_to_metric_families(page.read().decode()) for s in f.samples
        ]
    return {
        (s.name, *sorted(s.labels.values())): s.value
        for s in samples
        if s.name.startswith("banditfleet") and s.name.endswith("_total")
    }


def test_counters_never_fall_and_restart_from_zero(spawn, tmp_path):
    metrics, seen = free_address(), {}
    coordinator = Coordinator(spawn, "--metrics", metrics, "--state-dir", tmp_path / "s").start()

    def visit(name):
        with Agent.connect(coordinator.address, SETTINGS, agent_id=name) as agent:
            History().feed(agent, 3)
            agent.sync(30)

    for step in (
        lambda: visit("first"),
        lambda: visit("second"),
        lambda: coordinator.admin.remove_agent("default", "first"),
        lambda: coordinator.admin.delete_model("default"),
        lambda: visit("third"),
    ):
        step()
        before, seen = seen, counters(metrics)
        assert all(seen.get(key, -1) >= value for key, value in before.items())
    assert seen["banditfleet_exchanges_total", "default"] >= 3
    coordinator.restart()
    assert counters(metrics) == dict.fromkeys(seen, 0)
    assert coordinator.agents()["third"].wire_bytes_up > 0


def test_connections_beyond_the_file_limit_are_refused_with_one_warning(spawn):
    metrics = free_address()
    coordinator = Coordinator(
        spawn,
        "--metrics",
        metrics,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (124, 124)),
    ).start()
    assert "room for 20 connected agents" in coordinator.process.output
    with Agent.connect(coordinator.address, SETTINGS) as early:
        with contextlib.ExitStack() as crowd:
            for _ in range(200):
                crowd.enter_context(socket.create_connection(Address.parse(coordinator.address)))
            refused = "banditfleet_refusals_total", "open_files"
            wait_for(lambda: counters(metrics).get(refused) == 181)
            History().feed(early, 2)
            early.sync(30)
            assert coordinator.observations() == 2
            assert psutil.Process(coordinator.process.pid).num_fds() < 124
            late = Agent.connect(coordinator.address, SETTINGS)
            wait_for(lambda: late.status().error)
        with late:
            late.sync(30)
            assert late.status().model_observations == 2
    assert coordinator.process.output.count("refusing connections beyond 20") == 1
    assert len(coordinator.process.output.splitlines()) < 12


def health(*arguments, **variables):
    command = [sys.executable, "-X", "importtime", "-m", "banditfleet.cli.health", *arguments]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert not any(word in done.stderr for word in ("numpy", "grpc", "typer", "Traceback"))
    return done.stderr.splitlines()[-1] if done.returncode else "healthy"


@pytest.mark.parametrize("secure", [False, True])
def test_the_health_check_needs_no_credentials(spawn, tmp_path, secure):
    flags, tokens = (), {}
    if secure:
        cert, key = Authority(tmp_path).issue("hub")
        flags = "--tls-cert", cert, "--tls-key", key
        tokens = {"BANDITFLEET_TOKEN": "one", "BANDITFLEET_ADMIN_TOKEN": "two"}
    coordinator = Coordinator(spawn, *flags, env=tokens).start()
    assert health(BANDITFLEET_ADMIN=coordinator.admin_address) == "healthy"
    assert "not the admin port" in health(coordinator.address)
    coordinator.process.crash()
    assert "Connection refused" in health(coordinator.admin_address)


def fill(coordinator, model, count):
    names = [f"site-{number}-☃" for number in range(count)]
    for name in names:
        coordinator.join(SimpleNamespace(send=lambda _: None), join(name, model=model))
    return sorted(names)


@pytest.mark.parametrize("released", [False, True])
def test_agents_are_listed_in_pages(monkeypatch, released):
    """A released coordinator ignores the paging fields, and sends no counts."""
    monkeypatch.setattr(client, "_PAGE", 40)
    fleet, sizes = core.Coordinator(), []
    names = {"a": fill(fleet, "a", 105), "b": fill(fleet, "b", 2)}

    class Servicer(admin_pb2_grpc.AdminServiceServicer):
        def GetStatus(self, request, _context):
            paging = () if released else (request.agent_limit, request.after_agent)
            reply = fleet.status(request.model, *paging)
            for model in reply.models if released else ():
                model.agent_count = model.connected_count = 0
            sizes.append(len(reply.models[0].agents))
            return reply

    server, address = grpc.server(ThreadPoolExecutor(1)), free_address()
    admin_pb2_grpc.add_AdminServiceServicer_to_server(Servicer(), server)
    server.add_insecure_port(address)
    server.start()
    try:
        models = (
            client.AdminClient(Endpoint("coordinator", Address.parse(address))).listing().models
        )
    finally:
        server.stop(None).wait()
    assert {model.name: [agent.name for agent in model.agents] for model in models} == names
    assert [(model.agent_count, model.connected_count) for model in models] == [(105, 105), (2, 2)]
    assert sizes == ([105] if released else [25, 40, 40])


@pytest.mark.slow
def test_status_summarises_filters_and_lists_a_large_fleet(spawn, tmp_path):
    with contextlib.closing(sqlite_store.SqliteStore.open(tmp_path / "state")) as disk:
        fleet = core.Coordinator(disk)
        names, _ = fill(fleet, "large", 300), fill(fleet, "small", 1)
    coordinator = Coordinator(spawn, "--state-dir", tmp_path / "state").start()
    status = "status", "--admin", coordinator.admin_address
    summary = succeed(*status)
    assert "300 agents, 0 connected" in summary
    assert summary.count("site-") == 1
    rows = succeed(*status, "--all", "--model", "large").splitlines()[4:]
    assert [row.split()[0] for row in rows] == names
    large, _ = json.loads(succeed(*status, "--json"))["models"]
    assert [agent["name"] for agent in large["agents"]] == names
    assert "did you mean 'large'" in refusal(*status, "--model", "lage")
    with grpc.insecure_channel(coordinator.admin_address) as channel:
        reply = admin_pb2_grpc.AdminServiceStub(channel).GetStatus(admin_pb2.GetStatusRequest())
    assert len(reply.models[0].agents) == 300


def test_export_takes_a_timeout():
    assert "--timeout must be above 0" in refusal("export", "--timeout", "nan")
    with socket.create_server(Address.parse(address := free_address())):
        assert "timed out" in refusal("export", "--admin", address, "--timeout", 0.2)
