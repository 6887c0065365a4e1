"""How each kind of model turns observations into totals, and totals into bytes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from google.protobuf.message import DecodeError

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_COUNT, MAX_MODEL_BYTES, MAX_NAMED_ACTIONS
from banditfleet.common.model import blocks
from banditfleet.common.model.statistics import Floats, Statistics, packed_size
from banditfleet.common.model.totals import DROPPED, ONLY, Totals
from banditfleet.proto.v1 import sync_pb2 as pb

# Rounding may leave a Gram matrix's least eigenvalue below zero by this share of the penalty.
_EIGENVALUE_SLACK = 1e-9


class Encoder(ABC):
    """The layout of a model's feature vectors and totals.

    dim: the number of features that the model is given.
    named: each action has a block of totals of its own, under its name.
    """

    # How many constant features go before the given ones.
    constants: ClassVar[int]
    # How many sums a block keeps beside its Gram matrix and its moment vector.
    extra_sums: ClassVar[int]
    # The model works in any units, so its features and rewards need not fit stated scales.
    scale_free: ClassVar[bool]
    # The features may come from a schema.
    takes_schema: ClassVar[bool]
    # What marks this kind of model in a ModelKind message, and in a stored description.
    marks: ClassVar[dict[str, Any]]
    # Completes "the model has ...", for an agent of another kind.
    description: ClassVar[str]

    def __init__(self, dim: int, regularization: float, *, named: bool = False) -> None:
        self._regularization, self._named = regularization, named
        self.width = self.constants + dim
        # The number of float64 values in one block.
        self.block_size = packed_size(self.width) + self.extra_sums
        fitting = MAX_MODEL_BYTES // (8 * self.block_size)
        self.max_blocks = min(fitting, MAX_NAMED_ACTIONS) if named else 1

    @abstractmethod
    def encode(self, features: Floats) -> Floats:
        """The vectors that the learner takes, from given features along the last axis."""

    @abstractmethod
    def to_bytes(self, totals: Totals) -> bytes:
        """The exact form of the totals, without their epoch."""

    @abstractmethod
    def from_bytes(self, count: int, data: bytes) -> Totals:
        """The inverse of `to_bytes`, for totals of `count` observations."""

    @abstractmethod
    def theta(self, totals: Totals, penalties: Floats) -> dict[str, Floats]:
        """Each block's ridge solution. `penalties` is for a model that scales its own."""

    def block_of(
        self, rows: Floats, rewards: Floats, weights: Floats, *, forgets: bool
    ) -> Statistics:
        """The weighted sums over these observations. The weights are 1 unless it `forgets`."""
        extras = self._extras_of(rewards, weights)
        if forgets:
            rows, rewards = rows * np.sqrt(weights)[:, None], rewards * np.sqrt(weights)
        return Statistics.of(rows.T @ rows, rewards @ rows, len(rows), extras)

    def check_sound(self, totals: Totals) -> None:
        """Refuse totals that no observations could have made."""
        for block in totals.blocks.values():
            if not block.is_positive_semidefinite(_EIGENVALUE_SLACK * self._regularization):
                raise InputError("the Gram matrix is not positive semi-definite")

    def check_room(self, count: int) -> None:
        """Refuse to have this many blocks, if they would not fit in a message."""
        if count > self.max_blocks:
            raise InputError(
                f"that makes {count} named actions, and the limit at {self.width} features is "
                f"{self.max_blocks}: lower the schema's size, or describe actions by attributes"
            )

    def parse_blocks(self, count: int, data: bytes) -> Sequence[pb.Block]:
        """The parts of a Blocks message, with their keys and counts checked."""
        try:
            parts = pb.Blocks.FromString(data).blocks
        except DecodeError:
            raise InputError("the totals are malformed") from None
        self.check_room(sum(part.key != DROPPED for part in parts))
        keys = {checks.label("an action's name", p.key) if self._named else p.key for p in parts}
        if len(keys) < len(parts) or not (self._named or keys <= {ONLY}):
            raise InputError("the totals have a block twice, or one that this model cannot have")
        if sum(p.count for p in parts) != count or not all(0 < p.count <= MAX_COUNT for p in parts):
            raise InputError(f"the blocks do not add up to {count} observations")
        return parts

    def _extras_of(self, rewards: Floats, weights: Floats) -> Sequence[float]:
        return ()


class LinearEncoder(Encoder):
    """The paper's model: features as they are given, and one block that holds W and U."""

    constants = extra_sums = 0
    scale_free = takes_schema = False
    marks: ClassVar[dict[str, Any]] = {}
    description = "another policy than auto"

    def encode(self, features: Floats) -> Floats:
        return features

    def to_bytes(self, totals: Totals) -> bytes:
        return totals.only(self.width).to_bytes()

    def from_bytes(self, count: int, data: bytes) -> Totals:
        block = Statistics.from_bytes(self.width, count, data)
        if not count and block.values.any():
            raise InputError("upload has totals but counts no observations")
        return Totals({ONLY: block})

    def theta(self, totals: Totals, penalties: Floats) -> dict[str, Floats]:
        return {ONLY: totals.only(self.width).fit(self._regularization)[1]}


class SelfTuningEncoder(Encoder):
    """The constant 1 goes before the features, and blocks keep `blocks.Extras` too."""

    constants, extra_sums = 1, blocks.EXTRAS
    scale_free = takes_schema = True
    marks: ClassVar[dict[str, Any]] = {"self_tuning": True}
    description = "the auto policy"

    def encode(self, features: Floats) -> Floats:
        longer = np.ones((*features.shape[:-1], features.shape[-1] + 1))
        longer[..., 1:] = features
        return longer

    def to_bytes(self, totals: Totals) -> bytes:
        parts = sorted(totals.blocks.items())
        found = [
            pb.Block(key=key, count=part.count, surplus=part.surplus, exact=part.to_bytes())
            for key, part in parts
        ]
        return pb.Blocks(blocks=found).SerializeToString()

    def from_bytes(self, count: int, data: bytes) -> Totals:
        found = {}
        for part in self.parse_blocks(count, data):
            block = Statistics.from_bytes(self.width, part.count, part.exact, self.extra_sums)
            found[part.key] = replace(block, surplus=part.surplus)
        return Totals(found)

    def theta(self, totals: Totals, penalties: Floats) -> dict[str, Floats]:
        """Each block's ridge solution, shrunk towards the mean reward of all blocks."""
        found: dict[str, Any] = {}
        weight = sum(block.values[0] for block in totals.blocks.values())
        centre = sum(b.moment[0] for b in totals.blocks.values()) / weight if weight > 0 else 0.0
        for key, block in totals.blocks.items():
            matrix = blocks.penalised(blocks.to_matrix(block), centre, penalties)
            found[key] = np.linalg.solve(matrix[:-1, :-1], matrix[-1, :-1])
            found[key][0] += centre
        return found if self._named else {ONLY: np.zeros(self.width)} | found

    def check_sound(self, totals: Totals) -> None:
        """Σy² is not checked against the other sums, since totals once rounded may come back."""
        for extras in map(blocks.extras_of, totals.blocks.values()):
            if min(extras.weight, extras.magnitude) < 0:
                raise InputError("a sum of weights or of sizes is negative")
        super().check_sound(totals)

    def _extras_of(self, rewards: Floats, weights: Floats) -> Sequence[float]:
        return [float(weights @ each) for each in (rewards**2, np.ones(len(rewards)), abs(rewards))]
