"""Reads text files in the encodings that people's tools save."""

import codecs
import logging
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from banditfleet.common.errors import InputError, one_line

_log = logging.getLogger("banditfleet")
# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = {
    b"PK\3\4": "a zip file or an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"PAR1": "a Parquet file",
}
# For each byte that is not UTF-8. One that the code page leaves undefined stays distinct.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


@contextmanager
def damage_reported(name: str, kind: str) -> Iterator[None]:
    """Reports any error as bad input: libraries raise many kinds on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name} as {kind}: {one_line(error):.200}") from None


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with every line ending as a newline and no byte-order mark."""
    for magic, what in _BINARY.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {what}, not text: save it as plain text")
    chosen = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    if chosen is None and b"\0" in (head := data[:1024]):
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4:
            chosen = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if chosen:
            raise InputError(f"{name}, line {line}: not valid {chosen}") from None
        # Numbers and dates are the same in every code page. Only names can come out wrong.
        _log.warning("%s, line %d: not UTF-8, so read as Windows-1252 (see --encoding)", name, line)
        text = data.decode(errors="surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line}: this is binary data, not text")
    return re.sub(r"\r\r?\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(read_bytes(path), str(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
