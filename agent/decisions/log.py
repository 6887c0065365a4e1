"""The log of decisions and rewards: JSON Lines, in files of a bounded size."""

import logging
import math
import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from hashlib import sha256
from io import FileIO
from pathlib import Path
from typing import Any

import orjson

from banditfleet.agent.decisions.choice import Choice
from banditfleet.agent.inputs.rows import Offer
from banditfleet.common.errors import StateError
from banditfleet.common.forecasts.forecast import Forecast, to_plain
from banditfleet.common.limits import MAX_VALUE
from banditfleet.common.schema.history import revisions_of
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.values import as_plain

_log = logging.getLogger("banditfleet")
# Each line has the first version that knows its type. So a release that knows only decisions and
# rewards reads a log of those, and refuses one with lists, or with revised or forgotten rewards.
FORMAT_VERSION = 2
_VERSIONS = {"decision": 1, "reward": 1, "revision": 2, "forget": 2}
# A reader that knows no slots would take each for a decision of its own, seen in full.
_LIST_VERSION = 2
# The ends of a forgotten span are written as dates, from the year 1000 to the year 9999.
_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1000, 9999))
_FILES = "decisions-*.jsonl"
# Bytes that are read at a time, going back from a file's end to its last whole line.
_TAIL = 2**16
# What orjson writes and reads exactly.
_LEAST_INTEGER, _GREATEST_INTEGER = -(2**63), 2**64 - 1
# Lists that are nested deeper are logged as text.
_DEEPEST_LIST = 8
_OPTIONS = orjson.OPT_APPEND_NEWLINE | orjson.OPT_PASSTHROUGH_DATACLASS


def local_model_name(schema: Schema) -> str:
    """For a Bandit in no fleet. Those with the same first fields and actions have one name."""
    first = revisions_of(schema)[0]
    names = sorted(first.fields), sorted(first.attributes or schema.actions)
    return f"local-{sha256(repr(names).encode()).hexdigest()[:8]}"


def _plain(value: Any, depth: int = 0) -> Any:
    """A stand-in for a value that JSON cannot hold. An ignored field may have any value."""
    if isinstance(value, Forecast):
        return to_plain(value)
    try:
        value = as_plain(value)
        if isinstance(value, list) and depth < _DEEPEST_LIST:
            return [_plain(item, depth + 1) for item in value]
        if value is None or isinstance(value, float):
            return value
        if isinstance(value, int) and _LEAST_INTEGER <= value <= _GREATEST_INTEGER:
            return value
        if isinstance(value, int) and abs(value) <= MAX_VALUE:
            # A round amount such as 1e25 loses nothing as a float. An id would merge with others.
            return float(value) if Decimal(repr(float(value))) == value else str(value)
        return str(value).encode(errors="replace").decode()
    except (OverflowError, RecursionError, ValueError):
        return f"<{type(value).__name__}>"


def _line(record: dict[str, Any]) -> bytes:
    try:
        return orjson.dumps(record, _plain, _OPTIONS)
    except TypeError:
        rows = [record.get("context", {}), *record.get("attributes", ())]
        context, *described = ({str(_plain(k)): _plain(v) for k, v in row.items()} for row in rows)
        mended = record | {"context": context} | ({"attributes": described} if described else {})
        return orjson.dumps(mended, option=_OPTIONS)


class DecisionLog:
    """Each process writes a file of its own, which it locks. A fault here stops no decision.

    window: the default reward, and the age in seconds at which a decision gets it. Each decision's
        line has both, so that any part of a log says what its open decisions are worth.
    """

    def __init__(
        self,
        folder: Path,
        most_bytes: int,
        shadow: bool,
        model: str,
        window: tuple[float, float] | None = None,
    ) -> None:
        self._shadow, self.model, self._window = shadow, model, window
        self._folder, self._most_bytes = folder.absolute(), most_bytes
        self._file: FileIO | None = None
        self._pid, self._size, self._failing = os.getpid(), 0, False
        self._second, self._text = -1, ""
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK | os.X_OK):
                raise PermissionError(0, "it is not writable")
            for path in sorted(folder.glob(_FILES)):
                self._mend(path)
        except OSError as error:
            raise StateError(f"cannot keep a decision log in {folder}: {error.strerror}") from None

    def decision(
        self,
        now: float,
        site: str,
        row: Mapping[str, Any],
        offer: Offer,
        choice: Choice,
        list_id: str | None = None,
        slot: int = 0,
    ) -> None:
        """A list has a line for each slot, from the top down, all with the same `list_id`.

        offer: in a list, the actions that were eligible for this slot, given the slots above it.
        """
        record = self._record("decision", now, site)
        record |= {
            "id": choice.id,
            "context": row if type(row) is dict else dict(row),
            "actions": offer.names,
            "action": choice.action,
            "probability": choice.probability,
        }
        if list_id is not None:
            record |= {"format_version": _LIST_VERSION, "list": list_id, "slot": slot}
        if self._window:
            record["default_reward"], record["max_age"] = self._window
        if offer.described:
            record["attributes"] = list(map(dict, offer.described))
        if self._shadow or choice.held_out:
            record |= {
                "shadow" if self._shadow else "held_out": True,
                "suggested": choice.suggested,
            }
        self._write(_line(record))

    def outcome(
        self,
        now: float,
        site: str,
        key: str,
        reward: float,
        expired: bool,
        context: Mapping[str, Any] | None,
        cost: float | None = None,
    ) -> None:
        record = self._record("reward", now, site)
        record["id"], record["reward"] = key, reward
        if cost is not None:
            record["cost"] = cost
        if expired:
            record["default"] = True
        if context:
            record["context"] = dict(context)
        self._write(_line(record))

    def revision(
        self, now: float, site: str, key: str, total_reward: float, part: str | None
    ) -> None:
        """The decision's whole reward from now on, whether it had one before or not."""
        record = self._record("revision", now, site)
        record["id"], record["reward"] = key, total_reward
        if part is not None:
            record["part"] = _plain(part)
        self._write(_line(record))

    def forgetting(
        self, now: float, site: str, since: float | None, until: float | None, action: str | None
    ) -> None:
        """Covers the site's decisions so far, open or not, from `since` on and before `until`."""
        record = self._record("forget", now, site)
        for name, end in ("since", since), ("until", until):
            record[name] = None if end is None else self._stamp(min(max(end, _EARLIEST), _LATEST))
        record["action"] = action
        self._write(_line(record))

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def _record(self, kind: str, now: float, site: str) -> dict[str, Any]:
        return {
            "format_version": _VERSIONS[kind],
            "type": kind,
            "model": self.model,
            "site": site,
            "time": self._stamp(now),
        }

    def _stamp(self, now: float) -> str:
        if (second := math.floor(now)) != self._second:
            self._second, self._text = second, f"{datetime.fromtimestamp(second, UTC):%FT%T}."
        return self._text + str(int((now - second) * 1e6)).zfill(6) + "Z"

    def _write(self, data: bytes) -> None:
        try:
            if self._pid != os.getpid() or (
                self._size and self._size + len(data) > self._most_bytes
            ):
                self.close()
            file = self._file or self._begin()
            if file.write(data) != len(data):
                raise OSError(0, "the disk is full")
            self._size, self._failing = self._size + len(data), False
        except OSError as error:
            with suppress(OSError):
                if self._file:
                    self._file.truncate(self._size)
            if not self._failing:
                _log.warning("decisions are not logged in %s: %s", self._folder, error.strerror)
            self._failing = True

    def _begin(self) -> FileIO:
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{secrets.token_hex(2)}"
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._file = file = FileIO(self._folder / _FILES.replace("*", name), "a")
        self._pid, self._size = os.getpid(), 0
        _lock(file, wait=True)
        return file

    def _mend(self, path: Path) -> None:
        """Cut off the half line that a crash has left in a file that nobody is writing."""
        # It may be locked, read-only or archived meanwhile.
        with suppress(OSError), FileIO(path, "r+") as file:
            _lock(file, wait=False)
            end = size = file.seek(0, os.SEEK_END)
            while end:
                start = file.seek(max(end - (_TAIL if end < size else 1), 0))
                end = start + (found := (file.read(end - start) or b"").rfind(b"\n") + 1)
                if found:
                    break
            if end < size:
                file.truncate(end)


def _lock(file: FileIO, *, wait: bool) -> None:
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
