"""No module imports itself by way of others: not in a function, nor for type checking alone."""

import graphlib
import tomllib
from pathlib import Path

import grimp

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())


def test_no_modules_import_each_other_in_a_circle():
    roots = {".".join(name.split(".")[:2]) for name in PROJECT["tool"]["setuptools"]["packages"]}
    graph = grimp.build_graph(*roots, cache_dir=None, exclude_type_checking_imports=False)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "banditfleet.mesh.network" in imports["banditfleet.mesh.port"]  # Inside a function.
    graphlib.TopologicalSorter(imports).prepare()  # Its CycleError lists the modules of a circle.
