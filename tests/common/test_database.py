"""Checkpoints of a state file: never beside a write where SQLite would lose data by it."""

import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from banditfleet.common.storage import database as module
from banditfleet.common.storage.backup import back_up
from banditfleet.common.storage.database import Database, has_wal_reset_bug
from banditfleet.common.storage.formats import Format

FORMAT = Format("test.sqlite", 1, {"pages": "(data BLOB)"})
AFFECTED, FIXED = (3, 51, 2), (3, 51, 3)
LOG_PAGES = 100


def add(database, pages):
    database.write([("INSERT INTO pages VALUES (zeroblob(?))", (4096 * pages,))])


def rows_outside_the_log(folder):
    with closing(sqlite3.connect(f"file:{folder / FORMAT.file_name}?immutable=1", uri=True)) as db:
        return db.execute("SELECT count(*) FROM pages").fetchone()[0]


@pytest.fixture
def connections(monkeypatch):
    """The targets of all connections opened from here on."""
    targets, connect = [], sqlite3.connect

    def recorded(target, **options):
        targets.append(str(target))
        return connect(target, **options)

    monkeypatch.setattr(sqlite3, "connect", recorded)
    return targets


@pytest.fixture
def database(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_LOG_PAGES", LOG_PAGES)
    monkeypatch.setattr(sqlite3, "sqlite_version_info", AFFECTED)
    with closing(Database.open(tmp_path / "state", FORMAT, print)) as opened:
        yield opened


def test_the_versions_with_the_wal_reset_bug():
    affected = (3, 7, 0), (3, 40, 1), (3, 44, 5), (3, 45, 0), (3, 49, 9), (3, 50, 6), (3, 51, 0)
    fixed = (3, 44, 6), (3, 44, 7), (3, 50, 7), FIXED, (3, 53, 0)
    assert all(map(has_wal_reset_bug, (*affected, AFFECTED)))
    assert not any(map(has_wal_reset_bug, fixed))


def test_an_affected_sqlite_checkpoints_long_logs_only_and_on_the_writing_connection(
    database, connections, tmp_path
):
    for turn in range(3):  # From the second turn on, the log overwrites a longer one.
        add(database, 1)
        database.flush()
        assert rows_outside_the_log(tmp_path / "state") == 2 * turn
        add(database, LOG_PAGES // 2)
        database.flush()
        assert rows_outside_the_log(tmp_path / "state") == 2 * turn + 2
    assert [target for target in connections if "immutable" not in target] == []


def test_a_fixed_sqlite_checkpoints_at_every_flush(database, monkeypatch, tmp_path):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", FIXED)
    add(database, 1)
    database.flush()
    assert rows_outside_the_log(tmp_path / "state") == 1


def test_a_checkpoint_waits_for_the_write_under_way(database, monkeypatch, tmp_path):
    add(database, LOG_PAGES // 2)
    synced = threading.Event()
    monkeypatch.setattr(module, "flush_to_disk", lambda _: synced.set())
    with ThreadPoolExecutor(1) as pool:
        flushes = []

        def statements():
            yield "INSERT INTO pages VALUES (1)", ()
            flushes.append(pool.submit(database.flush))
            assert synced.wait(60)
            with pytest.raises(TimeoutError):
                flushes[0].result(0.1)

        database.write(statements())
        flushes[0].result(60)
    assert rows_outside_the_log(tmp_path / "state") == 2


def test_a_write_does_not_wait_for_the_fsync_of_a_flush(database, monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(
            module, "flush_to_disk", lambda _: pool.submit(add, database, 1).result(60)
        )
        database.flush()
    assert database.one("SELECT count(*) FROM pages") == (1,)


def test_readers_do_not_checkpoint_even_as_the_last_to_close(database, tmp_path):
    add(database, 1)
    crashed = shutil.copytree(tmp_path / "state", tmp_path / "crashed")
    Database.inspect(crashed / FORMAT.file_name, FORMAT, print)
    back_up(crashed, tmp_path / "copy", [(FORMAT, print)])
    assert rows_outside_the_log(crashed) == 0
    assert rows_outside_the_log(tmp_path / "copy") == 1
