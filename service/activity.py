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
        self.duplicates = 0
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
        age = max(time.time() - self.started, 0)
        while age >= _MOST_SPANS * self.span:
            self.span *= 2
            old = [*self._rewards, [0.0, 0.0]]
            pairs = zip(old[::2], old[1::2], strict=False)
            self._rewards = [[a[0] + b[0], a[1] + b[1]] for a, b in pairs]
        index = int(age / self.span)
        self._rewards += ([0, 0] for _ in range(index + 1 - len(self._rewards)))
        self._rewards[index][0] += count
        self._rewards[index][1] += count * reward

    def totals(self) -> tuple[float, float]:
        return sum(count for count, _ in self._rewards), sum(total for _, total in self._rewards)

    def means(self) -> list[tuple[float, float]]:
        """Seconds since the start, and the mean reward then."""
        spans = enumerate(self._rewards)
        return [((n + 0.5) * self.span, total / count) for n, (count, total) in spans if count]
