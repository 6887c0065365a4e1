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

# The kind and the version of each sample of an older format, by its folder.
OLD_SAMPLES = {
    "v1/agent": ("agent", 1),
    "v1/coordinator": ("coordinator", 1),
    "v2/agent": ("agent", 2),
    "v2/coordinator": ("coordinator", 2),
    "v2/every-field/named/agent": ("agent", 2),
    "v2/every-field/described/agent": ("agent", 2),
    "v2/every-field/coordinator": ("coordinator", 2),
}
STORES = {"agent": agent_store, "coordinator": coordinator_store}
CLASSES = {"agent": agent_store.Store, "coordinator": coordinator_store.SqliteStore}
each_sample = pytest.mark.parametrize("sample", OLD_SAMPLES)

# Migrates one copy after another, each in a child that is killed one statement later than the last.
KILLER = """
import dataclasses, importlib, itertools, os, pathlib, shutil, signal, sys

module, sample, out = importlib.import_module(sys.argv[1]), sys.argv[2], pathlib.Path(sys.argv[3])
migrations, due = list(module.FORMAT.migrations), int(sys.argv[5]) - 1
first = migrations[due]

def doomed(connection):
    # The rehearsal's file has no name.
    if connection.execute("PRAGMA database_list").fetchall()[0][2]:
        connection.execute("PRAGMA cache_size = 1")  # So that unfinished work reaches the disk.
        seen = itertools.count()
        connection.set_trace_callback(lambda _: next(seen) == last and os.kill(os.getpid(), 9))
    first(connection)

migrations[due] = doomed
module.FORMAT = dataclasses.replace(module.FORMAT, migrations=migrations)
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
def kind(sample):
    return OLD_SAMPLES[sample][0]


@pytest.fixture
def old_version(sample):
    return OLD_SAMPLES[sample][1]


@pytest.fixture
def old(sample, tmp_path):
    return shutil.copytree(FORMATS / sample, tmp_path / "old")


@each_sample
def test_a_migrated_file_has_every_row_and_the_schema_of_a_new_one(
    kind, old, old_version, tmp_path
):
    columns = columns_of(old)
    before = contents(old, columns)
    assert version(old) == old_version
    assert all(before.values()) if old_version == 1 else any(before.values())
    migrate(kind, old)
    migrate(kind, tmp_path / "new")
    assert version(old) == version(tmp_path / "new") == STORES[kind].FORMAT.version > old_version
    assert contents(old, columns) == before
    assert schema(old) == schema(tmp_path / "new")


@pytest.mark.parametrize(
    "sample",
    [pytest.param(s, marks=[pytest.mark.slow] * ("every-field" in s)) for s in OLD_SAMPLES],
)
def test_a_kill_at_any_statement_leaves_a_file_that_opens_whole(kind, old, old_version, tmp_path):
    columns, tables = columns_of(old), schema(old)
    before = contents(old, columns)
    arguments = STORES[kind].__name__, old, tmp_path / "cut", CLASSES[kind].__name__, old_version
    succeed("-c", KILLER, *arguments, program=[sys.executable])
    *killed, survivor = sorted((tmp_path / "cut").iterdir(), key=lambda path: int(path.name))
    # The shortest migration, of a coordinator from version 2, only adds two tables.
    assert len(killed) > (3 if (kind, old_version) == ("coordinator", 2) else 10)
    for folder in killed:
        # On a copy, because looking would recover the file before the product has met it.
        look = shutil.copytree(folder, tmp_path / "look" / folder.name)
        assert (version(look), schema(look)) == (old_version, tables)
        migrate(kind, folder)
        assert (version(folder), schema(folder)) == (version(survivor), schema(survivor))
        assert contents(folder, columns) == before


@each_sample
@pytest.mark.parametrize("rehearsal_passes", [False, True])
def test_a_failing_migration_changes_nothing(kind, old, old_version, rehearsal_passes):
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
    assert version(old) == old_version
    assert (schema(old), contents(old, columns)) == before
    migrate(kind, old)
    assert version(old) == current.version


@pytest.mark.parametrize("sample", ["v1/agent"])
def test_an_unknown_fact_is_not_a_calibration_site(old):
    facts = dict(query(old, "SELECT * FROM facts"))
    like_a_site = json.dumps(json.loads(facts["site:valley"][:-4])).encode()
    with closing(sqlite3.connect(old / "agent.sqlite")) as connection, connection:
        for name, data in (("later", like_a_site), ("other", b'{"a": 1}')):
            connection.execute("INSERT INTO facts VALUES (?, ?)", (name, checksummed(data, name)))
    with closing(agent_store.Store.open(old)) as store:
        assert list(store.load().calibrators[""].sites) == ["valley"]
