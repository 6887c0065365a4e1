"""Reads the decision logs that Bandits write."""

import io
import itertools
import json
import math
import re
import sys
from array import array
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from banditfleet.agent.decisions.log import FORMAT_VERSION
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast, from_plain
from banditfleet.common.limits import MAX_VALUE
from banditfleet.common.model.statistics import Floats
from banditfleet.common.tables.text import decode
from banditfleet.experiments.evaluation.log_files import unpacked
from banditfleet.experiments.evaluation.logs import Action, Log, as_column
from banditfleet.experiments.evaluation.times import iso_times

_CHUNK = 20_000
_READABLE_VERSIONS = range(1, FORMAT_VERSION + 1)
# The model of a line that names none, as no line of release 1.0 does.
_UNNAMED = ""
# The writer gives a whole number as text if it needs more than 64 bits.
_LONG_INTEGER = re.compile(r"-?[1-9]\d{18,1000}")
# A decision's model, site and id.
_Key = tuple[str, str, str]


def read_lines(files: Iterable[Path], models: Collection[str]) -> Log:
    """`models` are those to read. If it is empty, the logs must be of only one."""
    reader = _Reader(models)
    for file in files:
        data = unpacked(file)
        if not data.startswith(b"{"):
            data = decode(data, str(file)).encode()
        reader.read(file, io.BytesIO(data))
    return reader.log()


class _Reader:
    def __init__(self, models: Collection[str]) -> None:
        self._wanted = models
        # Decisions by model, wanted or not.
        self._models: Counter[str] = Counter()
        # For each file that has decisions: the fields and the offers that they have.
        self._shapes: dict[Path, tuple[set[str], set[int]]] = {}
        self._shape: tuple[set[str], set[int]] = set(), set()
        self._actions: dict[tuple[str, str], int] = {}
        self._offers: dict[Any, tuple[int, dict[str, int]]] = {}
        self._codes, self._numbers = array("q"), array("d")
        self._times: list[str] = []
        self._rows: list[dict[str, Any]] = []
        self._chunks: list[tuple[int, dict[str, Any]]] = []
        # Decisions with no reward yet, and rewards whose decision is in a file yet to be read.
        self._open: dict[_Key, int] = {}
        self._early: dict[_Key, float] = {}
        self._damaged: list[str] = []

    def read(self, file: Path, lines: Iterable[bytes]) -> None:
        self._shape = self._shapes[file] = set(), set()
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
        warnings = self._check_models() + self._check_shapes()
        self._pack()
        offer, played, suggested = np.array(self._codes).reshape(-1, 3).T
        chances, rewards = np.array(self._numbers).reshape(-1, 2).T
        for key in self._early.keys() & self._open.keys():
            rewards[self._open[key]] = self._early.pop(key)
        self._join_across_upgrade(rewards)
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
            context[name] = _with_long_integers(np.concatenate(parts))
        actions = [Action(name, json.loads(text)) for name, text in self._actions]
        offers = [np.array([*codes.values()]) for _, codes in self._offers.values()]
        return Log(
            actions,
            offers,
            offer,
            played,
            suggested,
            chances,
            rewards,
            context,
            notes,
            warnings,
            times=iso_times(self._times),
            context_came_first=True,
        )

    def _check_models(self) -> list[str]:
        """Refuses to pool models unasked, and returns warnings of what is pooled."""
        named = sorted(self._models.keys() - {_UNNAMED})
        listed = ", ".join(f"{name!r} ({self._models[name]:,} decisions)" for name in named)
        for name in (name for name in self._wanted if name not in named):
            hint = checks.suggestion(name, named) or f": they have {listed or 'no names':.300}"
            raise InputError(f"the logs have no decision of the model {name!r}{hint}")
        if len(named) > 1 and not self._wanted:
            raise InputError(
                f"the logs are of {len(named)} models: {listed:.300}. Choose one with --model, or "
                "repeat it to pool several"
            )
        if not (named and (count := self._models[_UNNAMED])):
            return []
        fate = "left out" if self._wanted else f"taken to be of {named[0]!r}, as the others are"
        return [f"{count:,} decisions, logged by an earlier release, name no model and are {fate}."]

    def _check_shapes(self) -> list[str]:
        """Bandits that are in no fleet all have one name, though their problems may differ."""
        offered = dict(self._offers.values())
        kinds: dict[frozenset[str], tuple[Path, set[str]]] = {}
        for file, (fields, offers) in self._shapes.items():
            if offers:
                actions = kinds.setdefault(frozenset(fields), (file, set()))[1]
                actions.update(name for offer in offers for name in offered[offer])
        for (one, ours), (other, theirs) in itertools.combinations(kinds.values(), 2):
            if len(self._wanted) < 2 and ours.isdisjoint(theirs):
                return [
                    f"{one} and {other} have different fields and no action in common. They look "
                    "like logs of different models, which should be evaluated apart."
                ]
        return []

    def _join_across_upgrade(self, rewards: Floats) -> None:
        """A decision that was open during an upgrade names its model on only one of its lines."""
        for key in list(self._early):
            model, site, decision = key
            for other in self._models if model == _UNNAMED else [_UNNAMED]:
                if (row := self._open.pop((other, site, decision), None)) is not None:
                    rewards[row] = self._early.pop(key)
                    break

    def _take(self, record: dict[str, Any]) -> None:
        model = str(record.get("model", _UNNAMED))
        key = model, record.get("site", ""), record["id"]
        hash(key)
        is_decision = record["type"] == "decision"
        if is_decision:
            self._models[model] += 1
        if self._wanted and model not in self._wanted and (is_decision or model != _UNNAMED):
            return
        if record["type"] == "reward":
            if not abs(reward := float(record["reward"])) <= MAX_VALUE:
                raise ValueError("the reward is not finite")
            if (row := self._open.pop(key, None)) is None:
                self._early[key] = reward
            else:
                self._numbers[2 * row + 1] = reward
        elif is_decision:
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
            self._shape[0].update(context)
            self._shape[1].add(offer)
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
            if {*map(type, values)} & {str, dict}:
                values = [_cell(name, value) for value in values]
            columns[name] = as_column(values)
        self._chunks.append((len(rows), columns))
        self._rows = []


def _cell(name: str, value: Any) -> Forecast | Any:
    if type(value) is str:
        return sys.intern(value)
    try:
        return from_plain(name, value) if type(value) is dict else value
    except InputError:  # An ignored field may hold anything.
        return None


def _with_long_integers(column: Any) -> Any:
    """Among numbers, those that were logged as text are numbers again."""
    if column.dtype != object or str not in (kinds := {*map(type, column)}):
        return column
    texts = (cell for cell in column if type(cell) is str)
    if kinds.isdisjoint({int, float}) or not all(map(_LONG_INTEGER.fullmatch, texts)):
        return column
    return as_column([int(cell) if type(cell) is str else cell for cell in column])
