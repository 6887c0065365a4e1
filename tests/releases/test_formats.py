"""What earlier releases stored still opens whole, and what they offered is still offered.

The samples in formats/ were written by the release that introduced each format. Never rewrite
them: a new format version gets a new folder.
"""

import inspect
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import typer
from support.agents import SETTINGS
from support.processes import FORMATS, Coordinator, succeed
from support.reference import ridge

import banditfleet.agent
import banditfleet.client
import banditfleet.experiments
from banditfleet.agent import (
    Agent,
    Bandit,
    Choice,
    Decision,
    Forecast,
    Lift,
    RefusedError,
    Schema,
    Status,
)
from banditfleet.cli.app import app
from banditfleet.experiments import Experiment, Progress, Result, report, simulate, sweep

# Users read these, but their constructors are not promised.
MADE_BY_US = (
    Exception,
    banditfleet.client.Choice,
    Choice,
    Decision,
    Forecast,
    Lift,
    Progress,
    Result,
    Status,
)
# Agent "north" observed the first two and synced; "south" the third; "north" then the fourth.
FEATURES, REWARDS = [[1, 2, 0], [0, 1, 1], [3, 0, 1], [1, 1, 1]], [1, 2, 3, 4]


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(FORMATS / "v1", tmp_path / "v1")


def test_state_folders_and_the_export(spawn, v1):
    coordinator = Coordinator(spawn, "--state-dir", v1 / "coordinator").start()
    exported = json.loads(succeed("export", "--admin", coordinator.admin_address))
    stored = json.loads((v1 / "export.json").read_text())
    for theta in (exported.pop("theta"), stored.pop("theta")):
        np.testing.assert_allclose(theta, ridge(FEATURES[:3], REWARDS[:3]))
    assert stored.items() <= exported.items()
    with pytest.raises(RefusedError, match="removed"):
        Agent.connect(coordinator.address, SETTINGS, agent_id="rogue", timeout=30)

    with Agent.connect(
        coordinator.address, SETTINGS, state_dir=v1 / "agent", max_age=1e12
    ) as agent:
        assert (agent.status().agent_id, agent.status().pending) == ("north", 1)
        agent.observe((v1 / "pending-id.txt").read_text().strip(), 5)
        agent.sync(30)
        np.testing.assert_allclose(agent.theta, ridge([*FEATURES, [2, 0, 0]], [*REWARDS, 5]))
        corrected = agent.calibrate(Forecast.point(0), "valley")
        assert corrected.weights @ corrected.values == pytest.approx(2)


def test_format_2_folders_a_saved_model_and_a_schema(spawn, tmp_path):
    v2 = shutil.copytree(FORMATS / "v2", tmp_path / "v2")
    facts, schema = json.loads((v2 / "facts.json").read_text()), Schema.load(v2 / "schema.toml")
    row = {"temp": Forecast.point(3), "device": "mobile"}
    assert Bandit.load(v2 / "model.json").predict(row) == pytest.approx(facts["predicted"])
    with Bandit(schema, half_life=1e15, state_dir=v2 / "agent", max_age=1e12) as bandit:
        assert bandit.predict(row) == pytest.approx(facts["predicted"], rel=1e-4)
        bandit.observe(facts["pending"], 1, {"temp": 0})
    coordinator = Coordinator(spawn, "--state-dir", v2 / "coordinator").start()
    assert coordinator.observations() == 12
    with Bandit.connect(coordinator.address, state_dir=v2 / "agent", timeout=30) as bandit:
        assert bandit.status().model_observations == 19
    assert coordinator.observations() == 19


def test_results_experiment_files_and_scripts(v1):
    stored = Result.load(v1 / "result")
    again = simulate(Experiment.from_toml(v1 / "experiment.toml"))
    for name, column in stored.decisions.items():
        np.testing.assert_allclose(column, again.decisions[name], atol=1e-12)
    assert stored.summary["sync_rounds"] == again.summary["sync_rounds"]
    assert "2 agents, 6 rounds" in report(v1 / "result").read_text()


def test_a_sweep_resumes(v1):
    records = sweep(
        v1 / "sweep.toml", v1 / "sweep", progress=lambda *_: pytest.fail("work was redone")
    )
    assert [(record["sync"], record["syncs"]) for record in records] == [("always", 4)]


def surface():
    """Every promised name, parameter and flag."""
    for module in (banditfleet.agent, banditfleet.client, banditfleet.experiments):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            members = {path: thing}
            if inspect.isclass(thing):
                members |= {f"{path}.{n}": getattr(thing, n) for n in vars(thing) if n[0] != "_"}
                members |= {f"{path}.{n}": None for n in getattr(thing, "__dataclass_fields__", ())}
            for where, member in members.items():
                yield where
                made_by_us = inspect.isclass(member) and issubclass(member, MADE_BY_US)
                if callable(member) and not made_by_us:
                    names = [n for n in inspect.signature(member).parameters if n != "self"]
                    yield from (f"{where}({parameter})" for parameter in names)
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            flags = [
                flag for flag in (*parameter.opts, *parameter.secondary_opts) if flag[0] == "-"
            ]
            yield from (f"banditfleet {name} {flag}" for flag in flags)


def test_the_public_surface_is_as_promised():
    """Lines may be added to the list on purpose. None may ever be removed."""
    assert sorted(surface()) == (FORMATS / "public-surface.txt").read_text().splitlines()


def test_importing_the_agent_loads_no_heavy_library():
    script = "import sys, banditfleet.agent; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "numpy" in loaded
    assert not loaded & {
        "matplotlib",
        "pandas",
        "rich",
        "scipy",
        "sklearn",
        "typer",
        "banditfleet.server",
    }
