"""SIGTERM and Ctrl-C at any moment of a command's life, and more than once."""

import os
import signal

import pytest
from support.processes import Run, error_line, free_address, rounds_in, summary_of, wait_for

from banditfleet.experiments import Result

ENDLESS = "--rounds", 10**7
either_signal = pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=repr)


def pelt(process, number=signal.SIGTERM):
    """Signal again and again, so that every step of the way out is struck."""
    wait_for(lambda: process.send_signal(number) or process.poll() is not None)
    assert "Traceback" not in process.output
    return process.returncode


@either_signal
def test_services_stop_cleanly_however_often_they_are_told(
    spawn, durable_coordinator, tmp_path, number
):
    fleet = Run(spawn, durable_coordinator, tmp_path / "out", "--agents", 2, *ENDLESS)
    fleet.start_environment().start_agents(2).reach(20)
    # As in `docker compose stop`: the loss of an agent has ended the run before its own signal.
    assert pelt(fleet.agents[0], number) == 1
    assert pelt(fleet.environment, number) == 1
    assert "rounds are saved" in error_line(fleet.environment.output)
    assert Result.load(fleet.out).summary["rounds_played"] >= 20
    assert pelt(durable_coordinator.process, number) == 0
    assert durable_coordinator.process.output.endswith("stopped\n")


@pytest.mark.slow
def test_a_signal_after_the_last_round_does_not_cost_the_report(spawn, coordinator, tmp_path):
    fleet = Run(spawn, coordinator, tmp_path / "out", "--agents", 1, "--rounds", 20, "--report")
    fleet.start_environment().start_agents(1)
    wait_for((fleet.out / "summary.json").exists)
    assert pelt(fleet.environment) == 0
    assert "20 rounds" in (fleet.out / "report.html").read_text()


@pytest.mark.slow
def test_a_second_ctrl_c_does_not_cut_saving_short(spawn, tmp_path):
    launcher = spawn("run", "--out", tmp_path / "out", *ENDLESS)
    wait_for(lambda: rounds_in(tmp_path / "out") > 20)
    assert pelt(launcher, signal.SIGINT) == 130
    assert "rounds so far" in launcher.output
    assert summary_of(tmp_path / "out")["rounds_played"] > 20


@pytest.mark.slow
@pytest.mark.parametrize("command", ["environment", "simulate"])
def test_a_world_that_is_slow_to_build_can_be_interrupted(spawn, tmp_path, command):
    world = tmp_path / "world.py"
    world.write_text("print('building', flush=True)\nwhile True:\n    pass\n")
    process = spawn(command, "--world", world, "--out", tmp_path / "out")
    wait_for(lambda: "building" in process.output)
    assert pelt(process) == 130
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "status"), [("coordinator", 0), ("agent", 1), ("environment", 130), ("run", 130)]
)
def test_a_signal_during_imports_is_obeyed(spawn, tmp_path, command, status):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, signal, sys\n"
        "def strike(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'numpy':\n"
        "        os.kill(os.getpid(), signal.SIGTERM)\n"
        "sys.addaudithook(strike)\n"
    )
    variables = {f"BANDITFLEET_{name}": free_address() for name in ("LISTEN", "ADMIN")}
    variables |= {"BANDITFLEET_ENVIRONMENT": free_address(), "BANDITFLEET_OUT": "out"}
    variables["PYTHONPATH"] = os.fspath(tmp_path)
    assert "Traceback" not in spawn(command, env=variables, cwd=tmp_path).finish(status)
    assert not (tmp_path / "out").exists()
