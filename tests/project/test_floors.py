"""The oldest versions that pyproject.toml allows really work."""

import re
import subprocess
import sys
import tomllib

import pytest
from support.processes import ROOT, copy_checkout

TOOLS = "hypothesis", "pandas", "psutil", "pytest", "pytest-timeout"
# Between them, these use every dependency.
SLICE = [
    "server/test_coordinator.py::test_health_and_reflection_are_on_the_admin_port_only",
    "server/test_coordinator.py::test_status_export_and_metrics_keep_names_as_text",
    "server/test_coordinator.py::test_bad_uploads_are_refused_and_harm_nobody",
    "agent/test_agent.py::test_a_decision_is_the_upper_confidence_bound",
    "agent/test_agent.py::test_any_array_like_works",
    "agent/test_agent.py::test_bad_input_changes_nothing",
    "worlds/test_forecasts.py::test_tables_as_people_save_them",
    "releases/test_formats.py::test_state_folders_and_the_export",
    "agent/test_rollout.py::test_the_log_holds_each_decision_and_its_reward",
    "server/test_security.py::test_client_certificates",
    "server/test_rotation.py::test_a_whole_fleet_moves_to_another_authority_and_token",
    "server/test_operations.py::test_the_health_check_needs_no_credentials[True]",
]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the floors have wheels for Python 3.11")
def test_the_product_works_at_its_floors(monkeypatch, tmp_path):
    for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE"):
        monkeypatch.delenv(name, raising=False)
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floors = ["==".join(re.match(r"([\w-]+)>=([\d.]+)", line).groups()) for line in wanted]
    source, home = copy_checkout(tmp_path / "source"), tmp_path / "venv"
    uv, python = (sys.executable, "-m", "uv"), home / "bin" / "python"

    def succeed(*command):
        status, output = run(*command, cwd=tmp_path)
        assert status == 0, output
        return output

    succeed(*uv, "venv", "--python", sys.executable, home)
    succeed(*uv, "pip", "install", "--python", python, source, *floors, *TOOLS)
    tests = [ROOT / "tests" / name for name in SLICE]
    options = "-m", "", "-p", "no:cacheprovider", "--basetemp", tmp_path / "inner"
    succeed(python, "-m", "pytest", "-q", *options, *tests)

    command = home / "bin" / "banditfleet"
    compact = "--messages", "compact", "--no-report"
    assert "--rounds" in succeed(command, "run", "--help")
    assert "wire bytes" in succeed(command, "run", "--rounds", 20, *compact, "--out", "out")
    for mistake in (["run", "--nonsense"], ["run"], ["coordinator", "--max-models", "0"]):
        status, output = run(command, *mistake)
        assert (status, output[:7], output.count("\n")) == (2, "error: ", 1), output
    (tmp_path / "grid.toml").write_text((ROOT / "tests/formats/v1/sweep.toml").read_text())
    succeed(command, "sweep", "grid.toml", "--workers", 2, "--out", "grid")
