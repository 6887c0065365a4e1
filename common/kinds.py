"""The kinds of model. Each is one object that supplies all that differs between them.

A policy names the encoder that it works with, and so selects the kind. Code outside `common`
asks the kind for a part, and never tests which kind it has.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from banditfleet.common.learning.learner import Learner, Record, Sums
from banditfleet.common.learning.linear import LinearLearner
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.encoders import Encoder, LinearEncoder, SelfTuningEncoder
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.policies import POLICIES
from banditfleet.common.pooling.mixed_model import MixedModel
from banditfleet.common.pooling.pooling import Sum
from banditfleet.common.wire.block_codec import BlockCodec
from banditfleet.common.wire.codecs import Codec, LinearCodec

AnyLearner = TypeVar("AnyLearner", bound=Learner[Any], covariant=True)


@dataclass(frozen=True)
class Kind(Generic[AnyLearner]):
    # Lays out features and totals. A ModelSpec holds the instance for its model.
    encoder: type[Encoder]
    # Learns from rewards and decides, at an agent.
    learner: Callable[[ModelSpec, Sums, Record, Clock], AnyLearner]
    # Rounds totals into compact messages, in one direction of one stream.
    codec: type[Codec]
    # Combines the agents' totals, at the coordinator.
    pooling: type[Sum]


# The paper's model: one θ for all agents, and scales that the settings state.
LINEAR = Kind(LinearEncoder, LinearLearner, LinearCodec, Sum)
# It estimates its scales, lets sites differ, and follows drift.
SELF_TUNING = Kind(SelfTuningEncoder, SelfTuningLearner, BlockCodec, MixedModel)

KINDS: tuple[Kind[Learner[Any]], ...] = (LINEAR, SELF_TUNING)


def kind_for_policy(policy: str) -> Kind[Learner[Any]]:
    return next(kind for kind in KINDS if kind.encoder is POLICIES[policy].encoder)


def kind_of(spec: ModelSpec) -> Kind[Learner[Any]]:
    return kind_for_policy(spec.settings.policy)
