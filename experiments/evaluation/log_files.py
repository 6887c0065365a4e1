"""Finds the files of a log, and tells from their content which program wrote them."""

import enum
import re
from collections.abc import Sequence
from pathlib import Path

from banditfleet.common.errors import InputError
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.sources import Unpacker
from banditfleet.common.tables.text import decode, read_bytes

# A format is told from this much of a file's start.
_HEAD_BYTES = 2**16
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"
_JSON_LINES = {".jsonl", ".ndjson"}
# In a folder, only files with one of these suffixes are looked into.
_LOG_SUFFIXES = {*_JSON_LINES, ".json", ".dsjson", ".vw", ".txt", ".dat", ".log"}
_OWN_LINE = re.compile(
    r'^\{.*"type" ?: ?"(?:decision|reward|revision|forget)"|^\{ ?"format_version" ?:', re.M
)
_DSJSON_KEY = re.compile(r'"(?:_label_cost|_label_probability|_multi|RewardValue)" *:')
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_VW_LABEL = re.compile(rf"(?:^|\s)\w+:{_NUMBER}(?::({_NUMBER}))?(?:\s|$)")


class LogFormat(enum.Enum):
    DECISION_LOG = "a decision log"
    DSJSON = "DSJSON"
    VW_TEXT = "Vowpal Wabbit's text"
    TABLE = "a table"


def find_logs(paths: Sequence[Path]) -> tuple[LogFormat, list[Path]]:
    """The one format that all are in, and each file once. A folder of tables stays a folder."""
    found: dict[LogFormat, dict[Path, Path]] = {}
    for path in paths:
        for file, log_format in _formats_in(path).items():
            found.setdefault(log_format, {}).setdefault(file.resolve(), file)
    if not found:
        raise InputError("no log was given")
    if len(found) > 1:
        examples = [f"{min(files.values())} is {kind.value}" for kind, files in found.items()]
        raise InputError(f"give logs of one format, not both: {' and '.join(examples)}")
    [(log_format, files)] = found.items()
    return log_format, list(files.values())


def unpacked(file: Path) -> bytes:
    # A log grows without bound, so each file has the limit on unpacking to itself.
    return Unpacker(Spelling()).inflated(str(file), read_bytes(file))


def text_of(file: Path, encoding: str | None) -> str:
    return decode(unpacked(file), str(file), encoding)


def _formats_in(path: Path) -> dict[Path, LogFormat]:
    if not path.is_dir():
        return {path: _format_of(path)}
    candidates = [
        file
        for file in sorted(path.rglob("*"))
        if (_LOG_SUFFIXES & _suffixes(file) or ".jsonl" in file.name) and file.is_file()
    ]
    formats = {file: _format_of(file) for file in candidates}
    # A saved model or an evaluation may lie beside the logs, and has a format version too.
    logs: dict[Path, LogFormat] = {
        file: log_format
        for file, log_format in formats.items()
        if log_format is not LogFormat.TABLE
        and (log_format is not LogFormat.DECISION_LOG or ".jsonl" in file.name)
    }
    return logs or {path: LogFormat.TABLE}


def _format_of(file: Path) -> LogFormat:
    suffixes = _suffixes(file)
    # A pipe can be read only once, so its name must do. Without its zero bytes, UTF-16 is ASCII.
    start = b"" if file.is_fifo() or file.is_char_device() else unpacked(file)[:_HEAD_BYTES]
    head = start.replace(b"\0", b"").lstrip(_BYTE_ORDER_MARKS).decode("latin-1").strip()
    if head.startswith(("{", "[")) or {*_JSON_LINES, ".json"} & suffixes:
        if _OWN_LINE.search(head) and '"format_version"' in head:
            return LogFormat.DECISION_LOG
        if _DSJSON_KEY.search(head):
            return LogFormat.DSJSON
        # A Bandit that crashed may have left an empty file, or only the start of a line.
        if '{"format_version":'.startswith(head) or file.name.startswith("decisions-"):
            return LogFormat.DECISION_LOG if {*_JSON_LINES, ".json"} & suffixes else LogFormat.TABLE
    if ".dsjson" in suffixes:
        return LogFormat.DSJSON
    return LogFormat.VW_TEXT if ".vw" in suffixes or _is_vw_text(head) else LogFormat.TABLE


def _is_vw_text(head: str) -> bool:
    """A table may have bars between its cells too, and times of day that look like labels."""
    lines = [line for line in head.splitlines() if line.strip() and not line.startswith("#")]
    starts = [line.partition("|")[0] for line in lines if "|" in line]
    labels = [label for start in starts if (label := _VW_LABEL.search(start))]
    if not labels or 2 * len(starts) <= len(lines):
        return False
    if _VW_LABEL.match(starts[0]) or starts[0].split()[:1] == ["shared"]:
        return True
    return 2 * sum(0 < float(label[1] or 0) <= 1 for label in labels) > len(labels)


def _suffixes(file: Path) -> set[str]:
    return {suffix.lower() for suffix in file.suffixes}
