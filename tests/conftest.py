import itertools
import os

import pytest
from hypothesis import settings
from support.processes import COMMAND, Coordinator, Process
from support.release import Release

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.startswith("BANDITFLEET_") and name != "BANDITFLEET_TEST_DATA":
            monkeypatch.delenv(name)
    monkeypatch.setenv("BANDITFLEET_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def spawn(tmp_path):
    """Starts a banditfleet command, or with `program` any other. All are ended afterwards."""
    started, numbers = [], itertools.count()

    def start(*arguments, program=COMMAND, **options):
        log = tmp_path / f"process-{next(numbers)}.log"
        started.append(Process([*program, *arguments], log, **options))
        return started[-1]

    yield start
    for process in started:
        process.crash()


@pytest.fixture
def coordinator(spawn):
    return Coordinator(spawn).start()


@pytest.fixture
def durable_coordinator(spawn, tmp_path):
    return Coordinator(spawn, "--state-dir", tmp_path / "coordinator").start()


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The last release. Installing it takes seconds, so a test that uses it is slow."""
    return Release.install(tmp_path_factory.mktemp("released"))
