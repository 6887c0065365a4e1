"""The ways to pass totals on. Newer totals replace older ones, so nothing counts twice."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping

from banditfleet.common.model.totals import RunningTotals, Totals
from banditfleet.mesh.edge import Edge


class Relay(ABC):
    def __init__(self, index: int, width: int, edges: Mapping[int, Edge]) -> None:
        self._index, self._width, self._edges = index, width, edges
        self._held: dict[int, Totals] = {}

    def publish(self, own: Totals) -> None:
        self._held[self._index] = own

    def total(self) -> Totals:
        return self._sum(self._held)

    @abstractmethod
    def take(self, edge: Edge, origin: int, totals: Totals) -> bool:
        """True if they were news."""

    @abstractmethod
    def owed(self, edge: Edge, signal: int) -> dict[int, Totals]:
        """What to send over this edge now, by origin."""

    def _keep(self, key: int, totals: Totals) -> bool:
        if news := key != self._index and totals.count > self._held.get(key, Totals()).count:
            self._held[key] = totals
        return news

    def _sum(self, keys: Iterable[int]) -> Totals:
        running = RunningTotals(self._width)
        for key in sorted(keys):
            running.add(self._held[key])
        return running.value()


class Flood(Relay):
    """It holds each origin's newest totals, and gives them to neighbours that may lack them."""

    def take(self, edge: Edge, origin: int, totals: Totals) -> bool:
        edge.note_known(origin, totals.count)
        return self._keep(origin, totals)

    def owed(self, edge: Edge, signal: int) -> dict[int, Totals]:
        return {
            origin: totals
            for origin, totals in sorted(self._held.items())
            if origin != edge.neighbour and totals.count > edge.counts.get(origin, 0)
        }


class Tree(Relay):
    """It holds, for each neighbour, the sum of all behind it. It passes any change on at once."""

    def take(self, edge: Edge, origin: int, totals: Totals) -> bool:
        return self._keep(edge.neighbour, totals)

    def owed(self, edge: Edge, signal: int) -> dict[int, Totals]:
        behind = self._held.keys() - {edge.neighbour}
        changed = sum(self._held[key].count for key in behind) > edge.counts.get(0, 0)
        return {0: self._sum(behind)} if changed else {}


class PatientTree(Tree):
    """With no limit on hops it waits for all else behind an edge, and crosses it once each way."""

    def owed(self, edge: Edge, signal: int) -> dict[int, Totals]:
        others = (other for other in self._edges.values() if other is not edge and other.is_open)
        if edge.supplied >= signal or any(other.answered < signal for other in others):
            return {}
        return {0: self._sum(self._held.keys() - {edge.neighbour})}
