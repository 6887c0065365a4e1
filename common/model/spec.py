"""What kind of model it is: all that its agents and its coordinator must agree on."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from google.protobuf.message import DecodeError

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import (
    MAX_COUNT,
    MAX_MODEL_BYTES,
    MAX_NAMED_ACTIONS,
    MAX_SCHEMA_BYTES,
)
from banditfleet.common.model import blocks
from banditfleet.common.model.settings import (
    Settings,
    model_differences,
    model_fields,
    model_settings,
)
from banditfleet.common.model.statistics import Floats, Statistics, packed_size
from banditfleet.common.model.totals import ONLY, Totals
from banditfleet.common.policies import POLICIES
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.schema import Schema, difference, parse_schema
from banditfleet.proto.v1 import sync_pb2 as pb


class ModelSpec:
    """in_rounds: the half-life counts an experiment's rounds, not seconds."""

    def __init__(
        self, settings: Settings, schema: Schema | None = None, *, in_rounds: bool = False
    ) -> None:
        self.settings, self.schema = settings, schema
        self.in_rounds = in_rounds and settings.half_life is not None
        self.self_tuning = POLICIES[settings.policy].self_tuning
        # A self-tuning model puts a constant before the features that it is given.
        self.width = self.linear = settings.dim + self.self_tuning
        # Each action has a block of its own.
        self.named = False
        if schema:
            features = features_of(schema)
            if not self.self_tuning or features.width != self.width:
                raise InputError("these settings are not those of the schema")
            self.linear, self.named = features.linear, not features.described
        self._extras = blocks.EXTRAS * self.self_tuning
        self.block_size = packed_size(self.width) + self._extras
        fitting = MAX_MODEL_BYTES // (8 * self.block_size)
        self.max_blocks = min(fitting, MAX_NAMED_ACTIONS) if self.named else 1
        # These blocks always have room.
        self.usual_keys = schema.actions if schema and self.named else (ONLY,)
        self.check_room(listed := len(self.usual_keys))
        # Of exact totals, with room for as many actions again.
        self.usual_bytes = 8 * self.block_size * min(2 * listed, self.max_blocks)

    @classmethod
    def for_schema(cls, schema: Schema, **changes: Any) -> Self:
        return cls(Settings.auto(features_of(schema).width - 1, **changes), schema)

    @classmethod
    def from_message(cls, message: Any) -> Self:
        """From any message that has `settings`, or a `kind` in its place."""
        if not message.HasField("kind"):
            return cls.from_plain(model_fields(message.settings))
        kind = message.kind
        more = {name: getattr(kind, name) for name in _KIND}
        return cls.from_plain(model_fields(kind.settings) | more)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        given = {name: value for name, value in plain.items() if name not in _KIND}
        policy = "auto" if plain.get("self_tuning") else "ucb"
        settings = Settings(**given, policy=policy, half_life=plain.get("half_life") or None)
        if len(text := plain.get("schema", "")) > MAX_SCHEMA_BYTES:
            raise InputError(f"the schema is over the limit of {MAX_SCHEMA_BYTES:,} characters")
        schema = parse_schema(text) if text else None
        return cls(settings, schema, in_rounds=bool(plain.get("in_rounds")))

    def plain(self) -> dict[str, Any]:
        return model_fields(self.settings) | self._kind()

    def kind_message(self) -> pb.ModelKind | None:
        """None for a model that every release knows."""
        kind = self._kind()
        return pb.ModelKind(settings=model_settings(self.settings), **kind) if kind else None

    def difference(self, given: "ModelSpec") -> str | None:
        """What this one has that `given` has not."""
        if (found := self.difference_in_features(given)) and (
            self.schema or given.schema or self.self_tuning != given.self_tuning
        ):
            return found
        ours, theirs = self.settings.half_life, given.settings.half_life
        same_clock = (ours, self.in_rounds) == (theirs, given.in_rounds)
        clock = [] if same_clock else [f"half_life = {ours}, not {theirs}"]
        return "; ".join(model_differences(self.settings, given.settings) + clock) or None

    def difference_in_features(self, given: "ModelSpec") -> str | None:
        """The same, but only what makes its totals useless to `given`."""
        if self.schema and given.schema:
            found = difference(self.schema, given.schema)
            return found and f"a schema with {found}"
        if self.schema or given.schema:
            return (
                "a schema, so it needs a Bandit" if self.schema else "no schema: it is an Agent's"
            )
        if self.self_tuning != given.self_tuning:
            return "the auto policy" if self.self_tuning else "another policy than auto"
        ours, theirs = self.settings.dim, given.settings.dim
        return None if ours == theirs else f"dim = {ours}, not {theirs}"

    def epoch(self, time: float) -> float:
        return time / half_life if (half_life := self.settings.half_life) else 0.0

    def check_room(self, count: int) -> None:
        if count > self.max_blocks:
            raise InputError(
                f"that makes {count} named actions, and the limit at {self.width} features is "
                f"{self.max_blocks}: lower the schema's size, or describe actions by attributes"
            )

    def penalties(self, unit: float, damping: float = 1.0) -> Floats:
        """Of a self-tuning model whose features have this mean squared norm."""
        penalties = np.full(self.width, self.settings.regularization * unit)
        penalties[0] = self.settings.regularization
        penalties[self.linear :] *= damping
        return penalties

    def unit(self, totals: Totals) -> float:
        """That norm. A schema has seen to it that it is 1."""
        if self.schema or not totals.count:
            return 1.0
        return blocks.feature_unit(totals.blocks[ONLY].diagonal())

    def totals_of(
        self, keys: Sequence[str], rows: Floats, rewards: Floats, epochs: Floats | float = 0.0
    ) -> Totals:
        """Of observations in these blocks, made at these moments."""
        if not len(rewards):
            return Totals()
        epoch = float(np.max(epochs))
        weights = np.broadcast_to(np.exp2(epochs - np.float64(epoch)), len(rewards))
        members: dict[str, list[int]] = {}
        for position, key in enumerate(keys if self.named else ()):
            members.setdefault(key, []).append(position)
        parts = {key: (rows[at], rewards[at], weights[at]) for key, at in members.items()}
        parts = parts or {ONLY: (rows, rewards, weights)}
        return Totals({key: self._block_of(*part) for key, part in parts.items()}, epoch)

    def to_bytes(self, totals: Totals) -> bytes:
        """The exact form. The epoch is not in it."""
        if not self.self_tuning:
            return totals.only(self.width).to_bytes()
        parts = sorted(totals.blocks.items())
        found = [pb.Block(key=key, count=part.count, exact=part.to_bytes()) for key, part in parts]
        return pb.Blocks(blocks=found).SerializeToString()

    def from_bytes(self, count: int, data: bytes) -> Totals:
        if not self.self_tuning:
            block = Statistics.from_bytes(self.width, count, data)
            if not count and block.values.any():
                raise InputError("upload has totals but counts no observations")
            return Totals({ONLY: block})
        return Totals(
            {
                part.key: Statistics.from_bytes(self.width, part.count, part.exact, self._extras)
                for part in self.parse_blocks(count, data)
            }
        )

    def check_sound(self, totals: Totals) -> None:
        """Σy² is not checked against the rest, since totals once rounded may come back."""
        for block in totals.blocks.values():
            if self.self_tuning and min(blocks.extras_of(block)[1:]) < 0:
                raise InputError("a sum of weights or of sizes is negative")
            if not block.is_positive_semidefinite(1e-9 * self.settings.regularization):
                raise InputError("the Gram matrix is not positive semi-definite")

    def parse_blocks(self, count: int, data: bytes) -> Sequence[pb.Block]:
        try:
            parts = pb.Blocks.FromString(data).blocks
        except DecodeError:
            raise InputError("the totals are malformed") from None
        self.check_room(len(parts))
        keys = {checks.label("an action's name", p.key) if self.named else p.key for p in parts}
        if len(keys) < len(parts) or not (self.named or keys <= {ONLY}):
            raise InputError("the totals have a block twice, or one that this model cannot have")
        if sum(p.count for p in parts) != count or not all(0 < p.count <= MAX_COUNT for p in parts):
            raise InputError(f"the blocks do not add up to {count} observations")
        return parts

    def theta(self, totals: Totals) -> dict[str, Floats]:
        """Each block's ridge solution. A self-tuning one is pulled towards the mean reward."""
        if not self.self_tuning:
            return {ONLY: totals.only(self.width).fit(self.settings.regularization)[1]}
        penalties = self.penalties(self.unit(totals))
        found: dict[str, Any] = {}
        weight = sum(block.values[0] for block in totals.blocks.values())
        centre = sum(b.moment[0] for b in totals.blocks.values()) / weight if weight > 0 else 0.0
        for key, block in totals.blocks.items():
            matrix = blocks.penalised(blocks.to_matrix(block), centre, penalties)
            found[key] = np.linalg.solve(matrix[:-1, :-1], matrix[-1, :-1])
            found[key][0] += centre
        return found if self.named else {ONLY: np.zeros(self.width)} | found

    def _kind(self) -> dict[str, Any]:
        values = self.self_tuning, self.settings.half_life, self.in_rounds, str(self.schema or "")
        return {name: value for name, value in zip(_KIND, values, strict=True) if value}

    def _block_of(self, rows: Floats, rewards: Floats, weights: Floats) -> Statistics:
        extras = [float(weights @ each) for each in (rewards**2, np.ones(len(rows)), abs(rewards))]
        if self.settings.half_life:
            rows, rewards = rows * np.sqrt(weights)[:, None], rewards * np.sqrt(weights)
        return Statistics.of(rows.T @ rows, rewards @ rows, len(rows), extras[: self._extras])


# The fields of ModelKind, beside its settings.
_KIND = ("self_tuning", "half_life", "in_rounds", "schema")
