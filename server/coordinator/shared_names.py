"""Which of a model's named actions are shared, when its sites together have more than fit."""

from collections import Counter
from itertools import islice

from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import DROPPED, Totals


class SharedNames:
    """Names that have gone longest without an observation make room.

    Their totals stay stored, and are shared again when any site observes the action.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self._usual = frozenset(spec.usual_keys)
        self._room = spec.max_blocks - len(self._usual)
        # How many contributions have a block of each name.
        self._holders: Counter[str] = Counter()
        # The shared names beside the schema's, from the least recently observed.
        self._recent: dict[str, None] = {}

    def update(self, old: Totals, new: Totals) -> set[str]:
        """One contribution has changed. Returns the names whose sharing changes for others too."""
        before, after = (t.blocks.keys() - self._usual - {DROPPED} for t in (old, new))
        self._holders.update(after - before)
        for name in before - after:
            self._holders[name] -= 1
            if not self._holders[name]:
                del self._holders[name]
                self._recent.pop(name, None)
        grown = [
            name
            for name in sorted(after)
            if name not in before or new.blocks[name].count > old.blocks[name].count
        ]
        returning = {name for name in grown if name not in self._recent and self._holders[name] > 1}
        for name in grown:
            self._recent.pop(name, None)
            self._recent[name] = None
        leaving = list(islice(self._recent, max(len(self._recent) - self._room, 0)))
        for name in leaving:
            del self._recent[name]
        return returning.union(leaving)

    def held_names(self) -> list[str]:
        """Those beside the schema's that any contribution has, shared or not."""
        return list(self._holders)

    def shared_of(self, totals: Totals) -> Totals:
        return totals.without(totals.blocks.keys() - self._usual - self._recent.keys())
