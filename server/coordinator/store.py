"""The coordinator's state folder."""

import json
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from banditfleet.common.model.settings import Settings, model_fields
from banditfleet.common.model.statistics import Statistics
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
        count INTEGER NOT NULL, totals BLOB NOT NULL, PRIMARY KEY (model, agent, incarnation)
    )""",
    "removed": "(model TEXT NOT NULL, agent TEXT NOT NULL, PRIMARY KEY (model, agent))",
}


def _to_version_2(connection: sqlite3.Connection) -> None:
    """The tables are no longer STRICT, which SQLite before 3.37 cannot read."""
    for table in ("models", "agents", "contributions", "removed"):
        redefine(connection, table, _TABLES_2[table])


FORMAT = Format("coordinator.sqlite", 0x4246434F, _TABLES_2, [_to_version_2])


class Store:
    """Each method is one transaction. All but those of mere counters are flushed to the disk."""

    def __init__(self, database: Database) -> None:
        self._database = database

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls(Database.open(folder, FORMAT, lambda database: cls(database).load()))

    def load(self) -> dict[str, Model]:
        read = self._database.rows
        models = {
            name: Model(name, Settings(**json.loads(verified(data, name))))
            for name, data in read("SELECT * FROM models")
        }
        for name, agent, data in read("SELECT * FROM agents"):
            counters = Counters(**json.loads(verified(data, name, agent)))
            models[name].add(Member(agent, models[name].traffic, counters))
        for name, agent, incarnation, count, data in read("SELECT * FROM contributions"):
            model, values = models[name], verified(data, name, agent, incarnation, count)
            totals = Statistics.from_bytes(model.settings.dim, count, values)
            model.replace(model.members[agent], int(incarnation, 16), totals)
        for name, agent in read("SELECT * FROM removed"):
            models[name].bar(agent)
        return models

    def add_member(self, model: Model, member: Member) -> None:
        settings = checksummed(json.dumps(model_fields(model.settings)).encode(), model.name)
        create = "INSERT OR IGNORE INTO models VALUES (?, ?)", (model.name, settings)
        self._database.write([create, _counters(model, member)], durable=not model.members)

    def put_totals(
        self, model: Model, member: Member, incarnation: int, totals: Statistics
    ) -> None:
        key = model.name, member.name, f"{incarnation:x}", totals.count
        row = *key, checksummed(totals.to_bytes(), *key)
        put = "REPLACE INTO contributions VALUES (?, ?, ?, ?, ?)", row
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

    def delete_model(self, model: str) -> None:
        tables = "models", "agents", "contributions", "removed"
        statements = [(f"DELETE FROM {table} WHERE model = ?", (model,)) for table in tables]
        self._database.write(statements, durable=True)

    def close(self) -> None:
        self._database.close()


def _counters(model: Model, member: Member) -> Statement:
    data = checksummed(json.dumps(vars(member.counters)).encode(), model.name, member.name)
    return "REPLACE INTO agents VALUES (?, ?, ?)", (model.name, member.name, data)
