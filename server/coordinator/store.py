"""The coordinator's state folder."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from banditfleet.common.database import Database, Format, Statement, seal, unseal
from banditfleet.common.settings import Settings, model_fields
from banditfleet.common.statistics import Statistics
from banditfleet.server.coordinator.state import Counters, Member, Model

FORMAT = Format(
    file_name="coordinator.sqlite",
    application_id=0x4246434F,
    version=1,
    schema="""
    CREATE TABLE models (model TEXT PRIMARY KEY, settings BLOB NOT NULL) STRICT;
    CREATE TABLE agents (
        model TEXT, agent TEXT, counters BLOB NOT NULL, PRIMARY KEY (model, agent)
    ) STRICT;
    CREATE TABLE contributions (
        model TEXT, agent TEXT, incarnation TEXT, count INTEGER NOT NULL, totals BLOB NOT NULL,
        PRIMARY KEY (model, agent, incarnation)
    ) STRICT;
    CREATE TABLE removed (model TEXT, agent TEXT, PRIMARY KEY (model, agent)) STRICT;
    """,
)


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
            name: Model(name, Settings(**json.loads(unseal(data, name))))
            for name, data in read("SELECT * FROM models")
        }
        for name, agent, data in read("SELECT * FROM agents"):
            counters = Counters(**json.loads(unseal(data, name, agent)))
            models[name].members[agent] = Member(agent, counters)
        for name, agent, incarnation, count, data in read("SELECT * FROM contributions"):
            model, values = models[name], unseal(data, name, agent, incarnation, count)
            totals = Statistics.from_bytes(model.settings.dim, count, values)
            model.replace(model.members[agent], int(incarnation, 16), totals)
        for name, agent in read("SELECT * FROM removed"):
            models[name].removed.add(agent)
        return models

    def add_member(self, model: Model, member: Member) -> None:
        settings = seal(json.dumps(model_fields(model.settings)).encode(), model.name)
        create = "INSERT OR IGNORE INTO models VALUES (?, ?)", (model.name, settings)
        self._database.write([create, _counters(model, member)], durable=not model.members)

    def put_totals(
        self, model: Model, member: Member, incarnation: int, totals: Statistics
    ) -> None:
        key = model.name, member.name, f"{incarnation:x}", totals.count
        row = *key, seal(totals.to_bytes(), *key)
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
    data = seal(json.dumps(vars(member.counters)).encode(), model.name, member.name)
    return "REPLACE INTO agents VALUES (?, ?, ?)", (model.name, member.name, data)
