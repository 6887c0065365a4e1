"""A grid of settings and seeds, run into one table. It resumes where it stopped."""

import hashlib
import json
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import BanditfleetError, InputError, one_line
from banditfleet.common.storage.results import (
    REPORT,
    SWEEP_MANIFEST,
    SWEEP_TABLE,
    Summary,
    claim,
    discard_results,
    headline,
    read_summary,
    write_json,
    write_records,
)
from banditfleet.common.tables.text import read_bytes
from banditfleet.experiments.runners.cells import Cell, key_of, play, read_cells
from banditfleet.experiments.runners.cluster import on_cluster
from banditfleet.experiments.runners.workers import outcomes

_CELLS = "cells"
_FORMAT_VERSION = 1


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
    overwrite: run every cell again, and replace whatever results `out` holds.
    """
    cells, folder = read_cells(checks.path("path", path)), checks.path("out", out)
    if workers is not None:
        checks.integer("workers", workers, 1)
    digest = cache(lambda file: hashlib.sha256(read_bytes(file)).hexdigest())
    stores = [folder / _CELLS / f"{key_of(cell, digest)}.json" for cell in cells]
    keys = {store.stem for store in stores}
    _check_folder(folder, keys, overwrite)
    found: dict[int, Summary | BaseException] = {}
    if not overwrite:
        _take_folder(folder, keys, afresh=False)
        found = {n: read_summary(store) for n, store in enumerate(stores) if store.exists()}
    todo = [number for number in range(len(cells)) if number not in found]
    jobs = [cells[number] for number in todo]
    try:
        finished = on_cluster(jobs, scheduler) if scheduler else outcomes(play, jobs, workers)
        for position, outcome in finished:
            found[todo[position]] = outcome
            if not isinstance(outcome, BaseException):
                # Not before a cell has worked, so that bad input costs no old result.
                if overwrite:
                    _take_folder(folder, keys, afresh=True)
                    overwrite = False
                write_json(stores[todo[position]], outcome)
            if progress:
                progress(len(found), len(cells))
    finally:
        records = [_record(cells[number], found[number]) for number in sorted(found)]
        # While `overwrite` is still set, no cell has worked, and an old table is worth more.
        if records and not (overwrite and (folder / SWEEP_TABLE).exists()):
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
    data = read_bytes(path)
    damaged = InputError(f"{path} is damaged")
    try:
        manifest = json.loads(data)
        version = manifest["format_version"]
    except (ValueError, LookupError, TypeError):
        raise damaged from None
    checks.format_version(path, version, _FORMAT_VERSION)
    cells = manifest.get("cells")
    if not isinstance(cells, list) or not all(isinstance(c, str) and c.isalnum() for c in cells):
        raise damaged
    return cells


def _check_folder(folder: Path, keys: set[str], overwrite: bool) -> None:
    """A sweep may grow in place, and failed cells may change. No result may drop out unasked."""
    earlier = _manifest(folder)
    lost = [key for key in set(earlier) - keys if (folder / _CELLS / f"{key}.json").exists()]
    if lost and not overwrite:
        raise InputError(
            f"{len(lost)} finished cells in {folder} have other settings or files than this sweep: "
            "pick another folder or --overwrite"
        )
    claim(folder, overwrite or bool(earlier))


def _take_folder(folder: Path, keys: set[str], *, afresh: bool) -> None:
    for key in {*_manifest(folder), *keys} if afresh else ():
        (folder / _CELLS / f"{key}.json").unlink(missing_ok=True)
    discard_results(folder, keep=(SWEEP_TABLE, SWEEP_MANIFEST, *[REPORT] * (not afresh)))
    write_json(folder / SWEEP_MANIFEST, {"format_version": _FORMAT_VERSION, "cells": sorted(keys)})


def _record(cell: Cell, outcome: Summary | BaseException) -> dict[str, Any]:
    if not isinstance(outcome, BaseException):
        return cell.coordinates | headline(outcome) | {"error": None}
    kind = "" if isinstance(outcome, BanditfleetError) else f"{type(outcome).__name__}: "
    return cell.coordinates | {"error": kind + one_line(outcome)}
