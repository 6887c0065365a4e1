"""An experiment's settings, checked, and read from TOML files. options.py has the fields."""

import os
from collections.abc import Mapping
from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.options import checked
from banditfleet.common.runtime.plugins import is_plugin
from banditfleet.common.tables.text import read_toml
from banditfleet.worlds.options import TABLE_GROUP, Options, with_choices
from banditfleet.worlds.registry import WORLDS, kind_of
from banditfleet.worlds.topology import TOPOLOGIES

TOML_FORMAT_VERSION = 1
_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_PATHS = ("data", "truth", "problem", "schema")
# Lists of columns. Repeating one of these flags adds to its list.
COLUMN_LISTS = (
    "rewards",
    "time",
    "site",
    "truth_time",
    "truth_site",
    "members",
    "probabilities",
    "quantiles",
)
_PLUGINS = ("world", "sync")


@dataclass(frozen=True, kw_only=True)
class Experiment(Options):
    """One seeded experiment. None leaves a value to the world or the preset.

    docs/experiments.md describes every field.
    """

    world: str = with_choices("world", WORLDS)

    if TYPE_CHECKING:  # A type checker cannot see the fields that Options takes from Settings.

        def __init__(self, **settings: Any) -> None: ...

    def __post_init__(self) -> None:
        for setting in fields(self):
            object.__setattr__(self, setting.name, _clean(setting, getattr(self, setting.name)))
        object.__setattr__(self, "preset", self.preset or kind_of(self.world).preset)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], **changes: Any) -> Self:
        """Read a TOML file, then apply `changes`. Its paths are relative to its own folder."""
        return cls(**(settings_from(versioned_toml(Path(path)), Path(path)) | changes))


def versioned_toml(path: Path) -> dict[str, Any]:
    table = read_toml(path)
    checks.format_version(path, table.pop("format_version", 1), TOML_FORMAT_VERSION)
    return table


def settings_from(table: Mapping[str, Any], file: Path) -> dict[str, Any]:
    """Checked keyword arguments of Experiment, from keys as people write them."""
    options = {setting.name: setting for setting in fields(Experiment)}
    result = {}
    for key, given in table.items():
        name = key.strip().lower().replace("-", "_")
        if name not in options:
            raise InputError(f"{file}: unknown key {key!r}{checks.suggestion(name, options)}")
        if name in result:
            raise InputError(f"{file}: {name} is set twice")
        try:
            result[name] = value = _clean(options[name], given)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        if names_file(name, value):
            result[name] = str(file.parent / value)
    return result


def names_file(name: str, value: Any) -> bool:
    if not isinstance(value, str):
        return False
    if name == "topology":
        return value.lower() not in TOPOLOGIES
    return name in _PATHS or (name in _PLUGINS and is_plugin(value))


def _clean(setting: Field[Any], value: Any) -> Any:
    name, rules = setting.name, setting.metadata
    kind = rules["kind"]
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str):
        value = _from_text(kind, value.strip())
    if value is None:
        return setting.default
    if kind is int or (kind is float and not isinstance(value, bool)):
        return checked(name, rules, value)
    if isinstance(value, list | tuple) and kind in (str, tuple):
        parts = tuple(map(str, value))
        value = parts if kind is tuple else ",".join(parts)
    if kind in (str, tuple) and rules["group"] == TABLE_GROUP and type(value) in (int, float):
        value = _from_text(kind, str(value))
    if not isinstance(value, kind):
        wanted = {bool: "true or false", float: "a number"}.get(kind, "text")
        raise InputError(f"{name} must be {wanted}, not {value!r:.60}")
    if names_file(name, value):
        return os.path.expanduser(value)
    if "choices" in rules:
        return checks.one_of(name, value.lower(), rules["choices"])
    return value


def _from_text(kind: type, text: str) -> Any:
    """Text that does not convert is passed on, for the check to name."""
    if not text:
        return None
    if kind is bool:
        return _TRUTH.get(text.lower(), text)
    if kind is tuple:
        return text.split(";")
    try:
        return kind(text)
    except ValueError:
        return text
