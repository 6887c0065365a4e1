"""How a model's contributions are combined, and what each agent is told of them."""

from collections.abc import Mapping

from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import RunningTotals, Totals
from banditfleet.common.pooling.screening import Source
from banditfleet.proto.v1.sync_pb2 import Verdict


class Sum:
    """One θ for all sites: every agent gets the sum of all totals, its own included."""

    # Whether sites may differ, so that only a coordinator can tell what each should hear.
    weighs_sites = False

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._total = RunningTotals(spec.width)
        self._included: dict[Source, Totals] = {}
        self._value: Totals | None = None

    def put(self, source: Source, totals: Totals) -> None:
        # Algorithm 1, step 6: the coordinator adds up what the agents upload.
        self._include(source, totals)

    def admit(self, agent: str) -> None:
        """Use this agent's data whatever its scale."""

    def left_out(self) -> Mapping[Source, Verdict]:
        """The sources whose totals are not used, and why."""
        return {}

    def count(self) -> int:
        return self._total.count

    def total(self) -> Totals:
        self._value = self._value or self._total.value()
        return self._value

    def view(self, source: Source) -> Totals:
        """The totals that this source is sent."""
        return self.total()

    def _include(self, source: Source, totals: Totals) -> None:
        """Swap in newer totals, at a cost that does not depend on the number of agents."""
        self._total.add(self._included.get(source, Totals()), sign=-1)
        self._total.add(totals)
        self._total.prune()
        self._included[source], self._value = totals, None
