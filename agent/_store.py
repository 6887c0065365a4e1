"""An agent's state folder: a snapshot of the sums, a log of later observations, open decisions."""

import json
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from banditfleet.agent.learning.learner import Sums
from banditfleet.agent.sync.client import Membership
from banditfleet.common.forecasts.calibration import Calibrator, PooledRecord, SiteRecord
from banditfleet.common.model.statistics import Floats, Statistics
from banditfleet.common.storage.database import Database, Statement, checksummed, verified
from banditfleet.common.storage.formats import Format, redefine

_TABLES_2 = {
    "facts": "(name TEXT NOT NULL PRIMARY KEY, json BLOB NOT NULL)",
    "sums": "(name TEXT NOT NULL PRIMARY KEY, count INTEGER NOT NULL, totals BLOB NOT NULL)",
    "log": "(position INTEGER PRIMARY KEY, features_and_reward BLOB NOT NULL)",
    "pending": "(id TEXT PRIMARY KEY, made REAL NOT NULL, features BLOB NOT NULL) WITHOUT ROWID",
}
_SITE = "site:"


def _to_version_2(connection: sqlite3.Connection) -> None:
    """The tables are no longer STRICT, which SQLite before 3.37 cannot read."""
    for table, body in _TABLES_2.items():
        redefine(connection, table, body)


FORMAT = Format("agent.sqlite", 0x42464147, _TABLES_2, [_to_version_2])

# When a decision was made, and its features if they were known then.
Pending = tuple[float, Floats | None]


@dataclass
class Saved:
    dim: int
    membership: Membership
    sums: Sums
    pending: dict[str, Pending] = field(default_factory=dict)
    expired: int = 0
    calibrator: Calibrator = field(default_factory=Calibrator)


class Store:
    """Each method is one transaction: it has happened in full when it returns, or not at all."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.logged = 0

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
            name: Statistics.from_bytes(dim, count, verified(data, name, count))
            for name, count, data in rows
        }
        log = b"".join(verified(data) for _, data in read("SELECT * FROM log ORDER BY position"))
        later = np.frombuffer(log, "<f8").reshape(-1, dim + 1)
        sums["fresh"] += Statistics.from_rows(later[:, :-1], later[:, -1])

        saved = Saved(dim, Membership(**identity), Sums(**sums), expired=facts.pop("expired", 0))
        for key, made, data in read("SELECT * FROM pending ORDER BY made"):
            features = np.frombuffer(verified(data, key, made), "<f8")
            saved.pending[key] = made, features if features.size else None
        if "calibration" in facts:
            pooled = PooledRecord.from_json(facts.pop("calibration"))
            sites = {
                name.removeprefix(_SITE): SiteRecord(*bias)
                for name, bias in facts.items()
                if name.startswith(_SITE)
            }
            saved.calibrator = Calibrator(pooled, sites)
        return saved

    def snapshot(self, membership: Membership, sums: Sums, *, durable: bool) -> None:
        identity = {"dim": sums.own.dim, **vars(membership)}
        statements = [_fact("identity", identity), ("DELETE FROM log", ())]
        for name, totals in vars(sums).items():
            row = name, totals.count, checksummed(totals.to_bytes(), name, totals.count)
            statements.append(("REPLACE INTO sums VALUES (?, ?, ?)", row))
        self._database.write(statements, durable=durable)
        self.logged = 0

    def add_decision(self, key: str, made: float, features: Floats | None) -> None:
        data = b"" if features is None else features.astype("<f8", copy=False).tobytes()
        row = key, made, checksummed(data, key, made)
        self._database.write([("INSERT INTO pending VALUES (?, ?, ?)", row)])

    def expire(self, keys: Iterable[str], total: int) -> None:
        self._database.write([*map(_settle, keys), _fact("expired", total)])

    def add_observation(self, key: str, features: Floats, reward: float) -> None:
        """A repeat does nothing."""
        data = checksummed(np.append(features, reward).astype("<f8", copy=False).tobytes())
        once = "INSERT INTO log SELECT NULL, ? FROM pending WHERE id = ?"
        self._database.write([(once, (data, key)), _settle(key)])
        self.logged += 1

    def add_lesson(self, pooled: PooledRecord, bias: SiteRecord, site: str) -> None:
        self._database.write([_fact("calibration", pooled.to_json()), _fact(_SITE + site, bias)])

    def close(self) -> None:
        self._database.close()


def _settle(key: str) -> Statement:
    return "DELETE FROM pending WHERE id = ?", (key,)


def _fact(name: str, value: Any) -> Statement:
    return "REPLACE INTO facts VALUES (?, ?)", (name, checksummed(json.dumps(value).encode(), name))
