"""Keeps what is slow to make: built tables, an installed release, and other learners' figures.

An entry is named by a digest of the code and the inputs that made it, so a change to either makes
a new entry. The folder is BANDITFLEET_BENCH_CACHE, by default ~/.cache/banditfleet/benchmarks. It
is safe to delete.
"""

import ast
import hashlib
import inspect
import json
import os
from pathlib import Path
from types import ModuleType

_USER_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
FOLDER = Path(os.environ.get("BANDITFLEET_BENCH_CACHE") or _USER_CACHE / "banditfleet/benchmarks")


def digest(*inputs):
    """A module counts by its code, a path by its file's contents, and the rest by its `repr`."""
    parts = [hashlib.sha256(_contents(each)).digest() for each in inputs]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _contents(value):
    if isinstance(value, Path):
        return value.read_bytes()
    if not isinstance(value, ModuleType):
        return repr(value).encode()
    # Comments, docstrings and layout change no figure, so they are left out.
    tree = ast.parse(inspect.getsource(value))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            node.body[0] = ast.Pass()
    return ast.unparse(tree).encode()


def file(name, make_text):
    """The path of an entry, which `make_text()` fills if it is not there yet."""
    path = FOLDER / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # Renamed once whole, so that neither an interrupt nor a second process can spoil it.
        unfinished = path.with_name(f"{path.name}.{os.getpid()}")
        unfinished.write_text(make_text(), encoding="utf-8")
        unfinished.replace(path)
    return path


def figure(label, inputs, measure):
    """What `measure()` gives, or gave earlier for the same inputs. It must be fit for JSON."""
    path = file(f"figures/{label}-{digest(*inputs)}.json", lambda: json.dumps(measure()))
    return json.loads(path.read_text())
