"""Watches a site that is left out of the shared model, for the moment when it fits again."""

from collections.abc import Sequence

import numpy as np

from banditfleet.common.model.sizes import ENOUGH, sizes_of, tolerated
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.proto.v1.sync_pb2 import Verdict

# The fewest new observations on which a site is judged to fit again.
_WINDOW = 20
# It must be this factor inside the tolerated range, so that a site near a limit does not flap.
_MARGIN = 2


class Probation:
    """A site's totals stay out of scale long after a mistake is mended, so only new data counts."""

    def __init__(self, spec: ModelSpec, recent: Totals | None = None) -> None:
        self._spec = spec
        self._recent = recent or Totals()

    @property
    def observations(self) -> int:
        return self._recent.count

    def after(
        self, verdict: Verdict, key: str, features: Floats, reward: float
    ) -> tuple["Probation", bool]:
        """The probation after one more observation, and whether the site then fits the fleet."""
        spec = self._spec
        recent = self._recent + spec.totals_of([key], features[None], np.array([reward]))
        size = sizes_of(spec, recent).get(verdict.measure)
        if recent.count < _WINDOW or not size or size.evidence < ENOUGH:
            return Probation(spec, recent), False
        low, high = tolerated(spec, verdict.measure, verdict.typical)
        return Probation(spec), _MARGIN * low < size.value < high / _MARGIN

    def span_out_of_scale(self, verdict: Verdict, rewards: Sequence[float]) -> slice:
        """From the first of these rewards that is too large to the last, or else all of them."""
        _, high = tolerated(self._spec, verdict.measure, verdict.typical)
        large = (
            np.flatnonzero(np.abs(rewards) > high).tolist() if verdict.measure == "rewards" else []
        )
        return slice(large[0], large[-1] + 1) if large else slice(None)

    def worth_keeping(self, verdict: Verdict, passed: Totals) -> Totals:
        """Totals that once passed, unless that was only for want of sites to compare with."""
        size = sizes_of(self._spec, passed).get(verdict.measure)
        low, high = tolerated(self._spec, verdict.measure, verdict.typical)
        return passed if not size or low < size.value < high else Totals()
