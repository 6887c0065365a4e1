"""Real banditfleet processes for tests."""

import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from banditfleet.common.errors import RefusedError, UnreachableError
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import Endpoint
from banditfleet.server.coordinator.client import AdminClient

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
FORMATS = ROOT / "tests" / "formats"
COMMAND = [sys.executable, "-m", "banditfleet.cli"]

# Below the kernel's ephemeral range, so that a port stays free while its server restarts.
# Each pytest worker has a range of its own, and so has a pytest without workers.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw11")[2:])
_ports = itertools.cycle(range(20_000 + 1000 * (_WORKER % 12), 21_000 + 1000 * (_WORKER % 12)))


def free_address(host="127.0.0.1"):
    for port in _ports:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return str(Address(host, port))
    raise AssertionError("unreachable")


def wait_for(condition, timeout=60):
    give_up = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < give_up, f"timed out waiting for {condition}"
        time.sleep(0.01)
    return value


def shared_data(name):
    path = Path(os.environ.get("BANDITFLEET_TEST_DATA") or ROOT.parent / "shared" / "data") / name
    if not path.exists():
        assert not os.environ.get("CI"), f"CI needs {path}"
        pytest.skip(f"needs the real data set {name}: see docs/development.md")
    return path


def copy_checkout(target):
    """The project as a fresh clone has it."""
    generated = (
        ".*_cache",
        ".git",
        ".venv",
        "build",
        "results",
        "site",
        "*.egg-info",
        "__pycache__",
        "*.whl",
    )
    return shutil.copytree(ROOT, target, ignore=shutil.ignore_patterns(*generated))


def cli(*arguments, program=COMMAND, env=None, timeout=200, **options):
    return subprocess.run(
        [*program, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=timeout,
        check=False,
        **options,
    )


def succeed(*arguments, **options):
    done = cli(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def refusal(*arguments, **options):
    """The one line with which a command fails."""
    done = cli(*arguments, **options)
    assert done.returncode != 0
    return error_line(done.stderr)


def error_line(output):
    assert "Traceback" not in output
    (line,) = [line for line in output.splitlines() if line.startswith("error: ")]
    assert output.rstrip().endswith(line)
    return line


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def rounds_in(folder):
    """The last round that a run in progress has written."""
    path = folder / "decisions.csv"
    lines = path.read_text().split("\n")[1:-1] if path.exists() else []
    return int(lines[-1].partition(",")[0]) if lines else 0


class Process(subprocess.Popen):
    def __init__(self, command, log, env=None, **options):
        self.log = log
        with log.open("ab") as file:
            environment = os.environ | (env or {})
            command = list(map(str, command))
            super().__init__(command, stdout=file, stderr=file, env=environment, **options)

    @property
    def output(self):
        return self.log.read_text()

    def finish(self, status=0):
        assert self.wait(200) == status, self.output
        return self.output

    def crash(self):
        self.kill()
        self.wait()


class Coordinator:
    """A coordinator process that can come back on the same ports."""

    def __init__(self, spawn, *flags, host="127.0.0.1", **options):
        self.address, self.admin_address = free_address(host), free_address(host)
        self.admin = AdminClient(Endpoint("coordinator", Address.parse(self.admin_address)))
        command = "coordinator", "--listen", self.address, "--admin", self.admin_address, *flags
        self.launch = lambda: spawn(*command, **options)

    def start(self):
        self.process = self.launch()
        wait_for(lambda: "agents on" in self.process.output or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.output
        return self

    def restart(self):
        self.process.crash()
        self.start()

    def observations(self, model="default"):
        try:
            return self.admin.export(model).count
        except (RefusedError, UnreachableError):
            return None

    def agents(self, model="default"):
        return {agent.name: agent for m in self.admin.status(model).models for agent in m.agents}


class Run:
    """An experiment made of the separate commands."""

    def __init__(self, spawn, coordinator, out, *flags):
        self._spawn, self.coordinator, self.out = spawn, coordinator, out
        self.address = free_address()
        self._flags = "--out", out, "--no-report", *flags
        self.agents = []

    def start_environment(self, **options):
        ports = "--listen", self.address, "--coordinator-admin", self.coordinator.admin_address
        self.environment = self._spawn("environment", *ports, *self._flags, **options)
        return self

    def start_agents(self, count, *flags, coordinator=None, environment=None, **options):
        ports = "--coordinator", coordinator or self.coordinator.address
        ports += "--environment", environment or self.address
        self.agents += [self._spawn("agent", *ports, *flags, **options) for _ in range(count)]
        return self

    def reach(self, round_):
        wait_for(lambda: rounds_in(self.out) >= round_ or self.environment.poll() is not None)
        assert self.environment.poll() is None, self.environment.output

    def finish(self):
        for process in (self.environment, *self.agents):
            process.finish()
        return summary_of(self.out)
