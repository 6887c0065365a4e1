"""Library agents with a real coordinator."""

import contextlib
import shutil
import signal
import uuid

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.agents import SETTINGS, History
from support.processes import Coordinator, wait_for
from support.proxy import Proxy
from support.reference import ridge

from banditfleet.agent import Agent, InputError, RefusedError, Settings, UnreachableError

STEPS = st.tuples(
    st.integers(0, 2), st.sampled_from(["observe", "warm", "sync", "rejoin"]), st.integers(1, 40)
)


def is_idle(agent):
    runtime = agent._runtime
    with runtime.lock:
        under_way = runtime.memory.learner.unconfirmed.count
        return not under_way and not runtime._fleet.schedule.rule_is_due()


def assert_knows(agent, history):
    expected = ridge(history.features, history.rewards, agent.settings.regularization)
    np.testing.assert_allclose(agent.theta, expected, rtol=0, atol=1e-8)
    assert agent.status().model_observations == len(history.rewards)


@pytest.mark.slow
@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(steps=st.lists(STEPS, min_size=1, max_size=15), tuned=st.booleans())
def test_any_order_ends_in_the_ridge_solution(coordinator, steps, tuned):
    chosen, model, history = Settings.tuned(3) if tuned else SETTINGS, uuid.uuid4().hex, History()
    with contextlib.ExitStack() as stack:

        def connect(index):
            agent = Agent.connect(coordinator.address, chosen, agent_id=f"a{index}", model=model)
            return stack.enter_context(agent)

        agents = [connect(index) for index in range(3)]
        history.feed(agents[0], 1)
        for index, step, count in steps:
            if step == "observe":
                history.feed(agents[index], count)
            elif step == "warm":
                rows, rewards = history.rng.normal(size=(count, 3)), history.rng.normal(size=count)
                agents[index].warm_start(rows, rewards)
                history.features += list(rows)
                history.rewards += list(rewards)
            elif step == "sync":
                agents[index].sync(30)
            else:
                agents[index].close(30)
                agents[index] = connect(index)
        for agent in agents * 2:
            agent.sync(30)
        for agent in agents:
            assert_knows(agent, history)


@pytest.mark.parametrize("chosen", [SETTINGS, Settings.tuned(3)], ids=["async", "tuned"])
def test_an_exchange_is_rare_and_involves_nobody_else(coordinator, chosen):
    history = History()
    with (
        Agent.connect(coordinator.address, chosen, agent_id="busy") as busy,
        Agent.connect(coordinator.address, chosen, agent_id="quiet") as quiet,
    ):
        quiet.sync(30)
        before = coordinator.agents()["quiet"]
        # Each exchange ends before the next decision, so the coordinator's speed plays no part.
        busy.sync(30)
        for _ in range(2000):
            history.feed(busy, 1)
            wait_for(lambda: is_idle(busy))
        assert coordinator.observations() > 600
        assert 2 < busy.status().exchanges < 30
        assert coordinator.agents()["quiet"] == before
    with Agent.connect(coordinator.address, chosen, timeout=30) as newcomer:
        np.testing.assert_allclose(newcomer.theta, busy.theta, atol=0.01)
        newcomer.sync(30)
        assert_knows(newcomer, history)


def test_max_staleness_refreshes_a_quiet_agent(coordinator):
    history = History()
    with Agent.connect(coordinator.address, SETTINGS, max_staleness=0.05) as quiet:
        with Agent.connect(coordinator.address, SETTINGS) as busy:
            history.feed(busy, 20)
        wait_for(lambda: quiet.status().model_observations == 20)
        assert_knows(quiet, history)


def test_deciding_goes_on_while_the_coordinator_is_frozen(coordinator):
    history = History()
    with Agent.connect(coordinator.address, SETTINGS) as agent:
        coordinator.process.send_signal(signal.SIGSTOP)
        history.feed(agent, 500)
        with pytest.raises(UnreachableError, match="no answer"):
            agent.sync(0.2)
        assert_knows(agent, history)
        coordinator.process.send_signal(signal.SIGCONT)
        wait_for(lambda: coordinator.observations() == 500)


@pytest.mark.slow
def test_an_agent_starts_without_the_coordinator_and_catches_up(spawn):
    coordinator, history = Coordinator(spawn), History()
    with Agent.connect(coordinator.address, SETTINGS) as agent:
        history.feed(agent, 30)
        assert "connection refused" in wait_for(lambda: agent.status().error)
        coordinator.start()
        wait_for(lambda: coordinator.observations() == 30)
        assert wait_for(lambda: not agent.status().unsent)
        assert agent.status().error is None
    assert "running from memory" in coordinator.process.output


def test_closing_without_the_coordinator_warns_of_what_is_lost(spawn, caplog):
    with Agent.connect(Coordinator(spawn).address, SETTINGS) as agent:
        History().feed(agent, 4)
    assert "4 unsent observations are lost" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["deleted", "old backup"])
def test_agents_refill_a_coordinator(durable_coordinator, tmp_path, loss):
    coordinator, history, state = durable_coordinator, History(), tmp_path / "coordinator"
    with (
        Agent.connect(coordinator.address, SETTINGS) as first,
        Agent.connect(coordinator.address, SETTINGS) as second,
    ):
        for backup in ("early", "late"):
            for agent in (first, second):
                history.feed(agent, 25)
            for agent in (first, second, first):
                agent.sync(30)
            coordinator.process.terminate()
            coordinator.process.finish()
            shutil.copytree(state, tmp_path / backup)
            if backup == "late":
                shutil.rmtree(state)
                if loss == "old backup":
                    shutil.copytree(tmp_path / "early", state)
            coordinator.start()
        wait_for(lambda: coordinator.observations() == 100)
        wait_for(lambda: {agent.status().model_observations for agent in (first, second)} == {100})


def test_an_agent_restored_from_a_backup_counts_nothing_twice(coordinator, tmp_path):
    history, state = History(), tmp_path / "state"
    with Agent(SETTINGS, state_dir=state) as agent:
        history.feed(agent, 10)
    with Agent.connect(coordinator.address, SETTINGS, state_dir=state) as agent:
        history.feed(agent, 10)
    with Agent(SETTINGS, state_dir=state) as agent:
        history.feed(agent, 5)
    shutil.copytree(state, tmp_path / "backup")
    with Agent.connect(coordinator.address, SETTINGS, state_dir=state) as agent:
        history.feed(agent, 10)
    with Proxy(coordinator.address) as link:
        link.flowing.clear()
        with Agent.connect(
            link.address, SETTINGS, state_dir=tmp_path / "backup", timeout=0
        ) as agent:
            history.feed(agent, 40)
            link.flowing.set()
            agent.sync(30)
            assert_knows(agent, history)


@pytest.mark.slow
@pytest.mark.parametrize("field", ["dim", "noise_scale", "theta_bound", "regularization"])
def test_other_settings_are_refused_by_name(coordinator, tmp_path, field):
    other = Settings(**{"dim": 3, field: 7})
    with Agent.connect(coordinator.address, SETTINGS):
        with pytest.raises(RefusedError, match=f"has {field} = .*, not 7"):
            Agent.connect(coordinator.address, other, state_dir=tmp_path / "state", timeout=30)
        with Agent.connect(
            coordinator.address, SETTINGS, state_dir=tmp_path / "state"
        ) as corrected:
            corrected.sync(30)
        with Agent.connect(coordinator.address, other, model="another") as elsewhere:
            elsewhere.sync(30)


def test_a_refused_agent_leaves_its_folder_as_it_was(coordinator, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with Agent.connect(coordinator.address, Settings.tuned(3)) as other:
        History().feed(other, 7)
    same_model = Settings(3, regularization=Settings.tuned(3).regularization)
    with Agent.connect(coordinator.address, same_model, state_dir="~/state") as agent:
        agent.sync(30)
    Agent.connect(coordinator.address, SETTINGS, model="other", timeout=30).close()
    for wrong, model in ((Settings(4), "default"), (Settings.tuned(3), "other")):
        with pytest.raises(RefusedError):
            Agent.connect(coordinator.address, wrong, model=model, state_dir="~/state", timeout=30)
    with Agent(SETTINGS, state_dir=tmp_path / "state") as agent:
        assert agent.status().model_observations == 7


@pytest.mark.slow
def test_a_second_live_agent_of_one_name_is_refused(coordinator, tmp_path):
    state, history = tmp_path / "state", History()
    with Agent.connect(coordinator.address, SETTINGS, agent_id="site", state_dir=state) as agent:
        agent.sync(30)
        shutil.copytree(state, tmp_path / "copy")
        for folder in (None, tmp_path / "copy"):
            with pytest.raises(RefusedError, match="'site' is already connected"):
                Agent.connect(
                    coordinator.address, SETTINGS, agent_id="site", state_dir=folder, timeout=4
                )
        history.feed(agent, 5)
    assert coordinator.observations() == 5
    with pytest.raises(InputError, match="belongs to agent 'site'"):
        Agent.connect(coordinator.address, SETTINGS, agent_id="renamed", state_dir=state)


def test_a_folder_takes_its_own_data_to_a_new_model(coordinator, tmp_path):
    history = History()
    with Agent.connect(coordinator.address, SETTINGS) as other:
        History(1).feed(other, 7)
    with Agent.connect(coordinator.address, SETTINGS, state_dir=tmp_path / "state") as agent:
        history.feed(agent, 9)
    retuned = Settings(3, regularization=0.1)
    with Agent.connect(
        coordinator.address, retuned, model="v2", state_dir=tmp_path / "state"
    ) as agent:
        assert_knows(agent, history)
    assert coordinator.observations("v2") == 9


@pytest.mark.slow
@pytest.mark.parametrize("messages", ["exact", "compact"])
def test_1024_features_work(durable_coordinator, messages):
    rng, chosen = np.random.default_rng(0), Settings(1024, messages=messages)
    rows, rewards = rng.normal(size=(50, 1024)) / 32, rng.normal(size=50)
    with Agent.connect(durable_coordinator.address, chosen, timeout=30) as agent:
        agent.warm_start(rows, rewards)
        wait_for(lambda: not agent.status().unsent, 120)
        agent.sync(120)
        np.testing.assert_allclose(agent.theta, ridge(rows, rewards), atol=1e-8)


def test_a_backup_from_before_the_first_connection_keeps_its_name(coordinator, tmp_path, caplog):
    with Agent(SETTINGS, state_dir=tmp_path / "state") as agent:
        History().feed(agent, 10)
    shutil.copytree(tmp_path / "state", tmp_path / "backup")
    for folder in ("state", "backup"):
        with Agent.connect(coordinator.address, SETTINGS, state_dir=tmp_path / folder) as agent:
            agent.sync(30)
    assert coordinator.observations() == 10
    assert "old backup" in caplog.text
