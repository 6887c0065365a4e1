"""What a model has done since the service started, in a bounded amount of memory."""

import time
from collections import Counter, OrderedDict
from collections.abc import Iterable

from banditfleet.agent import Choice
from banditfleet.service.messages import MAX_ROWS

_MOST_SPANS, _MOST_ACTIONS = 120, 200


class Activity:
    def __init__(self) -> None:
        self.started = time.time()
        # By name. Those past the limit count under an empty one.
        self.decisions: Counter[str] = Counter()
        self._recent: OrderedDict[str, None] = OrderedDict()
        self.duplicates = self.forgotten = self.rewards = 0
        self.reward_sum = 0.0
        # The count and sum of rewards in each span of time. Spans double when there are too many.
        self.span = 1.0
        self._rewards: list[list[float]] = []

    def decided(self, choices: Iterable[Choice]) -> None:
        """A retry comes soon, and counts once."""
        for choice in choices:
            if choice.id in self._recent:
                continue
            self._recent[choice.id], action = None, choice.action
            if len(self._recent) > MAX_ROWS:
                self._recent.popitem(last=False)
            known = action in self.decisions or len(self.decisions) < _MOST_ACTIONS
            self.decisions[action if known else ""] += 1

    def rewarded(self, reward: float, count: int = 1) -> None:
        self.rewards += count
        self.reward_sum += count * reward
        self._add(max(time.time(), self.started), count, count * reward)

    def revised(self, learned: float, difference: float) -> None:
        """A reward that was learned at that time has changed."""
        self.reward_sum += difference
        self._add(learned, 0, difference)

    def took_out(self, learned: float, reward: float) -> None:
        """It leaves the means. The running totals keep it, since Prometheus takes their rates."""
        self._add(learned, -1, -reward)

    def mean(self) -> float | None:
        count = sum(count for count, _ in self._rewards)
        return sum(total for _, total in self._rewards) / count if count > 0 else None

    def means(self) -> list[tuple[float, float]]:
        """Seconds since the start, and the mean reward then."""
        spans = enumerate(self._rewards)
        return [((n + 0.5) * self.span, total / count) for n, (count, total) in spans if count > 0]

    def _add(self, moment: float, count: int, total: float) -> None:
        if (age := moment - self.started) < 0:
            return
        while age >= _MOST_SPANS * self.span:
            self.span *= 2
            old = [*self._rewards, [0.0, 0.0]]
            pairs = zip(old[::2], old[1::2], strict=False)
            self._rewards = [[a[0] + b[0], a[1] + b[1]] for a, b in pairs]
        index = int(age / self.span)
        self._rewards += ([0, 0] for _ in range(index + 1 - len(self._rewards)))
        self._rewards[index][0] += count
        self._rewards[index][1] += total
