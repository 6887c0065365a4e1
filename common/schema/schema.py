"""A schema, and its file."""

import logging
import os
import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any, Self, cast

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
from banditfleet.common.schema.fields import Field, Time
from banditfleet.common.schema.frames import category_columns
from banditfleet.common.schema.inference import first_fields, inferred_fields, sample_of
from banditfleet.common.schema.offsets import offsets_in
from banditfleet.common.schema.toml_lines import toml_lines
from banditfleet.common.schema.values import as_columns, as_plain, is_missing
from banditfleet.common.schema.wide import dense_budget
from banditfleet.common.storage.files import replacing
from banditfleet.common.tables.text import read_toml

_log = logging.getLogger("banditfleet")
_NEWEST_FORMAT = 2
DEFAULT_SIZE = 64
_KEYS = ("fields", "actions", "attributes", "size", "seed", "ignore", "format_version")


@dataclass(frozen=True)
class Inference:
    """What an inferred schema remembers beside its fields. None of it is stored or sent."""

    # The actions with all their attributes, since a stored schema may use others than this one.
    actions: Actions
    # What format 1 infers from the same sample, or None if it cannot hold the sample's columns.
    in_format_1: "Schema | None"
    # The UTC offsets, in seconds, that each time column had in the sample.
    offsets: Mapping[str, Collection[float]]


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
        self._inference: Inference | None = None
        self._text: str | None = None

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

        Columns that only name the row, such as `order_id`, are left out with a logged warning.
        A Bandit that finds a schema in its folder or at its coordinator takes that one's fields
        in place of these.

        actions: names, or dicts of attributes with a `name`.
        categories: columns to take as categories, whatever they look like.
        ignore: columns to leave out.
        """
        offered = read_actions(actions)
        columns, count = as_columns("rows", rows)
        if not count:
            raise InputError("there are no rows to infer a schema from")
        described = as_columns("actions", [a for a in offered.values() if a is not None])[0]
        if described:  # An item that is given by its name alone has every attribute missing.
            offered = {name: given or {} for name, given in offered.items()}
        forced, left_out = _names("categories", categories), _names("ignore", ignore)
        for name in {*forced, *left_out} - {*columns, *described}:
            hint = checks.suggestion(name, list(map(str, columns)))
            raise InputError(f"there is no column {name!r}{hint}")
        stored_as_categories = category_columns(rows) + category_columns(actions)
        samples = [sample_of(part, left_out) for part in (columns, described)]
        listed = offered if described else list(offered)

        def schema_of(parts: Sequence[Mapping[str, Field]], format_version: int) -> Schema:
            if described and not parts[1]:
                raise InputError("the actions have no usable attribute: give just their names")
            pairs = zip(samples, parts, strict=True)
            unused = [name for sample, part in pairs for name in sample if name not in part]
            return cls(
                parts[0],
                listed,
                attributes=parts[1],
                size=size,
                seed=seed,
                ignore=dict.fromkeys([*left_out, *unused]),
                format_version=format_version,
            )

        budget = dense_budget(
            1 if described else len(offered), checks.integer("size", size, 0, MAX_SIZE)
        )
        schema = schema_of(
            [inferred_fields(s, forced, stored_as_categories, budget) for s in samples], 2
        )
        try:
            first = schema_of([first_fields(s, forced + stored_as_categories) for s in samples], 1)
        except InputError:
            first = None
        times = [name for name, field in schema._fields.items() if isinstance(field, Time)]
        schema._inference = Inference(
            {name: None if given is None else dict(given) for name, given in offered.items()},
            first,
            {name: offsets_in(samples[0][name]) for name in times},
        )
        return cast(Self, schema)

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
        # Kept, since caches of features go by it, and a catalogue of embeddings makes it long.
        if self._text is None:
            self._text = self._as_toml()
        return self._text

    def _as_toml(self) -> str:
        head = {"format_version": self._format_version, "size": self._size, "seed": self._seed}
        tables: dict[str, Mapping[str, Any]] = {
            name: {key: field.plain() for key, field in part.items()}
            for name, part in (("fields", self._fields), ("attributes", self._attributes))
            if part or name == "fields"
        }
        if self._attributes:
            tables["actions"] = self._actions
        lines = toml_lines(head if self._attributes else head | {"actions": self.actions})
        lines += toml_lines({"ignore": self._ignored} if self._ignored else {})
        for name, table in tables.items():
            lines += ["", f"[{name}]", *toml_lines(table)]
        return "\n".join(lines) + "\n"

    def __repr__(self) -> str:
        return f"<Schema of {len(self._fields)} fields and {len(self._actions)} actions>"

    def __eq__(self, other: object) -> bool:
        # Only what the file holds counts, and not whether it was inferred.
        unsaved = {"_inference": None, "_text": None}
        return isinstance(other, Schema) and vars(self) | unsaved == vars(other) | unsaved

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
        # None if it was written or loaded.
        self.inference = schema._inference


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
    if ours.format_version > theirs.format_version:
        found[0] += " (to use it, a site on a release before 1.2 must upgrade)"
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


def yielded(given: Schema, stored: Schema) -> Schema:
    """An inferred schema, with the stored one's say on every column that that has or ignores.

    Its actions, size and seed stay, and so do columns that are new: the result may still differ
    from `stored`. A schema that was written or loaded is returned as it is.
    """
    if not given._inference:
        return given
    # Columns that are new to a schema of format 1 are treated as an earlier release treats them.
    ours = (stored._format_version == 1 and given._inference.in_format_1) or given
    fields, attributes = (
        held | {n: field for n, field in found.items() if n not in (*held, *stored._ignored)}
        for held, found in ((stored._fields, ours._fields), (stored._attributes, ours._attributes))
    )
    ignored = dict.fromkeys([*stored._ignored, *ours._ignored])
    actions = given._inference.actions
    try:
        result = Schema(
            fields,
            actions if given._attributes else list(actions),
            attributes=attributes,
            size=given._size,
            seed=given._seed,
            ignore=[n for n in ignored if n in stored._ignored or n not in fields | attributes],
            format_version=stored._format_version,
        )
    except InputError:  # The actions do not fit the stored attributes, which `difference` will say.
        return given
    result._inference = given._inference
    if lacking := [name for name in stored._fields if name not in given._fields | ours._fields]:
        _log.warning(
            "the stored schema uses %.200s, which the inferred one lacks or leaves out. "
            "The stored one counts, and takes a field that a row lacks as missing",
            ", ".join(map(repr, lacking)),
        )
    return result


def in_format_1(schema: Schema) -> Schema | None:
    """What an earlier release infers from the same sample. None if there is no such schema."""
    first = schema._inference and schema._inference.in_format_1
    return yielded(schema, first) if first else None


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
