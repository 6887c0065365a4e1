"""An older state file becomes a current one whole, or stays as it was."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from dataclasses import replace

import pytest
from support.processes import FORMATS, succeed

from banditfleet.agent import StateError
from banditfleet.agent.state import store as agent_store
from banditfleet.common.storage.database import Database, checksummed
from banditfleet.server.coordinator import sqlite_store as coordinator_store

V1 = FORMATS / "v1"
STORES = {"agent": agent_store, "coordinator": coordinator_store}
CLASSES = {"agent": agent_store.Store, "coordinator": coordinator_store.SqliteStore}
each_kind = pytest.mark.parametrize("kind", STORES)

# Migrates one copy after another, each in a child that is killed one statement later than the last.
KILLER = """
import dataclasses, importlib, itertools, os, pathlib, shutil, signal, sys

module, sample, out = importlib.import_module(sys.argv[1]), sys.argv[2], pathlib.Path(sys.argv[3])
first, *others = module.FORMAT.migrations

def doomed(connection):
    # The rehearsal's file has no name.
    if connection.execute("PRAGMA database_list").fetchall()[0][2]:
        connection.execute("PRAGMA cache_size = 1")  # So that unfinished work reaches the disk.
        seen = itertools.count()
        connection.set_trace_callback(lambda _: next(seen) == last and os.kill(os.getpid(), 9))
    first(connection)

module.FORMAT = dataclasses.replace(module.FORMAT, migrations=[doomed, *others])
for last in itertools.count():
    folder = shutil.copytree(sample, out / str(last))
    if not (child := os.fork()):
        getattr(module, sys.argv[4]).open(folder)
        os._exit(0)
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
        sys.exit(status)
"""


def query(folder, sql):
    (path,) = folder.glob("*.sqlite")
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(sql).fetchall()


def version(folder):
    return query(folder, "PRAGMA user_version")[0][0]


def schema(folder):
    """SQLite quotes the name of a table that was renamed."""
    rows = query(folder, "SELECT name, coalesce(sql, '') FROM sqlite_master")
    return {name: sql.replace('"', "").split() for name, sql in rows}


def columns_of(folder):
    tables = query(folder, "SELECT name FROM sqlite_master WHERE type = 'table'")
    return {t: [row[1] for row in query(folder, f"PRAGMA table_info({t})")] for (t,) in tables}


def contents(folder, columns):
    return {
        table: sorted(query(folder, f"SELECT {', '.join(names)} FROM {table}"))
        for table, names in columns.items()
    }


def migrate(kind, folder):
    CLASSES[kind].open(folder).close()


@pytest.fixture
def old(kind, tmp_path):
    return shutil.copytree(V1 / kind, tmp_path / "old")


@each_kind
def test_a_migrated_file_has_every_row_and_the_schema_of_a_new_one(kind, old, tmp_path):
    columns = columns_of(old)
    before = contents(old, columns)
    assert version(old) == 1
    assert all(before.values())
    migrate(kind, old)
    migrate(kind, tmp_path / "new")
    assert version(old) == version(tmp_path / "new") == STORES[kind].FORMAT.version > 1
    assert contents(old, columns) == before
    assert schema(old) == schema(tmp_path / "new")


@each_kind
def test_a_kill_at_any_statement_leaves_a_file_that_opens_whole(kind, old, tmp_path):
    columns, tables = columns_of(old), schema(old)
    before = contents(old, columns)
    arguments = STORES[kind].__name__, old, tmp_path / "cut", CLASSES[kind].__name__
    succeed("-c", KILLER, *arguments, program=[sys.executable])
    *killed, survivor = sorted((tmp_path / "cut").iterdir(), key=lambda path: int(path.name))
    assert len(killed) > 10
    for folder in killed:
        # On a copy, because looking would recover the file before the product has met it.
        look = shutil.copytree(folder, tmp_path / "look" / folder.name)
        assert (version(look), schema(look)) == (1, tables)
        migrate(kind, folder)
        assert (version(folder), schema(folder)) == (version(survivor), schema(survivor))
        assert contents(folder, columns) == before


@each_kind
@pytest.mark.parametrize("rehearsal_passes", [False, True])
def test_a_failing_migration_changes_nothing(kind, old, rehearsal_passes):
    current, columns = STORES[kind].FORMAT, columns_of(old)
    before = schema(old), contents(old, columns)
    stored = (old / current.file_name).read_bytes()
    passes = [True] * rehearsal_passes

    def fail(connection):
        connection.execute(f"DELETE FROM {next(iter(columns))}")
        if not (passes and passes.pop()):
            raise sqlite3.OperationalError("the disk is full")

    with pytest.raises(StateError, match="the disk is full"):
        Database.open(old, replace(current, migrations=[*current.migrations, fail]), lambda _: None)
    assert rehearsal_passes or (old / current.file_name).read_bytes() == stored
    assert version(old) == 1
    assert (schema(old), contents(old, columns)) == before
    migrate(kind, old)
    assert version(old) == current.version


@pytest.mark.parametrize("kind", ["agent"])
def test_an_unknown_fact_is_not_a_calibration_site(old):
    facts = dict(query(old, "SELECT * FROM facts"))
    like_a_site = json.dumps(json.loads(facts["site:valley"][:-4])).encode()
    with closing(sqlite3.connect(old / "agent.sqlite")) as connection, connection:
        for name, data in (("later", like_a_site), ("other", b'{"a": 1}')):
            connection.execute("INSERT INTO facts VALUES (?, ?)", (name, checksummed(data, name)))
    with closing(agent_store.Store.open(old)) as store:
        assert list(store.load().calibrators[""].sites) == ["valley"]
