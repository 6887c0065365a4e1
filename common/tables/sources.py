"""Turns a file into its tables, whether it is text, JSON, compressed, Parquet or Excel."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePath, PurePosixPath
from typing import Any, NamedTuple

from banditfleet.common.errors import InputError, one_line
from banditfleet.common.limits import MAX_UNPACKED_BYTES
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.json_rows import is_json, json_columns
from banditfleet.common.tables.parquet import parquet_columns
from banditfleet.common.tables.stored import StoredColumn
from banditfleet.common.tables.text import decode
from banditfleet.common.tables.workbooks import workbook_rows

_PACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_TABLE = re.compile(r".*\.(csv|tsv|tab|txt|dat|data|parquet|pq|xlsx|xlsm|zip|gz|bz2|xz)", re.I)
_NOT_DATA = re.compile(r"[._~]|readme|licen[cs]e|metadata|.*\.(md|json|ya?ml|tar)\.", re.I)
_CHUNK, _MAX_DEPTH = 2**22, 3


class Source(NamedTuple):
    """One file's table, as text, as a sheet's rows, or as columns whose types are stored."""

    name: str
    text: str
    # If it need not be found.
    separator: str | None = None
    rows: Sequence[list[str]] = ()
    columns: Sequence[StoredColumn] = ()


def holds_a_table(relative: PurePath) -> bool:
    """Of the files in a folder or an archive. Hidden ones and descriptions do not."""
    return bool(_TABLE.fullmatch(relative.name)) and not any(map(_NOT_DATA.match, relative.parts))


class Unpacker:
    """All that one of these unpacks counts against one limit."""

    def __init__(self, spelling: Spelling) -> None:
        self._spelling = spelling
        self._left = MAX_UNPACKED_BYTES

    def sources(self, name: str, data: bytes, depth: int = 0) -> Iterator[Source]:
        """The kind of file is told by its content."""
        if depth > _MAX_DEPTH:
            raise InputError(f"{name} is packed too many times over")
        if data.startswith(b"PAR1"):
            yield Source(name, "", ",", columns=parquet_columns(name, data, self._spend))
        elif data.startswith((b"PK\3\4", b"PK\5\6")):
            yield from self._archive(name, data, depth)
        elif (plain := self.inflated(name, data)) is not data:
            yield from self.sources(name, plain, depth + 1)
        elif is_json(text := decode(data, name, self._spelling.encoding)):
            yield Source(name, "", ",", columns=json_columns(name, text))
        else:
            yield Source(name, text)

    def inflated(self, name: str, data: bytes) -> bytes:
        for magic, opener in _PACKERS.items():
            if re.match(magic, data):
                with damage_named(name):
                    return self._read(name, opener(io.BytesIO(data)))
        return data

    def member(self, name: str, archive: zipfile.ZipFile, member: str) -> bytes:
        # No more than the stated size is ever read.
        self._spend(name, archive.getinfo(member).file_size)
        with damage_named(name), archive.open(member) as file:
            return b"".join(iter(lambda: file.read(_CHUNK), b""))

    def _archive(self, name: str, data: bytes, depth: int) -> Iterator[Source]:
        with damage_named(name):
            archive = zipfile.ZipFile(io.BytesIO(data))
        if "xl/workbook.xml" in archive.namelist():
            self._spend(name, sum(info.file_size for info in archive.infolist()))
            rows = workbook_rows(name, data, self._spelling.sheet, self._spend)
            yield Source(name, "", ",", rows=rows)
            return
        members = sorted(m for m in archive.namelist() if holds_a_table(PurePosixPath(m)))
        if not members:
            raise InputError(f"{name} is a zip file that holds no table")
        for member in members:
            yield from self.sources(
                f"{name}/{member}", self.member(name, archive, member), depth + 1
            )

    def _read(self, name: str, file: Any) -> bytes:
        chunks = []
        while chunk := file.read(_CHUNK):
            self._spend(name, len(chunk))
            chunks.append(chunk)
        return b"".join(chunks)

    def _spend(self, name: str, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise InputError(
                f"{name} unpacks past the limit of {MAX_UNPACKED_BYTES >> 30} GiB: "
                "give it as plain CSV if it really is that large"
            )


@contextmanager
def damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        OSError,
        EOFError,
        RuntimeError,
        UnicodeError,
    ) as error:
        raise InputError(f"cannot unpack {name}: {one_line(error)}") from None
