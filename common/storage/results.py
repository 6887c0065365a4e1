"""A run's results, and the folder that holds them."""

import csv
import json
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TextIO

import numpy as np
from numpy.typing import NDArray

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.storage.files import replacing
from banditfleet.common.tables.text import decode, read_bytes

FORMAT_VERSION = 1
REGRETS = ("regret", "expected_regret", "clairvoyant_regret")
MEASURES = ("scalars", "payload_bytes", "wire_bytes")
DECISIONS, SUMMARY, REPORT, TRIALS = "decisions.csv", "summary.json", "report.html", "trials.csv"
SWEEP_TABLE, SWEEP_MANIFEST = "sweep.csv", "sweep.json"
RESULT_FILES = (DECISIONS, SUMMARY, TRIALS, SWEEP_TABLE, SWEEP_MANIFEST, REPORT)
_TYPES = {
    "round": int,
    "agent": int,
    "action": int,
    "reward": float,
    **dict.fromkeys(REGRETS, float),
}
# Columns that some worlds add, if they are not text.
LABEL_TYPES = {"row": int}
# A spreadsheet runs a cell that starts like this as a formula. The apostrophe is the escape itself.
_RISKY = ("=", "+", "-", "@", "\t", "\r", "'")

Summary = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Result:
    """`decisions` maps each column of decisions.csv to an array; `summary` is summary.json."""

    decisions: dict[str, NDArray[Any]]
    summary: dict[str, Any]

    def curve(self, regret: str = "expected_regret") -> NDArray[np.float64]:
        """That regret, summed over agents, as it stands after each round."""
        if regret not in REGRETS:
            raise InputError(f"regret must be one of {', '.join(REGRETS)}, not {regret!r}")
        rounds, length = self.decisions["round"] - 1, self.summary["rounds_played"]
        return np.bincount(rounds, self.decisions[regret], length).cumsum(dtype=np.float64)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write decisions.csv and summary.json."""
        claim(Path(folder), overwrite)
        with replacing(Path(folder, DECISIONS)) as file:
            write_rows(file, [self.decisions, *rows_of(self.decisions)])
        write_json(Path(folder, SUMMARY), self.summary)
        discard_results(Path(folder), keep=(DECISIONS, SUMMARY))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """From a folder that a run or `save` wrote."""
        summary = read_summary(Path(folder, SUMMARY))
        return cls(read_decisions(Path(folder, DECISIONS)), summary)


def read_summary(path: Path) -> Summary:
    text = decode(read_bytes(path), str(path))
    try:
        summary: dict[str, Any] = json.loads(text)
        version = summary["format_version"]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is not a banditfleet summary") from None
    checks.format_version(path, version, FORMAT_VERSION)
    needed = {"settings", "rounds_played", "sync_rounds", "communication", *REGRETS}
    if missing := needed - summary.keys():
        raise InputError(f"{path} is damaged: it has no {min(missing)}")
    return summary


def write_json(path: Path, data: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(data, indent=2) + "\n")


def headline(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A run's results as the cells of one table row."""
    communication, syncs = summary["communication"] or {}, summary["sync_rounds"]
    return {
        **{name: summary[name] for name in REGRETS},
        "syncs": None if syncs is None else len(syncs),
        **{name: communication.get(name) for name in MEASURES},
    }


def leading_regret(summary: Mapping[str, Any]) -> str:
    """The regret by which runs in this world are best compared."""
    world = summary["settings"]["world"]
    return {"table": "regret", "forecasts": "clairvoyant_regret"}.get(world, "expected_regret")


def leading_figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The headline for people to read: the leading regret first, then its baselines."""
    lead, figures = leading_regret(summary), headline(summary)
    first = {lead: figures[lead]}
    if "alone" in summary:
        first[f"{lead} alone"] = summary["alone"][lead]
    if lead in summary.get("best_fixed_action", ()):
        first[f"{lead} of the best fixed action"] = summary["best_fixed_action"][lead]
    # On a table nothing is forecast, so the three regrets are one.
    same = REGRETS[1:] if lead == "regret" else ()
    return first | {name: value for name, value in figures.items() if name not in same}


def curves_of(decisions: Mapping[str, NDArray[Any]], rounds: int) -> dict[str, list[Any]]:
    """Each regret so far, and any time, at about a hundred rounds from 0 to the last."""
    marks = np.unique(np.linspace(0, rounds, 101).astype(int))
    when = {"round": marks.tolist()}
    if len(times := decisions.get("time", ())):
        played, first = np.unique(decisions["round"], return_index=True)
        nearest = np.minimum(played.searchsorted(marks), len(played) - 1)
        when["time"] = [str(times[row]) for row in first[nearest]]
    return when | {
        name: np.bincount(decisions["round"], decisions[name], rounds + 1).cumsum()[marks].tolist()
        for name in REGRETS
    }


def read_decisions(path: Path, *, cut_short: bool = False) -> dict[str, NDArray[Any]]:
    """`cut_short`: the writer was killed, so the last line may be incomplete."""
    text = decode(read_bytes(path), str(path))
    reader = csv.reader(text[: text.rfind("\n") + 1 if cut_short else None].splitlines(True))
    columns: dict[str, list[Any]] = {name: [] for name in next(reader, _TYPES)}
    if missing := _TYPES.keys() - columns.keys():
        raise InputError(f"{path} is damaged: it has no {min(missing)} column")
    types = _TYPES | LABEL_TYPES
    readers = [(types.get(name, _unescaped), cells) for name, cells in columns.items()]
    try:
        for row in filter(None, reader):
            for (convert, cells), cell in zip(readers, row, strict=True):
                cells.append(convert(cell))
    except (ValueError, csv.Error):
        raise InputError(f"{path}, line {reader.line_num}: this row is damaged") from None
    return {name: np.array(cells, dtype=types.get(name, object)) for name, cells in columns.items()}


def _unescaped(cell: str) -> str:
    return cell.removeprefix("'")


def rows_of(columns: Mapping[str, NDArray[Any]]) -> Iterator[tuple[Any, ...]]:
    return zip(*(column.tolist() for column in columns.values()), strict=True)


def write_rows(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    csv.writer(file, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(_RISKY) else cell for cell in row]
        for row in rows
    )


def write_records(path: Path, records: list[dict[str, Any]]) -> None:
    names = list(dict.fromkeys(name for record in records for name in record))
    with replacing(path) as file:
        write_rows(file, [names, *([record.get(name) for name in names] for record in records)])


def discard_results(folder: Path, keep: Collection[str]) -> None:
    """Remove what is left of an overwritten run, set of trials or sweep."""
    for trial in folder.glob("seed-*/") if (folder / TRIALS).exists() else ():
        discard_results(trial, ())
        with suppress(OSError):  # The user has put something else in it.
            trial.rmdir()
    for name in set(RESULT_FILES).difference(keep):
        (folder / name).unlink(missing_ok=True)


def claim(folder: Path, overwrite: bool, names: Iterable[str] = RESULT_FILES) -> None:
    """Check, before any work, that results can go in `folder` and would replace none."""
    taken = [name for name in names if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(f"{folder} already holds {taken[0]}: pick another folder or --overwrite")
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {existing} is not a writable folder")
