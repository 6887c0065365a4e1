"""Corrections at a site that restarts, or goes back to an old backup, with a real coordinator."""

import shutil
from contextlib import suppress
from signal import SIGCONT, SIGSTOP

import pytest
from support.processes import free_address

from banditfleet.agent import Bandit, Schema, UnknownDecisionError
from banditfleet.common.model.spec import ModelSpec

pytestmark = pytest.mark.slow

SCHEMA = Schema({}, ["a"], size=0)
START = 1_800_000_000


class Site:
    """Its clock is set by hand. Each decision's id is the time at which it was made."""

    def __init__(self, coordinator, folder, **options):
        self.coordinator, self.folder, self.options = coordinator, folder / "state", options
        self.now, self._backup = 0, folder / "backup"

    def open(self, *, online=True):
        return Bandit.connect(
            self.coordinator.address if online else free_address(),
            SCHEMA,
            state_dir=self.folder,
            timeout=60 * online,
            clock=lambda: START + self.now,
            **self.options,
        )

    def play(self, bandit, rewards):
        for reward in rewards:
            self.now += 1
            choice = bandit.choose({}, event_id=str(self.now))
            if reward is not None:
                bandit.observe(choice.id, reward)

    def back_up(self):
        shutil.copytree(self.folder, self._backup)

    def restore(self):
        shutil.rmtree(self.folder)
        shutil.copytree(self._backup, self.folder)

    def held(self):
        """Once the site has synced: the coordinator's number of observations, and their sum."""
        with self.open() as bandit:
            bandit.sync(60)
        export = self.coordinator.admin.export("default")
        spec = ModelSpec.for_schema(SCHEMA)
        values = spec.from_bytes(export.count, export.totals).blocks["a"].values
        return values[0], values[spec.width * (spec.width + 1) // 2]


def test_a_folder_opens_after_a_forget_that_the_coordinator_has_not_heard_of(coordinator, tmp_path):
    site = Site(coordinator, tmp_path)
    with site.open() as bandit:
        site.play(bandit, [1, 2, 4])
        bandit.sync(60)
    with site.open(online=False) as bandit:
        assert bandit.forget(since=START + 3, timeout=0) == 1
        bandit.close(timeout=0)
    assert site.held() == (2, 3)


def restored_after(site, later):
    """The backup has the rewards 1, 2 and 4. `later` changes the Bandit before it is restored."""
    with site.open() as bandit:
        site.play(bandit, [1, 2, 4])
    site.back_up()
    with site.open() as bandit:
        later(bandit)
        bandit.sync(60)
    site.restore()


def test_a_revision_that_is_repeated_at_an_old_backup_counts_once(coordinator, tmp_path):
    site = Site(coordinator, tmp_path)
    restored_after(site, lambda bandit: bandit.revise("1", add=8, part="sale"))
    coordinator.process.send_signal(SIGSTOP)
    bandit = Bandit.connect(coordinator.address, SCHEMA, state_dir=site.folder, timeout=0)
    with bandit, suppress(UnknownDecisionError):
        try:
            bandit.revise("1", add=8, part="sale")
        finally:
            coordinator.process.send_signal(SIGCONT)
        bandit.sync(60)
    assert site.held() == (3, 15)


def test_a_forget_at_an_old_backup_loses_no_new_observation(coordinator, tmp_path):
    site = Site(coordinator, tmp_path)
    restored_after(site, lambda bandit: site.play(bandit, [8] * 5))
    coordinator.process.send_signal(SIGSTOP)
    clock = lambda: START + site.now  # noqa: E731
    options = {"state_dir": site.folder, "timeout": 0, "clock": clock}
    with Bandit.connect(coordinator.address, SCHEMA, **options) as bandit:
        try:
            site.play(bandit, [16, 32])
            assert bandit.forget(since=START + site.now, timeout=0) == 1
        finally:
            coordinator.process.send_signal(SIGCONT)
        bandit.sync(60)
    assert site.held() == (9, 7 + 40 + 16)


def test_the_open_decisions_of_an_old_backup_are_not_learned_again(coordinator, tmp_path):
    site = Site(coordinator, tmp_path, default_reward=0, max_age=100)
    with site.open() as bandit:
        site.play(bandit, [None] * 10)
    site.back_up()
    with site.open() as bandit:
        for key in range(1, 6):
            bandit.observe(str(key), 1)
        site.now += 200
        assert bandit.status().pending == 0
    assert site.held() == (10, 5)
    site.restore()
    with site.open() as bandit:
        assert bandit.status().pending == 0
    assert site.held() == (10, 5)
