"""All that a model has learned: statistics for each of its blocks, as of some moment."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Self

from banditfleet.common.model.statistics import RunningSum, Statistics

# The key of a model that has one block. No action can have this name.
ONLY = ""
# The key of a block with zero sums, which counts the observations of actions that were retired or
# made room. So the count of an upload never falls, and its blocks add up to it, as peers check.
DROPPED = "(dropped actions)"


class Totals:
    """Statistics by block, never changed in place. A block with no observations is absent.

    epoch: the moment, counted in half-lives, at which an observation has weight 1. It stays 0 in a
    model that never forgets. Counts do not decay, so they still order uploads.
    """

    __slots__ = ("blocks", "count", "epoch")

    def __init__(self, blocks: Mapping[str, Statistics] | None = None, epoch: float = 0.0) -> None:
        self.blocks = {key: block for key, block in (blocks or {}).items() if block.count}
        self.count = sum(block.count for block in self.blocks.values())
        self.epoch = epoch

    def __add__(self, other: "Totals") -> "Totals":
        if not (self.count and other.count):
            return other if other.count else self
        epoch = max(self.epoch, other.epoch)
        blocks = dict(self.at(epoch).blocks)
        for key, block in other.at(epoch).blocks.items():
            blocks[key] = blocks[key] + block if key in blocks else block
        return Totals(blocks, epoch)

    @property
    def surplus(self) -> int:
        return sum(block.surplus for block in self.blocks.values())

    @property
    def observations(self) -> int:
        return self.count - self.surplus

    def without_surplus(self) -> "Totals":
        """The same sums, with counts that are those of the observations in them."""
        if not self.surplus:
            return self
        counted = {
            key: replace(block, count=block.count - block.surplus, surplus=0)
            for key, block in self.blocks.items()
        }
        return Totals(counted, self.epoch)

    def at(self, epoch: float) -> "Totals":
        """The totals as they will have decayed by `epoch`. An earlier epoch changes nothing."""
        if epoch <= self.epoch:
            return self
        return Totals(self.scaled(2.0 ** (self.epoch - epoch)).blocks, epoch)

    def scaled(self, factor: float) -> "Totals":
        return Totals({key: block.scaled(factor) for key, block in self.blocks.items()}, self.epoch)

    def stamped(self, epoch: float) -> "Totals":
        """The same numbers, dated by another clock."""
        return self if epoch == self.epoch else Totals(self.blocks, epoch)

    def count_of(self, key: str) -> int:
        return self.blocks[key].count if key in self.blocks else 0

    def without(self, keys: Collection[str]) -> "Totals":
        """The totals of the other blocks."""
        kept = {key: block for key, block in self.blocks.items() if key not in keys}
        return self if len(kept) == len(self.blocks) else Totals(kept, self.epoch)

    def dropping(self, keys: Collection[str]) -> "Totals":
        """Like `without`, but the observations of these blocks stay in the count."""
        if (kept := self.without(keys)) is self:
            return self
        zeros = next(iter(self.blocks.values())).scaled(0)
        counted = replace(zeros, count=self.count - kept.count, surplus=self.surplus - kept.surplus)
        return kept + Totals({DROPPED: counted}, self.epoch)

    def only(self, dim: int) -> Statistics:
        """The statistics of a model that has one block."""
        return self.blocks.get(ONLY) or Statistics.zero(dim)


class RunningTotals:
    """A RunningSum for each block."""

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self._sums: dict[str, RunningSum] = {}
        self._epoch = 0.0
        self.count = self.surplus = 0

    def add(self, term: Totals, sign: int = 1) -> None:
        if not term.count:
            return
        if term.epoch > self._epoch:
            for running in self._sums.values():
                running.scale(2.0 ** (self._epoch - term.epoch))
            self._epoch = term.epoch
        for key, block in term.at(self._epoch).blocks.items():
            self._sums.setdefault(key, RunningSum(self._dim)).add(block, sign)
        self.count += sign * term.count
        self.surplus += sign * term.surplus

    def observations_of(self, key: str) -> int:
        return self._sums[key].count - self._sums[key].surplus if key in self._sums else 0

    def prune(self) -> None:
        """Let go of the blocks whose observations have all been subtracted."""
        self._sums = {key: running for key, running in self._sums.items() if running.count}

    def value(self) -> Totals:
        return Totals({key: self._sums[key].value() for key in sorted(self._sums)}, self._epoch)

    def copy(self) -> Self:
        twin = type(self)(self._dim)
        vars(twin).update(vars(self), _sums={key: s.copy() for key, s in self._sums.items()})
        return twin
