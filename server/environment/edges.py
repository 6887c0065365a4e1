"""The bytes of each edge, from the counts that its two ends report."""

from collections.abc import Iterable
from typing import Any

from banditfleet.proto.v1.environment_pb2 import EdgeTraffic
from banditfleet.worlds.topology import Graph


class EdgeCounts:
    def __init__(self, graph: Graph, used: Graph) -> None:
        """`used` has the edges that carry anything."""
        self._graph, self._used = graph, used
        self._reports: dict[tuple[int, int], EdgeTraffic] = {}

    def take(self, agent: int, reports: Iterable[EdgeTraffic]) -> None:
        for report in reports:
            self._reports[agent, report.neighbour] = copy = EdgeTraffic()
            copy.CopyFrom(report)

    def wire_bytes_from(self, agent: int) -> int:
        return sum(self._wire(agent, other) for other in self._used.neighbours[agent])

    def summary(self, *, wired: bool) -> dict[str, Any]:
        edges, used = [], set(self._used.edges)
        for a, b in self._graph.edges:
            ends = [self._reports.get(pair, EdgeTraffic()) for pair in ((a, b), (b, a))]
            edges.append(
                {
                    "agents": [a, b],
                    "used": (a, b) in used,
                    "scalars": sum(end.scalars for end in ends),
                    "payload_bytes": sum(end.payload_bytes for end in ends),
                    "wire_bytes": self._wire(a, b) + self._wire(b, a) if wired else None,
                }
            )
        diameters = {"diameter": self._graph.diameter, "used_diameter": self._used.diameter}
        return {"by_edge": edges, **diameters}

    def _wire(self, sender: int, receiver: int) -> int:
        """The end with the lower index listens, and counts both ways."""
        report = self._reports.get((min(sender, receiver), max(sender, receiver)), EdgeTraffic())
        return report.wire_bytes_out if sender < receiver else report.wire_bytes_in
