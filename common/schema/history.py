"""A model's schema with the revisions that led to it, which together fix the model's features.

A user's file says only what the fields are. The features also depend on the order in which fields
came, so the schema that a model stores and sends has a `[[history]]` table for each revision.
"""

import tomllib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Any, NamedTuple

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_REVISIONS, MAX_SIZE
from banditfleet.common.schema.entries import field_from
from banditfleet.common.schema.fields import Category, Field
from banditfleet.common.schema.schema import Contents, Schema, parse_schema
from banditfleet.common.schema.toml_lines import toml_lines

# The two sides of a schema: the fields of a row, and the attributes of an action.
SIDES = ("fields", "attributes")
# A schema with a history is written in this format, which releases without updates refuse.
_FORMAT_WITH_HISTORY = 2
# It cannot occur inside a value, since the writer escapes line breaks.
_HISTORY_HEADER = "\n[[history]]\n"
_DIGEST_LENGTH = 16


class Revision(NamedTuple):
    """What a schema was at one time."""

    fields: Mapping[str, Field]
    attributes: Mapping[str, Field]
    size: int
    format_version: int
    # A hash of the actions' names, by which to tell whether a site lists actions of its own.
    actions_digest: str

    @classmethod
    def of(cls, schema: Schema) -> "Revision":
        held = Contents(schema)
        digest = sha256(repr(sorted(held.actions)).encode()).hexdigest()[:_DIGEST_LENGTH]
        return cls(dict(held.fields), dict(held.attributes), held.size, held.format_version, digest)

    @property
    def sides(self) -> tuple[Mapping[str, Field], Mapping[str, Field]]:
        return self.fields, self.attributes

    def has_features_of(self, other: "Revision") -> bool:
        return (self.sides, self.size) == (other.sides, other.size)


class RevisedSchema(Schema):
    """The schema of a model that has been updated. It ignores the fields that were dropped.

    current: the schema as a user would write it.
    revisions: oldest first. The last one has the fields of `current`.
    """

    def __init__(self, current: Schema, revisions: Sequence[Revision]) -> None:
        if len(revisions) > MAX_REVISIONS:
            raise InputError(
                f"a schema can have {MAX_REVISIONS} revisions at most: rebuild the model from logs"
            )
        vars(self).update(vars(current))
        self.current, self.revisions = current, tuple(revisions)
        dropped = (
            name
            for revision in revisions
            for then, now in zip(revision.sides, revisions[-1].sides, strict=True)
            for name in then
            if name not in now
        )
        self._ignored = tuple(dict.fromkeys([*self._ignored, *dropped]))

    def __str__(self) -> str:
        """Each revision lists only the fields in which it differs from the next."""
        text = str(self.current).split("\n", 1)[1]
        text = f"format_version = {_FORMAT_WITH_HISTORY}\n{text}"
        following = [*self.revisions[1:], self.revisions[-1]]
        for revision, later in zip(self.revisions, following, strict=True):
            text += _HISTORY_HEADER + "\n".join(toml_lines(_entry(revision, later))) + "\n"
        return text


class Slot(NamedTuple):
    """A field as the model encodes it. Its features never move or change once they exist."""

    name: str
    # As it was first defined. Values that a category gained since then have sparse effects.
    field: Field
    # The index of the revision that added it.
    added_in: int
    # False if it was dropped. It is then always missing.
    in_use: bool


def revisions_of(schema: Schema) -> tuple[Revision, ...]:
    return schema.revisions if isinstance(schema, RevisedSchema) else (Revision.of(schema),)


def without_history(schema: Schema) -> Schema:
    return schema.current if isinstance(schema, RevisedSchema) else schema


def with_history(current: Schema, revisions: Sequence[Revision]) -> Schema:
    return RevisedSchema(current, revisions) if len(revisions) > 1 else current


def extends(later: Field, earlier: Field) -> bool:
    """Whether `later` is the category `earlier` with more values."""
    return (
        isinstance(later, Category)
        and isinstance(earlier, Category)
        and later.local == earlier.local
        and set(later.values) > set(earlier.values)
    )


def slots_of(revisions: Sequence[Revision], side: str) -> list[Slot]:
    """Every field that one side has ever had, in the order of their features.

    A field that comes back as it was when it was dropped gets its old features back.
    """
    slots: list[Slot] = []
    # Each slot's latest definition, and the slots that are in use by name.
    latest: list[Field] = []
    in_use: dict[str, int] = {}
    for number, revision in enumerate(revisions):
        earlier, in_use = in_use, {}
        for name, field in sorted(getattr(revision, side).items()):
            fitting = (
                index
                for index, slot in enumerate(slots)
                if slot.name == name
                and (field in (slot.field, latest[index]) or extends(field, slot.field))
            )
            index = earlier[name] if name in earlier else next(fitting, len(slots))
            if index == len(slots):
                slots.append(Slot(name, field, number, in_use=True))
                latest.append(field)
            in_use[name], latest[index] = index, field
    return [slot._replace(in_use=in_use.get(slot.name) == i) for i, slot in enumerate(slots)]


def continues(later: Schema, earlier: Schema) -> bool:
    """Whether the features of `later` begin with those of `earlier`, or are the same."""
    ours, theirs = _steps(later), _steps(earlier)
    return (
        Contents(later).seed == Contents(earlier).seed
        and ours[0].format_version == theirs[0].format_version
        and len(ours) >= len(theirs)
        and all(map(Revision.has_features_of, ours, theirs))
    )


@lru_cache(maxsize=16)
def parse_model_schema(text: str) -> Schema:
    """The inverse of `str`, for a schema with or without a history."""
    head, header, rest = text.partition(_HISTORY_HEADER)
    schema = parse_schema(head)
    if not header:
        return schema
    try:
        revisions, later = [], Revision.of(schema)
        for entry in reversed(tomllib.loads(header + rest)["history"]):
            revisions.append(later := _revision(entry, later))
        if not revisions[0].has_features_of(Revision.of(schema)):
            raise ValueError("its last revision is not the schema")
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"the schema's history is damaged: {error}") from None
    held = Contents(schema)
    current = Schema(
        held.fields,
        held.actions if held.attributes else list(held.actions),
        attributes=held.attributes,
        size=held.size,
        seed=held.seed,
        ignore=held.ignored,
        format_version=revisions[0].format_version,
    )
    return with_history(current, revisions[::-1])


def _steps(schema: Schema) -> list[Revision]:
    """The revisions, less those that changed only actions or ignored fields."""
    first, *others = revisions_of(schema)
    steps = [first]
    for revision in others:
        if not revision.has_features_of(steps[-1]):
            steps.append(revision)
    return steps


def _entry(revision: Revision, later: Revision) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "format_version": revision.format_version,
        "size": revision.size,
        "actions_digest": revision.actions_digest,
    }
    for side, then, now in zip(SIDES, revision.sides, later.sides, strict=True):
        if other := {name: f.plain() for name, f in then.items() if now.get(name) != f}:
            entry[side] = other
        if lacking := [name for name in now if name not in then]:
            entry[f"without_{side}"] = lacking
    return entry


def _revision(entry: Mapping[str, Any], later: Revision) -> Revision:
    """The inverse of `_entry`."""
    fields, attributes = (
        {name: f for name, f in now.items() if name not in entry.get(f"without_{side}", ())}
        | {name: field_from(name, plain) for name, plain in entry.get(side, {}).items()}
        for side, now in zip(SIDES, later.sides, strict=True)
    )
    return Revision(
        fields,
        attributes,
        checks.integer("size", entry["size"], 0, min(later.size, MAX_SIZE)),
        checks.format_version("the schema", entry["format_version"], _FORMAT_WITH_HISTORY),
        checks.instance("actions_digest", entry["actions_digest"], str),
    )
