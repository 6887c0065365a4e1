"""Turns Vowpal Wabbit's examples, from text or from DSJSON, into a log with plain columns.

Vowpal Wabbit has sparse features in namespaces, where a Bandit has a value for each field. A field
is called `namespace.feature`, and what kind it is follows from all the examples together.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_FIELDS_IN_FORMAT_1, MAX_NAME_LENGTH, MAX_VALUE
from banditfleet.common.schema.values import rows_at
from banditfleet.experiments.evaluation.logs import Action, Log, as_column

# The field that holds the bare words of the namespace that has no name.
UNNAMED_WORDS = "features"
# Up to this many different words, each becomes a true-or-false field. More become a list.
_MOST_FLAGS = 32
# Up to this many actions whose features never change, each gets a model of its own, which can
# learn all that their features could say.
_MOST_NAMED = 50
# With a larger share of lines damaged, the note about them becomes a warning.
_MANY_DAMAGED = 0.05


@dataclass
class Features:
    """One example's, by field."""

    # Where one of these is absent, it is 0.
    amounts: dict[str, float] = field(default_factory=dict)
    # Where one of these is absent, it is missing.
    values: dict[str, Any] = field(default_factory=dict)
    # The bare words of a namespace, or the values of a key such as `genre=`.
    words: dict[str, list[str]] = field(default_factory=dict)


def field_name(namespace: str, feature: str) -> str:
    return f"{namespace}.{feature}" if namespace else feature


def short_name(text: str) -> str:
    """Text of any length, as an action's name."""
    if len(text) <= MAX_NAME_LENGTH - 8 and text.isprintable():
        return text
    printable = "".join(filter(str.isprintable, text[: MAX_NAME_LENGTH - 28]))
    return f"{printable}... {sha256(text.encode()).hexdigest()[:16]}"


class Examples:
    """Collects decisions, and counts the lines that hold none."""

    def __init__(self, format_name: str) -> None:
        self._format_name = format_name
        self._contexts: list[Features] = []
        self._action_codes: dict[tuple[str, str], int] = {}
        self._action_features: list[Features] = []
        self._offer_codes: dict[tuple[int, ...], int] = {}
        self._decisions: list[tuple[int, int, float, float]] = []
        self._damaged: list[str] = []
        # Counts of what is worth a note, by the words that follow the count in that note.
        self.remarks: Counter[str] = Counter()

    def add(
        self,
        context: Features,
        actions: Sequence[tuple[str, Features]],
        played: int,
        label: tuple[float, float],
        *,
        all_on_offer: bool = False,
    ) -> None:
        """`played` is a position in `actions`, and `label` its cost and probability, or NaN.

        all_on_offer: every action of the whole log was on offer, not only `actions`.
        """
        cost, probability = label
        if abs(cost) > MAX_VALUE:
            raise ValueError("the cost is not finite")
        codes = []
        repeats: Counter[str] = Counter()
        for name, features in actions:
            repeats[name] += 1
            key = name if repeats[name] == 1 else f"{name} #{repeats[name]}", repr(features)
            if key not in self._action_codes:
                self._action_codes[key] = len(self._action_features)
                self._action_features.append(features)
            codes.append(self._action_codes[key])
        offered = () if all_on_offer else tuple(sorted(codes))
        offer = self._offer_codes.setdefault(offered, len(self._offer_codes))
        # Subtracting, unlike negating, does not turn a cost of 0 into a reward of -0.
        self._decisions.append((offer, codes[played], probability, 0.0 - cost))
        self._contexts.append(context)

    def damaged(self, file: Path, line: int, cause: object) -> None:
        self._damaged.append(f"{file}, line {line}: {cause}")

    def log(self) -> Log:
        notes = [f"{count:,} {what}." for what, count in self.remarks.items()]
        if not self._decisions:
            causes = self._damaged[:1] or notes or ["it is empty"]
            raise InputError(f"the log, read as {self._format_name}, has no decision: {causes[0]}")
        notes.insert(0, f"Read as {self._format_name}: a reward is minus the cost.")
        warnings: list[str] = []
        if self._damaged:
            many = len(self._damaged) > _MANY_DAMAGED * len(self._decisions)
            (warnings if many else notes).append(
                f"Damaged lines are left out: {len(self._damaged):,}, first {self._damaged[0]}."
            )
        offer, played, probabilities, rewards = map(np.array, zip(*self._decisions, strict=True))
        actions = self._actions(notes)
        offers = [np.array(codes or range(len(actions))) for codes in self._offer_codes]
        context = _columns(self._contexts, notes)
        no_suggestions = np.full(len(played), -1)
        return Log(
            actions,
            offers,
            offer,
            played,
            no_suggestions,
            probabilities,
            rewards,
            context,
            notes,
            warnings,
        )

    def _actions(self, notes: list[str]) -> list[Action]:
        names = [name for name, _ in self._action_codes]
        columns = _columns(self._action_features, notes)
        # A feature that only spells out the action's name describes nothing.
        columns = {key: cells for key, cells in columns.items() if cells.tolist() != names}
        if not columns:
            return [Action(name) for name in names]
        if len({*names}) == len(names) <= _MOST_NAMED:
            notes.append("The actions are few and their features never change: they go by name.")
            return [Action(name) for name in names]
        # Where an action is given as a dict, the key "name" is taken.
        columns = {"name_" if key == "name" else key: cells for key, cells in columns.items()}
        return list(map(Action, names, rows_at(columns, range(len(names)))))


def _columns(examples: Sequence[Features], notes: list[str]) -> dict[str, Any]:
    cells: defaultdict[str, dict[int, Any]] = defaultdict(dict)
    words: defaultdict[str, dict[int, list[str]]] = defaultdict(dict)
    # What a field holds in the examples that lack it, if that is not None.
    blanks: dict[str, Any] = {}
    for row, features in enumerate(examples):
        for name, amount in features.amounts.items():
            cells[name][row], blanks[name] = amount, 0.0
        for name, value in features.values.items():
            cells[name][row] = value
        for name, listed in features.words.items():
            words[name][row] = listed
    for group, by_row in words.items():
        _add_words(group, by_row, cells, blanks)
    kept = sorted(cells, key=lambda name: -len(cells[name]))[:MAX_FIELDS_IN_FORMAT_1]
    if len(kept) < len(cells):
        notes.append(f"Of {len(cells):,} features, the {len(kept)} commonest are used.")
    columns = {}
    for name in sorted(kept):
        given, blank = cells[name], blanks.get(name)
        if blank is None and {*map(type, given.values())} <= {int, float}:
            blank = math.nan
        columns[short_name(name)] = as_column([given.get(r, blank) for r in range(len(examples))])
    return columns


def _add_words(
    group: str,
    by_row: dict[int, list[str]],
    cells: defaultdict[str, dict[int, Any]],
    blanks: dict[str, Any],
) -> None:
    """`group` is a namespace, or a key with its equals sign."""
    is_key, name = group.endswith("="), group.removesuffix("=") or UNNAMED_WORDS
    prefix = group if is_key else field_name(group, "")
    # A word that has a value elsewhere in the log is a number, of which each mention adds 1.
    numbers = {w for listed in by_row.values() for w in listed if blanks.get(prefix + w) == 0.0}
    for row, listed in list(by_row.items()) if numbers else ():
        for word in filter(numbers.__contains__, listed):
            cells[prefix + word][row] = cells[prefix + word].get(row, 0.0) + 1
        by_row[row] = [word for word in listed if word not in numbers]
    by_row = {row: listed for row, listed in by_row.items() if listed}
    vocabulary = {word for listed in by_row.values() for word in listed}
    is_small = len(vocabulary) <= _MOST_FLAGS
    one_each = all(len(listed) == 1 for listed in by_row.values())
    if name in cells:
        name += "="
    if by_row and one_each and (group or not is_small):
        cells[name] = {row: listed[0] for row, listed in by_row.items()}
    elif is_small:
        for row, listed in by_row.items():
            for word in listed:
                cells[prefix + word][row], blanks[prefix + word] = True, False
    else:
        cells[name], blanks[name] = dict(by_row), []
