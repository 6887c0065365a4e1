"""What a coordinator can read from uploads, and how `min_upload` limits it."""

import shutil

import numpy as np
import pytest
from support.agents import SETTINGS, History
from support.processes import free_address, wait_for
from support.reference import ridge

from banditfleet.agent import Agent, Bandit, InputError, Schema, Settings
from banditfleet.agent.sync.client import SyncClient

ROW, REWARD = np.array([0.43, 0.72, -1.0]), 0.5


@pytest.fixture
def upload_counts(monkeypatch):
    """The count of observations in each upload that leaves this process."""
    counts, poll = [], SyncClient.poll

    def recording(client):
        if request := poll(client):
            counts.append(request.upload.count)
        return request

    monkeypatch.setattr(SyncClient, "poll", recording)
    return counts


def read_back(coordinator):
    """The row and reward behind the coordinator's sums, if they are those of one observation."""
    values = np.frombuffer(coordinator.admin.export("default").totals)
    # The sums begin with x₀·x and end with x·y.
    row = values[:3] / np.sqrt(values[0])
    return [*row, values[6] / row[0]]


def test_by_default_the_first_upload_gives_its_row_away(coordinator):
    with Agent.connect(coordinator.address, Settings(3, sync="always"), timeout=30) as agent:
        agent.observe(agent.choose([ROW]).id, REWARD)
        wait_for(coordinator.observations)
        assert read_back(coordinator) == pytest.approx([*ROW, REWARD])


def test_with_a_minimum_the_row_cannot_be_read_back(coordinator):
    settings, history = Settings(3, sync="always"), History()
    with Agent.connect(coordinator.address, settings, timeout=30, min_upload=10) as agent:
        agent.observe(agent.choose([ROW]).id, REWARD)
        agent.sync(30)
        assert (coordinator.observations(), agent.status().unsent) == (0, 1)
        history.feed(agent, 9)
        wait_for(coordinator.observations)
    assert read_back(coordinator)[:3] != pytest.approx(ROW, abs=0.1)
    # Any rotation of the ten rows has the same sums, and none of those rows is the true one.
    rows, rewards = np.array([ROW, *history.features]), np.array([REWARD, *history.rewards])
    rotation = np.linalg.qr(history.rng.normal(size=(10, 10)))[0]
    rows, rewards = rotation @ rows, rotation @ rewards
    held = np.frombuffer(coordinator.admin.export("default").totals)
    assert held == pytest.approx([*(rows.T @ rows)[np.triu_indices(3)], *(rewards @ rows)])
    assert np.abs(rows - ROW).max(axis=1).min() > 0.1


@pytest.mark.parametrize("messages", ["exact", "compact"])
def test_no_kind_of_upload_has_too_little_news(
    coordinator, tmp_path, caplog, upload_counts, messages
):
    settings, history = Settings(3, sync="always", messages=messages), History()
    options = {"min_upload": 5, "max_staleness": 0.02, "flush_interval": 0.01, "timeout": 30}

    def connect():
        return Agent.connect(coordinator.address, settings, state_dir=tmp_path, **options)

    with connect() as agent:
        history.feed(agent, 5)
        wait_for(lambda: not agent.status().unsent)
        history.feed(agent, 2)
        exchanges = agent.status().exchanges
        agent._runtime._fleet.link.drop()
        wait_for(lambda: agent.status().exchanges > exchanges + 3)
        agent.sync(30)
    assert "min_upload is 5; 2 unsent observations stay in the state folder" in caplog.text
    # Opening the folder without the option marks what it holds for upload.
    Agent(settings, state_dir=tmp_path).close()
    with connect() as agent:
        history.feed(agent, 2)
        agent.sync(30)
        assert (agent.status().unsent, coordinator.observations()) == (4, 5)
    with connect() as agent:
        history.feed(agent, 1)
        agent.sync(30)
        np.testing.assert_allclose(agent.theta, ridge(history.features, history.rewards))
    assert set(upload_counts) == {0, 5, 10}


def test_a_site_below_the_minimum_gets_the_fleets_model(coordinator, caplog):
    schema = Schema({}, ["sale", "plain"], size=0)
    with Bandit.connect(coordinator.address, schema, timeout=30, min_upload=20) as small:
        small.warm_start([{}] * 3, ["plain"] * 3, [0, 1, 0])
        with Bandit.connect(coordinator.address, timeout=30) as large:
            large.warm_start([{}] * 100, ["sale"] * 100, [4, 6] * 50)
        small.sync(30)
        assert small.predict({})["sale"] == pytest.approx(5, abs=0.2)
        assert (small.status().model_observations, small.status().unsent) == (103, 3)
    assert coordinator.observations() == 100
    assert "3 unsent observations are lost" in caplog.text


def test_an_old_backup_does_not_count_what_it_held_back_twice(coordinator, tmp_path):
    history = History()

    def connect(address, folder):
        return Agent.connect(
            address, SETTINGS, state_dir=tmp_path / folder, min_upload=5, timeout=30
        )

    with connect(coordinator.address, "live") as agent:
        history.feed(agent, 3)
    shutil.copytree(tmp_path / "live", tmp_path / "backup")
    with connect(coordinator.address, "live") as agent:
        history.feed(agent, 2)
    with connect(coordinator.address, "backup") as agent:
        assert (agent.status().observations, agent.status().unsent) == (5, 0)
        history.feed(agent, 5)
        agent.sync(30)
        np.testing.assert_allclose(agent.theta, ridge(history.features, history.rewards))


def test_news_mixed_with_an_unanswered_upload_waits_for_more(coordinator, tmp_path):
    history = History()
    with Agent.connect(free_address(), SETTINGS, state_dir=tmp_path, timeout=0) as agent:
        history.feed(agent, 5)
        with agent._runtime.lock:  # As if they had been sent, and the answer lost.
            agent._memory.learner.mark_for_upload()
            agent._memory.membership.record_sent(5)
            agent._memory.save(durable=False)
        history.feed(agent, 1)
    Agent(SETTINGS, state_dir=tmp_path).close()
    address = coordinator.address
    with Agent.connect(address, SETTINGS, state_dir=tmp_path, min_upload=5, timeout=30) as agent:
        agent.sync(30)
        assert not coordinator.observations()
        history.feed(agent, 5)
    assert coordinator.observations() == 11


@pytest.mark.parametrize("bad", [0, 2.5, "5", None])
def test_a_bad_minimum_is_named(bad):
    with pytest.raises(InputError, match="min_upload"):
        Agent.connect(free_address(), SETTINGS, min_upload=bad)
