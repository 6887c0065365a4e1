"""Finds a running banditfleet command in Linux's /proc, and the ports that it was given."""

import os
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from banditfleet.common.errors import UnreachableError

# The commands' defaults. They are here because the health check must load little.
AGENT_PORT, ADMIN_PORT, ENVIRONMENT_PORT = "127.0.0.1:7600", "127.0.0.1:7601", "127.0.0.1:7602"
SERVICE_PORT = "127.0.0.1:7700"
_PROGRAMS = ("banditfleet", "banditfleet.cli")


class Command(NamedTuple):
    name: str
    arguments: list[str]
    variables: Mapping[str, str]

    def option(self, name: str) -> str | None:
        """As the command reads it: the last such flag, or else its variable."""
        value = self.variables.get(f"BANDITFLEET_{name.upper()}")
        for word, following in zip(self.arguments, [*self.arguments[1:], ""], strict=False):
            flag, equals, attached = word.partition("=")
            if flag == f"--{name}":
                value = attached if equals else following
        return value


def find_command(root: int) -> Command:
    """The one nearest to the process `root`, which may be a shell or an init that started it."""
    for pid in _family(root):
        words = _strings(pid, "cmdline")
        # An init's own arguments may name the command too. Only Python runs it.
        if not (words and Path(words[0]).name.startswith("python")):
            continue
        for position, word in enumerate(words[:-1]):
            if Path(word).name in _PROGRAMS:
                # Another user's variables cannot be read. A health check gets the container's.
                pairs = [entry.partition("=")[::2] for entry in _strings(pid, "environ")]
                return Command(
                    words[position + 1], words[position + 2 :], dict(pairs) or os.environ
                )
    raise UnreachableError(f"no banditfleet command runs as process {root} or below it")


def _family(root: int) -> Iterator[int]:
    """`root`, then its children, then theirs."""
    yield root
    children: dict[int, list[int]] = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):  # The process has just ended.
            # The fields are: pid (name) state parent ...
            parent = int(stat.read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(stat.parent.name))
    waiting = deque(children.pop(root, ()))
    while waiting:
        yield (pid := waiting.popleft())
        waiting += children.pop(pid, ())


def _strings(pid: int, file: str) -> list[str]:
    try:
        return os.fsdecode(Path(f"/proc/{pid}/{file}").read_bytes()).split("\0")[:-1]
    except OSError:
        return []
