"""An agent's state folder: a snapshot of the sums, a log of later observations, open decisions."""

import json
import math
import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import starmap
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from banditfleet.agent.state.journal import (
    JOURNAL_TABLE,
    JournalChange,
    journal_statements,
    read_entry,
)
from banditfleet.agent.state.pending import (
    PENDING_INDEX,
    PENDING_TABLE,
    Pending,
    closing,
    marking_provisional,
    nonempty,
    opening,
    read_pending,
    read_tokens,
    written_tokens,
)
from banditfleet.agent.sync.client import Membership
from banditfleet.common.errors import StateError
from banditfleet.common.forecasts.calibration import Calibrator, PooledRecord, SiteRecord
from banditfleet.common.learning.effect_table import StoredRow, TableChanges
from banditfleet.common.learning.forest import Forest
from banditfleet.common.learning.learner import Record, Sums
from banditfleet.common.learning.observation import Observation, Replaced
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.common.storage.database import Database, Statement, checksummed, verified
from banditfleet.common.storage.formats import Format, redefine

_TABLES_2 = {
    "facts": "(name TEXT NOT NULL PRIMARY KEY, json BLOB NOT NULL)",
    "sums": "(name TEXT NOT NULL PRIMARY KEY, count INTEGER NOT NULL, totals BLOB NOT NULL)",
    "log": """(
        position INTEGER PRIMARY KEY, features_and_reward BLOB NOT NULL,
        block TEXT NOT NULL, epoch REAL NOT NULL
    )""",
    "pending": """(
        id TEXT PRIMARY KEY, made REAL NOT NULL, features BLOB NOT NULL,
        block TEXT NOT NULL, details TEXT, receipt TEXT
    ) WITHOUT ROWID""",
    "closed": "(position INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, json BLOB NOT NULL)",
}
_TABLES_3 = _TABLES_2 | {
    "log": """(
        position INTEGER PRIMARY KEY, features_and_reward BLOB NOT NULL,
        block TEXT NOT NULL, epoch REAL NOT NULL, tokens BLOB, replaces BLOB
    )""",
    "pending": PENDING_TABLE,
    "effects": "(token INTEGER PRIMARY KEY, epoch REAL NOT NULL, sums BLOB NOT NULL)",
    "journal": JOURNAL_TABLE,
}
# Prefixes of facts: the calibration of one of an Agent's sites, and of one of a Bandit's fields.
_SITE, _FIELD = "site:", "field:"


def _to_version_2(connection: sqlite3.Connection) -> None:
    """The tables are no longer STRICT, which SQLite before 3.37 cannot read.

    The new columns count in a row's checksum only when they are set, so old checksums still hold.
    """
    added = {"log": "*, '', 0", "pending": "*, '', NULL, NULL"}
    connection.execute("CREATE TABLE closed (position, id, json)")
    for table, body in _TABLES_2.items():
        redefine(connection, table, body, added.get(table, "*"))


def _to_version_3(connection: sqlite3.Connection) -> None:
    """Decisions and observations gain columns, and effects and the journal get tables."""
    redefine(connection, "log", _TABLES_3["log"], "*, NULL, NULL")
    redefine(connection, "pending", PENDING_TABLE, "NULL, *, NULL, NULL, NULL, NULL", "made")
    connection.execute(PENDING_INDEX)
    connection.execute(f"CREATE TABLE effects {_TABLES_3['effects']}")
    connection.execute(f"CREATE TABLE journal {JOURNAL_TABLE}")


FORMAT = Format(
    "agent.sqlite", 0x42464147, _TABLES_3, [_to_version_2, _to_version_3], [PENDING_INDEX]
)


class Closed(NamedTuple):
    """A decision that its caller named, and may yet ask about again."""

    receipt: dict[str, Any]
    # None if it expired.
    reward: float | None


@dataclass
class Saved:
    """What a state folder or a model file holds."""

    spec: ModelSpec
    membership: Membership
    sums: Sums = field(default_factory=Sums)
    # What the learner knew beside its sums, and the observations since then.
    record: Record = field(default_factory=dict)
    log: Sequence[Observation] = ()
    feature_names: Sequence[str] = ()
    # Whether there are open decisions. An OpenTable reads them as they are needed.
    has_pending: bool = False
    expired: int = 0
    lift: Any = None
    delays: Any = None
    slot_weights: Any = None
    limits: Any = None
    # By field. An Agent has one calibrator, under the empty name.
    calibrators: dict[str, Calibrator] = field(default_factory=dict)
    # All sparse effects when it is read. A snapshot to be written has only those that changed.
    effects: TableChanges = field(default_factory=TableChanges)
    # Likewise the whole journal when it is read, and only what is new when it is written.
    journal: JournalChange = field(default_factory=JournalChange)
    forest: Forest | None = None

    @property
    def observations(self) -> int:
        return self.sums.own.count + self.sums.fresh.count + len(self.log)


_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Change:
    """All that one call changes, which is committed as one transaction. Keys are decisions' ids.

    Make an empty one and set the parts that apply: every reward makes one, so it must be cheap.
    """

    learned: Sequence[Observation] = ()
    # Decisions that close, as they were; and those that are learned provisionally, as they become.
    closed: Mapping[str, Pending] = _NOTHING
    provisional: Mapping[str, Pending] = _NOTHING
    # Those of the closing decisions that had an event id.
    named: Mapping[str, Closed] = _NOTHING
    opened: Mapping[str, Pending] = _NOTHING
    # Open decisions that get other features.
    converted: Mapping[str, Pending] = _NOTHING
    # New values for rows of the table `facts`, such as the count of expired decisions.
    facts: Mapping[str, Any] = _NOTHING
    # By field: its new pooled calibration record, and those of its sites that have changed.
    lessons: Mapping[str, Calibrator] = _NOTHING
    # Totals that replace the stored ones. They include the observations in `learned`.
    snapshot: Saved | None = None
    journal: JournalChange | None = None
    # When the oldest decision was made whose default is learned, or which is revised or taken out.
    reaches_back_to = math.inf
    # The store sets this: where `learned` goes in its log, so that a repeat goes there too.
    log_start = 0


class Store:
    """Each method is one transaction: it has happened in full when it returns, or not at all."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.logged = self._unpruned = 0
        # The sums in the file, so that a snapshot writes only those that have changed.
        self._written: dict[str, Totals] = {}
        self._written_forest: Forest | None = None
        self._written_spec: ModelSpec | None = None

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls(Database.open(folder, FORMAT, lambda database: cls(database).load()))

    def load(self, *, check_pending: bool = True) -> Saved | None:
        """It checks all that it reads. Open decisions are only checked, which `open` has done."""
        read = self.database.rows
        facts = {
            name: json.loads(verified(data, name)) for name, data in read("SELECT * FROM facts")
        }
        rows = list(read("SELECT * FROM sums"))
        if not facts and not rows:
            return None
        identity = facts["identity"]
        spec = ModelSpec.from_plain({"dim": identity.pop("dim")} | facts.get("model", {}))
        # Format 1 had no `passed`.
        sums = {name: Totals() for name, *_ in [("passed",), *rows]}
        for name, count, data in rows:
            if values := verified(data, name, count):
                epoch = facts.get("epochs", {}).get(name, 0.0)
                sums[name] = spec.from_bytes(count, values).stamped(epoch)
        log = [_read_log(row, spec) for row in read("SELECT * FROM log ORDER BY position")]
        self.logged = len(log)
        for row in read("SELECT * FROM pending") if check_pending else ():
            read_pending(row, spec.width)
        effects = [
            StoredRow(token, epoch, np.frombuffer(verified(data, token, epoch), "<f8"))
            for token, epoch, data in read("SELECT * FROM effects")
        ]
        journal = list(map(read_entry, read("SELECT * FROM journal ORDER BY position")))
        self._written_forest = Forest(facts["forest"]) if facts.get("forest") else None
        return Saved(
            spec,
            Membership(**identity),
            Sums(*(sums[name] for name in vars(Sums()))),
            facts.get("record", {}),
            log,
            facts.get("feature_names", ()),
            bool(self.database.one("SELECT 1 FROM pending LIMIT 1")),
            facts.get("expired", 0),
            facts.get("lift"),
            facts.get("delays"),
            facts.get("slot_weights"),
            facts.get("limits"),
            calibrators_from(facts),
            TableChanges(effects),
            journal=JournalChange(journal),
            forest=self._written_forest,
        )

    def snapshot(self, saved: Saved, *, durable: bool) -> None:
        """Replace the totals and empty the log. It adds `saved.calibrators` to those stored."""
        self.database.write(self._snapshot_statements(saved), durable=durable)
        self.logged, self._written = 0, vars(saved.sums)
        self._written_forest, self._written_spec = saved.forest, saved.spec

    def flush(self) -> None:
        self.database.flush()

    def closed(self, key: str) -> Closed | None:
        if found := self.database.one("SELECT json FROM closed WHERE id = ?", key):
            try:
                return Closed(*json.loads(verified(found[0], key)))
            except ValueError as error:
                raise StateError(f"the record of decision {key!r} is damaged ({error})") from None
        return None

    def commit(self, change: Change, most_closed: int) -> None:
        """Repeating it changes nothing. About `most_closed` closed decisions are kept."""
        statements: list[Statement] = []
        if change.snapshot:
            statements += self._snapshot_statements(change.snapshot)
        elif change.learned:
            change.log_start = change.log_start or self.logged + 1
            statements += starmap(_logging, enumerate(change.learned, change.log_start))
        if change.journal:
            statements += journal_statements(change.journal)
        statements += map(closing, change.closed)
        statements += starmap(marking_provisional, change.provisional.items())
        statements += starmap(opening, (*change.opened.items(), *change.converted.items()))
        statements += starmap(_fact, change.facts.items())
        if change.lessons:
            statements += starmap(_fact, calibration_facts(change.lessons).items())
        for key, closed in change.named.items():
            data = checksummed(json.dumps(closed).encode(), key)
            statements.append(("REPLACE INTO closed VALUES (NULL, ?, ?)", (key, data)))
        # Pruning only once the table is 1% too long saves a page for each write.
        unpruned = self._unpruned + len(change.named)
        if unpruned > most_closed // 100:
            unpruned = 0
            old = "DELETE FROM closed WHERE position <= (SELECT max(position) FROM closed) - ?"
            statements.append((old, (most_closed,)))
        self.database.write(statements)
        self._unpruned = unpruned
        if change.snapshot:
            self.logged, self._written = 0, vars(change.snapshot.sums)
            self._written_forest, self._written_spec = change.snapshot.forest, change.snapshot.spec
        elif change.learned:
            self.logged = change.log_start + len(change.learned) - 1

    def close(self) -> None:
        self.database.close()

    def _snapshot_statements(self, saved: Saved) -> list[Statement]:
        sums: dict[str, Totals] = vars(saved.sums)
        facts = {
            "identity": {"dim": saved.spec.settings.dim, **vars(saved.membership)},
            "epochs": {name: totals.epoch for name, totals in sums.items()},
            "record": saved.record,
            "feature_names": saved.feature_names,
            **({} if saved.spec is self._written_spec else {"model": saved.spec.plain()}),
            **({"slot_weights": saved.slot_weights} if saved.slot_weights else {}),
            **calibration_facts(saved.calibrators),
        }
        statements = [*starmap(_fact, facts.items()), ("DELETE FROM log", ())]
        for name, totals in sums.items():
            if totals is not self._written.get(name):
                values = saved.spec.to_bytes(totals) if totals.count else b""
                row = name, totals.count, checksummed(values, name, totals.count)
                statements.append(("REPLACE INTO sums VALUES (?, ?, ?)", row))
        statements += journal_statements(saved.journal)
        if saved.forest is not self._written_forest:
            data = checksummed(saved.forest.json.encode() if saved.forest else b"null", "forest")
            statements.append(("REPLACE INTO facts VALUES ('forest', ?)", (data,)))
        for token in saved.effects.forgotten:
            statements.append(("DELETE FROM effects WHERE token = ?", (token,)))
        for token, epoch, numbers in saved.effects.rows:
            data = checksummed(numbers.astype("<f8", copy=False).tobytes(), token, epoch)
            statements.append(("REPLACE INTO effects VALUES (?, ?, ?)", (token, epoch, data)))
        return statements


def calibration_facts(calibrators: Mapping[str, Calibrator]) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    for name, calibrator in calibrators.items():
        if name:
            facts[_FIELD + name] = calibrator.pooled.to_json(), calibrator.sites
        else:
            facts["calibration"] = calibrator.pooled.to_json()
            facts |= {_SITE + site: record for site, record in calibrator.sites.items()}
    return facts


def calibrators_from(facts: Mapping[str, Any]) -> dict[str, Calibrator]:
    def prefixed(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in facts.items() if k.startswith(prefix)}

    found = prefixed(_FIELD)
    if "calibration" in facts:
        found[""] = facts["calibration"], prefixed(_SITE)
    return {
        name: Calibrator(
            PooledRecord.from_json(pooled), {s: SiteRecord(*r) for s, r in sites.items()}
        )
        for name, (pooled, sites) in found.items()
    }


def _logging(position: int, observation: Observation) -> Statement:
    features, reward, block, epoch, tokens, replaces = observation
    data = checksummed(_joined(features, reward), *nonempty(block, epoch))
    replaced = replaces and checksummed(_joined(*replaces))
    row = position, data, block, epoch, written_tokens(tokens), replaced
    return "REPLACE INTO log VALUES (?, ?, ?, ?, ?, ?)", row


def _read_log(row: Sequence[Any], spec: ModelSpec) -> Observation:
    def split(data: bytes) -> tuple[Floats, float]:
        numbers = np.frombuffer(data, "<f8").reshape(spec.width + 1)
        return numbers[:-1], numbers.item(-1)

    _, data, block, epoch, tokens, replaced = row
    features, reward = split(verified(data, *nonempty(block, epoch)))
    replaces = replaced and Replaced(*split(verified(replaced)))
    return Observation(features, reward, block, epoch, read_tokens(tokens), replaces)


def _joined(features: Floats, reward: float) -> bytes:
    return np.append(features, reward).astype("<f8", copy=False).tobytes()


def _fact(name: str, value: Any) -> Statement:
    data = checksummed(json.dumps(value).encode(), name)
    return "REPLACE INTO facts VALUES (?, ?)", (name, data)
