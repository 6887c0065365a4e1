"""A released commit, installed from git history beside the code under test."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.processes import ROOT

FIRST_RELEASE, LAST_RELEASE = "bf4e433", "2ca562d"
# Without `site`, no editable install can add today's files to the banditfleet namespace.
_PYTHON = [sys.executable, "-S", "-P"]
_WHERE = """
import json, sys, banditfleet.agent, banditfleet.cli.app, banditfleet.experiments
ours = [module for name, module in sys.modules.items() if name.startswith("banditfleet.")]
print(json.dumps([module.__file__ for module in ours]))
"""


class Release:
    """Options for `spawn`, `succeed`, `Coordinator` and `Run` that make them start the old code.

    `succeed("status", **released.command)` runs a command; `spawn(script, **released.python)`, a
    program of one's own.
    """

    def __init__(self, target):
        libraries = [path for path in sys.path if Path(path).name.endswith("-packages")]
        env = {"PYTHONPATH": os.pathsep.join([str(target), *libraries])}
        self.python = {"program": _PYTHON, "env": env}
        self.command = {"program": [*_PYTHON, "-m", "banditfleet.cli"], "env": env}

    @classmethod
    def install(cls, commit, folder):
        git, archive = ["git", "-C", ROOT], folder / "banditfleet.tar.gz"
        if not shutil.which("git") or subprocess.call([*git, "cat-file", "-e", commit]):
            assert not os.environ.get("CI"), f"CI needs git, and {commit} in the history"
            pytest.skip(f"needs git, and {commit} in the history")
        subprocess.check_call([*git, "archive", "--prefix=banditfleet/", "-o", archive, commit])
        target = folder / "installed"
        pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
        subprocess.check_call([*pip, "install", "--no-deps", "--target", target, archive])

        release = cls(target)
        env = os.environ | release.python["env"]
        files = json.loads(subprocess.check_output([*_PYTHON, "-c", _WHERE], env=env))
        assert files
        assert [file for file in files if not Path(file).is_relative_to(target)] == []
        return release
