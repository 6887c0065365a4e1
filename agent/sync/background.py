"""When a library agent exchanges, and what it saves first. No threads, no network."""

import math
from collections.abc import Callable

from banditfleet.agent.learning.learner import Learner
from banditfleet.agent.sync.encoding import Exchange
from banditfleet.common.rules import RULES, Progress

# A model that has shrunk may mean that the coordinator is still being refilled. The agent then
# asks again after 1, 2, 4, ... seconds, until it has its old size or this wait is reached.
_MAX_RECHECK = 64.0


class BackgroundSchedule:
    """The sync client's Schedule. `save(durable)` stores the learner's sums."""

    def __init__(
        self,
        learner: Learner,
        save: Callable[[bool], None],
        clock: Callable[[], float],
        max_staleness: float | None = None,
    ) -> None:
        settings = learner.settings
        self._learner = learner
        self._save = save
        self._clock = clock
        self._rule = RULES[settings.sync]
        given = settings.sync_threshold
        self._threshold = self._rule.threshold if given is None else given
        self._compact = settings.messages == "compact"
        self._max_staleness = max_staleness or math.inf
        self._refresh_at = math.inf
        self._recheck = 1.0
        self._expected_count = 0
        self._nudged = False
        # Requests for an exact exchange: how many were made, are under way, and are completed.
        self._requested = self._uploading = self.completed = 0
        self.last_exchange: float | None = None

    def request_exact(self) -> int:
        """Ask for an exact exchange. It is done when `completed` reaches the number returned."""
        self._requested += 1
        return self._requested

    def rule_is_due(self) -> bool:
        learner = self._learner
        sent, unsent = learner.own.count, learner.unsent
        return self._rule.is_due(
            Progress(sent + unsent, sent, learner.gain, unsent, self._threshold)
        )

    def joining(self) -> None:
        learner = self._learner
        if learner.own.count or learner.unsent or not self._compact:
            self.request_exact()
        self._nudged = True
        self._expected_count = max(self._expected_count, learner.shared.count)
        self._recheck = 1.0

    def welcomed(self) -> None:
        """The first exchange is due already."""

    def collected(self, _round: int) -> None:
        self._nudged = True

    def due(self) -> Exchange | None:
        exact = self._requested > self.completed
        if not (exact or self._nudged or self._clock() >= self._refresh_at or self.rule_is_due()):
            return None
        self._uploading, self._nudged = self._requested, False
        return Exchange(compact=self._compact and not exact)

    def sending(self) -> None:
        # Were totals sent and then lost here, later ones would replace them with less.
        self._save(True)

    def answered(self) -> None:
        self._save(False)
        self.completed = self._uploading
        self.last_exchange = now = self._clock()
        self._refresh_at = now + self._max_staleness
        if self._learner.shared.count < self._expected_count and self._recheck <= _MAX_RECHECK:
            self._refresh_at = min(self._refresh_at, now + self._recheck)
            self._recheck *= 2
        else:
            self._expected_count = 0
