"""Internal: estimating rewards from totals, and deciding by the estimates."""

from typing import Any

from banditfleet.common.learning.learner import Learner, Record, Sums
from banditfleet.common.learning.linear import LinearLearner
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.spec import ModelSpec


def learner_for(spec: ModelSpec, sums: Sums, record: Record, clock: Clock) -> Learner[Any]:
    return (SelfTuningLearner if spec.self_tuning else LinearLearner)(spec, sums, record, clock)
