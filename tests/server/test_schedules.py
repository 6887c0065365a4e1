"""Every observation counts once, under the seeded faults of support/schedules.py."""

import pytest
from support.schedules import Schedule

from banditfleet.agent.state import store as agent_store
from banditfleet.common.model.totals import Totals
from banditfleet.common.pooling import pooling


@pytest.mark.slow
@pytest.mark.parametrize("block", range(4))
def test_a_thousand_schedules_keep_the_promise(block):
    seeds = range(250 * block, 250 * (block + 1))
    assert [seed for seed in seeds if not Schedule(seed).keeps_the_promise()] == []


KINDS = pytest.mark.parametrize(("rows", "forgets"), [(True, False), (False, True), (True, True)])


@pytest.mark.slow
@KINDS
def test_rows_and_forgetting_keep_the_promise(rows, forgets):
    assert [n for n in range(80) if not Schedule(n, rows, forgets).keeps_the_promise()] == []


def test_a_few_schedules_keep_the_promise():
    assert [
        n for n in range(1000, 1016) if not Schedule(n, n % 2, n % 4 > 1).keeps_the_promise()
    ] == []


def test_the_schedules_notice_broken_deduplication(monkeypatch):
    def add_every_upload(self, _source, totals):
        self._include(object(), totals)

    monkeypatch.setattr(pooling.Sum, "put", add_every_upload)
    assert sum(not Schedule(seed).keeps_the_promise() for seed in range(20)) >= 15


def test_the_schedules_notice_totals_that_do_not_age(monkeypatch):
    monkeypatch.setattr(Totals, "at", Totals.stamped)
    assert not Schedule(0, forgets=True).keeps_the_promise()


def test_the_schedules_notice_observations_that_are_not_saved(monkeypatch):
    commit = agent_store.Store.commit

    def unless_it_learns(folder, change, most_closed):
        if not change.learned:
            commit(folder, change, most_closed)

    monkeypatch.setattr(agent_store.Store, "commit", unless_it_learns)
    assert not all(Schedule(seed).keeps_the_promise() for seed in range(20))
