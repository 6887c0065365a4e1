"""Runs a sweep's cells on a Dask cluster, whose workers need not share any files."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from banditfleet.common.errors import InputError, UnreachableError, import_extra, one_line
from banditfleet.common.storage.results import Summary
from banditfleet.common.tables.text import read_bytes
from banditfleet.experiments.runners.cells import Cell, play

_CONNECT_TIMEOUT = 10


def on_cluster(cells: list[Cell], scheduler: str) -> Iterator[tuple[int, Summary | BaseException]]:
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
                contents = {
                    name: dict(zip(map(str, cell.relative(name)), map(ship, files), strict=True))
                    for name, files in cell.files.items()
                }
            except InputError as error:
                yield number, error
                continue
            folders = {
                n: Path(getattr(cell.experiment, n)).name for n in contents if cell.is_folder(n)
            }
            futures[client.submit(_play_shipped, cell, contents, folders, pure=False)] = number
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome


def _play_shipped(
    cell: Cell, contents: dict[str, dict[str, bytes]], folders: dict[str, str]
) -> Summary:
    with tempfile.TemporaryDirectory() as scratch:
        local: dict[str, Any] = {}
        for name, files in contents.items():
            root = Path(scratch, name, folders.get(name, ""))
            for file, data in files.items():
                (root / file).parent.mkdir(parents=True, exist_ok=True)
                (root / file).write_bytes(data)
            local[name] = root if name in folders else root / next(iter(files))
        summary = play(replace(cell, experiment=replace(cell.experiment, **local)))
    summary["settings"] |= {name: getattr(cell.experiment, name) for name in local}
    return summary
