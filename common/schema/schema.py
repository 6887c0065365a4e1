"""A schema, and its file."""

import json
import logging
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from types import MappingProxyType
from typing import Any, Self

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import (
    MAX_FIELDS,
    MAX_FIELDS_IN_FORMAT_1,
    MAX_LINEAR,
    MAX_NAMED_ACTIONS,
    MAX_SIZE,
)
from banditfleet.common.schema.actions import Actions, read_actions
from banditfleet.common.schema.entries import field_from, format_needed
from banditfleet.common.schema.fields import Field
from banditfleet.common.schema.frames import category_columns
from banditfleet.common.schema.inference import infer_field
from banditfleet.common.schema.values import as_columns, as_plain, is_missing
from banditfleet.common.storage.files import replacing
from banditfleet.common.tables.text import read_toml

_log = logging.getLogger("banditfleet")
_NEWEST_FORMAT = 2
DEFAULT_SIZE = 64
# Inference reads this many rows at most, spread evenly over those that it is given.
_SAMPLE = 10_000
_KEYS = ("fields", "actions", "attributes", "size", "seed", "ignore", "format_version")


class Schema:
    """What the fields of a row are, and which actions there are. It fixes a fleet's features.

    Make one with `infer` or `load`. The arguments are the keys of the file.

    fields, attributes: those of a row, and those that describe an action.
    actions: on offer unless a call says otherwise. Names, or attributes by name.
    size: the number of non-linear features. With 0 the model is plain linear, and cheapest to send.
    seed: fixes those features.
    ignore: fields that rows may have, and that are not used.
    format_version: 2 gives numbers curves. A type or key that format 1 lacks implies it.
    """

    def __init__(
        self,
        fields: Mapping[str, Any],
        actions: Iterable[Any],
        *,
        attributes: Mapping[str, Any] | None = None,
        size: int = DEFAULT_SIZE,
        seed: int = 0,
        ignore: Iterable[str] = (),
        format_version: int = 1,
    ) -> None:
        self._fields = _read_fields("fields", fields)
        self._attributes = _read_fields("attributes", {} if attributes is None else attributes)
        self._format_version = max(
            [
                checks.format_version("the schema", format_version, _NEWEST_FORMAT),
                *map(format_needed, [*self._fields.values(), *self._attributes.values()]),
            ]
        )
        for what, part in (("fields", self._fields), ("attributes", self._attributes)):
            _check_size(what, part, self._format_version)
        self._size = checks.integer("size", size, 0, MAX_SIZE)
        self._seed = checks.integer("seed", seed, 0)
        self._ignored = tuple(_names("ignore", ignore))
        self._actions = self._plain_actions(read_actions(actions))

    @classmethod
    def infer(
        cls,
        rows: Any,
        actions: Iterable[Any],
        *,
        size: int = DEFAULT_SIZE,
        seed: int = 0,
        categories: Iterable[str] = (),
        ignore: Iterable[str] = (),
    ) -> Self:
        """From a sample of rows, as a DataFrame or dicts, with no rewards. A few hundred will do.

        Columns that look like ids are left out, with a logged warning.

        actions: names, or dicts of attributes with a `name`.
        categories: columns to take as categories, whatever they look like.
        ignore: columns to leave out.
        """
        offered = read_actions(actions)
        columns, count = as_columns("rows", rows)
        if not count:
            raise InputError("there are no rows to infer a schema from")
        described = as_columns("actions", [a for a in offered.values() if a is not None])[0]
        forced, left_out = _names("categories", categories), _names("ignore", ignore)
        for name in {*forced, *left_out} - {*columns, *described}:
            hint = checks.suggestion(name, list(map(str, columns)))
            raise InputError(f"there is no column {name!r}{hint}")
        forced += category_columns(rows) + category_columns(actions)
        fields, attributes = (_infer(part, forced, left_out) for part in (columns, described))
        if described and not attributes:
            raise InputError("the actions have no usable attribute: give just their names")
        listed = offered if described else list(offered)
        return cls(fields, listed, attributes=attributes, size=size, seed=seed, ignore=left_out)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """From a TOML file."""
        file = checks.path("path", path)
        table = read_toml(file)
        try:
            return cls(**_arguments(table))
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as TOML, which may be edited."""
        with replacing(checks.path("path", path)) as file:
            file.write(str(self))

    @property
    def fields(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self._fields)

    @property
    def actions(self) -> tuple[str, ...]:
        """The names of those that are on offer unless a call says otherwise."""
        return tuple(self._actions)

    @property
    def size(self) -> int:
        """The number of non-linear features."""
        return self._size

    def __str__(self) -> str:
        """The text of its file."""
        head = {"format_version": self._format_version, "size": self._size, "seed": self._seed}
        tables: dict[str, Mapping[str, Any]] = {
            name: {key: field.plain() for key, field in part.items()}
            for name, part in (("fields", self._fields), ("attributes", self._attributes))
            if part or name == "fields"
        }
        if self._attributes:
            tables["actions"] = self._actions
        lines = _lines(head if self._attributes else head | {"actions": self.actions})
        lines += _lines({"ignore": self._ignored} if self._ignored else {})
        for name, table in tables.items():
            lines += ["", f"[{name}]", *_lines(table)]
        return "\n".join(lines) + "\n"

    def __repr__(self) -> str:
        return f"<Schema of {len(self._fields)} fields and {len(self._actions)} actions>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schema) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((frozenset(self._fields.items()), self._size, self._seed))

    def _plain_actions(self, actions: Actions) -> Actions:
        if not self._attributes and len(actions) > MAX_NAMED_ACTIONS:
            raise InputError(
                f"there are {len(actions)} named actions; the limit is {MAX_NAMED_ACTIONS}. "
                "Describe them by attributes instead"
            )
        writers = {name: field.writer(name) for name, field in self._attributes.items()}
        tokenizers = {name: field.tokenizer(name) for name, field in self._attributes.items()}
        plain: Actions = {}
        for name, described in actions.items():
            if (described is None) == bool(writers):
                need = "needs" if writers else "has attributes, but the schema lists no"
                raise InputError(f"action {name!r} {need} attributes")
            refuse_unknown(described or (), writers, self._ignored, "attribute")
            given = {k: v for k, v in (described or {}).items() if k in writers}
            for key, value in given.items():
                writers[key](value)
                if tokenizer := tokenizers[key]:
                    tokenizer(value)
            kept = {key: _for_file(value) for key, value in given.items() if not is_missing(value)}
            plain[name] = kept if writers else None
        return plain


class Contents:
    """What a schema holds, for the rest of banditfleet."""

    def __init__(self, schema: Schema) -> None:
        self.fields = MappingProxyType(schema._fields)
        self.attributes = MappingProxyType(schema._attributes)
        self.actions = MappingProxyType(schema._actions)
        self.size, self.seed, self.ignored = schema._size, schema._seed, schema._ignored
        self.format_version = schema._format_version


@lru_cache(maxsize=16)
def parse_schema(text: str) -> Schema:
    try:
        return Schema(**_arguments(tomllib.loads(text)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"the schema is not valid TOML: {error}") from None


def difference(held: Schema, given: Schema) -> str | None:
    """What `held` has that makes its features differ. Actions and ignored fields may differ."""
    ours, theirs = Contents(held), Contents(given)
    found = [
        f"{key} = {a}, not {b}"
        for key in ("format_version", "size", "seed")
        if (a := getattr(ours, key)) != (b := getattr(theirs, key))
    ]
    for noun in ("field", "attribute"):
        mine, other = getattr(ours, f"{noun}s"), getattr(theirs, f"{noun}s")
        found += [f"no {noun} {name!r}" for name in other if name not in mine]
        found += [f"{noun} {name!r}, which this one lacks" for name in mine if name not in other]
        for name in (name for name in mine if other.get(name, mine[name]) != mine[name]):
            a, b = mine[name].plain(), other[name].plain()
            key = next(key for key in a | b if a.get(key) != b.get(key))
            found.append(
                f"{noun} {name!r} with {key} = {a.get(key)!r:.100}, not {b.get(key)!r:.100}"
            )
    more = f"; and {len(found) - 3} more differences" if len(found) > 3 else ""
    return "; ".join(found[:3]) + more or None


def refuse_unknown(
    names: Iterable[Any], known: Collection[str], ignored: Collection[str], noun: str = "field"
) -> None:
    for name in names:
        if name not in known and name not in ignored:
            hint = checks.suggestion(str(name), known) or f" (it has {', '.join(known):.200})"
            raise InputError(f"the schema has no {noun} {name!r:.60}{hint if known else ''}")


def _arguments(table: dict[str, Any]) -> dict[str, Any]:
    # First, because a newer format may have keys that this release does not know.
    checks.format_version("the schema", table.get("format_version", 1), _NEWEST_FORMAT)
    for key in table.keys() - _KEYS:
        raise InputError(f"unknown key {key!r}{checks.suggestion(key, _KEYS)}")
    if "actions" not in table:
        raise InputError("the schema needs actions, above its first [table]")
    return {"fields": {}} | table


def _infer(
    columns: Mapping[str, Any], categories: Collection[str], left_out: list[str]
) -> dict[str, Field]:
    """Adds to `left_out` the columns that it cannot use."""
    _check_count(len(columns.keys() - left_out))
    fields = {}
    for name, column in columns.items():
        if checks.label("a column's name", name) not in left_out:
            sample = column[:: (len(column) - 1) // _SAMPLE + 1]
            found = infer_field(name, sample, category=name in categories)
            if isinstance(found, str):
                _log.warning("column %r is left out: %s", name, found)
                left_out.append(name)
            else:
                fields[name] = found
    return fields


def _check_count(count: int) -> None:
    if count > MAX_FIELDS:
        raise InputError(f"there are {count} fields; the limit is {MAX_FIELDS}")


def _read_fields(what: str, given: Any) -> dict[str, Field]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a table, not {given!r:.60}")
    _check_count(len(given))
    return {
        name: field_from(name, entry.plain() if isinstance(entry, Field) else entry)
        for name, entry in given.items()
    }


def _check_size(what: str, fields: Mapping[str, Field], format_version: int) -> None:
    if format_version == 1 and len(fields) > MAX_FIELDS_IN_FORMAT_1:
        raise InputError(
            f"there are {len(fields)} fields; the limit is {MAX_FIELDS_IN_FORMAT_1}, "
            f"or {MAX_FIELDS} with format_version = 2"
        )
    if (width := sum(len(field.variances) for field in fields.values())) > MAX_LINEAR:
        raise InputError(
            f"the {what} have {width} numbers and categories in all; the limit is {MAX_LINEAR}"
        )


def _for_file(value: Any) -> Any:
    """An attribute's value as TOML can hold it, which has no way to write a missing tag."""
    plain = as_plain(value)
    return [entry for entry in plain if entry is not None] if isinstance(plain, list) else plain


def _names(what: str, given: Any) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{what} must be a list of names, not {given!r:.60}")
    return [checks.instance(f"each of {what}", name, str) for name in given]


def _lines(table: Mapping[str, Any]) -> list[str]:
    bare = re.compile(r"[A-Za-z0-9_-]+")
    return [f"{k if bare.fullmatch(k) else _toml(k)} = {_toml(v)}" for k, v in table.items()]


def _toml(value: Any) -> str:
    """One line for each field, which no library's writer gives."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_lines(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    # JSON's strings and numbers are TOML's, but for the delete character and the byte-order mark.
    text = json.dumps(value, ensure_ascii=False)
    return text.replace("\x7f", "\\u007f").replace("\ufeff", "\\ufeff")
