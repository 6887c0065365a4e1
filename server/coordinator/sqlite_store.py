"""The coordinator's state folder."""

import json
import sqlite3
import struct
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Self

from banditfleet.common.errors import StateError
from banditfleet.common.storage.database import Database, Statement, checksummed, verified
from banditfleet.common.storage.formats import Format, redefine
from banditfleet.server.coordinator.store import (
    AgentRecord,
    EffectChanges,
    EffectKey,
    EffectSums,
    ModelRecord,
    Store,
    StoredModel,
    TotalsRecord,
)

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
_TABLES_3 = _TABLES_2 | {
    "effects": """(
        model TEXT NOT NULL, agent TEXT NOT NULL, incarnation TEXT NOT NULL,
        block TEXT NOT NULL, token INTEGER NOT NULL, sums BLOB NOT NULL,
        PRIMARY KEY (model, agent, incarnation, block, token)
    ) WITHOUT ROWID""",
    "retirements": "(model TEXT NOT NULL PRIMARY KEY, dates BLOB NOT NULL)",
}
# The fields of EffectSums.
_EFFECT_SUMS = struct.Struct("<3d")


def _to_version_2(connection: sqlite3.Connection) -> None:
    """The tables are no longer STRICT, which SQLite before 3.37 cannot read."""
    for table in ("models", "agents", "contributions", "removed"):
        redefine(connection, table, _TABLES_2[table], "*, 0" if table == "contributions" else "*")
    connection.execute(f"CREATE TABLE admitted {_TABLES_2['admitted']}")


def _to_version_3(connection: sqlite3.Connection) -> None:
    """It adds tables, which start empty."""
    for table, body in _TABLES_3.items():
        if table not in _TABLES_2:
            connection.execute(f"CREATE TABLE {table} {body}")


FORMAT = Format("coordinator.sqlite", 0x4246434F, _TABLES_3, [_to_version_2, _to_version_3])


def read_models(database: Database) -> dict[str, StoredModel]:
    """Read and check every row. Damage raises ValueError, TypeError or LookupError."""
    models = {
        name: StoredModel(ModelRecord(name, json.loads(verified(data, name))))
        for name, data in database.rows("SELECT * FROM models")
    }
    for name, agent, data in database.rows("SELECT * FROM agents"):
        counters = json.loads(verified(data, name, agent))
        models[name].agents[agent] = AgentRecord(name, agent, counters)
    contributions = database.rows("SELECT * FROM contributions ORDER BY rowid")
    for name, agent, incarnation, count, data, epoch in contributions:
        values = verified(data, name, agent, incarnation, count, *_if_set(epoch))
        if agent not in models[name].agents:
            raise ValueError(f"there are totals of an unknown agent, {agent!r}")
        totals = TotalsRecord(int(incarnation, 16), count, values, epoch)
        models[name].totals[agent, totals.incarnation] = totals
    for name, agent in database.rows("SELECT * FROM removed"):
        models[name].removed.add(agent)
    for name, agent in database.rows("SELECT * FROM admitted"):
        models[name].admitted.add(agent)
    for name, agent, incarnation, block, token, data in database.rows("SELECT * FROM effects"):
        sums = _EFFECT_SUMS.unpack(verified(data, name, agent, incarnation, block, token))
        key = EffectKey(agent, int(incarnation, 16), block, token)
        if (agent, key.incarnation) not in models[name].totals:
            raise ValueError(f"there are effects without totals, of agent {agent!r}")
        models[name].effects[key] = EffectSums(*sums)
    for name, data in database.rows("SELECT * FROM retirements"):
        models[name].retirements = json.loads(verified(data, name))
    return models


class SqliteStore(Store):
    """One SQLite file, in a folder that is locked while the store is open."""

    durable = True

    def __init__(self, database: Database) -> None:
        self._database = database

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls(Database.open(folder, FORMAT, read_models))

    def load(self) -> dict[str, StoredModel]:
        try:
            return read_models(self._database)
        except (sqlite3.Error, ValueError, TypeError, LookupError) as error:
            raise StateError(f"cannot read {FORMAT.file_name}: {error}") from error

    def add_agent(
        self,
        model: ModelRecord,
        agent: AgentRecord,
        totals: TotalsRecord | None = None,
        effects: EffectChanges = (),
    ) -> None:
        statements = [_put_counters(agent)]
        is_new = not self._database.one("SELECT 1 FROM models WHERE model = ?", model.name)
        if is_new:
            settings = checksummed(json.dumps(model.settings).encode(), model.name)
            statements.append(("INSERT INTO models VALUES (?, ?)", (model.name, settings)))
        if totals:
            statements.append(_put_totals(agent, totals))
            statements += (_put_effect(agent.model, key, sums) for key, sums in effects)
        self._database.write(statements, durable=is_new or totals is not None)

    def put_model(self, model: ModelRecord) -> None:
        settings = checksummed(json.dumps(model.settings).encode(), model.name)
        update = "UPDATE models SET settings = ? WHERE model = ?"
        self._database.write([(update, (settings, model.name))], durable=True)

    def put_totals(
        self, agent: AgentRecord, totals: TotalsRecord, effects: EffectChanges = ()
    ) -> None:
        statements = chain(
            [_put_counters(agent), _put_totals(agent, totals)],
            (_put_effect(agent.model, key, sums) for key, sums in effects),
        )
        self._database.write(statements, durable=True)

    def put_counters(self, agents: Sequence[AgentRecord]) -> None:
        self._database.write(map(_put_counters, agents))

    def remove_agent(self, model: str, agent: str) -> None:
        queries = (
            "DELETE FROM agents WHERE model = ? AND agent = ?",
            "DELETE FROM contributions WHERE model = ? AND agent = ?",
            "DELETE FROM effects WHERE model = ? AND agent = ?",
            "INSERT INTO removed VALUES (?, ?)",
        )
        self._database.write([(query, (model, agent)) for query in queries], durable=True)

    def put_retirements(
        self,
        model: str,
        retirements: Mapping[str, Sequence[int]],
        totals: Sequence[tuple[AgentRecord, TotalsRecord]],
        effects: EffectChanges = (),
    ) -> None:
        data = checksummed(json.dumps(retirements).encode(), model)
        statements: list[Statement] = [("REPLACE INTO retirements VALUES (?, ?)", (model, data))]
        for agent, record in totals:
            statements += _put_counters(agent), _put_totals(agent, record)
        statements += (_put_effect(model, key, sums) for key, sums in effects)
        self._database.write(statements, durable=True)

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


def _put_counters(agent: AgentRecord) -> Statement:
    data = checksummed(json.dumps(agent.counters).encode(), agent.model, agent.name)
    return "REPLACE INTO agents VALUES (?, ?, ?)", (agent.model, agent.name, data)


def _put_totals(agent: AgentRecord, totals: TotalsRecord) -> Statement:
    # The incarnation is text, because SQLite's integers are signed.
    key = agent.model, agent.name, f"{totals.incarnation:x}", totals.count
    data = checksummed(totals.data, *key, *_if_set(totals.epoch))
    return "REPLACE INTO contributions VALUES (?, ?, ?, ?, ?, ?)", (*key, data, totals.epoch)


def _put_effect(model: str, effect: EffectKey, sums: EffectSums | None) -> Statement:
    key = model, effect.agent, f"{effect.incarnation:x}", effect.block, effect.token
    if sums is None:
        match = "model = ? AND agent = ? AND incarnation = ? AND block = ? AND token = ?"
        return f"DELETE FROM effects WHERE {match}", key
    data = checksummed(_EFFECT_SUMS.pack(*sums), *key)
    return "REPLACE INTO effects VALUES (?, ?, ?, ?, ?, ?)", (*key, data)
