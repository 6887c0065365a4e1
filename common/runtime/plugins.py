"""Loads a user's Python file: a sync rule, a world or a problem."""

import hashlib
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from banditfleet.common.errors import InputError, one_line
from banditfleet.common.tables.text import decode, read_bytes


def is_plugin(name: str) -> bool:
    return name.endswith(".py")


class Plugin:
    """A loaded file. Its errors come out as one line, with the file and the line number."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        source = decode(read_bytes(self.path), str(path))
        self.digest = hashlib.sha256(source.encode()).hexdigest()
        self._module = types.ModuleType(f"banditfleet_plugin_{self.digest[:12]}")
        self._module.__file__ = str(path)
        # Dataclasses look their module up by name.
        sys.modules[self._module.__name__] = self._module
        # As for a script, modules beside the file can be imported.
        sys.path.append(folder := str(self.path.absolute().parent))
        try:
            self.guard(lambda: exec(compile(source, str(path), "exec"), vars(self._module)))()
        finally:
            sys.path.remove(folder)

    def value(self, name: str) -> Any:
        if not hasattr(self._module, name):
            raise InputError(f"{self.path} must define {name}")
        return getattr(self._module, name)

    def optional(self, name: str, default: Any) -> Any:
        return getattr(self._module, name, default)

    def function(self, name: str) -> Callable[..., Any]:
        return self.guard(self.value(name))

    def guard(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def guarded(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                lines = [f.lineno for f in frames if f.filename == self._module.__file__]
                where = f"{self.path}, line {lines[-1]}" if lines else self.path
                raise InputError(f"{where}: {type(error).__name__}: {one_line(error)}") from error

        return guarded
