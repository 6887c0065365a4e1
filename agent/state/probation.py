"""Watches a site that is left out of the shared model, for the moment when it fits again."""

import numpy as np

from banditfleet.common.model.sizes import ENOUGH, sizes_of, tolerated
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.proto.v1.sync_pb2 import Verdict

_WINDOW = 20


class Probation:
    """Its totals stay out of scale long after a mistake is mended, so only new data counts."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._recent = Totals()

    def fits(self, verdict: Verdict, key: str, features: Floats, reward: float) -> bool:
        self._recent += self._spec.totals_of([key], features[None], np.array([reward]))
        size = sizes_of(self._spec, self._recent).get(verdict.measure)
        if self._recent.count < _WINDOW or not size or size.evidence < ENOUGH:
            return False
        self._recent = Totals()
        low, high = tolerated(self._spec, verdict.measure, verdict.typical)
        # Well inside, so that a site near a limit does not go in and out.
        return 2 * low < size.value < high / 2

    def worth_keeping(self, verdict: Verdict, passed: Totals) -> Totals:
        """Totals that once passed, unless that was only for want of sites to compare with."""
        size = sizes_of(self._spec, passed).get(verdict.measure)
        low, high = tolerated(self._spec, verdict.measure, verdict.typical)
        return passed if not size or low < size.value < high else Totals()
