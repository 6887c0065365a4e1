"""A bounded record of a site's latest observations, by which they can be revised or taken out.

Trees are fitted to it too. It never leaves the site.
"""

import json
import math
from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from banditfleet.agent.state.pending import read_tokens, written_tokens
from banditfleet.common.learning.learner import Logged
from banditfleet.common.learning.observation import Observation
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.widening import padded_rows
from banditfleet.common.schema.tokens import Tokens
from banditfleet.common.storage.database import Statement, checksummed, verified

JOURNAL_TABLE = """(
    position INTEGER PRIMARY KEY, id TEXT NOT NULL, block TEXT NOT NULL, action TEXT NOT NULL,
    generation INTEGER NOT NULL, notes TEXT, numbers BLOB NOT NULL, tokens BLOB
)"""
# A row's numbers are this many of an entry's fields, and then its features.
_SCALARS = 6


class Cost(NamedTuple):
    """A decision's cost as it was reported, its action's level then, and the ratio as learned."""

    amount: float
    level: float
    relative: float


class Entry(NamedTuple):
    """A decision that has been learned, provisionally or not; or a row of a warm start."""

    # It counts up from 1, and goes on counting as old entries are dropped.
    position: int
    # The decision's id. A warm start has none.
    id: str
    block: str
    action: str
    generation: int
    # When it was made, and when it was first learned. A warm start gives its own time for both.
    made: float
    learned: float
    epoch: float
    # The whole reward as it was given, and as it counted after any cap on outliers.
    reward: float
    counted: float
    # The reward that was given to `observe`, if any was.
    observed: float | None
    features: Floats
    tokens: Tokens | None
    # As in an open decision.
    holdout: tuple[str, bool] | None = None
    # The amounts that `revise` has added, by the part's name.
    parts: Mapping[str, float] | None = None
    # If parts came before the reward itself: what stands in for that, until `observe` gives it.
    stand_in: float | None = None
    # The fields of a Cost, if the site has a budget and one was reported.
    cost: Sequence[float] | None = None

    def observation(self) -> Observation:
        """As the learner counted it."""
        return Observation(self.features, self.counted, self.block, self.epoch, self.tokens)


class JournalChange(NamedTuple):
    """Entries that are new, or that replace those at their positions."""

    entries: Sequence[Entry] = ()
    # Entries up to this position are dropped afterwards, since the journal is full.
    overflow: int = 0
    # What is dropped first: all entries, those of these actions, and those at these positions.
    clears: bool = False
    retired: Collection[str] = ()
    removed: Collection[int] = ()


class Journal:
    """It never writes. Memory commits a change to the store, and then calls `apply`."""

    def __init__(self, capacity: int, entries: Iterable[Entry] = ()) -> None:
        """With a capacity of 0 it keeps nothing. Entries beyond it go when the next one comes."""
        self.capacity = capacity
        self._entries: OrderedDict[int, Entry] = OrderedDict()
        self._positions: dict[str, int] = {}
        self.last_position = 0
        self.apply(JournalChange(list(entries) if capacity else ()))

    @property
    def entries(self) -> Collection[Entry]:
        """Oldest first."""
        return self._entries.values()

    def find(self, key: str) -> Entry | None:
        return self._entries.get(self._positions.get(key, 0))

    def adding(self, entries: Sequence[Entry]) -> JournalChange:
        """The change that adds or replaces entries, which have their positions. Nothing changes."""
        overflow = max([each.position for each in entries], default=0) - self.capacity
        return JournalChange([each for each in entries if each.position > overflow], overflow)

    def apply(self, change: JournalChange) -> None:
        """Repeating it changes nothing."""
        entries, overflow, clears, retired, removed = change
        held = self._entries
        if clears or retired or removed:
            of_retired = (each.position for each in held.values() if each.block in retired)
            for position in list(held) if clears else [*of_retired, *removed]:
                self._drop(position)
        for entry in entries:
            held[entry.position] = entry
            self._positions[entry.id] = entry.position
            self.last_position = max(self.last_position, entry.position)
        while held and (first := next(iter(held))) <= overflow:
            self._drop(first)

    def _drop(self, position: int) -> None:
        entry = self._entries.pop(position, None)
        if entry and self._positions.get(entry.id) == position:
            del self._positions[entry.id]


def as_log(entries: Sequence[Entry], width: int) -> Logged:
    """The entries as the learner counted them. Features that an entry lacks are zero."""
    rows = padded_rows((entry.features for entry in entries), width)
    rewards = np.array([entry.counted for entry in entries])
    return Logged([e.block for e in entries], rows, rewards, [e.tokens for e in entries])


def journal_statements(change: JournalChange) -> Iterator[Statement]:
    entries, overflow, clears, retired, removed = change
    if clears:
        yield "DELETE FROM journal", ()
    for block in retired:
        yield "DELETE FROM journal WHERE block = ?", (block,)
    for position in removed:
        yield "DELETE FROM journal WHERE position = ?", (position,)
    for entry in entries:
        yield "REPLACE INTO journal VALUES (?, ?, ?, ?, ?, ?, ?, ?)", _row_of(entry)
    if overflow > 0:
        yield "DELETE FROM journal WHERE position <= ?", (overflow,)


def read_entry(row: Sequence[Any]) -> Entry:
    position, key, block, action, generation, notes, data, tokens = row
    numbers = np.frombuffer(verified(data, *row[:-2]), "<f8")
    made, learned, epoch, reward, counted, observed = numbers[:_SCALARS].tolist()
    return Entry(
        position, key, block, action, generation, made, learned, epoch, reward, counted,
        None if math.isnan(observed) else observed, numbers[_SCALARS:], read_tokens(tokens),
        *(json.loads(notes) if notes else ()),
    )  # fmt: skip


def _row_of(entry: Entry) -> tuple[object, ...]:
    rest = entry.holdout, entry.parts, entry.stand_in, entry.cost
    notes = None if rest.count(None) == len(rest) else json.dumps(rest)
    columns = entry.position, entry.id, entry.block, entry.action, entry.generation, notes
    observed = math.nan if entry.observed is None else entry.observed
    scalars = entry.made, entry.learned, entry.epoch, entry.reward, entry.counted, observed
    numbers = np.concatenate([scalars, entry.features]).astype("<f8", copy=False)
    return *columns, checksummed(numbers.tobytes(), *columns), written_tokens(entry.tokens)
