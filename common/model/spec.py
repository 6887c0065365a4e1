"""All that a model's agents and its coordinator must agree on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from google.protobuf.unknown_fields import UnknownFieldSet

from banditfleet.common.errors import InputError, Reason, RefusedError, StateError
from banditfleet.common.limits import (
    MAX_SCHEMA_BYTES,
)
from banditfleet.common.model import blocks
from banditfleet.common.model.settings import (
    Settings,
    model_differences,
    model_fields,
    model_settings,
)
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY, Totals
from banditfleet.common.model.widening import widened
from banditfleet.common.policies import POLICIES
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.history import continues, parse_model_schema, revisions_of
from banditfleet.common.schema.schema import Contents, Schema, difference
from banditfleet.proto.v1 import sync_pb2 as pb


class ModelSpec:
    """The description of one model, and the way to its encoder.

    in_rounds: the half-life counts an experiment's rounds, not seconds.
    """

    def __init__(
        self, settings: Settings, schema: Schema | None = None, *, in_rounds: bool = False
    ) -> None:
        self.settings, self.schema = settings, schema
        self.in_rounds = in_rounds and settings.half_life is not None
        features = features_of(schema) if schema else None
        # How many updates the schema has had.
        self.revision = len(revisions_of(schema)) - 1 if schema else 0
        # Whether the schema is of a later format than 1, so that every peer is recent.
        self.postdates_format_1 = bool(schema and Contents(schema).format_version > 1)
        # Whether each action has a block of totals of its own.
        self.named = features is not None and not features.described
        self.encoder = encoder = POLICIES[settings.policy].encoder(
            settings.dim, settings.regularization, named=self.named
        )
        if features and not (encoder.takes_schema and features.width == encoder.width):
            raise InputError("these settings are not those of the schema")
        # The length of a feature vector, and how many of its first entries are linear terms.
        self.width, self.linear = encoder.width, features.linear if features else encoder.width
        # The runs of features whose penalties are learned. Only a schema knows of any.
        self.parts = features.parts if features else ()
        self.block_size, self.max_blocks = encoder.block_size, encoder.max_blocks
        # The keys of the blocks that always have room.
        self.usual_keys = schema.actions if schema and self.named else (ONLY,)
        self.check_room(listed := len(self.usual_keys))
        # The size of exact totals, with room for as many actions again.
        self.usual_bytes = 8 * self.block_size * min(2 * listed, self.max_blocks)

    @classmethod
    def for_schema(cls, schema: Schema, **changes: Any) -> Self:
        return cls(Settings.auto(features_of(schema).width - 1, **changes), schema)

    @classmethod
    def from_join(cls, join: pb.Join) -> Self:
        """The model that an agent asks a coordinator for."""
        if unknown := _unknown_field(join):
            raise RefusedError(
                f"this kind of model has {unknown}, which the coordinator does not know: "
                "upgrade the coordinator",
                Reason.MISMATCH,
            )
        return cls.from_message(join)

    @classmethod
    def from_message(cls, message: Any) -> Self:
        """From any message that has `settings`, or a `kind` in its place."""
        if unknown := _unknown_field(message):
            raise RefusedError(
                f"the coordinator's model has {unknown}, which this release does not know: "
                "upgrade banditfleet here",
                Reason.MISMATCH,
            )
        if not message.HasField("kind"):
            return cls.from_plain(model_fields(message.settings))
        kind = message.kind
        if len(kind.schema) > MAX_SCHEMA_BYTES:
            raise InputError(
                f"the schema is over the limit of {MAX_SCHEMA_BYTES:,} characters: "
                "list fewer actions in it, and give the others to choose"
            )
        more = {name: getattr(kind, name) for name in _KIND}
        return cls.from_plain(model_fields(kind.settings) | more)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """From a stored description, as `plain` gives it."""
        if unknown := sorted(plain.keys() - {*_KIND, *pb.ModelSettings.DESCRIPTOR.fields_by_name}):
            raise StateError(
                f"the stored model has the setting {unknown[0]!r:.60}, which this release does not "
                "know: upgrade banditfleet"
            )
        given = {name: value for name, value in plain.items() if name not in _KIND}
        policy = "auto" if plain.get("self_tuning") else "ucb"
        settings = Settings(**given, policy=policy, half_life=plain.get("half_life") or None)
        schema = parse_model_schema(text) if (text := plain.get("schema")) else None
        return cls(settings, schema, in_rounds=bool(plain.get("in_rounds")))

    def with_schema(self, schema: Schema) -> "ModelSpec":
        """The same settings, for another schema."""
        if schema is self.schema:
            return self
        settings = replace(self.settings, dim=features_of(schema).width - 1)
        return ModelSpec(settings, schema, in_rounds=self.in_rounds)

    def plain(self) -> dict[str, Any]:
        """The description as it is stored and shown, which `from_plain` reads."""
        return model_fields(self.settings) | self._kind()

    def kind_message(self) -> pb.ModelKind | None:
        """What a Join carries in place of settings. None for a model that every release knows."""
        kind = self._kind()
        return pb.ModelKind(settings=model_settings(self.settings), **kind) if kind else None

    def difference(self, given: "ModelSpec") -> str | None:
        """How this model differs from `given`, to complete "the model has ...", or None."""
        if (found := self.difference_in_features(given)) and (
            self.schema or given.schema or self.encoder.marks != given.encoder.marks
        ):
            return found
        ours, theirs = self.settings.half_life, given.settings.half_life
        same_clock = (ours, self.in_rounds) == (theirs, given.in_rounds)
        clock = [] if same_clock else [f"half_life = {ours}, not {theirs}"]
        return "; ".join(model_differences(self.settings, given.settings) + clock) or None

    def difference_in_features(self, given: "ModelSpec") -> str | None:
        """Like `difference`, but only what makes this model's totals useless to `given`."""
        if self.schema and given.schema:
            if continues(self.schema, given.schema) and continues(given.schema, self.schema):
                return None
            found = difference(self.schema, given.schema) or "the same fields, but other updates"
            return f"a schema with {found}"
        if self.schema or given.schema:
            return (
                "a schema, so it needs a Bandit" if self.schema else "no schema: it is an Agent's"
            )
        if self.encoder.marks != given.encoder.marks:
            return self.encoder.description
        ours, theirs = self.settings.dim, given.settings.dim
        return None if ours == theirs else f"dim = {ours}, not {theirs}"

    def epoch(self, time: float) -> float:
        """A time, counted in half-lives. Always 0 in a model that never forgets."""
        return time / half_life if (half_life := self.settings.half_life) else 0.0

    def check_room(self, count: int) -> None:
        self.encoder.check_room(count)

    def penalties(self, unit: float) -> Floats:
        """Each feature's ridge penalty in a self-tuning model, before any is learned.

        `unit` is the features' mean squared norm.
        """
        penalties = np.full(self.width, self.settings.regularization * unit)
        penalties[0] = self.settings.regularization
        return penalties

    def unit(self, totals: Totals) -> float:
        """The features' mean squared norm, the constant aside. A schema scales it to 1."""
        if self.schema or not totals.count:
            return 1.0
        return blocks.feature_unit(totals.blocks[ONLY].diagonal())

    def totals_of(
        self, keys: Sequence[str], rows: Floats, rewards: Floats, epochs: Floats | float = 0.0
    ) -> Totals:
        """The totals of observations, each with its block's key and the epoch of its reward."""
        if not len(rewards):
            return Totals()
        epoch = float(np.max(epochs))
        weights = np.broadcast_to(np.exp2(epochs - np.float64(epoch)), len(rewards))
        forgets = self.settings.half_life is not None
        members: dict[str, list[int]] = {}
        for position, key in enumerate(keys if self.named else ()):
            members.setdefault(key, []).append(position)
        parts = {key: (rows[at], rewards[at], weights[at]) for key, at in members.items()}
        parts = parts or {ONLY: (rows, rewards, weights)}
        found = {key: self.encoder.block_of(*part, forgets=forgets) for key, part in parts.items()}
        return Totals(found, epoch)

    def to_bytes(self, totals: Totals) -> bytes:
        """The exact form of the totals, without their epoch."""
        return self.encoder.to_bytes(totals)

    def from_bytes(self, count: int, data: bytes) -> Totals:
        return self.encoder.from_bytes(count, data)

    def from_earlier_bytes(self, count: int, data: bytes) -> Totals:
        """Like `from_bytes`, for totals that may be from before an update of the schema."""
        if self.schema and count and len(widths := features_of(self.schema).widths) > 1:
            size = len(self.encoder.parse_blocks(count, data)[0].exact)
            for width in widths:
                encoder = type(self.encoder)(width - 1, 0, named=self.named)
                if size == 8 * encoder.block_size:
                    return widened(encoder.from_bytes(count, data), self.width)
        return self.from_bytes(count, data)

    def theta(self, totals: Totals) -> dict[str, Floats]:
        """Each block's ridge solution."""
        return self.encoder.theta(totals, self.penalties(self.unit(totals)))

    def _kind(self) -> dict[str, Any]:
        """The fields of ModelKind that are set, beside its settings."""
        values = {
            "half_life": self.settings.half_life,
            "in_rounds": self.in_rounds,
            "schema": str(self.schema or ""),
        }
        return self.encoder.marks | {name: value for name, value in values.items() if value}


def _unknown_field(message: Any) -> str | None:
    """Names a field that a later release has added to the message's description of a model.

    Such a field may change what the totals mean. The message's other fields are not looked at.
    """
    for part in (message.settings, message.kind, message.kind.settings):
        if unknown := UnknownFieldSet(part):
            return f"field {unknown[0].field_number} in {part.DESCRIPTOR.name}"
    return None


# The fields of ModelKind, beside its settings.
_KIND = ("self_tuning", "half_life", "in_rounds", "schema")
