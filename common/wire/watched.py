"""Credentials that are kept in files, and follow those files as they are replaced."""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from banditfleet.common.errors import BanditfleetError
from banditfleet.common.tables.text import read_bytes

_log = logging.getLogger("banditfleet")
T = TypeVar("T")


class Watched(Generic[T]):
    """The last good value that some files have held.

    `parse` gets the files' contents and the value in use, which is None at first. It raises a
    BanditfleetError if they are no good. At first that error is the caller's; later it is logged
    once, and the value in use stays.

    Contents are compared, not times or inodes, so it does not matter how a file is replaced: in
    place, by renaming, or by swapping a symbolic link as Kubernetes does.

    pause: the files are read at most this often, in seconds, and a change counts only once they
        have been left alone for as long.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        parse: Callable[[list[bytes], T | None], T],
        pause: float = 0.0,
    ) -> None:
        self._paths, self._parse, self._pause = [path.absolute() for path in paths], parse, pause
        self._contents = self._read()
        self._value = parse(self._contents, None)
        # A pipe, such as a shell's <(command), can be read only once.
        self._can_reread = all(path.is_file() for path in self._paths)
        self._next_look = 0.0
        self._logged_fault: str | None = None

    def current(self) -> T:
        """Any thread may call it. At worst, two of them take up the same change."""
        if self._can_reread and (now := time.monotonic()) >= self._next_look:
            self._next_look = now + self._pause
            try:
                self._take_up_change()
            except BanditfleetError as error:
                if str(error) != self._logged_fault:
                    self._logged_fault = str(error)
                    _log.warning("%s; keeping the credentials in use", error)
        return self._value

    def _take_up_change(self) -> None:
        if self._pause and self._just_written():
            return
        contents = self._read()
        if contents != self._contents:
            value = self._parse(contents, self._value)
            # `parse` may have opened the files itself, and so have checked later contents.
            if self._read() != contents or (self._pause and self._just_written()):
                return
            self._value, self._contents = value, contents
            _log.info("read new credentials from %s", " and ".join(map(str, self._paths)))
        self._logged_fault = None

    def _read(self) -> list[bytes]:
        return [read_bytes(path) for path in self._paths]

    def _just_written(self) -> bool:
        try:
            return any(0 <= time.time() - p.stat().st_mtime < self._pause for p in self._paths)
        except OSError:
            return False  # Reading them will name the fault.
