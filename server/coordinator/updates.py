"""Decides what becomes of a model's schema, and which sites can follow it. Nothing here changes."""

from banditfleet.common.errors import InputError, Reason, RefusedError
from banditfleet.common.limits import MAX_SCHEMA_BYTES
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.schema.history import RevisedSchema, continues, revisions_of
from banditfleet.common.schema.schema import Contents, Schema, parse_schema
from banditfleet.common.schema.updates import (
    CannotUpdateError,
    conflict,
    feature_changes,
    next_revision,
    revision_number,
    updated,
)
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.server.coordinator.state import Model


def after_update(model: Model, request: pb.UpdateSchemaRequest) -> tuple[ModelSpec, list[str]]:
    """The model's spec after this update, and the changes that lead there."""
    if not (held := model.spec.schema):
        raise RefusedError(f"model {model.name!r} has no schema: it is an Agent's", Reason.MISMATCH)
    _check_length(request.schema)
    wanted, revisions = parse_schema(request.schema), revisions_of(held)
    knows_latest = request.HasField("base_revision") and any(
        base.has_features_of(revisions[-1]) for base in revisions[request.base_revision :][:1]
    )
    try:
        schema, changes = updated(held, wanted)
    except CannotUpdateError as error:
        message = f"model {model.name!r} has a schema with {error.difference}. {error.remedy}"
        raise RefusedError(message, Reason.MISMATCH) from None
    if not knows_latest and (undone := conflict(held, wanted)):
        raise RefusedError(
            f"model {model.name!r} has had an update that this schema lacks: {undone}. Start from "
            "the model's schema, or if that update is to be undone, do so in an update by itself",
            Reason.MISMATCH,
        )
    _check_length(str(schema))
    return _spec_with(model, schema), changes


def after_catching_up(model: Model, joining: ModelSpec) -> ModelSpec | None:
    """The model's spec with the updates that a joining site has and it lacks, or None.

    That is so if the coordinator has lost its state, or was restored from a backup.
    """
    held, theirs = model.spec.schema, joining.schema
    if not (held and isinstance(theirs, RevisedSchema) and continues(theirs, held)):
        return None
    if continues(held, theirs) and len(revisions_of(held)) >= len(theirs.revisions):
        return None
    return None if model.spec.difference(joining.with_schema(held)) else _spec_with(model, theirs)


def check_can_follow(model: Model, join: pb.Join, joining: ModelSpec) -> None:
    """Refuse a site that neither has the model's features nor can take them."""
    held, theirs = model.spec.schema, joining.schema
    advice = ""
    if held and theirs:
        if isinstance(held, RevisedSchema) and not join.follows_updates:
            raise must_upgrade(model.name)
        if after_catching_up(model, joining):
            raise RefusedError("the model has yet to take this site's updates", Reason.RETRY)
        may_replace = join.is_blank and _is_related(held, theirs, join.agent in model.members)
        has_history = isinstance(held, RevisedSchema) or isinstance(theirs, RevisedSchema)
        has_same_fields = has_history and revision_number(held, theirs) is not None
        has_same_fields |= join.schema_yields and _has_all_columns(held, theirs)
        may_convert = join.can_convert and has_same_fields
        if join.follows_updates and (continues(held, theirs) or may_replace or may_convert):
            joining = joining.with_schema(held)
        elif has_same_fields:
            advice = ". This site's trees were fitted to other features: give it a new folder"
    if difference := model.spec.difference(joining):
        raise RefusedError(f"model {model.name!r} has {difference}{advice}", Reason.MISMATCH)


def schema_to_take(model: Model, join: pb.Join) -> str:
    """For the Welcome of a site that was let in: the model's schema, unless the site has it."""
    held = model.spec.schema
    if not (held and join.follows_updates and (theirs := ModelSpec.from_join(join).schema)):
        return ""
    if isinstance(held, RevisedSchema):
        return "" if revisions_of(theirs) == held.revisions else str(held)
    return "" if continues(held, theirs) else str(held)


def must_upgrade(model: str) -> RefusedError:
    return RefusedError(
        f"the schema of model {model!r} was updated, and this site's release cannot follow "
        "updates: upgrade banditfleet at the site. Its data is kept",
        Reason.MISMATCH,
    )


def _is_related(held: Schema, theirs: Schema, is_member: bool) -> bool:
    """Whether `theirs` is an earlier schema of the model, or may be its next one.

    A site that the model does not know may only be ahead by added fields and values. Any other
    difference is likelier to be a wrong file.
    """
    is_revised = isinstance(held, RevisedSchema)
    if is_revised and revision_number(held, theirs) is not None:
        return True
    try:
        last, following = revisions_of(held)[-1], next_revision(held, theirs)
    except CannotUpdateError:
        return False
    if not (is_revised or feature_changes(last, following)):
        return False
    pairs = zip(last.sides, following.sides, strict=True)
    only_adds = last.size == following.size and all(a.keys() <= b.keys() for a, b in pairs)
    return only_adds or (is_member and bool(last.fields.keys() & following.fields.keys()))


def _has_all_columns(held: Schema, theirs: Schema) -> bool:
    """Whether `theirs` reads only columns that the model uses or ignores, however it defines them.

    What inference takes from its caller, and not from the sample, must agree.
    """
    ours, other = Contents(held), Contents(theirs)
    return (
        (ours.seed, bool(ours.attributes)) == (other.seed, bool(other.attributes))
        and any(revision.size == other.size for revision in revisions_of(held))
        and other.fields.keys() <= {*ours.fields, *ours.ignored}
        and other.attributes.keys() <= {*ours.attributes, *ours.ignored}
    )


def _spec_with(model: Model, schema: Schema) -> ModelSpec:
    spec = model.spec.with_schema(schema)
    spec.check_room(len(model.pooling.total().blocks.keys() | spec.usual_keys))
    return spec


def _check_length(text: str) -> None:
    if len(text) > MAX_SCHEMA_BYTES:
        raise InputError(f"the schema is over the limit of {MAX_SCHEMA_BYTES:,} characters")
