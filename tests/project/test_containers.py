"""Compose and the guide to separate machines, in real containers: `make test-compose`."""

import filecmp
import json
import os
import re
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from support.agents import SETTINGS, History
from support.images import import_base
from support.offers import MOBILE, play
from support.processes import (
    ROOT,
    copy_checkout,
    free_address,
    rounds_in,
    shared_data,
    succeed,
    summary_of,
    wait_for,
)
from support.service import get

from banditfleet.agent import Agent
from banditfleet.client import Client
from banditfleet.experiments import Experiment, Result, simulate

pytestmark = [pytest.mark.containers, pytest.mark.timeout(600)]
NAME = f"banditfleet-test-{uuid.uuid4().hex[:8]}"
COMPOSE_V2 = Path(sys.executable).with_name("docker-compose")
OWNER = os.getuid() or 4321
VARIABLES = {
    "BASE_IMAGE": f"{NAME}-base",
    "IMAGE": NAME,
    "PIP_NO_INDEX": "1",
    "COMPOSE_PROJECT_NAME": NAME,
}


def call(*command, check=True, **options):
    done = subprocess.run(
        list(map(str, command)),
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=400,
        check=False,
        **options,
    )
    assert done.returncode == 0 or not check, done.stdout
    return done.stdout


def inspect(name):
    return json.loads(call("docker", "inspect", name))[0]


class Checkout:
    def __init__(self, folder):
        self.folder = folder

    def compose(self, *arguments, program=COMPOSE_V2, check=True, **variables):
        environment = os.environ | VARIABLES | {name: str(v) for name, v in variables.items()}
        return call(program, *arguments, check=check, cwd=self.folder, env=environment)

    def runs(self):
        return set(self.folder.glob("results/*"))

    def up(self, **options):
        before = self.runs()
        output = self.compose("up", **options)
        assert self.runs() - before, output
        (out,) = self.runs() - before
        return out, output

    def containers(self):
        label = f"label=com.docker.compose.project={NAME}"
        return [inspect(name) for name in call("docker", "ps", "-aq", "--filter", label).split()]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A fresh copy of the project that belongs to a user other than root, and its image."""
    scratch = tmp_path_factory.mktemp("containers")
    checkout = Checkout(copy_checkout(scratch / "project"))
    import_base(VARIABLES["BASE_IMAGE"], scratch)
    wheels = "--only-binary", ":all:", "--dest", checkout.folder / "docker" / "wheels"
    source = copy_checkout(scratch / "source")
    call(
        sys.executable,
        "-m",
        "pip",
        "download",
        *wheels,
        f"{source}[ratings,serve]",
        "setuptools>=77",
    )
    os.chown(checkout.folder, OWNER, -1)
    try:
        checkout.first_run = checkout.up()
        checkout.first_containers = checkout.containers()
        yield checkout
    finally:
        checkout.compose("down", "--volumes", "--remove-orphans", check=False)
        call("docker", "rmi", NAME, VARIABLES["BASE_IMAGE"], check=False)


@pytest.fixture
def checkout(built):
    yield built
    built.compose("down", "--remove-orphans", "--timeout", 1)


def assert_same_actions(out, experiment):
    expected = simulate(experiment).decisions["action"]
    assert Result.load(out).decisions["action"].tolist() == expected.tolist()


def test_up_runs_to_the_end_and_a_second_up_starts_clean(checkout, tmp_path, monkeypatch):
    out, output = checkout.first_run
    assert "wire bytes" in output
    assert {path.stat().st_uid for path in (out.parent, out, *out.iterdir())} == {OWNER}
    # Containers do not inherit this choice of BLAS kernels, which changes the last digits.
    monkeypatch.delenv("OPENBLAS_CORETYPE", raising=False)
    succeed("run", "--no-report", "--out", tmp_path)
    assert filecmp.cmp(out / "decisions.csv", tmp_path / "decisions.csv", shallow=False)
    assert [c["State"]["ExitCode"] for c in checkout.first_containers] == [0] * 5
    assert len({c["Image"] for c in checkout.first_containers}) == 1
    assert not any(c["HostConfig"]["PortBindings"] for c in checkout.first_containers)
    assert inspect(NAME)["Config"]["User"] == "10001:10001"

    data = shared_data("ml-latest-small/ratings.csv")
    out, _ = checkout.up(AGENTS=8, WORLD="ratings", DATA=data, ROUNDS=60, SYNC="async")
    assert len(checkout.containers()) == 10
    assert_same_actions(
        out, Experiment(world="ratings", data=data, agents=8, rounds=60, sync="async")
    )


def test_a_forecast_table_with_a_rule_file(checkout):
    files = {
        "data": "examples/frost/table.csv",
        "problem": "examples/frost/problem.py",
        "sync": "examples/doubling_rule.py",
    }
    options = "--time time --outcome temp --members 'tempfc.*' --calibrate"
    out, _ = checkout.up(
        WORLD="forecasts", AGENTS=1, OPTIONS=options, **{n.upper(): f for n, f in files.items()}
    )
    columns = {"time": "time", "outcome": "temp", "members": "tempfc.*", "calibrate": True}
    assert_same_actions(
        out, Experiment(world="forecasts", **columns, **{n: ROOT / f for n, f in files.items()})
    )


def test_a_table_of_real_outcomes(checkout):
    data = shared_data("rewards/frost.csv")
    options = "--rewards 'reward_*' --site site --size 8"
    out, _ = checkout.up(WORLD="table", DATA=data, AGENTS=2, ROUNDS=6, OPTIONS=options)
    table = {"data": data, "rewards": "reward_*", "site": "site", "size": 8}
    assert_same_actions(out, Experiment(world="table", **table, agents=2, rounds=6))


def test_results_may_go_to_a_bare_relative_path(checkout):
    checkout.compose("up", RESULTS="out", AGENTS=1, ROUNDS=5)
    (out,) = checkout.folder.glob("out/*")
    assert rounds_in(out) == 5


def test_a_bad_setting_is_named_and_leaves_nothing_running(checkout):
    before = checkout.runs()
    assert "error: world must be one of" in checkout.compose("up", WORLD="moon", check=False)
    wait_for(lambda: not any(c["State"]["Running"] for c in checkout.containers()))
    assert checkout.runs() == before


def test_a_killed_coordinator_and_a_cut_off_agent_change_no_action(checkout):
    # The paper's rule, slowed down for as long as the run must not end.
    (brake := checkout.folder / "brake").touch()
    (checkout.folder / "braked.py").write_text(
        "import os, time\n"
        "def should_sync(now):\n"
        "    time.sleep(0.2 if os.path.exists('/project/brake') else 0)\n"
        "    return now.gain * (now.round - now.last_sync) >= 0.5\n"
    )
    before = checkout.runs()
    checkout.compose("up", "-d", ROUNDS=500, SYNC="braked.py")
    (out,) = wait_for(lambda: checkout.runs() - before)
    wait_for(lambda: rounds_in(out) > 5)
    users = call("docker", "top", f"{NAME}-environment-1", "-o", "pid,uid,args")
    assert re.search(rf"\b{OWNER} .*banditfleet environment", users)

    agent, network = f"{NAME}-agent-1", f"{NAME}_default"
    call("docker", "network", "disconnect", network, agent)
    wait_for(lambda: "retrying" in call("docker", "logs", agent))
    stalled = rounds_in(out)
    call("docker", "network", "connect", network, agent)
    wait_for(lambda: rounds_in(out) > stalled + 5)
    call("docker", "kill", f"{NAME}-coordinator-1")
    assert rounds_in(out) < 400
    brake.unlink()
    call("docker", "start", f"{NAME}-coordinator-1")
    assert call("docker", "wait", f"{NAME}-environment-1", agent).split() == ["0", "0"]
    assert summary_of(out)["dropped_agents"] == []
    assert_same_actions(out, Experiment(rounds=500, sync_threshold=0.5))


def test_stopping_saves_the_rounds_so_far(checkout):
    before = checkout.runs()
    checkout.compose("up", "-d", ROUNDS=10**7)
    (out,) = wait_for(lambda: checkout.runs() - before)
    wait_for(lambda: rounds_in(out) > 20)
    checkout.compose("stop", "--timeout", 30)
    assert summary_of(out)["rounds_played"] > 20
    assert {c["State"]["ExitCode"] for c in checkout.containers()} <= {0, 1}


def test_compose_v1_works_too(checkout):
    old = shutil.which("docker-compose", path="/usr/bin:/usr/local/bin")
    if not old or "version 1." not in call(old, "version"):
        pytest.skip("Compose v1 is not installed")
    out, _ = checkout.up(program=old, AGENTS=2, ROUNDS=30)
    assert_same_actions(out, Experiment(agents=2, rounds=30))


def test_the_long_lived_coordinator_keeps_its_state(checkout):
    addresses = {f"{name}_PORT": free_address() for name in ("AGENT", "ADMIN", "METRICS")}
    ports = {name: address.rpartition(":")[2] for name, address in addresses.items()}
    file, name = ("-f", "docker-compose.coordinator.yml"), f"{NAME}-fleet-coordinator-1"
    try:
        checkout.compose(*file, "up", "--wait", **ports)
        published = inspect(name)["HostConfig"]["PortBindings"].values()
        assert inspect(name)["State"]["Health"]["Status"] == "healthy"
        assert [binding["HostIp"] for (binding,) in published] == ["127.0.0.1"] * 3
        with Agent.connect(addresses["AGENT_PORT"], SETTINGS) as agent:
            History().feed(agent, 12)
        checkout.compose(*file, "stop")
        assert inspect(name)["State"]["ExitCode"] == 0
        checkout.compose(*file, "up", "--wait", "--force-recreate", **ports)
        assert "12 observations" in succeed("status", "--admin", addresses["ADMIN_PORT"])
    finally:
        checkout.compose(*file, "down", "--volumes")


@pytest.mark.usefixtures("built")
def test_the_guide_to_separate_machines(spawn, tmp_path):
    guide = (ROOT / "docs" / "machines.md").read_text()
    steps = re.findall(
        r"```(sh|python)\n# on (hub|each site)(, left running)?\n(.*?)```", guide, re.S
    )
    assert len(steps) == guide.count("```") / 2
    hub, sites = f"{NAME}-hub", {site: f"{NAME}-{site}" for site in ("site-a", "site-b")}
    call("docker", "network", "create", "--internal", NAME)
    try:
        for alias, host in {"hub.example.com": hub, **sites}.items():
            flags = (
                "--network",
                NAME,
                "--network-alias",
                alias,
                "--user",
                "root",
                "--workdir",
                "/home",
            )
            call("docker", "run", "-d", "--name", host, *flags, "--entrypoint", "sleep", NAME, 500)
        outputs, running = [], []
        for number, (language, where, stays, code) in enumerate(steps):
            program = (language, "-ec" if language == "sh" else "-c", code)
            hosts = [hub] if where == "hub" else sites.values()
            processes = [spawn("exec", host, *program, program=["docker"]) for host in hosts]
            if stays:
                running += processes
            else:
                outputs += [process.finish() for process in processes]
            for site, host in sites.items() if number == 0 else ():
                call("docker", "cp", f"{hub}:/home/{site}", tmp_path)
                call("docker", "cp", f"{tmp_path / site}/.", f"{host}:/home")
        assert re.search(r"2 observations\n.*\nsite-a .*\nsite-b ", "".join(outputs))
        assert "wire bytes" in running[-1].finish()
        call("docker", "cp", f"{hub}:/home/results", tmp_path)
        assert_same_actions(tmp_path / "results", Experiment(agents=2))
        by_agent = summary_of(tmp_path / "results")["communication"]["by_agent"]
        assert {agent["name"] for agent in by_agent if agent["wire_bytes"] > 2000} == set(sites)
    finally:
        call("docker", "rm", "-f", hub, *sites.values(), check=False)
        call("docker", "network", "rm", NAME, check=False)


def test_two_serving_sites_learn_together(built):
    ports = {name: free_address() for name in ("NORTH_PORT", "SOUTH_PORT", "METRICS_PORT")}
    variables = {name: address.partition(":")[2] for name, address in ports.items()}
    north, south = (Client(ports[name], timeout=30) for name in ("NORTH_PORT", "SOUTH_PORT"))

    def compose(*arguments):
        return built.compose(
            "-f", "docker-compose.serve.yml", *arguments, MAX_STALENESS=0.2, **variables
        )

    try:
        compose("up", "--wait", "--no-build", "--pull", "never")
        play(north, 60)
        late = north.choose(MOBILE)
        compose("restart", "north")
        assert north.observe(late.id, 1)
        wait_for(lambda: get(ports["SOUTH_PORT"], "/v1/status")["model_observations"] == 61)
        assert south.choose(MOBILE).action == "sale"
        assert "north" in get(ports["METRICS_PORT"], "/", Accept="text/html")
    finally:
        compose("down", "--volumes", "--timeout", 1)


def test_agents_find_their_neighbours_in_other_containers(checkout):
    out, _ = checkout.up(ROUNDS=60, SYNC="growth", OPTIONS="--topology ring --relay flood")
    assert_same_actions(out, Experiment(rounds=60, sync="growth"))
    assert all(edge["wire_bytes"] for edge in summary_of(out)["communication"]["by_edge"])
