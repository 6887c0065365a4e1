"""Reads the decision logs that Bandits write."""

import io
import itertools
import json
import math
import re
import sys
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from banditfleet.agent.decisions.log import FORMAT_VERSION
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast, from_plain
from banditfleet.common.limits import MAX_SLOTS, MAX_VALUE
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.tables.text import decode
from banditfleet.experiments.evaluation.censoring import Waiting, Window, with_open_decisions_valued
from banditfleet.experiments.evaluation.corrections import (
    UNNAMED,
    Forgetting,
    Origins,
    Revision,
    Source,
    forgotten,
    revised_rows,
    seconds,
)
from banditfleet.experiments.evaluation.log_files import unpacked
from banditfleet.experiments.evaluation.logs import Action, Log, as_column
from banditfleet.experiments.evaluation.times import iso_times

_CHUNK = 20_000
_READABLE_VERSIONS = range(1, FORMAT_VERSION + 1)
# The writer gives a whole number as text if it needs more than 64 bits.
_LONG_INTEGER = re.compile(r"-?[1-9]\d{18,1000}")
# A decision's model, site and id.
_Key = tuple[str, str, str]
# Of a reward's line: the reward, its context, its time, and whether it is the default reward.
_Outcome = tuple[float, Any, Any, bool]


def read_lines(files: Iterable[Path], models: Collection[str], stated: Window) -> Log:
    """`models` are those to read, or empty for all. `stated` overrules the logged window."""
    reader = _Reader(models)
    for file in files:
        data = unpacked(file)
        if not data.startswith(b"{"):
            data = decode(data, str(file)).encode()
        reader.read(file, io.BytesIO(data))
    return reader.log(stated)


class _Reader:
    def __init__(self, models: Collection[str]) -> None:
        self._wanted = models
        # Decisions by model, wanted or not.
        self._models: Counter[str] = Counter()
        # The fields and the offers that the decisions have, by file and model.
        self._shapes: defaultdict[tuple[Path, str], tuple[set[str], set[int]]] = defaultdict(
            lambda: (set(), set())
        )
        self._actions: dict[tuple[str, str], int] = {}
        self._offers: dict[Any, tuple[int, dict[str, int]]] = {}
        self._codes, self._numbers = array("q"), array("d")
        self._times: list[str] = []
        self._rows: list[dict[str, Any]] = []
        self._chunks: list[tuple[int, dict[str, Any]]] = []
        # Decisions with no reward yet, and rewards whose decision is in a file yet to be read.
        self._open: dict[_Key, int] = {}
        self._early: dict[_Key, _Outcome] = {}
        # Each decision's id, and the time of its reward, unless it has none or the default.
        self._ids: list[Any] = []
        self._answered_at: list[Any] = []
        # A number for each model and site, and for each model, default reward and max_age.
        self._sources: dict[tuple[str, str], int] = {}
        self._windows: dict[tuple[str, Any, Any], int] = {}
        # The time of the last reward by each model and site, as it is written.
        self._last_rewards: dict[tuple[str, str], str] = {}
        self._revisions: list[Revision] = []
        self._forgettings: list[Forgetting] = []
        self._later_context: dict[int, dict[str, Any]] = {}
        self._damaged: list[str] = []
        # For each decision of a list: its row, its slot, and the row that began the list.
        self._slots = array("q")
        # For each list: the row that began it, and its slots so far as bits.
        self._lists: dict[_Key, tuple[int, int]] = {}

    def read(self, file: Path, lines: Iterable[bytes]) -> None:
        for number, line in enumerate(lines, 1):
            try:
                record = orjson.loads(line)
                version = record["format_version"]
                if readable := version in _READABLE_VERSIONS:
                    self._take(file, record)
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

    def log(self, stated: Window) -> Log:
        if not self._times and self._damaged:
            raise InputError(f"{self._damaged[0]}: this is not a line of a decision log")
        warnings = self._check_models() or self._check_unnamed_files()
        self._join_early_rewards()
        self._pack()
        offer, played, suggested, source, window = np.array(self._codes).reshape(-1, 5).T
        chances, rewards = np.array(self._numbers).reshape(-1, 2).T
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
        later_context = np.full(len(played), None)
        for row, fields in self._later_context.items():
            later_context[row] = fields
        times = iso_times(self._times)
        log = Log(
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
            times=times,
            context_came_first=True,
            later_context=later_context,
        )
        if self._slots:
            log = _with_lists(log, *np.array(self._slots).reshape(-1, 3).T)
        origins = Origins(self._ids, [Source(*each) for each in self._sources], source, times)
        return self._as_it_stands(log, origins, window, stated) if len(log) else log

    def _as_it_stands(self, log: Log, origins: Origins, window: Any, stated: Window) -> Log:
        """With revisions applied, forgotten decisions left out, and open ones valued."""
        rewards, notes, applied = log.rewards.copy(), list(log.notes), 0
        # The time of each decision's first revision, if no reward came before that.
        first_revised: dict[int, float] = {}
        for row, revision in revised_rows(self._revisions, origins):
            if math.isnan(rewards[row]):
                first_revised[row] = revision.time
            rewards[row], applied = revision.reward, applied + 1
        if applied:
            notes.append(f"{applied:,} revisions of rewards are applied.")
        if stray := len(self._revisions) - applied:
            notes.append(f"{stray:,} revisions have no decision in these logs.")
        log = replace(log, rewards=rewards, notes=notes)
        kept = ~forgotten(self._forgettings, origins, log)
        if not kept.any():
            raise InputError(f"all {len(log):,} decisions of the log were forgotten")
        if not kept.all():
            notes.append(f"{(~kept).sum():,} decisions were forgotten, and are left out.")
            log = log.take(kept)
        if not np.isnan(log.rewards).any():
            return log
        answered_at = iso_times(self._answered_at)
        answered_at[list(first_revised)] = list(first_revised.values())
        waiting = Waiting(
            self._ends(origins)[origins.source] - origins.times,
            (answered_at - origins.times).clip(0),
            window,
            [Window(default_reward, max_age) for _, default_reward, max_age in self._windows],
        )
        return with_open_decisions_valued(log, waiting.take(kept), stated)

    def _ends(self, origins: Origins) -> Floats:
        """For each source, the time of its last line: no reward after that is in the log."""
        ends = np.full(len(origins.sources), np.nan)
        np.fmax.at(ends, origins.source, origins.times)
        last = dict(zip(origins.sources, ends.tolist(), strict=True))
        rewarded = zip(self._last_rewards, iso_times(self._last_rewards.values()), strict=True)
        lines = [(Source(*source), time) for source, time in rewarded]
        corrections: list[Revision | Forgetting] = [*self._revisions, *self._forgettings]
        for source, time in lines + [(each.source, each.time) for each in corrections]:
            last[source] = np.fmax(last.get(source, time), time)
        by_site = defaultdict(list)
        for source in last:
            by_site[source.site].append(source)
        return np.array(
            [
                np.fmax.reduce([last[s] for s in by_site[each.site] if s.speaks_for(each)])
                for each in origins.sources
            ]
        )

    def _check_models(self) -> list[str]:
        """Warns of models that are pooled unasked, and refuses those that cannot be one problem."""
        named = sorted(self._models.keys() - {UNNAMED})
        listed = ", ".join(f"{name!r} ({self._models[name]:,} decisions)" for name in named)
        for name in (name for name in self._wanted if name not in named):
            hint = checks.suggestion(name, named) or f": they have {listed or 'no names':.300}"
            raise InputError(f"the logs have no decision of the model {name!r}{hint}")
        warnings = []
        if len(named) > 1 and not self._wanted:
            advice = "Choose one with --model, or repeat it to pool several on purpose"
            actions: dict[str, set[str]] = {name: set() for name in named}
            for (_, model), offered in self._actions_offered().items():
                actions.get(model, set()).update(offered)
            if any(a.isdisjoint(b) for a, b in itertools.combinations(actions.values(), 2)):
                raise InputError(
                    f"the logs are of models with no action in common: {listed:.300}. {advice}"
                )
            warnings.append(f"The logs of {len(named)} models are pooled: {listed:.300}. {advice}.")
        if named and (count := self._models[UNNAMED]):
            fate = "left out" if self._wanted else "pooled with the others"
            warnings.append(f"{count:,} decisions of release 1.0 name no model, and are {fate}.")
        return warnings

    def _check_unnamed_files(self) -> list[str]:
        """Where lines name no model, only their fields and actions can tell models apart."""
        by_fields: dict[frozenset[str], tuple[Path, set[str]]] = {}
        for (file, model), offered in self._actions_offered().items():
            if model == UNNAMED:
                fields = frozenset(self._shapes[file, model][0])
                by_fields.setdefault(fields, (file, set()))[1].update(offered)
        for (one, ours), (other, theirs) in itertools.combinations(by_fields.values(), 2):
            if ours.isdisjoint(theirs):
                return [
                    f"{one} and {other} have different fields and no action in common. They look "
                    "like logs of different models, which should be evaluated apart."
                ]
        return []

    def _actions_offered(self) -> dict[tuple[Path, str], set[str]]:
        """Their names, by file and model."""
        names = dict(self._offers.values())
        return {
            source: {name for offer in offers for name in names[offer]}
            for source, (_, offers) in self._shapes.items()
        }

    def _join_early_rewards(self) -> None:
        for key in self._early.keys() & self._open.keys():
            self._close(self._open.pop(key), *self._early.pop(key))
        # A decision may stay open across a restart that changes the name of the model.
        for key, model in itertools.product(list(self._early), self._models):
            if key in self._early and (renamed := (model, key[1], key[2])) in self._open:
                self._close(self._open.pop(renamed), *self._early.pop(key))

    def _close(
        self, row: int, reward: float, later_context: Any, time: Any, is_default: bool
    ) -> None:
        self._numbers[2 * row + 1] = reward
        if not is_default:
            self._answered_at[row] = time
        if isinstance(later_context, dict):
            self._later_context[row] = later_context

    def _take(self, file: Path, record: dict[str, Any]) -> None:
        model = str(record.get("model", UNNAMED))
        source, kind = (model, record.get("site", "")), record["type"]
        key = *source, "" if kind == "forget" else record["id"]
        hash(key)
        is_decision = kind == "decision"
        if is_decision:
            self._models[model] += 1
        if self._wanted and model not in self._wanted and (is_decision or model != UNNAMED):
            return
        if kind == "reward":
            time, is_default = str(record.get("time", "")), bool(record.get("default"))
            outcome = _reward(record["reward"]), record.get("context"), time, is_default
            if time > self._last_rewards.get(source, ""):
                self._last_rewards[source] = time
            if (row := self._open.pop(key, None)) is None:
                self._early[key] = outcome
            else:
                self._close(row, *outcome)
        elif kind == "revision":
            line = seconds(record["time"]), len(self._times), Source(*source)
            self._revisions.append(Revision(*line, record["id"], _reward(record["reward"])))
        elif kind == "forget":
            line = seconds(record["time"]), len(self._times), Source(*source)
            span = seconds(record["since"], -math.inf), seconds(record["until"], math.inf)
            self._forgettings.append(Forgetting(*line, *span, record["action"]))
        elif is_decision:
            offer, codes = self._offer(record["actions"], record.get("attributes"))
            action, chance = record["action"], record.get("probability")
            chosen = (
                offer,
                codes[action],
                codes[record["suggested"]] if record.get("shadow") else -1,
                self._sources.setdefault(source, len(self._sources)),
                self._window(model, record.get("default_reward"), record.get("max_age")),
            )
            numbers = math.nan if chance is None else float(chance), math.nan
            context, time = dict(record["context"]), str(record["time"])
            if "list" in record:
                self._place((*source, record["list"]), record["slot"])
            self._open[key] = len(self._times)
            self._codes.extend(chosen)
            self._numbers.extend(numbers)
            self._times.append(time)
            self._ids.append(record["id"])
            self._answered_at.append(None)
            self._rows.append(context)
            fields, offers = self._shapes[file, model]
            fields.update(context)
            offers.add(offer)
            if len(self._rows) == _CHUNK:
                self._pack()
        else:
            raise ValueError("it has no known type")

    def _place(self, key: _Key, slot: Any) -> None:
        if type(slot) is not int or not 0 <= slot < MAX_SLOTS:
            raise ValueError("this is no slot")
        row = len(self._times)
        first, filled = self._lists.get(key, (row, 0))
        if filled >> slot & 1:  # An event id is used again.
            first, filled = row, 0
        self._lists[key] = first, filled | 1 << slot
        self._slots.extend((row, slot, first))

    def _window(self, model: str, default_reward: Any, max_age: Any) -> int:
        if (key := (model, default_reward, max_age)) not in self._windows:
            # An InputError is a ValueError, so a line with an impossible window counts as damaged.
            Window.checked(default_reward, max_age)
            self._windows[key] = len(self._windows)
        return self._windows[key]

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


def _with_lists(log: Log, rows: Integers, row_slots: Integers, firsts: Integers) -> Log:
    """A decision that is not among `rows` is a list of one slot."""
    slots, lists = np.zeros(len(log), np.int64), np.arange(len(log))
    slots[rows], lists[rows] = row_slots, firsts
    lists = np.unique(lists, return_inverse=True)[1]
    depth = int(slots.max())
    by_list = np.full((lists.max() + 1, depth + 1, 3), -1, np.int32)
    by_list[lists, slots] = np.column_stack([log.offer, log.played, log.suggested])
    above = by_list[lists, :depth]
    above[np.arange(depth) >= slots[:, None]] = -1
    return replace(log, slots=slots, lists=lists, above=above)


def _reward(logged: Any) -> float:
    if not abs(reward := float(logged)) <= MAX_VALUE:
        raise ValueError("the reward is not finite")
    return reward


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
