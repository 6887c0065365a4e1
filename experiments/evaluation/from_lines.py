"""Reads the decision logs that Bandits write."""

import io
import itertools
import json
import math
import sys
from array import array
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from banditfleet.agent.decisions.log import FORMAT_VERSION
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast, from_plain
from banditfleet.common.limits import MAX_VALUE
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.sources import Unpacker
from banditfleet.common.tables.text import decode, read_bytes
from banditfleet.experiments.evaluation.logs import Action, Log, as_column

_CHUNK = 20_000
_READABLE_VERSIONS = range(1, FORMAT_VERSION + 1)


def log_files(path: Path) -> list[Path]:
    """None if the path holds a table instead."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*.jsonl*") if file.is_file())
    return [path] if {".jsonl", ".ndjson", ".json"} & {*map(str.lower, path.suffixes)} else []


def read_lines(files: Iterable[Path]) -> Log:
    reader = _Reader()
    for file in files:
        # A log grows without bound, so each file has the limit to itself.
        data = Unpacker(Spelling()).inflated(str(file), read_bytes(file))
        if not data.startswith(b"{"):
            data = decode(data, str(file)).encode()
        reader.read(file, io.BytesIO(data))
    return reader.log()


class _Reader:
    def __init__(self) -> None:
        self._actions: dict[tuple[str, str], int] = {}
        self._offers: dict[Any, tuple[int, dict[str, int]]] = {}
        self._codes, self._numbers = array("q"), array("d")
        self._times: list[str] = []
        self._rows: list[dict[str, Any]] = []
        self._chunks: list[tuple[int, dict[str, Any]]] = []
        # Decisions with no reward yet, and rewards whose decision is in a file yet to be read.
        self._open: dict[tuple[str, str], int] = {}
        self._early: dict[tuple[str, str], float] = {}
        self._damaged: list[str] = []

    def read(self, file: Path, lines: Iterable[bytes]) -> None:
        for number, line in enumerate(lines, 1):
            try:
                record = orjson.loads(line)
                version = record["format_version"]
                if readable := version in _READABLE_VERSIONS:
                    self._take(record)
            except (
                ValueError,
                LookupError,
                TypeError,
                AttributeError,
                RecursionError,
                OverflowError,
            ):
                if line.strip():
                    self._damaged.append(f"{file}, line {number}")
                continue
            if not readable:
                checks.format_version(file, version, FORMAT_VERSION)

    def log(self) -> Log:
        if not self._times and self._damaged:
            raise InputError(f"{self._damaged[0]}: this is not a line of a decision log")
        self._pack()
        offer, played, suggested = np.array(self._codes).reshape(-1, 3).T
        chances, rewards = np.array(self._numbers).reshape(-1, 2).T
        for key in self._early.keys() & self._open.keys():
            rewards[self._open[key]] = self._early.pop(key)
        notes = []
        if self._damaged:
            notes.append(
                f"Damaged lines are left out: {len(self._damaged):,}, first {self._damaged[0]}."
            )
        if self._early:
            notes.append(f"{len(self._early):,} rewards have no decision in these logs.")
        context = {}
        for name in dict.fromkeys(name for _, columns in self._chunks for name in columns):
            parts = [columns.get(name, np.full(size, None)) for size, columns in self._chunks]
            context[name] = np.concatenate(parts)
        actions = [Action(name, json.loads(text)) for name, text in self._actions]
        offers = [np.array([*codes.values()]) for _, codes in self._offers.values()]
        log = Log(actions, offers, offer, played, suggested, chances, rewards, context, notes)
        in_order = all(a <= b for a, b in itertools.pairwise(self._times))
        return log if in_order else log.take(np.argsort(self._times, kind="stable"))

    def _take(self, record: dict[str, Any]) -> None:
        key = record.get("site", ""), record["id"]
        hash(key)
        if record["type"] == "reward":
            if not abs(reward := float(record["reward"])) <= MAX_VALUE:
                raise ValueError("the reward is not finite")
            if (row := self._open.pop(key, None)) is None:
                self._early[key] = reward
            else:
                self._numbers[2 * row + 1] = reward
        elif record["type"] == "decision":
            offer, codes = self._offer(record["actions"], record.get("attributes"))
            action, chance = record["action"], record.get("probability")
            chosen = (
                offer,
                codes[action],
                codes[record["suggested"]] if record.get("shadow") else -1,
            )
            numbers = math.nan if chance is None else float(chance), math.nan
            context, time = dict(record["context"]), str(record["time"])
            self._open[key] = len(self._times)
            self._codes.extend(chosen)
            self._numbers.extend(numbers)
            self._times.append(time)
            self._rows.append(context)
            if len(self._rows) == _CHUNK:
                self._pack()
        else:
            raise ValueError("it has no known type")

    def _offer(self, names: list[str], attributes: Any) -> tuple[int, dict[str, int]]:
        texts = tuple(map(json.dumps, attributes)) if attributes else ()
        if (key := (tuple(names), texts)) not in self._offers:
            pairs = list(zip(map(sys.intern, names), texts or ["null"] * len(names), strict=True))
            codes = {pair[0]: self._actions.setdefault(pair, len(self._actions)) for pair in pairs}
            self._offers[key] = len(self._offers), codes
        return self._offers[key]

    def _pack(self) -> None:
        rows, columns = self._rows, {}
        for name in dict.fromkeys(itertools.chain.from_iterable(rows)):
            values = [row.get(name) for row in rows]
            if {*map(type, values)} & {str, dict, list}:
                values = [_cell(name, value) for value in values]
            columns[name] = as_column(values)
        self._chunks.append((len(rows), columns))
        self._rows = []


def _cell(name: str, value: Any) -> Forecast | Any:
    if type(value) is str:
        return sys.intern(value)
    try:
        return (
            from_plain(name, value)
            if type(value) is dict
            else None
            if type(value) is list
            else value
        )
    except InputError:  # An ignored field may hold anything.
        return None
