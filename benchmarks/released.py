"""Makes the measurements of `replay` on a released commit, as a baseline."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import cache
import click_worlds
import replay
from harness import ROOT

COMMIT = "2ca562d"
# Without `site`, no editable install can add this checkout's files to the banditfleet namespace.
_PYTHON = [sys.executable, "-S", "-P"]
_PROGRAM = """
import json, pickle, sys, banditfleet.agent
installed, function, arguments = pickle.load(sys.stdin.buffer)
assert banditfleet.agent.__file__.startswith(installed), banditfleet.agent.__file__
print(json.dumps(function(*arguments)))
"""


def measure(function, *arguments):
    """What a function of `replay` returns with the release in place of this checkout."""
    inputs = (COMMIT, replay, click_worlds, *arguments)
    label = f"{COMMIT}-{function.__name__}"
    return cache.figure(label, inputs, lambda: _call(function, arguments))


def _call(function, arguments):
    installed = str(_installed())
    libraries = [path for path in sys.path if Path(path).name.endswith("-packages")]
    search_path = os.pathsep.join([installed, str(Path(__file__).parent), *libraries])
    printed = subprocess.check_output(
        [*_PYTHON, "-c", _PROGRAM],
        input=pickle.dumps((installed, function, arguments)),
        env=os.environ | {"PYTHONPATH": search_path},
    )
    return json.loads(printed)


def _installed():
    """The folder that holds the release, which is installed from git history on first use."""
    folder = cache.FOLDER / "releases" / COMMIT
    if folder.exists():
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        archive, target = Path(scratch, "banditfleet.tar.gz"), Path(scratch, "installed")
        git = ["git", "-C", ROOT, "archive", "--prefix=banditfleet/", "-o", archive, COMMIT]
        if subprocess.call(git):
            raise RuntimeError(f"the baseline needs commit {COMMIT} in the git history")
        pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
        subprocess.check_call([*pip, "install", "--no-deps", "--target", target, archive])
        try:
            target.rename(folder)
        except OSError:
            # Another worker may have installed it meanwhile.
            if not folder.exists():
                raise
    return folder
