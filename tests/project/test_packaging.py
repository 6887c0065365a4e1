"""A plain install, and the examples."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from support.processes import EXAMPLES, ROOT, copy_checkout, error_line, rounds_in

from banditfleet.experiments import sweep

FORMATS = ROOT / "tests" / "formats"


@pytest.mark.slow
def test_a_plain_install_from_a_git_url_runs_anywhere(spawn, tmp_path):
    source, home = copy_checkout(tmp_path / "source"), tmp_path / "venv"
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (
        [*git, "init"],
        [*git, "add", "."],
        [*git, "commit", "-m", "test"],
        [sys.executable, "-m", "venv", "--without-pip", home],
        [
            sys.executable,
            "-m",
            "pip",
            "--python",
            home / "bin" / "python",
            "install",
            "--no-compile",
            f"git+{source.as_uri()}",
        ],
    ):
        subprocess.run(command, check=True, capture_output=True)
    shutil.rmtree(source)
    installed = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    assert not any((installed / name).exists() for name in ("agent", "common", "proto", "tests"))

    def command(*arguments):
        program, cached = [home / "bin" / "banditfleet"], {"PYTHONDONTWRITEBYTECODE": ""}
        return spawn(*arguments, program=program, cwd=tmp_path, env=cached)

    command("run", "--rounds", 20, "--out", "out").finish()
    assert rounds_in(tmp_path / "out") == 20
    assert command("--version").finish().count(".") == 2
    (tmp_path / "grid.toml").touch()
    (tmp_path / "rows.parquet").write_text("PAR1")
    command("evaluate", FORMATS / "v2" / "log").finish()
    for extra, arguments in {
        "plot": "report out",
        "ratings": "run --world ratings --data grid.toml --out other",
        "formats": "schema rows.parquet --actions a,b",
        "serve": "serve",
        "dask": "sweep grid.toml --scheduler 127.0.0.1:1",
    }.items():
        assert f"pip install 'banditfleet[{extra}]'" in error_line(
            command(*arguments.split()).finish(2)
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one_agent.py", "many_sites.py"])
def test_the_library_examples_learn(spawn, name):
    output = spawn(EXAMPLES / name, program=[sys.executable]).finish()
    learned, true = map(json.loads, re.findall(r"\[.*\]", output))
    np.testing.assert_allclose(learned, true, atol=0.05)


@pytest.mark.slow
def test_the_example_sweep(tmp_path):
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples")
    text = (folder / "sweep.toml").read_text()
    (folder / "sweep.toml").write_text(text.replace("seeds = 5", "seeds = 1"))
    assert [record["error"] for record in sweep(folder / "sweep.toml", tmp_path / "out")] == [
        None
    ] * 10
