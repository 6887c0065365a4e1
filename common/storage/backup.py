"""Copies a state folder as it was at one moment, whether or not it is in use."""

import os
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from banditfleet.common.errors import InputError, StateError
from banditfleet.common.storage.database import Database, flush_to_disk, readable_version
from banditfleet.common.storage.formats import Format

# A kind of state file, and a function that reads all of one.
Kind = tuple[Format, Callable[[Database], object]]


def back_up(folder: Path, out: Path, kinds: Sequence[Kind]) -> None:
    """Make `out` a state folder. A file gets its name there only once it is checked and flushed.

    Never call this in the process that uses `folder`: closing the file would drop SQLite's locks.
    """
    found = [(kind, verify) for kind, verify in kinds if (folder / kind.file_name).is_file()]
    if not found:
        names = " or ".join(kind.file_name for kind, _ in kinds)
        raise InputError(f"{folder} is not a state folder: it has no {names}")
    is_new = not out.exists()
    if not is_new and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} already exists: give a new or empty folder for the backup")
    drafts = {kind.file_name: out / f"{kind.file_name}.partial" for kind, _ in found}
    try:
        out.mkdir(mode=0o700, parents=True, exist_ok=True)
        for kind, verify in found:
            draft = drafts[kind.file_name]
            draft.touch(mode=0o600)
            _copy(folder / kind.file_name, draft, kind)
            try:
                Database.inspect(draft, kind, verify)
            except StateError as error:
                raise ValueError(f"it is damaged ({error.__cause__ or error})") from error
            _flush(draft)
        for name, draft in drafts.items():
            draft.replace(out / name)
        _flush(out)
    except (OSError, sqlite3.Error, ValueError) as error:
        raise StateError(f"cannot back up {folder} to {out}: {error}") from error
    finally:
        with suppress(OSError):
            for draft in drafts.values():
                draft.unlink(missing_ok=True)
            if is_new:
                out.rmdir()  # It goes only if nothing was finished.


def _copy(source: Path, target: Path, kind: Format) -> None:
    # Without a log nobody is using the file, and on a read-only disk SQLite could not make one.
    frozen = not (Path(f"{source}-wal").exists() or os.access(source.parent, os.W_OK))
    # Read-only, so that closing it cannot checkpoint: see `has_wal_reset_bug`.
    uri = f"{source.resolve().as_uri()}?{'immutable=1' if frozen else 'mode=ro'}"
    with closing(sqlite3.connect(uri, uri=True, isolation_level=None)) as reader:
        readable_version(reader, source, kind)
        # Either way it is one read transaction. A copy in steps starts again at every write.
        if sqlite3.sqlite_version_info >= (3, 27):
            reader.execute("VACUUM INTO ?", (target.resolve().as_uri(),))
        else:
            with closing(sqlite3.connect(target)) as writer:
                reader.backup(writer)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        flush_to_disk(descriptor)
    finally:
        os.close(descriptor)
