"""Internal: estimating rewards from totals, and deciding by the estimates."""

from typing import Any

from banditfleet.agent.learning.learner import Learner, Record, Sums
from banditfleet.agent.learning.linear import LinearLearner
from banditfleet.agent.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.spec import ModelSpec


def learner_for(spec: ModelSpec, sums: Sums, record: Record, clock: Clock) -> Learner[Any]:
    return (SelfTuningLearner if spec.self_tuning else LinearLearner)(spec, sums, record, clock)
