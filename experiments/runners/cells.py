"""The cells of a sweep file: one experiment for each point of the grid and each seed."""

import hashlib
import itertools
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.storage.results import Summary
from banditfleet.experiments.runners.launcher import run
from banditfleet.experiments.runners.simulator import simulate
from banditfleet.worlds.experiment import (
    Experiment,
    settings_from,
    versioned_toml,
)
from banditfleet.worlds.inputs import input_files
from banditfleet.worlds.registry import kind_of


@dataclass(frozen=True)
class Cell:
    experiment: Experiment
    network: bool
    # The grid's values as written, and the seed.
    coordinates: dict[str, Any]
    # The files that each setting stands for.
    files: dict[str, list[Path]]

    def is_folder(self, setting: str) -> bool:
        given = getattr(self.experiment, setting)
        return bool(given) and Path(given).is_dir()

    def relative(self, setting: str) -> list[Path]:
        """A setting's files, within the folder that it names or that holds its main file."""
        files = self.files[setting]
        root = getattr(self.experiment, setting) if self.is_folder(setting) else files[0].parent
        return [file.relative_to(root) for file in files]


def read_cells(path: Path) -> list[Cell]:
    table = versioned_toml(path)
    grid, seeds, network = (
        table.pop(k, v) for k, v in (("grid", {}), ("seeds", 1), ("network", False))
    )
    if not isinstance(grid, dict) or not all(isinstance(v, list) and v for v in grid.values()):
        raise InputError(f"{path}: each key under [grid] must be a list of values")
    if not isinstance(network, bool):
        raise InputError(f"{path}: network must be true or false")
    if "seed" in table or "seed" in grid:
        raise InputError(f"{path}: a sweep takes seeds, as a count or a list, in place of seed")
    if not (isinstance(seeds, list) and seeds):
        seeds = range(checks.integer(f"{path}: seeds", seeds, 1))

    base = settings_from(table, path)
    cells: dict[Experiment, Cell] = {}
    for *values, seed in itertools.product(*grid.values(), seeds):
        coordinates = dict(zip(grid, values, strict=True)) | {"seed": seed}
        settings = base | settings_from(coordinates, path)
        if "topology" in grid and not coordinates["topology"]:
            # The coordinator's run, beside those on graphs.
            settings |= dict.fromkeys(("topology", "relay", "hops"))
        experiment = Experiment(**settings)
        cells.setdefault(
            experiment, Cell(experiment, network, coordinates, input_files(experiment))
        )
    return list(cells.values())


def key_of(cell: Cell, digest: Callable[[Path], str]) -> str:
    """Files count by content, and defaults not at all, so that keys outlast moves and releases."""
    defaults = asdict(Experiment())
    given = {name: v for name, v in asdict(cell.experiment).items() if v != defaults[name]}
    for name, files in cell.files.items():
        given[name] = [digest(file) if file.is_file() else str(file) for file in files]
        if cell.is_folder(name) and not kind_of(cell.experiment.world).data_files:
            given[name] += map(str, cell.relative(name))  # Its paths are columns of the table.
    text = json.dumps([given, cell.network], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def play(cell: Cell) -> Summary:
    return (run if cell.network else simulate)(cell.experiment).summary
