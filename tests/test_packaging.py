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
from support.processes import EXAMPLES, ROOT, copy_checkout, error_line, free_address, rounds_in

from banditfleet.agent import Schema
from banditfleet.experiments import sweep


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
    for extra, arguments in {
        "plot": "report out",
        "ratings": "run --world ratings --data grid.toml --out other",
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


def test_links_in_the_docs_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", ["README.md", "docs/bandit.md", "docs/schema.md"])
def test_the_bandit_examples_run_as_they_stand(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / page).read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        # With nobody at that address, a site starts all the same.
        exec(code.replace("127.0.0.1:7600", free_address()), names)
    status = names["bandit"].status()
    assert status.observations + status.pending
    for toml in re.findall(r"```toml\n(.*?)```", text, re.S):
        Path("s.toml").write_text(toml)
        assert Schema.load("s.toml").fields


def test_every_step_of_the_algorithm_is_labelled_where_the_docs_say():
    steps = re.findall(
        r"^\| (\d) \|.*\| (\[.*) \|$", (ROOT / "docs/algorithm.md").read_text(), re.M
    )
    assert [step for step, _ in steps] == list("123456")
    for step, links in steps:
        for path in re.findall(r"\(\.\./(.*?)\)", links):
            assert f"Algorithm 1, step {step}:" in (ROOT / path).read_text()
