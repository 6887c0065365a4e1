"""Loads a user's Python file: a sync rule, a world or a problem."""

import ast
import hashlib
import sys
import threading
import traceback
import types
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from banditfleet.common.errors import InputError, one_line
from banditfleet.common.tables.text import decode, read_bytes

# sys.modules and sys.path belong to the whole process.
_importing = threading.RLock()


def is_plugin(name: str) -> bool:
    return name.endswith(".py")


def with_helpers(path: Path) -> list[Path]:
    """The file, then the files beside it that it imports, directly or through one another."""
    found = [path]
    for file in found:
        for name in _imported_by(file):
            module, package = path.with_name(f"{name}.py"), path.with_name(name)
            installed = name in sys.stdlib_module_names or name == "banditfleet"
            if not (package / "__init__.py").is_file() and not module.is_file():
                installed = installed or not package.is_dir() or _is_installed(name)
            files = [] if installed else [module] if module.is_file() else package.rglob("*.py")
            found += sorted(set(files).difference(found))
    return found


def _is_installed(name: str) -> bool:
    """A folder with no __init__.py gives way to a real package of its name."""
    spec = PathFinder.find_spec(name)
    return bool(spec and spec.origin)


def _imported_by(file: Path) -> list[str]:
    names = []
    # Running the file will name what is wrong with it.
    with suppress(InputError, SyntaxError, ValueError, RecursionError):
        for node in ast.walk(ast.parse(decode(read_bytes(file), str(file)))):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.append(node.module)
    return [name.partition(".")[0] for name in names]


class Plugin:
    """A loaded file. Its errors come out as one line, with the file and the line number.

    As for a script, modules beside the file can be imported. They are its own: another file's
    module of the same name is another module.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        source = decode(read_bytes(self.path), str(path))
        self.digest = hashlib.sha256(source.encode()).hexdigest()
        self._module = types.ModuleType(f"banditfleet_plugin_{self.digest[:12]}")
        self._module.__file__ = str(path)
        self._folder = str(self.path.absolute().parent)
        helpers = (file.relative_to(self.path.parent) for file in with_helpers(self.path)[1:])
        self._helper_names = {file.parts[0].removesuffix(".py") for file in helpers}
        self._helpers: dict[str, types.ModuleType] = {}
        # Dataclasses look their module up by name.
        sys.modules[self._module.__name__] = self._module
        # For what it imports in ways that reading it does not show.
        sys.path.append(self._folder)
        try:
            self.guard(lambda: exec(compile(source, str(path), "exec"), vars(self._module)))()
        finally:
            sys.path.remove(self._folder)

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
                if self._helper_names:
                    return self._among_its_helpers(function, arguments)
                return function(*arguments)
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                lines = [f.lineno for f in frames if f.filename == self._module.__file__]
                where = f"{self.path}, line {lines[-1]}" if lines else self.path
                raise InputError(f"{where}: {type(error).__name__}: {one_line(error)}") from error

        return guarded

    def _among_its_helpers(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        with _importing:
            others = self._take_helpers()
            sys.modules.update(self._helpers)
            sys.path.insert(0, self._folder)
            try:
                return function(*arguments)
            finally:
                sys.path.remove(self._folder)
                self._helpers = self._take_helpers()
                sys.modules.update(others)

    def _take_helpers(self) -> dict[str, types.ModuleType]:
        """Remove the modules that have its helpers' names, whoever imported them."""
        names = [name for name in self._helper_names if name in sys.modules]
        if inner := tuple(f"{n}." for n in names if hasattr(sys.modules[n], "__path__")):
            names += [name for name in list(sys.modules) if name.startswith(inner)]
        return {name: sys.modules.pop(name) for name in names}
