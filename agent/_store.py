"""An agent's state folder: a snapshot of the sums, a log of later observations, open decisions."""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from banditfleet.agent.learning.learner import Sums
from banditfleet.agent.sync.client import Membership
from banditfleet.common.forecasts.calibration import Calibrator, PooledRecord, SiteRecord
from banditfleet.common.model.statistics import Floats, Statistics, packed_size
from banditfleet.common.storage.database import Database, Statement, checksummed, verified
from banditfleet.common.storage.formats import Format, redefine

_TABLES_2 = {
    "facts": "(name TEXT NOT NULL PRIMARY KEY, json BLOB NOT NULL)",
    "sums": "(name TEXT NOT NULL PRIMARY KEY, count INTEGER NOT NULL, totals BLOB NOT NULL)",
    "log": "(position INTEGER PRIMARY KEY, features_and_reward BLOB NOT NULL)",
    "pending": """(
        id TEXT PRIMARY KEY, made REAL NOT NULL, features BLOB NOT NULL, details TEXT
    ) WITHOUT ROWID""",
}
_SITE = "site:"


def _to_version_2(connection: sqlite3.Connection) -> None:
    """The tables are no longer STRICT, which SQLite before 3.37 cannot read."""
    added = {"pending": "*, NULL"}
    for table, body in _TABLES_2.items():
        redefine(connection, table, body, added.get(table, "*"))


FORMAT = Format("agent.sqlite", 0x42464147, _TABLES_2, [_to_version_2])


class Pending(NamedTuple):
    """A decision that awaits its reward."""

    made: float
    # Those of the chosen candidate. Format 1 kept none for a decision on scenarios.
    features: Floats | None
    # None if the features are the true ones. Otherwise they were expected, and this is plain data.
    details: Any = None


# A decision's id, and the features and reward to learn from it.
Outcome = tuple[str, Floats, float]


@dataclass
class Saved:
    dim: int
    membership: Membership
    sums: Sums
    # Observations since the sums were saved: features, then the reward.
    log: Sequence[Floats] = ()
    # What the policy had seen by then.
    record: Sequence[float] = ()
    feature_names: Sequence[str] = ()
    pending: dict[str, Pending] = field(default_factory=dict)
    expired: int = 0
    calibrator: Calibrator = field(default_factory=Calibrator)


class Store:
    """Each method is one transaction: it has happened in full when it returns, or not at all."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.logged = 0
        # The sums in the file, so that a snapshot writes only those that have changed.
        self._written: dict[str, Statistics] = {}

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls(Database.open(folder, FORMAT, lambda database: cls(database).load()))

    def load(self) -> Saved | None:
        read = self._database.rows
        facts = {
            name: json.loads(verified(data, name)) for name, data in read("SELECT * FROM facts")
        }
        rows = list(read("SELECT * FROM sums"))
        if not facts and not rows:
            return None
        identity = facts.pop("identity")
        dim = identity.pop("dim")
        sums = {
            name: Statistics.from_bytes(
                dim, count, verified(data, name, count) or bytes(8 * packed_size(dim))
            )
            for name, count, data in rows
        }
        log = b"".join(verified(data) for _, data in read("SELECT * FROM log ORDER BY position"))
        saved = Saved(
            dim,
            Membership(**identity),
            Sums(**sums),
            log=list(np.frombuffer(log, "<f8").reshape(-1, dim + 1)),
            record=facts.get("record", ()),
            feature_names=facts.get("feature_names", ()),
            expired=facts.get("expired", 0),
        )
        for key, made, data, details in read("SELECT * FROM pending ORDER BY made"):
            features = np.frombuffer(verified(data, *_decision_key(key, made, details)), "<f8")
            saved.pending[key] = (
                Pending(made, features, details and json.loads(details))
                if features.size
                else Pending(made, None, {})
            )
        if "calibration" in facts:
            pooled = PooledRecord.from_json(facts.pop("calibration"))
            sites = {
                name.removeprefix(_SITE): SiteRecord(*bias)
                for name, bias in facts.items()
                if name.startswith(_SITE)
            }
            saved.calibrator = Calibrator(pooled, sites)
        return saved

    def snapshot(self, saved: Saved, *, durable: bool) -> None:
        """Save all but the decisions and the calibration, which are written as they change."""
        statements = [
            _fact("identity", {"dim": saved.dim, **vars(saved.membership)}),
            _fact("record", saved.record),
            _fact("feature_names", saved.feature_names),
            ("DELETE FROM log", ()),
        ]
        for name, totals in vars(saved.sums).items():
            if totals is not self._written.get(name):
                data = checksummed(totals.to_bytes() if totals.count else b"", name, totals.count)
                statements.append(
                    ("REPLACE INTO sums VALUES (?, ?, ?)", (name, totals.count, data))
                )
        self._database.write(statements, durable=durable)
        self.logged, self._written = 0, vars(saved.sums)

    def flush(self) -> None:
        self._database.flush()

    def add_decision(self, key: str, decision: Pending) -> None:
        made, features, details = decision
        text = None if details is None else json.dumps(details)
        data = np.asarray(features, "<f8").tobytes()
        row = key, made, checksummed(data, *_decision_key(key, made, text)), text
        self._database.write([("INSERT INTO pending VALUES (?, ?, ?, ?)", row)])

    def settle(
        self, learned: Sequence[Outcome], dropped: Iterable[str] = (), expired: int | None = None
    ) -> None:
        """Close decisions, with and without an observation. A repeat does nothing."""
        once = "INSERT INTO log SELECT NULL, ? FROM pending WHERE id = ?"
        statements: list[Statement] = []
        for key, features, reward in learned:
            data = checksummed(np.append(features, reward).astype("<f8", copy=False).tobytes())
            statements += (once, (data, key)), _close(key)
        statements += map(_close, dropped)
        if expired is not None:
            statements.append(_fact("expired", expired))
        self._database.write(statements)
        self.logged += len(learned)

    def add_lesson(self, pooled: PooledRecord, bias: SiteRecord, site: str) -> None:
        self._database.write([_fact("calibration", pooled.to_json()), _fact(_SITE + site, bias)])

    def close(self) -> None:
        self._database.close()


def _decision_key(key: str, made: float, details: str | None) -> tuple[object, ...]:
    return (key, made) if details is None else (key, made, details)


def _close(key: str) -> Statement:
    return "DELETE FROM pending WHERE id = ?", (key,)


def _fact(name: str, value: Any) -> Statement:
    return "REPLACE INTO facts VALUES (?, ?)", (name, checksummed(json.dumps(value).encode(), name))
