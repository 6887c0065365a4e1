"""An agent's state folder: a snapshot of the sums, a log of later observations, open decisions."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from banditfleet.common.calibration import Calibrator, Common, SiteRecord
from banditfleet.common.database import Database, Format, Statement, seal, unseal
from banditfleet.common.statistics import Floats, Statistics

FORMAT = Format(
    file_name="agent.sqlite",
    application_id=0x42464147,
    version=1,
    schema="""
    CREATE TABLE facts (name TEXT PRIMARY KEY, json BLOB NOT NULL) STRICT;
    CREATE TABLE sums (name TEXT PRIMARY KEY, count INTEGER NOT NULL, totals BLOB NOT NULL) STRICT;
    CREATE TABLE log (position INTEGER PRIMARY KEY, features_and_reward BLOB NOT NULL) STRICT;
    CREATE TABLE pending (id TEXT PRIMARY KEY, made REAL NOT NULL, features BLOB NOT NULL)
        STRICT, WITHOUT ROWID;
    """,
)

# When a decision was made, and its features if they were known then.
Pending = tuple[float, Floats | None]


@dataclass(frozen=True)
class Identity:
    dim: int
    model: str
    agent: str
    incarnation: int
    sent_count: int


@dataclass(frozen=True)
class Sums:
    shared: Statistics
    own: Statistics
    unconfirmed: Statistics
    fresh: Statistics


@dataclass
class Saved:
    identity: Identity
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
        facts = {name: json.loads(unseal(data, name)) for name, data in read("SELECT * FROM facts")}
        rows = list(read("SELECT * FROM sums"))
        if not facts and not rows:
            return None
        identity = Identity(**facts.pop("identity"))
        sums = {
            name: Statistics.from_bytes(identity.dim, count, unseal(data, name, count))
            for name, count, data in rows
        }
        log = b"".join(unseal(data) for _, data in read("SELECT * FROM log ORDER BY position"))
        later = np.frombuffer(log, "<f8").reshape(-1, identity.dim + 1)
        sums["fresh"] += Statistics.from_rows(later[:, :-1], later[:, -1])

        saved = Saved(identity, Sums(**sums), expired=facts.pop("expired", 0))
        for key, made, data in read("SELECT * FROM pending ORDER BY made"):
            features = np.frombuffer(unseal(data, key, made), "<f8")
            saved.pending[key] = made, features if features.size else None
        if "calibration" in facts:
            common = Common.from_json(facts.pop("calibration"))
            sites = {name.removeprefix("site:"): SiteRecord(*bias) for name, bias in facts.items()}
            saved.calibrator = Calibrator(common, sites)
        return saved

    def snapshot(self, identity: Identity, sums: Sums, *, durable: bool) -> None:
        statements = [_fact("identity", asdict(identity)), ("DELETE FROM log", ())]
        for name, totals in vars(sums).items():
            row = name, totals.count, seal(totals.to_bytes(), name, totals.count)
            statements.append(("REPLACE INTO sums VALUES (?, ?, ?)", row))
        self._database.write(statements, durable=durable)
        self.logged = 0

    def add_decision(self, key: str, made: float, features: Floats | None) -> None:
        data = b"" if features is None else features.astype("<f8", copy=False).tobytes()
        row = key, made, seal(data, key, made)
        self._database.write([("INSERT INTO pending VALUES (?, ?, ?)", row)])

    def expire(self, keys: Iterable[str], total: int) -> None:
        self._database.write([*map(_settle, keys), _fact("expired", total)])

    def add_observation(self, key: str, features: Floats, reward: float) -> None:
        """A repeat does nothing."""
        data = seal(np.append(features, reward).astype("<f8", copy=False).tobytes())
        once = "INSERT INTO log SELECT NULL, ? FROM pending WHERE id = ?"
        self._database.write([(once, (data, key)), _settle(key)])
        self.logged += 1

    def add_lesson(self, common: Common, bias: SiteRecord, site: str) -> None:
        self._database.write([_fact("calibration", common.to_json()), _fact(f"site:{site}", bias)])

    def close(self) -> None:
        self._database.close()


def _settle(key: str) -> Statement:
    return "DELETE FROM pending WHERE id = ?", (key,)


def _fact(name: str, value: Any) -> Statement:
    return "REPLACE INTO facts VALUES (?, ?)", (name, seal(json.dumps(value).encode(), name))
