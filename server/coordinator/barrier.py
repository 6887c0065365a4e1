"""Holds back the answers to lockstep uploads until every agent's totals are in."""

from collections.abc import Iterable
from typing import Generic, TypeVar

Waiter = TypeVar("Waiter")


class Barrier(Generic[Waiter]):
    """It lives in memory alone: after a restart, the agents' refills rebuild it.

    Round 0 stands for an exchange by one agent. It waits only for agents that have not joined this
    process, because their totals may be missing or old.
    """

    def __init__(self, size: int, scheduled: bool) -> None:
        self.size = size
        self._scheduled = scheduled
        # The latest round for which each agent's totals are here.
        self._reached = dict.fromkeys(range(size), -1)
        self._absent = set(range(size))
        self._open: dict[int, tuple[set[int], list[Waiter]]] = {}
        self._announced = 0

    def reach(self, index: int, round_: int) -> None:
        if index in self._reached:
            self._reached[index] = max(self._reached[index], round_)
        self._absent.discard(index)
        for open_round, (missing, _) in self._open.items():
            if open_round <= round_:
                missing.discard(index)

    def wait(self, waiter: Waiter, round_: int) -> bool:
        """Queue an answer. True if this is a signal that the agents must be told of."""
        if round_ not in self._open:
            behind = (i for i, reached in self._reached.items() if reached < round_)
            self._open[round_] = set(behind if round_ else self._absent), []
        self._open[round_][1].append(waiter)
        is_news = round_ > self._announced and not self._scheduled and self.size > 1
        self._announced = max(self._announced, round_)
        return is_news

    def excuse(self, indices: Iterable[int]) -> None:
        for index in indices:
            self._reached.pop(index, None)
            self._absent.discard(index)
            for missing, _ in self._open.values():
                missing.discard(index)

    def owed_by(self, index: int) -> int:
        """The latest round that waits for this agent, or 0."""
        return max((r for r, (missing, _) in self._open.items() if index in missing), default=0)

    def awaited(self) -> list[int]:
        return sorted({index for missing, _ in self._open.values() for index in missing})

    def release(self) -> list[Waiter]:
        complete = [round_ for round_, (missing, _) in self._open.items() if not missing]
        return [waiter for round_ in complete for waiter in self._open.pop(round_)[1]]
