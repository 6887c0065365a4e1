"""The image's health check, for each kind of command that the image can run."""

import json
import re
import shlex
import signal
import sys

import psutil
import pytest
from support.certificates import Authority
from support.processes import COMMAND, ROOT, Coordinator, Run, cli, free_address, wait_for
from support.service import SCHEMA_FILE, Service

CHECK = json.loads(re.search(r"HEALTHCHECK.*\n\s*CMD (.*)", (ROOT / "Dockerfile").read_text())[1])


def health(*arguments):
    done = cli(*arguments, program=[sys.executable, *CHECK[1:3]])
    assert "Traceback" not in done.stderr
    return done.stderr if done.returncode else "healthy"


def health_of(process):
    """As if it were the container's first process."""
    assert CHECK[3:] == ["--process", "1"]
    return health("--process", process.pid)


@pytest.mark.parametrize("secure", [False, True])
def test_serve(spawn, tmp_path, secure):
    flags = Authority(tmp_path).server_flags() if secure else ()
    service = Service(spawn, *flags, env={"BANDITFLEET_TOKEN": "secret"}).start()
    assert health_of(service.process) == health(service.address) == "healthy"
    service.process.crash()
    assert "no banditfleet command" in health_of(service.process)


@pytest.mark.slow
def test_a_service_that_hangs_behind_a_shell_and_takes_its_port_from_a_variable(spawn):
    line = shlex.join([*COMMAND, "serve", f"--schema={SCHEMA_FILE}"]) + "; exit"
    shell = spawn("-c", line, program=["sh"], env={"BANDITFLEET_LISTEN": free_address()})
    (service,) = wait_for(psutil.Process(shell.pid).children)
    try:
        wait_for(lambda: "serving on" in shell.output)
        assert health_of(shell) == "healthy"
        service.send_signal(signal.SIGSTOP)
        assert "timed out" in health_of(shell)
    finally:
        service.kill()


@pytest.mark.slow
def test_the_commands_of_an_experiment(spawn, tmp_path):
    coordinator = Coordinator(spawn).start()
    run = Run(spawn, coordinator, tmp_path / "out", "--agents", 2).start_environment()
    wait_for(lambda: health_of(run.environment) == "healthy")
    run.start_agents(1)
    assert health_of(coordinator.process) == health_of(run.agents[0]) == "healthy"
    assert "not the admin port" in health(coordinator.address)
