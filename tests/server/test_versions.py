"""The version of the coordinator and of each agent, wherever an operator sees them."""

import json
import urllib.request

import pytest
from support.agents import SETTINGS, join, raw_stream
from support.processes import Coordinator, free_address, succeed

from banditfleet.agent import Agent
from banditfleet.common.version import VERSION, checked_version
from banditfleet.proto.v1 import sync_pb2 as pb


@pytest.mark.parametrize(
    "claimed", ["1.2\n", "\x1b[2J", "<b>1</b>", "=1+1", "1" * 33, "before 1.2"]
)
def test_text_that_is_no_version_is_not_kept(claimed):
    assert checked_version(claimed) == "invalid"


@pytest.mark.slow
def test_status_and_the_page_show_every_version(spawn, tmp_path):
    assert succeed("--version") == f"{VERSION}\n"
    metrics = free_address()
    hub = Coordinator(spawn, "--metrics", metrics, "--state-dir", tmp_path / "state").start()
    Agent.connect(hub.address, SETTINGS, agent_id="library", timeout=30).close()
    for request in (
        join("later", model="raw", version="2.0.0rc1+site.3"),
        join("odd", model="raw", version="<script>\n" * 99),
        join("released", model="raw"),
        join("lockstep", model="raw", lockstep=pb.Lockstep(agents=1)),
    ):
        with raw_stream(hub.address) as (send, replies):
            send(request)
            next(replies)

    admin = "--admin", hub.admin_address
    status = json.loads(succeed("status", "--json", *admin))
    versions = {a["name"]: a["version"] for model in status["models"] for a in model["agents"]}
    sent = {"library": VERSION, "later": "2.0.0rc1+site.3", "odd": "invalid"}
    assert (status["version"], versions) == (VERSION, sent | {"released": "", "lockstep": None})

    heading, *lines = succeed("status", *admin).splitlines()
    assert f"version {VERSION}." in heading
    rows = {line.split()[0]: line.rstrip() for line in lines if line}
    for name, shown in (sent | {"released": "before 1.2", "lockstep": "-"}).items():
        assert rows[name].endswith(f" {shown}")

    request = urllib.request.Request(f"http://{metrics}/", headers={"Accept": "text/html"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        page = reply.read().decode()
    assert f"has version {VERSION}." in page
    assert all(f">{shown}<" in page for shown in (*sent.values(), "before 1.2"))

    hub.restart()
    assert not hub.agents()["library"].HasField("version")
