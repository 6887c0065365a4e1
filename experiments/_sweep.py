"""A grid of settings and seeds, run into one table. It resumes where it stopped."""

import hashlib
import itertools
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import (
    BanditfleetError,
    InputError,
    UnreachableError,
    import_extra,
    one_line,
)
from banditfleet.common.text import read_bytes
from banditfleet.experiments._launcher import run
from banditfleet.experiments._simulator import simulate
from banditfleet.experiments._workers import outcomes
from banditfleet.server.environment.experiment import (
    Experiment,
    names_file,
    settings_from,
    versioned_toml,
)
from banditfleet.server.environment.result import (
    SWEEP_MANIFEST,
    SWEEP_TABLE,
    claim,
    discard_results,
    headline,
    read_summary,
    write_json,
    write_records,
)
from banditfleet.server.environment.worlds.rating_files import rating_files

_CELLS = "cells"
_FORMAT_VERSION = 1
_CONNECT_TIMEOUT = 10

Summary = dict[str, Any]


@dataclass(frozen=True)
class _Cell:
    experiment: Experiment
    network: bool
    # The grid's values as written, and the seed.
    coordinates: dict[str, Any]
    # The files that each setting stands for.
    files: dict[str, list[Path]]


def sweep(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> list[dict[str, Any]]:
    """Run a sweep file, write `out`/sweep.csv, and return its rows. A failed cell has an `error`.

    scheduler: the address of a Dask scheduler. Its workers need banditfleet, but no data files.
    overwrite: replace the table of another sweep in `out`.
    """
    cells, folder = _read_cells(Path(path)), Path(out)
    digest = cache(lambda file: hashlib.sha256(read_bytes(file)).hexdigest())
    stores = [folder / _CELLS / f"{_key(cell, digest)}.json" for cell in cells]
    _claim(folder, sorted({store.stem for store in stores}), overwrite)
    found: dict[int, Summary | BaseException] = {
        number: read_summary(store) for number, store in enumerate(stores) if store.exists()
    }
    todo = [number for number in range(len(cells)) if number not in found]
    jobs = [cells[number] for number in todo]
    try:
        finished = _on_cluster(jobs, scheduler) if scheduler else outcomes(_play, jobs, workers)
        for position, outcome in finished:
            found[todo[position]] = outcome
            if not isinstance(outcome, BaseException):
                write_json(stores[todo[position]], outcome)
            if progress:
                progress(len(found), len(cells))
    finally:
        records = [_record(cells[number], found[number]) for number in sorted(found)]
        if records:
            write_records(folder / SWEEP_TABLE, records)
    return records


def cell_summaries(folder: Path) -> list[Summary]:
    """The finished cells of the sweep in `folder`, if it holds one."""
    stores = (folder / _CELLS / f"{key}.json" for key in _manifest(folder))
    return [read_summary(store) for store in stores if store.exists()]


def _manifest(folder: Path) -> list[str]:
    path = folder / SWEEP_MANIFEST
    if not path.exists():
        return []
    try:
        manifest = json.loads(read_bytes(path))
        if manifest["format_version"] == _FORMAT_VERSION:
            return list(map(str, manifest["cells"]))
    except (ValueError, LookupError, TypeError):
        pass
    raise InputError(f"{path} is damaged, or has a format that this release cannot read")


def _claim(folder: Path, keys: list[str], overwrite: bool) -> None:
    """A sweep may grow in place, and failed cells may change. No result may drop out unasked."""
    earlier = _manifest(folder)
    lost = [key for key in set(earlier) - set(keys) if (folder / _CELLS / f"{key}.json").exists()]
    claim(folder, overwrite or bool(earlier and not lost))
    discard_results(folder, keep=(SWEEP_TABLE, SWEEP_MANIFEST))
    write_json(folder / SWEEP_MANIFEST, {"format_version": _FORMAT_VERSION, "cells": keys})


def _read_cells(path: Path) -> list[_Cell]:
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
    cells: dict[Experiment, _Cell] = {}
    for *values, seed in itertools.product(*grid.values(), seeds):
        coordinates = dict(zip(grid, values, strict=True)) | {"seed": seed}
        experiment = Experiment(**(base | settings_from(coordinates, path)))
        files = {n: [Path(v)] for n, v in asdict(experiment).items() if names_file(n, v)}
        if experiment.world == "ratings":
            files["data"] = rating_files(experiment.data)
        cells.setdefault(experiment, _Cell(experiment, network, coordinates, files))
    return list(cells.values())


def _key(cell: _Cell, digest: Callable[[Path], str]) -> str:
    """Files count by content, and defaults not at all, so that keys outlast moves and releases."""
    defaults = asdict(Experiment())
    given = {name: v for name, v in asdict(cell.experiment).items() if v != defaults[name]}
    for name, files in cell.files.items():
        given[name] = [digest(file) if file.is_file() else str(file) for file in files]
    text = json.dumps([given, cell.network], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _play(cell: _Cell) -> Summary:
    return (run if cell.network else simulate)(cell.experiment).summary


def _record(cell: _Cell, outcome: Summary | BaseException) -> dict[str, Any]:
    if not isinstance(outcome, BaseException):
        return cell.coordinates | headline(outcome) | {"error": None}
    kind = "" if isinstance(outcome, BanditfleetError) else f"{type(outcome).__name__}: "
    return cell.coordinates | {"error": kind + one_line(outcome)}


def _on_cluster(
    cells: list[_Cell], scheduler: str
) -> Iterator[tuple[int, Summary | BaseException]]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UnreachableError(f"cannot reach the Dask scheduler: {one_line(error)}") from None
    with client:
        # A task, not a scatter, so that the scheduler can make the bytes again if a worker dies.
        ship = cache(lambda file: client.submit(bytes, read_bytes(file), pure=False))
        futures = {}
        for number, cell in enumerate(cells):
            try:
                contents = {name: list(map(ship, files)) for name, files in cell.files.items()}
            except InputError as error:
                yield number, error
                continue
            futures[client.submit(_play_shipped, cell, contents, pure=False)] = number
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome


def _play_shipped(cell: _Cell, contents: dict[str, list[bytes]]) -> Summary:
    with tempfile.TemporaryDirectory() as scratch:
        local: dict[str, Any] = {}
        for name, files in cell.files.items():
            Path(scratch, name).mkdir()
            for file, data in zip(files, contents[name], strict=True):
                Path(scratch, name, file.name).write_bytes(data)
            local[name] = Path(scratch, name, files[0].name)
        summary = _play(replace(cell, experiment=replace(cell.experiment, **local)))
    summary["settings"] |= {name: getattr(cell.experiment, name) for name in local}
    return summary
