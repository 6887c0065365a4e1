"""Lockstep runs follow the algorithm exactly, and their bytes are counted right."""

import random
import signal
import time

import numpy as np
import pytest
from support import reference
from support.processes import EXAMPLES, Coordinator, Run, succeed, summary_of, wait_for
from support.proxy import Proxy

from banditfleet.experiments import Experiment, Result, run, simulate

MODES = ["delayed", "exact", "hidden"]


def assert_follows(result, expected):
    rows, syncs, theta = expected
    table = np.column_stack(list(result.decisions.values()))
    np.testing.assert_array_equal(table[:, :3], rows[:, :3])
    np.testing.assert_allclose(table, rows, atol=1e-12)
    assert syncs
    assert result.summary["sync_rounds"] == syncs
    np.testing.assert_allclose(result.summary["theta"], theta, atol=1e-10)
    assert result.summary["regret"] == pytest.approx(rows[:, 4].sum())


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("agents", [1, 3, 5])
def test_processes_follow_the_reference_under_random_delays(
    spawn, coordinator, tmp_path, agents, mode
):
    path = tmp_path / "script.npz"
    script = reference.make_script(path, agents, 80, independent=agents == 3, seed=agents)
    fleet = Run(
        spawn, coordinator, tmp_path / "out", "--world", "script", "--data", path, "--context", mode
    )
    with Proxy(coordinator.address, 0.05) as slow, Proxy(fleet.address, 0.01) as clock:
        fleet.start_environment().start_agents(
            agents, coordinator=slow.address, environment=clock.address
        )
        rng = random.Random(agents)
        while fleet.environment.poll() is None:
            victim = rng.choice(fleet.agents)
            victim.send_signal(signal.SIGSTOP)
            time.sleep(rng.random() * 0.01)
            victim.send_signal(signal.SIGCONT)
            time.sleep(rng.random() * 0.02)
        fleet.finish()
    assert_follows(Result.load(fleet.out), reference.play(script, mode))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("threshold", "delay"), [(None, 0), (0.0, 0), (3.0, 0), (None, 4)])
def test_the_simulator_follows_the_reference(tmp_path, mode, threshold, delay):
    path = tmp_path / "script.npz"
    script = reference.make_script(path, 4, 300, independent=True)
    experiment = Experiment(
        world="script", data=path, context=mode, sync_threshold=threshold, delay=delay
    )
    assert_follows(simulate(experiment), reference.play(script, mode, threshold, delay))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--sync", "async", "--contexts", "independent", "--sync-threshold", 0.2, "--delay", 3],
        ["--sync", "always", "--policy", "thompson"],
        ["--sync", "never"],
        ["--preset", "tuned", "--dim", 10],
        ["--sync", EXAMPLES / "doubling_rule.py", "--world", EXAMPLES / "greedy_trap.py"],
    ],
    ids=["paper", "async", "always", "never", "tuned", "own files"],
)
def test_simulate_equals_run(tmp_path, flags):
    for command in ("run", "simulate"):
        succeed(
            command,
            "--rounds",
            150,
            "--seed",
            7,
            *flags,
            "--no-report",
            "--out",
            tmp_path / command,
        )
    real, simulated = tmp_path / "run", tmp_path / "simulate"
    assert (real / "decisions.csv").read_bytes() == (simulated / "decisions.csv").read_bytes()
    real, simulated = summary_of(real), summary_of(simulated)
    for key in ("sync_rounds", "theta", "settings"):
        assert real[key] == simulated[key]
    for key in ("scalars", "payload_bytes", "timeline"):
        assert real["communication"][key] == simulated["communication"][key]
    assert simulated["communication"]["wire_bytes"] is None
    assert real["communication"]["wire_bytes"] > real["communication"]["payload_bytes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sync", "dim"), [("paper", 3), ("paper", 24), ("always", 3), ("never", 3)]
)
def test_wire_bytes_match_a_proxy_and_keep_the_bound(spawn, coordinator, tmp_path, sync, dim):
    fleet = Run(spawn, coordinator, tmp_path / "out", "--sync", sync, "--dim", dim, "--rounds", 200)
    with Proxy(coordinator.address) as proxy:
        summary = fleet.start_environment().start_agents(3, coordinator=proxy.address).finish()
    counts, syncs, size = (
        summary["communication"],
        len(summary["sync_rounds"]),
        dim * (dim + 3) // 2,
    )
    assert counts["wire_bytes"] == pytest.approx(proxy.count(), rel=0.01)
    assert counts["by_direction"]["up"]["wire_bytes"] == pytest.approx(proxy.count("up"), rel=0.01)
    assert counts["wire_bytes"] == sum(agent["wire_bytes"] for agent in counts["by_agent"])
    assert counts["wire_bytes"] <= syncs * 3 * (16 * size + 250) + 1500 * 3
    assert counts["scalars"] == syncs * 3 * 2 * size
    assert counts["wire_bytes_complete"]
    assert summary["environment_traffic"]["payload_bytes"] > 200 * 3 * 8


@pytest.mark.slow
def test_the_commands_start_in_any_order(spawn, tmp_path):
    coordinator = Coordinator(spawn)
    fleet = Run(spawn, coordinator, tmp_path / "out", "--agents", 2, "--rounds", 50).start_agents(2)
    wait_for(lambda: all("retrying" in agent.output for agent in fleet.agents))
    fleet.start_environment()
    wait_for(lambda: all("cannot reach the coordinator" in agent.output for agent in fleet.agents))
    coordinator.start()
    assert fleet.finish()["regret"] == simulate(Experiment(agents=2, rounds=50)).summary["regret"]


def test_a_feature_table_larger_than_a_message_arrives(tmp_path):
    path = tmp_path / "script.npz"
    script = reference.make_script(path, 1, 30, shape=(4600, 100, 6))
    result = run(Experiment(world="script", data=path, sync_threshold=5))
    assert_follows(result, reference.play(script, "delayed", 5))


@pytest.mark.parametrize("play", [pytest.param(run, marks=pytest.mark.slow), simulate])
@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_free_running_agents_play_every_round_and_share(play, preset):
    result = play(Experiment(free_running=True, rounds=400, delay=2, preset=preset))
    assert result.decisions["round"].tolist() == np.repeat(np.arange(1, 401), 3).tolist()
    assert result.summary["settings"]["sync"] == {"paper": "async", "tuned": "growth"}[preset]
    assert all(agent["exchanges"] > 1 for agent in result.summary["communication"]["by_agent"])
    assert np.linalg.norm(result.summary["theta"]) == pytest.approx(1, abs=0.1)
    lockstep = simulate(Experiment(rounds=400))
    np.testing.assert_allclose(
        *(r.decisions["reward"] + r.decisions["regret"] for r in (result, lockstep)), atol=1e-12
    )
