"""Shared secrets, one on each line of a file or of a variable."""

from functools import partial
from pathlib import Path

from banditfleet.common.errors import InputError
from banditfleet.common.tables.text import decode
from banditfleet.common.wire.watched import Watched

# Seconds. Nothing in a token shows where it ends, so a writer is given this long to finish. It also
# spares a busy server from reading the file for every request.
_PAUSE = 0.2


class Tokens:
    """A server accepts any of them, and a client sends the first. A file's are kept up to date."""

    def __init__(self, source: Path | str, name: str = "token") -> None:
        """`source` is a file, or else the text itself, which messages then call `name`."""
        self._source: Watched[tuple[str, ...]] | tuple[str, ...] = (
            Watched([source], partial(_parse_file, str(source)), _PAUSE)
            if isinstance(source, Path)
            else _parse_lines(name, source)
        )

    def current(self) -> tuple[str, ...]:
        return self._source.current() if isinstance(self._source, Watched) else self._source


def check_token(token: str) -> str:
    if not (isinstance(token, str) and token and all("!" <= c <= "~" for c in token)):
        raise InputError("a token must be non-empty printable ASCII with no spaces")
    return token


def _parse_lines(name: str, text: str) -> tuple[str, ...]:
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    try:
        return tuple(map(check_token, lines or [""]))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _parse_file(
    name: str, contents: list[bytes], in_use: tuple[str, ...] | None
) -> tuple[str, ...]:
    # With an encoding given, bytes that are not text are an error and not a warning at every look.
    text = decode(contents[0], name, "utf-8" if b"\0" not in contents[0] else None)
    tokens = _parse_lines(name, text)
    if in_use and not text[-1].isspace() and _looks_cut_off(tokens[-1], in_use):
        raise InputError(f"{name}: the last token looks cut off (if it is whole, end its line)")
    return tokens


def _looks_cut_off(token: str, in_use: tuple[str, ...]) -> bool:
    """Whether it is the start of a token in use, or at most half as long as each of them."""
    if token in in_use:
        return False
    return any(old.startswith(token) for old in in_use) or 2 * len(token) <= min(map(len, in_use))
