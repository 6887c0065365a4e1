"""Runs with bad input, dead processes and stuck agents."""

import os
import signal
import socket

import psutil
import pytest
from support import reference
from support.processes import (
    EXAMPLES,
    Coordinator,
    Run,
    error_line,
    free_address,
    refusal,
    rounds_in,
    succeed,
    summary_of,
    wait_for,
)
from support.proxy import Proxy

from banditfleet.experiments import Experiment, Result, report, simulate

ENDLESS = "--rounds", 10**7
# A proxy with this delay paces a run, so that it cannot end before the test has struck.
PACE = 0.03


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def start_run(spawn, out, *flags):
    launcher = spawn("run", "--out", out, "--no-report", *flags, start_new_session=True)
    wait_for(lambda: rounds_in(out) > 20)
    return launcher, psutil.Process(launcher.pid).children()


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["ctrl-c", "launcher", "agent", "coordinator", "environment"])
def test_a_run_that_is_cut_short_saves_its_rounds_and_leaves_no_process(spawn, tmp_path, victim):
    out = tmp_path / "out"
    launcher, children = start_run(spawn, out, *ENDLESS)
    roles = sorted(child.cmdline()[-1] for child in children)
    assert roles == ["agent", "agent", "agent", "coordinator", "environment"]
    if victim == "ctrl-c":
        os.killpg(launcher.pid, signal.SIGINT)
        assert "rounds so far" in launcher.finish(130)
    elif victim == "launcher":
        launcher.crash()
        wait_for(lambda: not any(map(is_running, children)))
    else:
        next(child for child in children if child.cmdline()[-1] == victim).kill()
        assert f"the {victim} process" in error_line(launcher.finish(1))
    assert not any(map(is_running, children))
    assert "Traceback" not in launcher.output

    result = Result.load(out)
    assert result.summary["status"] == "stopped"
    if victim in ("agent", "ctrl-c"):
        assert len(result.summary["dropped_agents"]) == (victim == "agent")
    assert len(result.decisions["round"]) == 3 * result.summary["rounds_played"] >= 60
    assert "ended early" in report(out).read_text()


@pytest.mark.slow
def test_a_run_can_go_on_without_a_dead_agent(tmp_path):
    (tmp_path / "rule.py").write_text(
        "import contextlib, os\n"
        "def should_sync(now):\n"
        "    if now.round == 20:\n"
        "        with contextlib.suppress(FileExistsError):\n"
        "            os.mkdir('one victim')\n"
        "            os.kill(os.getpid(), 9)\n"
        "    return now.round > now.last_sync\n"
    )
    flags = "--rounds", 60, "--on-stall", "continue", "--deadline", 5, "--sync", "rule.py"
    succeed("run", *flags, "--no-report", "--out", "out", cwd=tmp_path)
    result = Result.load(tmp_path / "out")
    (loss,) = result.summary["dropped_agents"]
    last = result.decisions["agent"][result.decisions["round"] == 60]
    assert sorted([*last, loss["agent"]]) == [0, 1, 2]
    assert result.summary["sync_rounds"][-1] == 60


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["stop", "continue"])
def test_the_agent_that_holds_up_a_sync_is_the_one_named(spawn, coordinator, tmp_path, policy):
    flags = "--rounds", 300, "--sync-threshold", 0.05, "--deadline", 5, "--on-stall", policy
    fleet = Run(spawn, coordinator, tmp_path / "out", *flags).start_environment().start_agents(2)
    with Proxy(coordinator.address, 5 * PACE) as link:
        fleet.start_agents(1, coordinator=link.address).reach(10)
        link.flowing.clear()
        output = fleet.environment.finish(1 if policy == "stop" else 0)
    (loss,) = summary_of(fleet.out)["dropped_agents"]
    assert f"playing as agent {loss['agent']} " in fleet.agents[2].output
    assert f"{loss['name']}) was lost" in output
    assert fleet.agents[2].wait(60) == 1
    assert [agent.wait(60) for agent in fleet.agents[:2]] == [policy == "stop"] * 2


@pytest.mark.slow
def test_a_stuck_agent_stops_a_free_running_run(spawn, coordinator, tmp_path):
    flags = *ENDLESS, "--free-running", "--deadline", 2, "--agents", 2
    fleet = Run(spawn, coordinator, tmp_path / "out", *flags).start_environment().start_agents(2)
    fleet.reach(10)
    fleet.agents[0].send_signal(signal.SIGSTOP)
    assert "silent for 2 s" in error_line(fleet.environment.finish(1))


@pytest.mark.slow
def test_a_lost_coordinator_stops_the_run(spawn, coordinator, tmp_path):
    flags = *ENDLESS, "--sync", "always", "--deadline", 2, "--on-stall", "continue"
    fleet = Run(spawn, coordinator, tmp_path / "out", *flags).start_environment().start_agents(3)
    fleet.reach(10)
    coordinator.process.crash()
    assert "cannot reach the coordinator" in error_line(fleet.environment.finish(1))
    assert summary_of(fleet.out)["dropped_agents"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("durable", "settings"),
    [
        (True, {"sync_threshold": 0.05}),
        (False, {"preset": "tuned", "sync_threshold": 1.05}),
        (False, {"sync": "async", "sync_threshold": 0.02}),
    ],
)
def test_restarts_and_cut_links_change_no_action(spawn, tmp_path, durable, settings):
    coordinator = Coordinator(spawn, *["--state-dir", tmp_path / "state"] * durable).start()
    flags = [
        part for name, value in settings.items() for part in ("--" + name.replace("_", "-"), value)
    ]
    fleet = Run(spawn, coordinator, tmp_path / "out", "--rounds", 1500, *flags).start_environment()
    with Proxy(fleet.address, PACE) as link:
        fleet.start_agents(3, environment=link.address).reach(30)
        coordinator.restart()
        fleet.reach(rounds_in(fleet.out) + 100)
        link.cut()
        fleet.reach(rounds_in(fleet.out) + 100)
        coordinator.restart()
        summary = fleet.finish()
    expected = simulate(Experiment(rounds=1500, **settings))
    assert (
        Result.load(fleet.out).decisions["action"].tolist() == expected.decisions["action"].tolist()
    )
    assert summary["sync_rounds"] == expected.summary["sync_rounds"]
    assert summary["theta"] == expected.summary["theta"]
    assert not summary["communication"]["wire_bytes_complete"]


@pytest.mark.slow
def test_one_agent_too_many_is_refused_and_the_run_goes_on(spawn, coordinator, tmp_path):
    fleet = Run(spawn, coordinator, tmp_path / "out", "--agents", 1, *ENDLESS).start_environment()
    fleet.start_agents(1).reach(5)
    assert "the run is full" in error_line(fleet.start_agents(1).agents[1].finish(1))
    fleet.reach(rounds_in(fleet.out) + 50)


@pytest.mark.slow
def test_an_agent_with_a_mistake_leaves_its_seat_to_the_next(spawn, coordinator, tmp_path):
    rule = EXAMPLES / "doubling_rule.py"
    fleet = Run(spawn, coordinator, tmp_path / "out", "--agents", 1, "--sync", rule, "--rounds", 20)
    fleet.start_environment().start_agents(1)
    assert "pass that same file as --sync" in error_line(fleet.agents.pop().finish(2))
    fleet.start_agents(1, "--sync", rule, coordinator=coordinator.admin_address)
    assert "not the coordinator's port" in error_line(fleet.agents.pop().finish(1))
    assert fleet.start_agents(1, "--sync", rule).finish()["sync_rounds"] == [1, 2, 4, 8, 16]


def test_agents_that_never_come_do_not_hang_the_environment(spawn, coordinator, tmp_path):
    fleet = Run(spawn, coordinator, tmp_path / "out", "--join-timeout", 0.2).start_environment()
    assert "only 0 of 3 agents joined" in error_line(fleet.environment.finish(1))
    assert not fleet.out.exists()


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--listen", "--admin", "--metrics", "environment"])
def test_a_busy_port(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as busy:
        address = f"127.0.0.1:{busy.getsockname()[1]}"
        command = "coordinator", "--listen", free_address(), "--admin", free_address(), flag
        if flag == "environment":
            command = flag, "--coordinator-admin", free_address(), "--out", tmp_path, "--listen"
        assert f"{address}: Address already in use" in refusal(*command, address)


@pytest.mark.slow
def test_unreachable_addresses(tmp_path):
    nobody, quick = free_address(), ("--connect-timeout", 0.5)
    for command in (
        ("agent", "--environment", nobody, "--coordinator", nobody, *quick),
        (
            "environment",
            "--listen",
            free_address(),
            "--coordinator-admin",
            nobody,
            "--out",
            tmp_path,
            *quick,
        ),
        ("status", "--admin", nobody),
    ):
        assert f"{nobody}: connection refused" in refusal(*command)
    assert "is not HOST:PORT" in refusal("status", "--admin", "localhost")


@pytest.mark.slow
def test_bad_input_to_run(tmp_path):
    (tmp_path / "typo.toml").write_text("agnets = 3\n")
    (tmp_path / "ratings.csv").write_text("userId,movieId,rating\n1,2,3\n1,3,good\n")
    (tmp_path / "rule.py").write_text("def should_sync(progress):\n    return 1 / 0\n")
    reference.make_script(tmp_path / "script.npz", 2)
    for arguments, cause in {
        "typo.toml": "unknown key 'agnets' (did you mean 'agents'?)",
        "--world ratings --data ratings.csv": "line 3, column rating: 'good' is not a number",
        "--world script --data script.npz --dim 3": "this world has dim = 4, not 3",
        "--agents three": "agents must be a whole number",
        "--agents 201": "use simulate",
        "--agnets 3": "No such option",
        "--sync rule.py --agents 1 --overwrite": "rule.py, line 2: ZeroDivisionError",
    }.items():
        assert not (tmp_path / "out").exists()
        assert cause in refusal("run", *arguments.split(), "--out", "out", cwd=tmp_path)


@pytest.mark.slow
def test_results_are_never_overwritten_silently(tmp_path):
    simulate(Experiment(rounds=5)).save(tmp_path)
    before = (tmp_path / "decisions.csv").read_bytes()
    for command in ("run", "simulate", "environment"):
        assert "--overwrite" in refusal(command, "--out", tmp_path)
    assert "needs --data" in refusal("run", "--world", "script", "--out", tmp_path, "--overwrite")
    assert (tmp_path / "decisions.csv").read_bytes() == before
    output = succeed("run", "--rounds", 6, "--out", tmp_path, "--overwrite")
    assert summary_of(tmp_path)["rounds_played"] == 6
    assert all(word in output for word in ("rounds: 6 of 6", "regret", "syncs", "wire bytes"))
    assert "6 rounds" in (tmp_path / "report.html").read_text()


def test_flags_beat_variables_which_beat_the_file(tmp_path):
    (tmp_path / "e.toml").write_text("agents = 2\nrounds = 7\nseed = 1\nfree-running = true\n")
    variables = {"BANDITFLEET_ROUNDS": "8", "BANDITFLEET_SEED": "2", "BANDITFLEET_OUT": "out"}
    flags = "--seed", 0, "--no-free-running", "--no-report"
    succeed("simulate", "e.toml", *flags, env=variables, cwd=tmp_path)
    settings = summary_of(tmp_path / "out")["settings"]
    assert [settings[key] for key in ("agents", "rounds", "seed", "free_running")] == [
        2,
        8,
        0,
        False,
    ]
