"""The coordinator's state folder."""

import json
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from banditfleet.common.model.clock import Clock
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.common.storage.database import Database, Statement, checksummed, verified
from banditfleet.common.storage.formats import Format, redefine
from banditfleet.server.coordinator.state import Counters, Member, Model

_TABLES_2 = {
    "models": "(model TEXT NOT NULL PRIMARY KEY, settings BLOB NOT NULL)",
    "agents": """(
        model TEXT NOT NULL, agent TEXT NOT NULL, counters BLOB NOT NULL, PRIMARY KEY (model, agent)
    )""",
    "contributions": """(
        model TEXT NOT NULL, agent TEXT NOT NULL, incarnation TEXT NOT NULL,
        count INTEGER NOT NULL, totals BLOB NOT NULL, epoch REAL NOT NULL,
        PRIMARY KEY (model, agent, incarnation)
    )""",
    "removed": "(model TEXT NOT NULL, agent TEXT NOT NULL, PRIMARY KEY (model, agent))",
    "admitted": "(model TEXT NOT NULL, agent TEXT NOT NULL, PRIMARY KEY (model, agent))",
}


def _to_version_2(connection: sqlite3.Connection) -> None:
    """The tables are no longer STRICT, which SQLite before 3.37 cannot read."""
    for table in ("models", "agents", "contributions", "removed"):
        redefine(connection, table, _TABLES_2[table], "*, 0" if table == "contributions" else "*")
    connection.execute(f"CREATE TABLE admitted {_TABLES_2['admitted']}")


FORMAT = Format("coordinator.sqlite", 0x4246434F, _TABLES_2, [_to_version_2])


class Store:
    """Each method is one transaction. All but those of mere counters are flushed to the disk."""

    def __init__(self, database: Database) -> None:
        self._database = database

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls(Database.open(folder, FORMAT, lambda database: cls(database).load()))

    def load(self, clock: Clock | None = None) -> dict[str, Model]:
        read = self._database.rows
        models = {
            name: Model(name, ModelSpec.from_plain(json.loads(verified(data, name))), clock)
            for name, data in read("SELECT * FROM models")
        }
        for name, agent, data in read("SELECT * FROM agents"):
            counters = Counters(**json.loads(verified(data, name, agent)))
            models[name].add(Member(agent, models[name].traffic, counters))
        for name, agent, incarnation, count, data, epoch in read("SELECT * FROM contributions"):
            model, values = (
                models[name],
                verified(data, name, agent, incarnation, count, *_if_set(epoch)),
            )
            totals = model.spec.from_bytes(count, values).stamped(epoch)
            model.replace(model.members[agent], int(incarnation, 16), totals)
        for name, agent in read("SELECT * FROM removed"):
            models[name].bar(agent)
        for name, agent in read("SELECT * FROM admitted"):
            models[name].admit(agent)
        return models

    def add_member(self, model: Model, member: Member) -> None:
        settings = checksummed(json.dumps(model.spec.plain()).encode(), model.name)
        create = "INSERT OR IGNORE INTO models VALUES (?, ?)", (model.name, settings)
        self._database.write([create, _counters(model, member)], durable=not model.members)

    def put_totals(self, model: Model, member: Member, incarnation: int, totals: Totals) -> None:
        key = model.name, member.name, f"{incarnation:x}", totals.count
        row = (
            *key,
            checksummed(model.spec.to_bytes(totals), *key, *_if_set(totals.epoch)),
            totals.epoch,
        )
        put = "REPLACE INTO contributions VALUES (?, ?, ?, ?, ?, ?)", row
        self._database.write([put, _counters(model, member)], durable=True)

    def put_counters(self, members: Iterable[tuple[Model, Member]]) -> None:
        self._database.write(_counters(model, member) for model, member in members)

    def remove_agent(self, model: str, agent: str) -> None:
        queries = (
            "DELETE FROM agents WHERE model = ? AND agent = ?",
            "DELETE FROM contributions WHERE model = ? AND agent = ?",
            "INSERT INTO removed VALUES (?, ?)",
        )
        self._database.write([(query, (model, agent)) for query in queries], durable=True)

    def admit_agent(self, model: str, agent: str) -> None:
        self._database.write(
            [("REPLACE INTO admitted VALUES (?, ?)", (model, agent))], durable=True
        )

    def delete_model(self, model: str) -> None:
        tables = FORMAT.tables
        statements = [(f"DELETE FROM {table} WHERE model = ?", (model,)) for table in tables]
        self._database.write(statements, durable=True)

    def close(self) -> None:
        self._database.close()


def _if_set(epoch: float) -> tuple[float, ...]:
    """Format 1 had no epoch in a row's checksum."""
    return (epoch,) if epoch else ()


def _counters(model: Model, member: Member) -> Statement:
    data = checksummed(json.dumps(vars(member.counters)).encode(), model.name, member.name)
    return "REPLACE INTO agents VALUES (?, ?, ?)", (model.name, member.name, data)
