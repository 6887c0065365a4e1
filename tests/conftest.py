import itertools
import os

import pytest
from hypothesis import settings
from support.processes import COMMAND, Coordinator, Process
from support.release import FIRST_RELEASE, LAST_RELEASE, Release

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
def first_release(tmp_path_factory):
    """It has no Bandit. Installing a release takes seconds, so a test that uses one is slow."""
    return Release.install(FIRST_RELEASE, tmp_path_factory.mktemp("first-release"))


@pytest.fixture(scope="session")
def last_release(tmp_path_factory):
    return Release.install(LAST_RELEASE, tmp_path_factory.mktemp("last-release"))
