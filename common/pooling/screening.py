"""Finds the sites whose numbers are grossly out of scale with the median site's.

It guards against mistakes, not against an adversary. Sites are kept in bins of size, so the work
does not grow with the fleet, and the verdicts do not depend on the order of the uploads.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping

from banditfleet.common.model.sizes import ENOUGH, Size, tolerated
from banditfleet.common.model.spec import ModelSpec
from banditfleet.proto.v1.sync_pb2 import Verdict

# An agent's name and incarnation.
Source = tuple[str, int]
# Sizes are binned by their logarithm, with this many bins for each doubling.
_BINS_IN_AN_OCTAVE = 4
# The sites that it takes to judge any of them. Of two that disagree, either may be the wrong one.
_QUORUM = 3


class Screening:
    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._places: dict[Source, list[tuple[str, int, bool]]] = {}
        # By measure, bin, and whether there is enough evidence to call a size too small.
        self._bins: defaultdict[tuple[str, int, bool], set[Source]] = defaultdict(set)
        # Each agent has one vote however often it restarts: that of its longest history.
        self._voters: dict[str, tuple[int, int]] = {}
        self._votes: defaultdict[str, Counter[int]] = defaultdict(Counter)

    def put(self, source: Source, count: int, sizes: Mapping[str, Size]) -> None:
        agent, incarnation = source
        self._vote(agent, -1)
        for place in self._places.get(source, ()):
            self._bins[place].discard(source)
            if not self._bins[place]:
                del self._bins[place]
        self._places[source] = [
            (measure, round(math.log2(size.value) * _BINS_IN_AN_OCTAVE), size.evidence >= ENOUGH)
            for measure, size in sizes.items()
        ]
        for place in self._places[source]:
            self._bins[place].add(source)
        self._voters[agent] = max(self._voters.get(agent, (0, 0)), (count, incarnation))
        self._vote(agent, 1)

    def misfits(self) -> dict[Source, Verdict]:
        """The sources that are out of scale, and why."""
        found: dict[Source, Verdict] = {}
        medians = {measure: _median(votes) for measure, votes in self._votes.items()}
        for (measure, number, certain), sources in sorted(self._bins.items()):
            if (median := medians.get(measure)) is None:
                continue
            size, typical = (2 ** (each / _BINS_IN_AN_OCTAVE) for each in (number, median))
            low, high = tolerated(self._spec, measure, typical)
            if size > high or (size < low and certain):
                ratio = float(f"{size / typical:.1g}")
                reason = f"its {measure} are about {ratio:g} times those of the median site"
                verdict = Verdict(reason=reason, measure=measure, typical=typical)
                found |= dict.fromkeys(sources, verdict)
        return found

    def _vote(self, agent: str, sign: int) -> None:
        if agent in self._voters:
            for measure, number, _ in self._places[agent, self._voters[agent][1]]:
                self._votes[measure][number] += sign


def _median(votes: Counter[int]) -> int | None:
    total, passed = votes.total(), 0
    for number in sorted(votes) if total >= _QUORUM else ():
        if 2 * (passed := passed + votes[number]) >= total:
            return number
    return None
