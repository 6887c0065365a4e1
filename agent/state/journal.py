"""A bounded record of a site's latest observations. It never leaves the site."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.learning.learner import Logged
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.tokens import Tokens
from banditfleet.common.storage.database import Statement, checksummed, verified

JOURNAL_TABLE = """(
    position INTEGER PRIMARY KEY, id TEXT NOT NULL, made REAL NOT NULL, block TEXT NOT NULL,
    epoch REAL NOT NULL, rewards_and_features BLOB NOT NULL, tokens BLOB
)"""


class Entry(NamedTuple):
    """A decision that closed with a reward, or a row of a warm start."""

    # It counts up from 1, and goes on counting as old entries are dropped.
    position: int
    # The decision's id, and when it was made. A warm start has no ids, and gives its own time.
    id: str
    made: float
    # The action, if actions are named. A described action is in the features and tokens.
    block: str
    epoch: float
    # The reward as it was given, and as it counted after any cap on outliers.
    reward: float
    counted: float
    features: Floats
    tokens: Tokens | None


class JournalChange(NamedTuple):
    """Entries to add, after which only the latest `capacity` are kept."""

    entries: Sequence[Entry] = ()
    capacity: int = 0
    # Whether all earlier entries are dropped first.
    clears: bool = False
    # Actions whose earlier entries are dropped first.
    retired: Collection[str] = ()


class Journal:
    """It never writes. Memory commits a change to the store, and then calls `apply`."""

    def __init__(self, capacity: int, entries: Iterable[Entry] = ()) -> None:
        """With a capacity of 0 it keeps nothing."""
        self.capacity = capacity
        # Oldest first.
        self.entries = deque(entries, capacity)

    @property
    def last_position(self) -> int:
        return self.entries[-1].position if self.entries else 0

    def adding(self, entries: Sequence[Entry], *, clears: bool = False) -> JournalChange:
        """The change that adds these entries, whose positions it sets. Nothing changes yet."""
        numbered = enumerate(entries, 1 if clears else self.last_position + 1)
        added = [entry._replace(position=position) for position, entry in numbered]
        return JournalChange(
            added[-self.capacity :] if self.capacity else (), self.capacity, clears
        )

    def apply(self, change: JournalChange) -> None:
        """Repeating it changes nothing."""
        if change.clears:
            self.entries.clear()
        if change.retired:
            kept = (entry for entry in self.entries if entry.block not in change.retired)
            self.entries = deque(kept, self.capacity)
        last = self.last_position
        self.entries.extend(entry for entry in change.entries if entry.position > last)


def as_log(entries: Sequence[Entry], width: int) -> Logged:
    """The entries as the learner counted them. Features that an entry lacks are zero."""
    rows = np.zeros((len(entries), width))
    for row, entry in zip(rows, entries, strict=True):
        row[: len(entry.features)] = entry.features
    rewards = np.array([entry.counted for entry in entries])
    return Logged([e.block for e in entries], rows, rewards, [e.tokens for e in entries])


def journal_statements(change: JournalChange) -> Iterator[Statement]:
    entries, capacity, clears, retired = change
    if clears:
        yield "DELETE FROM journal", ()
    for block in retired:
        yield "DELETE FROM journal WHERE block = ?", (block,)
    for position, key, made, block, epoch, reward, counted, features, tokens in entries:
        numbers = np.concatenate([(reward, counted), features]).astype("<f8", copy=False)
        described = position, key, float(made), block, float(epoch)
        sparse = None if tokens is None else checksummed(tokens.to_bytes())
        row = *described, checksummed(numbers.tobytes(), *described), sparse
        yield "REPLACE INTO journal VALUES (?, ?, ?, ?, ?, ?, ?)", row
    if entries:
        yield "DELETE FROM journal WHERE position <= ?", (entries[-1].position - capacity,)


def read_entry(row: Sequence[Any]) -> Entry:
    position, key, made, block, epoch, data, sparse = row
    numbers = np.frombuffer(verified(data, position, key, made, block, epoch), "<f8")
    tokens = None if sparse is None else Tokens.from_bytes(verified(sparse))
    reward, counted = numbers[:2].tolist()
    return Entry(position, key, made, block, epoch, reward, counted, numbers[2:], tokens)
