"""The first release and today's code work together, either way round."""

import json
import sys

import numpy as np
import pytest
from support.agents import SETTINGS, History
from support.processes import Coordinator, Run, succeed
from support.reference import ridge

from banditfleet.agent import Agent, Bandit, RefusedError, Schema, Settings
from banditfleet.experiments import Experiment, Result, simulate

pytestmark = pytest.mark.slow

SITE = """
import json, sys, time
import numpy as np
from banditfleet.agent import Agent, Settings

rng, features, rewards = np.random.default_rng(1), [], []
settings = Settings(3, messages=sys.argv[2], sync_threshold=0.01)
with Agent.connect(sys.argv[1], settings, model=sys.argv[2], timeout=60) as agent:
    joined = agent.theta.tolist()
    for candidates in rng.normal(size=(60, 4, 3)):
        decision = agent.choose(candidates)
        features.append(candidates[decision.action].tolist())
        rewards.append(sum(features[-1]) / 3 + rng.normal(0, 0.1))
        agent.observe(decision.id, rewards[-1])
    # The rule's own exchanges, because those of `sync` are always exact.
    while agent.status().unsent > 30:
        time.sleep(0.01)
    agent.sync(60)
    print(json.dumps([features, rewards, joined, agent.theta.tolist()]))
"""


@pytest.fixture(params=["old coordinator", "new coordinator"])
def sides(request, spawn, first_release):
    """A coordinator of one version, and how to start programs and commands of the other."""
    if request.param == "old coordinator":
        return (
            Coordinator(spawn, **first_release.command).start(),
            {"program": [sys.executable]},
            {},
        )
    return Coordinator(spawn).start(), first_release.python, first_release.command


def test_library_agents_share_through_the_other_coordinator(sides):
    coordinator, python, _ = sides
    for messages in ("exact", "compact"):
        history, settings = History(), Settings(3, messages=messages)
        with Agent.connect(coordinator.address, settings, model=messages, timeout=30) as peer:
            history.feed(peer, 40)
            peer.sync(30)
            output = succeed("-c", SITE, coordinator.address, messages, **python)
            features, rewards, joined, theta = json.loads(output)
            np.testing.assert_allclose(joined, ridge(history.features, history.rewards), atol=0.02)
            expected = ridge(history.features + features, history.rewards + rewards)
            np.testing.assert_allclose(theta, expected)
            peer.sync(30)
            np.testing.assert_allclose(peer.theta, expected)
        assert coordinator.observations(messages) == 100


def test_admin_commands_manage_the_other_coordinator(sides):
    coordinator, _, command = sides
    admin, history = ("--admin", coordinator.admin_address), History()
    for name, count in (("north", 5), ("south", 3)):
        with Agent.connect(coordinator.address, SETTINGS, agent_id=name, timeout=30) as agent:
            history.feed(agent, count)
            agent.sync(30)
    (model,) = json.loads(succeed("status", "--json", *admin, **command))["models"]
    assert len(model["agents"]) == 2
    assert "8 observations" in succeed("status", *admin, **command)
    removed = succeed("remove-agent", "default", "south", "--yes", *admin, **command)
    assert "3 observations" in removed
    theta = json.loads(succeed("export", *admin, **command))["theta"]
    np.testing.assert_allclose(theta, ridge(history.features[:5], history.rewards[:5]))
    succeed("delete-model", "default", "--yes", *admin, **command)
    assert not coordinator.admin.status("").models


@pytest.mark.parametrize(("servers", "preset"), [("old", "paper"), ("new", "tuned")])
def test_old_and_new_agents_play_one_lockstep_run(spawn, first_release, tmp_path, servers, preset):
    options = first_release.command if servers == "old" else {}
    coordinator = Coordinator(spawn, **options).start()
    flags = "--agents", 2, "--rounds", 100, "--preset", preset, "--sync-threshold", 1.2
    fleet = Run(spawn, coordinator, tmp_path / "out", *flags).start_environment(**options)
    summary = fleet.start_agents(1).start_agents(1, **first_release.command).finish()
    expected = simulate(Experiment(agents=2, rounds=100, preset=preset, sync_threshold=1.2))
    actions = Result.load(fleet.out).decisions["action"]
    assert actions.tolist() == expected.decisions["action"].tolist()
    assert len(summary["sync_rounds"]) > 2
    assert summary["sync_rounds"] == expected.summary["sync_rounds"]


def test_a_new_kind_of_model_asks_for_an_upgrade(spawn, first_release):
    coordinator = Coordinator(spawn, **first_release.command).start()
    for connect, model in (
        (Bandit.connect, Schema({}, ["a", "b"])),
        (Bandit.connect, None),
        (Agent.connect, Settings.auto(3)),
        (Agent.connect, Settings(3, half_life=60)),
    ):
        with pytest.raises(RefusedError, match="does not know this kind of model: upgrade it"):
            connect(coordinator.address, model, timeout=30)
    assert not coordinator.admin.status().models
