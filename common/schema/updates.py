"""Works out a model's next schema from the one that it has and the one that is wanted.

These are pure functions, so a site alone and a coordinator come to the same result.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from banditfleet.common.errors import InputError
from banditfleet.common.schema.fields import Category, Field
from banditfleet.common.schema.history import (
    SIDES,
    RevisedSchema,
    Revision,
    extends,
    revisions_of,
    with_history,
    without_history,
)
from banditfleet.common.schema.schema import Contents, Schema

_NOUNS = ("field", "attribute")
_REBUILD = "rebuild the model from its decision logs"
# The most names that one line of a description lists.
_MAX_LISTED = 10


class Update(NamedTuple):
    """The outcome of an update."""

    schema: Schema
    # For people, one for each change. There are none if the model has the wanted schema already.
    changes: list[str]


class CannotUpdateError(InputError):
    """The wanted schema differs in something that no update can change.

    difference: completes "the model has a schema with ...". remedy: what to do instead.
    """

    def __init__(self, difference: str, remedy: str) -> None:
        super().__init__(f"the model has a schema with {difference}. {remedy}")
        self.difference, self.remedy = difference, remedy


def updated(held: Schema, wanted: Schema) -> Update:
    """`held` with the fields, size, actions and ignored fields of `wanted`."""
    if wanted.size < held.size:
        raise _lower_size(held, wanted)
    revisions, revision = revisions_of(held), next_revision(held, wanted)
    before, after = Contents(without_history(held)), Contents(without_history(wanted))
    changes = feature_changes(revisions[-1], revision)
    for verb, ours, theirs in (("add", after, before), ("remove", before, after)):
        if names := [name for name in ours.actions if name not in theirs.actions]:
            changes.append(f"{verb} actions {_listed(names)}")
    if redescribed := [n for n, a in after.actions.items() if before.actions.get(n, a) != a]:
        changes.append(f"change the attributes of actions {_listed(redescribed)}")
    if ignored := [name for name in after.ignored if name not in Contents(held).ignored]:
        changes.append(f"ignore {_listed(ignored)}")
    if not changes:
        _check_format(held, wanted)
        return Update(held, [])
    current = _schema(revision, after.seed, after.actions, after.ignored)
    return Update(RevisedSchema(current, [*revisions, revision]), changes)


def reopened(held: Schema, given: Schema) -> Update:
    """The schema of a model that is alone, and whose folder is opened with `given`.

    An earlier schema of the model undoes nothing, so that an app can be rolled back.
    """
    revisions = revisions_of(held)
    if revision_number(held, given) is None:
        last, revision = revisions[-1], next_revision(held, given)
        if last.fields and not last.fields.keys() & revision.fields.keys():
            raise CannotUpdateError(
                f"{_listed(list(last.fields))}, and this one has none of those fields",
                "If they are all to be dropped, call update_schema",
            )
        if changes := feature_changes(last, revision):
            return Update(_with_choices_of(given, held, [*revisions, revision]), changes)
    _check_format(held, given)
    return Update(_with_choices_of(given, held, revisions), [])


def at_site(fleets: Schema, given: Schema) -> Schema:
    """A fleet's schema, as used by a site that was given `given`.

    The site ignores the fields that only it knows, until an update adds them. It keeps its own
    list of actions, unless that is a list which the fleet's model has since replaced.
    """
    revisions, own = revisions_of(fleets), Revision.of(given)
    is_outdated = own.actions_digest != revisions[-1].actions_digest and any(
        revision.has_features_of(own) and revision.actions_digest == own.actions_digest
        for revision in revisions
    )
    return _with_choices_of(given, fleets, revisions, own_actions=not is_outdated)


def revision_number(held: Schema, given: Schema) -> int | None:
    """The index of the latest revision of `held` that has the fields and size of `given`."""
    if Contents(held).seed != Contents(given).seed:
        return None
    revisions, own = revisions_of(held), Revision.of(given)
    return max((n for n, each in enumerate(revisions) if each.has_features_of(own)), default=None)


def conflict(held: Schema, wanted: Schema) -> str | None:
    """What `wanted` would undo by accident, if it was made from an earlier revision of `held`.

    It is taken to be made from the revision that it differs from least. A schema that only goes
    back to an earlier revision's fields undoes on purpose.
    """
    revisions, revision = revisions_of(held), next_revision(held, wanted)
    distances = [len(_differing(each, revision)) for each in revisions]
    base = revisions[max(n for n, each in enumerate(distances) if each == min(distances))]
    last = revisions[-1]
    only_undoes = (
        not min(distances)
        and len(feature_changes(last, revision)) == distances[-1]
        and revision.actions_digest in (base.actions_digest, last.actions_digest)
    )
    return None if only_undoes else "; ".join(feature_changes(base, last)) or None


def next_revision(held: Schema, wanted: Schema) -> Revision:
    """Raises CannotUpdateError. A size or a category as the model once had it changes nothing."""
    ours, theirs, revisions = Contents(held), Contents(wanted), revisions_of(held)
    if ours.seed != theirs.seed:
        raise CannotUpdateError(
            f"seed = {ours.seed}, not {theirs.seed}", f"Keep the seed, or {_REBUILD}"
        )
    if theirs.size < ours.size and all(each.size != theirs.size for each in revisions):
        raise _lower_size(held, wanted)
    if bool(ours.attributes) != bool(theirs.attributes):
        raise CannotUpdateError(
            "actions that have attributes" if ours.attributes else "actions that are only names",
            f"To change between the two, {_REBUILD}",
        )
    asked = Revision.of(wanted)
    fields, attributes = (
        {
            name: _next_field(noun, name, field, [getattr(each, side) for each in revisions])
            for name, field in given.items()
        }
        for side, noun, given in zip(SIDES, _NOUNS, asked.sides, strict=True)
    )
    return asked._replace(fields=fields, attributes=attributes, size=max(ours.size, theirs.size))


def feature_changes(before: Revision, after: Revision) -> list[str]:
    """For people, what leads from one revision's fields and size to the other's."""
    changes = []
    for noun, then, now in zip(_NOUNS, before.sides, after.sides, strict=True):
        for name, field in now.items():
            if name not in then:
                changes.append(f"add {noun} {name!r} ({field.kind})")
            elif values := _gained_values(then[name], field):
                changes.append(f"add {_listed(values)} to {noun} {name!r}")
        changes += [f"drop {noun} {name!r}" for name in then if name not in now]
    if after.size != before.size:
        changes.append(f"raise size from {before.size} to {after.size}")
    return changes


def _gained_values(before: Field, after: Field) -> list[str]:
    if isinstance(before, Category) and isinstance(after, Category):
        return [value for value in after.values if value not in before.values]
    return []


def _next_field(noun: str, name: str, wanted: Field, past: Sequence[Mapping[str, Field]]) -> Field:
    """`past` has the fields of each revision."""
    held = past[-1].get(name)
    if held is None or extends(wanted, held):
        return wanted
    if wanted == held or (extends(held, wanted) and any(f.get(name) == wanted for f in past)):
        return held
    ours, theirs = held.plain(), wanted.plain()
    key = next(key for key in ours | theirs if ours.get(key) != theirs.get(key))
    remedy = (
        "A category can gain values, but must keep listing those that it has"
        if key == "values" and isinstance(held, Category)
        else f"The type and scale of {name!r} cannot change. Drop it and add the new definition "
        f"under another name, or {_REBUILD}"
    )
    raise CannotUpdateError(
        f"{noun} {name!r} with {key} = {ours.get(key)!r:.100}, not {theirs.get(key)!r:.100}", remedy
    )


def _differing(one: Revision, other: Revision) -> set[tuple[str, str]]:
    """The fields and attributes that only one of the two has."""
    return {
        (side, name)
        for side, ours, theirs in zip(SIDES, one.sides, other.sides, strict=True)
        for name in ours.keys() ^ theirs.keys()
    }


def _with_choices_of(
    given: Schema, held: Schema, revisions: Sequence[Revision], *, own_actions: bool = True
) -> Schema:
    """A schema with these revisions, and with the actions and ignored fields of `given`."""
    given, last = without_history(given), revisions[-1]
    own, model = Contents(given), Contents(without_history(held))
    is_current = last.has_features_of(Revision.of(given))
    if is_current and len(revisions) == 1 and own.format_version == last.format_version:
        return given
    actions = dict(model.actions)
    if own_actions and last.attributes:
        # The model's schema gives the values of the attributes that `given` does not know.
        actions = {
            name: {
                k: v for k, v in (model.actions.get(name) or {}).items() if k not in own.attributes
            }
            | dict(attributes or {})
            for name, attributes in own.actions.items()
        }
    elif own_actions:
        actions = dict(own.actions)
    ignored = [*own.ignored, *(() if is_current and len(revisions) == 1 else model.ignored)]
    unused = [name for name in ignored if name not in last.fields or name in own.fields]
    # A revised schema ignores dropped fields by itself, so only those that it never had are named.
    for side, fields in zip(SIDES, (own.fields, own.attributes), strict=True):
        unused += [n for n in fields if all(n not in getattr(each, side) for each in revisions)]
    return with_history(_schema(last, model.seed, actions, unused), revisions)


def _schema(
    revision: Revision,
    seed: int,
    actions: Mapping[str, Mapping[str, object] | None],
    ignored: Sequence[str],
) -> Schema:
    described = {
        name: {key: value for key, value in (given or {}).items() if key in revision.attributes}
        for name, given in actions.items()
    }
    return Schema(
        revision.fields,
        described if revision.attributes else list(actions),
        attributes=revision.attributes,
        size=revision.size,
        seed=seed,
        ignore=dict.fromkeys(ignored),
        format_version=revision.format_version,
    )


def _check_format(held: Schema, wanted: Schema) -> None:
    """Refuse a mere change of format, since the fields that exist keep their features."""
    found = Contents(wanted).format_version
    if all(revision.format_version != found for revision in revisions_of(held)):
        raise CannotUpdateError(
            f"format_version = {Contents(held).format_version}, not {found}",
            f"To give its fields other features, {_REBUILD}",
        )


def _lower_size(held: Schema, wanted: Schema) -> CannotUpdateError:
    return CannotUpdateError(
        f"size = {held.size}, not {wanted.size}", f"The size can only rise. To lower it, {_REBUILD}"
    )


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(map(repr, names[:_MAX_LISTED])) + more
