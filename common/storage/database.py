"""SQLite files in state folders: locking, versions, checksums and transactions."""

import os
import sqlite3
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from banditfleet.common.errors import FolderInUseError, StateError
from banditfleet.common.storage.formats import Format

# SQL and its parameters.
Statement = tuple[str, tuple[object, ...]]
# The write that takes the log past this size empties it, and waits for the disk twice.
_LOG_PAGES = 8000
# On macOS, a plain fsync leaves the data in the drive's cache. Elsewhere this changes nothing.
_FULL_FLUSH = "PRAGMA fullfsync = ON"
_CHECKPOINT = "PRAGMA wal_checkpoint(PASSIVE)"
# The layout of a write-ahead log, in bytes: https://sqlite.org/fileformat2.html#walformat
_LOG_HEADER_SIZE, _FRAME_HEADER_SIZE = 32, 24
_LOG_PAGE_SIZE, _LOG_SALT, _FRAME_SALT = slice(8, 12), slice(16, 24), slice(8, 16)


def has_wal_reset_bug(version: tuple[int, ...]) -> bool:
    """Whether this SQLite can lose commits when one connection checkpoints and another writes.

    If the write starts the log afresh just as the checkpoint begins, the checkpoint marks frames
    of the new log as copied, and they never are: https://sqlite.org/wal.html#walresetbug
    """
    return not (
        version >= (3, 51, 3) or (3, 50, 7) <= version < (3, 51) or (3, 44, 6) <= version < (3, 45)
    )


def checksummed(data: bytes, *key: object) -> bytes:
    """Append a checksum of `data` and its row's other fields. SQLite keeps none of its own."""
    crc = zlib.crc32(data, zlib.crc32("\0".join(map(str, key)).encode()))
    return data + crc.to_bytes(4, "little")


def verified(stored: bytes, *key: object) -> bytes:
    if checksummed(stored[:-4], *key) != stored:
        raise ValueError("a checksum does not match")
    return stored[:-4]


def readable_version(reader: sqlite3.Connection, path: Path, kind: Format) -> int:
    """The file's format, if it can be read here. Only the header is looked at."""
    if reader.execute("PRAGMA application_id").fetchone()[0] != kind.application_id:
        raise ValueError("it is not a banditfleet state file of this kind")
    version: int = reader.execute("PRAGMA user_version").fetchone()[0]
    if version > kind.version:
        raise StateError(
            f"{path} has format {version}, newer than this release's {kind.version}: "
            "upgrade banditfleet. The file was left untouched"
        )
    # Format 1 has STRICT tables, which an older SQLite takes for a malformed schema.
    if version == 1 and sqlite3.sqlite_version_info < (3, 37):
        raise StateError(
            f"{path} has format 1, which needs SQLite 3.37 or later, and this Python has "
            f"{sqlite3.sqlite_version}: open it once where SQLite is newer, and it will work "
            "here too. The file was left untouched"
        )
    return version


class Database:
    """An open state file. Every failure comes out as a StateError.

    Where SQLite has the WAL-reset bug, this is the only connection that may write or checkpoint.
    The folder's lock keeps other writers out. Readers (`inspect` and backups) open the file
    read-only, because any other connection may checkpoint as it closes.
    """

    def __init__(self, connection: sqlite3.Connection, name: str, log: int | None = None) -> None:
        """`log` is a descriptor of the write-ahead log."""
        self._connection = connection
        # Held while the connection is in use, since `flush` may be called from another thread.
        self._lock = threading.RLock()
        self._name = name
        self._log = log
        self._was_durable = self._worth_emptying = False
        self._resources = ExitStack()

    @classmethod
    def open(cls, folder: Path, kind: Format, verify: Callable[["Database"], object]) -> Self:
        """Lock `folder` and open its file.

        It is not written to until `verify` has read it. An older file is migrated first on a
        temporary copy, for `verify` to read, so that a damaged one is left as it was.
        """
        path = folder / kind.file_name
        with ExitStack() as resources:
            try:
                resources.enter_context(_locked(folder))
                if path.exists():
                    cls.inspect(path, kind, verify)
                else:
                    _create(path, kind)
                connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
                resources.callback(connection.close)
                connection.execute(_FULL_FLUSH)
                connection.execute("PRAGMA journal_mode = WAL")
                connection.execute("PRAGMA synchronous = NORMAL")
                # Some builds overwrite freed pages, which doubles what new totals cost to write.
                connection.execute("PRAGMA secure_delete = FAST")
                connection.execute(f"PRAGMA wal_autocheckpoint = {_LOG_PAGES}")
                kind.migrate(connection)  # It reads the file, which creates the log.
                log = resources.enter_context(open(f"{path.resolve()}-wal", "rb", 0)).fileno()
            except (OSError, sqlite3.Error) as error:
                raise StateError(f"cannot use the state folder {folder}: {error}") from error
            database = cls(connection, str(path.absolute()), log)
            database._resources = resources.pop_all()
            return database

    @classmethod
    def inspect(cls, path: Path, kind: Format, verify: Callable[["Database"], object]) -> None:
        """Check a whole file without changing it."""
        # A read-only connection never checkpoints; an immutable one creates no side files either.
        mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        try:
            with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as reader:
                version = readable_version(reader, path, kind)
                if reader.execute("PRAGMA integrity_check").fetchone()[0] != "ok":
                    raise ValueError("SQLite's integrity check failed")
                if version == kind.version:
                    verify(cls(reader, str(path)))
                    return
                with closing(sqlite3.connect("", isolation_level=None)) as rehearsal:
                    reader.backup(rehearsal)
                    kind.migrate(rehearsal)
                    verify(cls(rehearsal, str(path)))
        except (sqlite3.Error, ValueError, TypeError, LookupError) as error:
            raise StateError(f"{path} is damaged ({error}). It was left untouched") from error

    def rows(self, query: str) -> Iterator[Any]:
        return self._connection.execute(query)

    def one(self, query: str, *values: object) -> Any:
        return next(iter(self.all(query, *values)), None)

    def all(self, query: str, *values: object) -> list[Any]:
        try:
            with self._lock:
                return self._connection.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise StateError(f"cannot read {self._name}: {error}") from error

    def write(self, statements: Iterable[Statement], *, durable: bool = False) -> None:
        """One transaction. It survives a killed process; a durable one, a power cut too."""
        try:
            with self._lock:
                self._write(statements, durable)
        except (OSError, sqlite3.Error) as error:
            raise StateError(f"cannot write {self._name}: {error}") from error

    def flush(self) -> None:
        """Make the transactions so far durable. Another thread may write meanwhile.

        It also checkpoints, so that this seldom falls to a write, which would hold up a decision.
        """
        if self._log is None:
            return
        try:
            flush_to_disk(self._log)
            if not has_wal_reset_bug(sqlite3.sqlite_version_info):
                self._checkpoint_beside_writes()
            elif _log_holds(self._log, _LOG_PAGES // 2):
                # Writes must wait for this checkpoint, so it is put off until the log is long.
                with self._lock:
                    self._connection.execute(_CHECKPOINT).fetchall()
        except (OSError, sqlite3.Error) as error:
            raise StateError(f"cannot write {self._name}: {error}") from error

    def close(self) -> None:
        with self._lock:
            self._resources.close()

    def _write(self, statements: Iterable[Statement], durable: bool) -> None:
        connection = self._connection
        # SQLite would go on acknowledging writes to a file that no longer has a name.
        if self._log is not None and not os.fstat(self._log).st_nlink:
            raise OSError("its log was deleted while in use")
        if self._worth_emptying:
            # Only what came during the last flush is left to copy, so now it is quick.
            self._worth_emptying = False
            connection.execute(_CHECKPOINT).fetchall()
        if durable or self._was_durable:
            connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._was_durable = durable
        with connection:
            # A lone statement is a transaction by itself.
            if not (isinstance(statements, list) and len(statements) == 1):
                connection.execute("BEGIN IMMEDIATE")
            for statement in statements:
                connection.execute(*statement)

    def _checkpoint_beside_writes(self) -> None:
        """Use a second connection, which holds up no write. Unsafe with the WAL-reset bug."""
        uri = f"{Path(self._name).as_uri()}?mode=rw"
        with closing(sqlite3.connect(uri, uri=True)) as other:
            other.execute(_FULL_FLUSH)
            ((_, pages, _),) = other.execute(_CHECKPOINT).fetchall()
        self._worth_emptying = pages > _LOG_PAGES / 2


def _log_holds(log: int, pages: int) -> bool:
    """Whether the write-ahead log has at least so many pages. SQLite tells only by checkpointing.

    The file's size does not say, because a new log overwrites the old one in place. But each
    frame (a page and its header) repeats the salt of the log to which it belongs.
    """
    header = os.pread(log, _LOG_HEADER_SIZE, 0)
    if len(header) < _LOG_HEADER_SIZE:
        return False
    frame_size = _FRAME_HEADER_SIZE + int.from_bytes(header[_LOG_PAGE_SIZE], "big")
    frame = os.pread(log, _FRAME_HEADER_SIZE, _LOG_HEADER_SIZE + (pages - 1) * frame_size)
    return frame[_FRAME_SALT] == header[_LOG_SALT]


def flush_to_disk(descriptor: int) -> None:
    import fcntl

    # On macOS, fsync leaves the data in the drive's cache.
    if full := getattr(fcntl, "F_FULLFSYNC", None):
        with suppress(OSError):  # Not every file system has it.
            fcntl.fcntl(descriptor, full)
            return
    os.fsync(descriptor)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    import fcntl  # Here, so that everything but state folders imports on any system.

    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FolderInUseError(
                f"the state folder {folder} is in use, by this process or another"
            ) from None
        yield
        # Forked children share the descriptor, so closing it would not be enough.
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    finally:
        os.close(descriptor)


def _create(path: Path, kind: Format) -> None:
    """Build the file under another name, so that an empty or partial one always means damage."""
    draft = path.with_suffix(".new")
    for leftover in (draft, Path(f"{draft}-journal")):
        leftover.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
        connection.execute(_FULL_FLUSH)
        kind.create(connection)
    # A log whose database was deleted would be replayed into the new one.
    for suffix in ("-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)
    draft.replace(path)
