"""Reads the file of `serve --config`: a table of settings for each model."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args, get_type_hints

from banditfleet.agent import Schema
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_NAME_LENGTH
from banditfleet.common.tables.text import read_toml
from banditfleet.service.settings import ModelSettings, Shares

# The type of each key that a model's table may have, without its `| None`.
KEYS: dict[str, type] = {
    key: (get_args(hint) or [hint])[0]
    for key, hint in get_type_hints(ModelSettings).items()
    if key != "coordinator_token"
}
# These concern the port, which all models share.
_PROCESS_FLAGS = "listen", "tls_cert", "tls_key", "token_file", "allow_host", "insecure"
# A name is one segment of a URL's path.
_NAME = re.compile(rf"\w[\w.-]{{,{MAX_NAME_LENGTH - 1}}}")
_TOML_TYPES: dict[type, tuple[tuple[type, ...], str]] = {
    bool: ((bool,), "true or false"),
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    str: ((str,), "text in quotes"),
    Path: ((str,), "a path in quotes"),
    Schema: ((str,), "a path in quotes"),
}


def read_config(path: Path, common: ModelSettings) -> dict[str, ModelSettings]:
    """Each model's settings, by name. A key that its table lacks is as in `common`."""
    content = read_toml(path)
    try:
        tables = _tables(content)
        models = {name: _settings(name, tables[name], path.parent, common) for name in tables}
        _check_distinct(models)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return models


def _tables(content: dict[str, Any]) -> dict[str, dict[str, Any]]:
    for key in content:
        _refuse_process_flag(key.replace("-", "_"))
        if key != "models":
            hint = checks.suggestion(key, ["models"])
            raise InputError(f"{key!r:.60} is outside any table [models.NAME]{hint}")
    tables = content.get("models")
    if not (tables and isinstance(tables, dict)):
        raise InputError("there is no model: give each a table [models.NAME]")
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(
                f"models.{name:.60} must be a table: write [models.NAME] above its keys"
            )
        if not _NAME.fullmatch(name):
            raise InputError(
                f"a model's name is up to {MAX_NAME_LENGTH} letters, digits, '_', '-' and '.', "
                f"and starts with neither of the last two, unlike {name!r:.60}"
            )
    return tables


def _settings(name: str, table: dict[str, Any], base: Path, common: ModelSettings) -> ModelSettings:
    values: dict[str, Any] = {}
    try:
        for written, value in table.items():
            key = written.replace("-", "_")
            _refuse_process_flag(key)
            if key not in KEYS:
                hint = checks.suggestion(key, KEYS)
                if isinstance(value, dict):
                    hint = f' (a name with a dot needs quotes: [models."{name}.{written:.60}"])'
                raise InputError(f"there is no key {written!r:.60}{hint}")
            if key in values:
                raise InputError(f"{key} is given twice")
            values[key] = _value(key, value, base)
        values.setdefault("model", name)
        settings = replace(common, **values)
        settings.check()
    except InputError as error:
        raise InputError(f"model {name!r}: {error}") from None
    return settings


def _value(key: str, value: Any, base: Path) -> Any:
    """A relative path starts at `base`, the file's folder."""
    kind = KEYS[key]
    if kind == Shares:
        return _shares(key, value)
    if key == "baseline" and type(value) is int:  # An action may be named by a number.
        return str(value)
    accepted, description = _TOML_TYPES[kind]
    if type(value) not in accepted:
        raise InputError(f"{key} must be {description}, not {value!r:.60}")
    if kind not in (Path, Schema):
        return value
    if not value.isprintable():
        raise InputError(f"{key} is {value!r:.60}: put a path with backslashes in single quotes")
    try:
        os.fsencode(value)
    except UnicodeEncodeError:
        raise InputError(f"{key} has letters that this locale lacks: set PYTHONUTF8=1") from None
    path = base / checks.path(key, value)
    return Schema.load(path) if kind is Schema else Path(os.path.realpath(path))


def _shares(key: str, table: Any) -> Shares:
    if not isinstance(table, dict):
        raise InputError(f"{key} must be a table such as {{ plain = 0.05 }}, not {table!r:.60}")
    for action, share in table.items():
        if type(share) not in (int, float):
            hint = " (a name with a dot needs quotes)" * isinstance(share, dict)
            raise InputError(f"{key} of {action!r:.60} must be a number, not {share!r:.60}{hint}")
    return table


def _refuse_process_flag(key: str) -> None:
    if key in _PROCESS_FLAGS:
        raise InputError(f"{key} is the same for all models: give it as --{key.replace('_', '-')}")


def _check_distinct(models: dict[str, ModelSettings]) -> None:
    """A shared log would mix two models whose fields and actions have the same names."""
    for key in ("state_dir", "decision_log"):
        owners: dict[Path, str] = {}
        for name, settings in models.items():
            if (folder := getattr(settings, key)) and owners.setdefault(folder, name) != name:
                raise InputError(f"models {owners[folder]!r} and {name!r} have the same {key}")
