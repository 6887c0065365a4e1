"""The log of decisions and rewards: JSON Lines, in files of a bounded size."""

import json
import logging
import math
import os
import secrets
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from banditfleet.agent._rows import Offer
from banditfleet.common.errors import StateError
from banditfleet.common.forecasts.forecast import Forecast, to_plain
from banditfleet.common.schema.values import as_time, is_missing, is_number

if TYPE_CHECKING:
    from banditfleet.agent._bandit import Choice

_log = logging.getLogger("banditfleet")
FORMAT_VERSION = 1
LOG_BYTES = 64 * 2**20
_FILES = "decisions-*.jsonl"
_TAIL = 2**16


def _plain(value: Any) -> Any:
    if isinstance(value, Forecast):
        return to_plain(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, str | bool | int):
        return value
    if is_missing(value):
        return None
    if isinstance(value, np.bool_ | np.integer):
        return value.item()
    if is_number(value):
        return float(value) if math.isfinite(value) else None
    return moment.isoformat() if (moment := as_time(value)) else str(value)


_encode = json.JSONEncoder(
    separators=(",", ":"), allow_nan=False, check_circular=False, default=_plain
).encode


def _fields(row: Mapping[str, Any]) -> str:
    try:
        return _encode(row)
    except (ValueError, TypeError, RecursionError):
        return _encode(_plain(row))


class DecisionLog:
    """Each process writes a file of its own, which it locks. A fault here stops no decision."""

    def __init__(self, folder: Path, most_bytes: int, shadow: bool) -> None:
        self._shadow = shadow
        self._folder, self._most_bytes = folder.absolute(), most_bytes
        self._file: FileIO | None = None
        self._pid, self._size, self._failing = os.getpid(), 0, False
        self._offer: tuple[Offer | None, str] = None, ""
        self._second: tuple[int, str, str] = 0, "", ""
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK | os.X_OK):
                raise PermissionError(0, "it is not writable")
            for path in sorted(folder.glob(_FILES)):
                self._mend(path)
        except OSError as error:
            raise StateError(f"cannot keep a decision log in {folder}: {error.strerror}") from None

    def decision(
        self, now: float, site: str, row: Mapping[str, Any], offer: Offer, choice: "Choice"
    ) -> None:
        self._write(self._line(now, site, row, offer, choice))

    def decisions(
        self,
        now: float,
        site: str,
        rows: Iterable[Mapping[str, Any]],
        offer: Offer,
        choices: Iterable["Choice"],
    ) -> None:
        for row, choice in zip(rows, choices, strict=True):
            self.decision(now, site, row, offer, choice)

    def outcome(
        self,
        site: str,
        key: str,
        reward: float | None,
        expired: bool,
        came: Mapping[str, Any] | None,
    ) -> None:
        if reward is not None:
            more = ',"default":true' * expired + (f',"context":{_fields(came)}' if came else "")
            head = self._head(time.time(), site)
            self._write(f'{head}"reward","id":{_encode(key)},"reward":{float(reward)!r}{more}}}\n')

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def _head(self, now: float, site: str) -> str:
        second, known, text = self._second
        if second != int(now) or site != known:
            start = f'{{"format_version":{FORMAT_VERSION},"site":{_encode(site)},"time":"'
            text = f"{start}{datetime.fromtimestamp(int(now), UTC):%FT%T}"
            self._second = int(now), site, text
        return f'{text}.{int(now % 1 * 1e6):06}Z","type":'

    def _line(
        self, now: float, site: str, row: Mapping[str, Any], offer: Offer, choice: "Choice"
    ) -> str:
        if offer is not self._offer[0]:
            described = f',"attributes":[{",".join(map(_fields, offer.described))}]'
            self._offer = offer, _encode(offer.names) + described * bool(offer.described)
        more = ',"held_out":true' * choice.held_out + ',"shadow":true' * self._shadow
        if more:
            more += f',"suggested":{_encode(choice.suggested)}'
        return (
            f'{self._head(now, site)}"decision","id":{_encode(choice.id)},"context":{_fields(row)},'
            f'"actions":{self._offer[1]},"action":{_encode(choice.action)},'
            f'"probability":{choice.probability!r}{more}}}\n'
        )

    def _write(self, line: str) -> None:
        data = line.encode()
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
