"""Rewards in any unit, rewards that never come, and rewards from a world that has changed."""

import sys
import time
import warnings

import numpy as np
import pytest
from support.agents import SETTINGS, History
from support.processes import wait_for
from support.reference import ridge

from banditfleet.agent import (
    Agent,
    Bandit,
    InputError,
    ScaleWarning,
    Schema,
    Settings,
    UnknownDecisionError,
)

ARMS = np.eye(4)


def pull(agent, means, noise, count, seed=0):
    rng, actions = np.random.default_rng(seed), []
    for _ in range(count):
        decision = agent.choose(ARMS)
        agent.observe(decision.id, means[decision.action] + noise * rng.normal())
        actions.append(decision.action)
    return np.array(actions)


@pytest.fixture
def clock(monkeypatch):
    """Moves the wall clock on by so many seconds."""
    real, ahead = time.time, []
    monkeypatch.setattr(time, "time", lambda: real() + sum(ahead))
    return ahead.append


@pytest.mark.parametrize(
    ("unit", "offset"),
    [(1, 10), (1, 1e6), (1, -1000), (1000, 0), (1000, -1500), (1e-3, 0), (1e-4, 0.5), (0.1, 1)],
)
def test_tuned_finds_the_best_arm_in_any_unit(unit, offset):
    for seed in range(3):
        agent = Agent(Settings.tuned(4), seed=seed)
        actions = pull(agent, offset + unit * np.arange(4), unit / 10, 300, seed)
        assert (actions[150:] == 3).mean() > 0.9
    assert agent.settings.regularization == pytest.approx(0.02)


def test_a_tuned_fleet_does_not_round_small_rewards_away(coordinator):
    means = 1e-5 * np.arange(4)
    with Agent.connect(coordinator.address, Settings.tuned(4), flush_interval=0.01) as agent:
        pull(agent, means, 1e-6, 200)
        wait_for(lambda: not agent.status().unsent)
        np.testing.assert_allclose(agent.theta, means, atol=3e-6)


@pytest.mark.parametrize(
    ("policy", "offset", "noise", "count"),
    [("ucb", 10, 0.1, 1), ("mixture", 0, 1, 1), ("ucb", 0, 0.1, 0), ("adaptive", 10, 1, 0)],
)
def test_a_policy_with_a_guarantee_warns_once_when_it_is_void(policy, offset, noise, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pull(Agent(Settings(4, policy=policy)), offset + np.arange(4) / 4, noise, 500)
    assert [(w.category, w.filename) for w in caught] == [(ScaleWarning, __file__)] * count
    assert all("theta_bound = 1" in str(w.message) for w in caught)


@pytest.mark.parametrize("count", [300, 4200], ids=["in the log", "in a snapshot"])
def test_a_restart_keeps_the_noise_estimate(tmp_path, count):
    settings, widths = Settings.tuned(4, noise_scale=0.01), []
    for pulls in (count, 0, 0):
        with Agent(settings, state_dir=tmp_path) as agent:
            pull(agent, [0.1, 0.2, 0.3, 0.4], 1, pulls)
            widths.append(agent.choose(ARMS[3:]).width)
    assert widths == pytest.approx([widths[0]] * 3, rel=1e-9)


def test_clicks_alone_find_the_best_arm(clock):
    agent = Agent(Settings.tuned(4, 0.3), default_reward=0, max_age=30, seed=0)
    rng, actions = np.random.default_rng(0), []
    for _ in range(3000):
        decision = agent.choose(ARMS)
        if rng.random() < [0.02, 0.02, 0.02, 0.2][decision.action]:
            agent.observe(decision.id, 1)
        actions.append(decision.action)
        clock(1)
    assert actions[1500:].count(3) > 0.9 * 1500
    assert agent.theta[3] == pytest.approx(0.2, abs=0.03)


def test_the_default_is_learned_once_across_kills(spawn, tmp_path, clock):
    script = f"""
import os, sys
from banditfleet.agent import *
agent = Agent(Settings(3), state_dir={str(tmp_path / "s")!r}, default_reward=-1, max_age=1000)
agent.observe(agent.choose([[1, 0, 0]]).id, 1)
print(agent.choose([[0, 1, 0]]).id, flush=True)
agent.choose([[[0, 0, 1]], [[0, 0, 3]]])
os.kill(os.getpid(), 9)
"""
    key = spawn("-c", script, program=[sys.executable]).finish(-9).strip()
    clock(2000)
    for _ in range(2):
        with Agent(SETTINGS, state_dir=tmp_path / "s", default_reward=-1, max_age=1000) as agent:
            with pytest.raises(UnknownDecisionError):
                agent.observe(key, 1)
            status = agent.status()
            assert (status.observations, status.pending, status.expired) == (3, 0, 2)
            np.testing.assert_allclose(agent.theta, ridge(np.diag([1, 1, 2]), [1, -1, -1]))


def test_a_quiet_agent_sends_its_defaults(coordinator):
    with Agent.connect(coordinator.address, SETTINGS, default_reward=0, max_age=0.01) as agent:
        agent.choose([[3, 0, 0]])
        assert wait_for(lambda: coordinator.observations()) == 1


@pytest.mark.parametrize(
    ("options", "answered", "advice"),
    [
        ({"max_age": 5}, 0.1, "set default_reward"),
        ({"max_pending": 5, "default_reward": 0}, 0.1, "raise max_pending"),
        ({"max_age": 5}, 0.8, None),
        ({"max_age": 5, "default_reward": 0}, 0.1, None),
    ],
)
def test_a_warning_comes_when_most_decisions_teach_nothing(
    caplog, clock, options, answered, advice
):
    agent, rng = Agent(Settings(4, 0.5), **options), np.random.default_rng(0)
    for _ in range(200):
        decision = agent.choose(ARMS)
        if rng.random() < answered:
            agent.observe(decision.id, 0.5)
        clock(1)
    assert [advice in message for message in caplog.messages] == [True] * bool(advice)


def test_a_new_model_can_leave_the_old_world_behind(coordinator, tmp_path, caplog):
    def connect(model, settings=SETTINGS, **options):
        return Agent.connect(
            coordinator.address, settings, model=model, state_dir=tmp_path / "s", **options
        )

    with connect("old") as agent:
        History().feed(agent, 9)
    connect("retuned").close()
    assert "brings 9 observations from model 'old' to 'retuned'" in caplog.text
    with pytest.raises(InputError, match="dim = 3"):
        connect("wide", Settings(5))
    history = History(1)
    for _ in range(2):  # The option may stay in the code.
        with connect("new", Settings(5, 1), carry_over=False) as agent:
            history.feed(agent, 4)
    np.testing.assert_allclose(agent.theta, ridge(history.features, history.rewards))
    assert [coordinator.observations(model) for model in ("old", "retuned", "new")] == [9, 9, 8]


def test_a_usual_run_of_misses_after_a_warm_start_is_not_drift():
    bandit = Bandit(Schema({}, ["a"]), seed=0)
    bandit.warm_start([{}] * 2000, ["a"] * 2000, [1] * 200 + [0] * 1800)
    for _ in range(20):
        bandit.observe(bandit.choose({}).id, 0)
    assert bandit.predict({})["a"] == pytest.approx(0.1, abs=0.025)
