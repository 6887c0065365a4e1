"""When a library agent exchanges, and what it saves first. No threads, no network."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Protocol

from banditfleet.agent.sync.client import Membership
from banditfleet.agent.sync.effect_exchange import count_recurring
from banditfleet.agent.sync.encoding import Exchange
from banditfleet.common.learning.learner import Learner, Unlocked
from banditfleet.common.rules import RULES, Progress
from banditfleet.proto.v1.sync_pb2 import Verdict

# A model that has shrunk may mean that the coordinator is still being refilled. The agent then
# asks again after 1, 2, 4, ... seconds, until it has its old size or this wait is reached.
_MAX_RECHECK = 64.0
# Data that exists in memory alone is sent within this many seconds. On a link so thin that an
# exchange takes long, the wait grows, so that such exchanges fill a tenth of its time at most.
_FLUSH_INTERVAL, _FLUSH_SHARE = 10.0, 0.1
# Data that is safe in a state folder is sent within this many seconds.
_DURABLE_FLUSH_INTERVAL = 3600.0
# Unsent data is looked at for news each time that it has grown by this share, and by one, or its
# information gain has. A new action's first reward adds little to the count but much to the gain.
_NEWS_CHECK_GROWTH = 1 / 16
# Tokens that have recurred often enough to leave the site are news once their number has grown by
# this share, and by this many. They are counted only when the observations have grown by the last
# share, so that even an endless supply of new ids makes about log T exchanges.
_TOKEN_GROWTH, _MIN_NEW_TOKENS, _TOKEN_CHECK_GROWTH = 0.05, 2, 0.05


class AgentMemory(Protocol):
    """What the schedule needs of the Memory that holds the learner."""

    learner: Learner[Any]
    membership: Membership
    verdict: Verdict | None
    min_upload: int

    @property
    def durable(self) -> bool: ...

    def save(self, *, durable: bool) -> None: ...

    def welcomed(self) -> None: ...

    def judged(self, verdict: Verdict | None, /) -> None: ...

    def flush(self) -> None:
        """Make what has been saved survive a power cut. It needs no lock."""


class BackgroundSchedule:
    """The sync client's Schedule. `upkeep` runs whenever the client is idle."""

    def __init__(
        self,
        memory: AgentMemory,
        clock: Callable[[], float],
        *,
        max_staleness: float | None = None,
        flush_interval: float | None = None,
        upkeep: Callable[[], None] = lambda: None,
        unlocked: Unlocked = nullcontext,
    ) -> None:
        settings = memory.learner.settings
        self._memory = memory
        self._learner = memory.learner
        self._upkeep = upkeep
        self._unlocked = unlocked
        self._clock = clock
        self._rule = RULES[settings.sync]
        given = settings.sync_threshold
        self._threshold = self._rule.threshold if given is None else given
        self._compact = settings.messages == "compact"
        self._max_staleness = max_staleness or math.inf
        self._flush_interval = flush_interval
        if not flush_interval and (memory.durable or self._rule.silent):
            self._flush_interval = math.inf if self._rule.silent else _DURABLE_FLUSH_INTERVAL
        # The growth rule waits ever longer, so news does not wait for it.
        self._heeds_news = settings.sync == "growth"
        self._has_news, self._next_news_check, self._next_news_gain = False, 1, 0.0
        self._recurring_at_exchange = 0
        self._alone = False
        # When the last exchange began, how long it took, and when nothing was last unsent.
        self._began = self._took = 0.0
        self._all_sent_at = clock()
        self._refresh_at = math.inf
        self._recheck = 1.0
        self._expected_count = 0
        self._nudged = False
        self._was_left_out = False
        # Requests for an exact exchange: how many were made, are under way, and are completed.
        self._requested = self._uploading = self.completed = 0
        self.last_exchange: float | None = None

    def request_exact(self) -> int:
        """Ask for an exact exchange. It is done when `completed` reaches the number returned."""
        self._requested += 1
        return self._requested

    @property
    def holds_back(self) -> bool:
        """There are new observations, but fewer than `min_upload`, so they may not leave."""
        return 0 < self._learner.unsent < self._memory.min_upload

    @property
    def must_wait(self) -> bool:
        """No exchange is possible yet: even the totals marked for upload have too little news."""
        least, learner = self._memory.min_upload, self._learner
        never_sent = learner.own.count - self._memory.membership.sent_count
        return 0 < never_sent < least and learner.unsent < least

    def rule_is_due(self) -> bool:
        if self.holds_back:
            return False
        learner = self._learner
        sent, unsent, gain = learner.own.count, learner.unsent, learner.gain
        if self._was_left_out and not self._memory.verdict and unsent:
            return True  # It has started over, and is to be judged again at once.
        # The news of a site that is left out would reach nobody.
        if self._heeds_news and not self._memory.verdict:
            if self._alone:
                return False
            has_grown = unsent >= self._next_news_check or gain > self._next_news_gain
            if has_grown and not self._has_news:
                self._next_news_check = unsent + 1 + int(unsent * _NEWS_CHECK_GROWTH)
                self._next_news_gain = gain * (1 + _NEWS_CHECK_GROWTH)
                self._has_news = learner.has_news or self._has_new_tokens()
        return self._has_news or self._rule.is_due(
            Progress(sent + unsent, sent, gain, unsent, self._threshold)
        )

    def _has_new_tokens(self) -> bool:
        if self._learner.unsent < _TOKEN_CHECK_GROWTH * self._learner.own.count:
            return False
        before = self._recurring_at_exchange
        return self._count_recurring() - before >= max(_TOKEN_GROWTH * before, _MIN_NEW_TOKENS)

    def _count_recurring(self) -> int:
        return count_recurring(self._learner.effects.table, self._memory.min_upload)

    def joining(self) -> None:
        learner = self._learner
        if learner.own.count or learner.unsent or not self._compact:
            self.request_exact()
        self._nudged, self._alone = True, False
        self._expected_count = max(self._expected_count, learner.shared.count)
        self._recheck = 1.0

    def welcomed(self) -> None:
        self._memory.welcomed()

    def collected(self, _round: int) -> None:
        self._nudged, self._alone = True, False

    def is_alone(self) -> None:
        self._alone = True

    def due(self) -> Exchange | None:
        self._upkeep()
        if self.must_wait:
            return None
        exact, now = self._requested > self.completed, self._clock()
        if not self._learner.unsent:
            self._all_sent_at = now
        wait = self._flush_interval or max(_FLUSH_INTERVAL, self._took / _FLUSH_SHARE)
        hold_back = self.holds_back
        timed = now >= self._refresh_at or (now >= self._all_sent_at + wait and not hold_back)
        if not (exact or timed or self._nudged or self.rule_is_due()):
            return None
        self._uploading, self._nudged = self._requested, False
        self._began = now
        if not hold_back:
            self._all_sent_at = now
            self._has_news, self._next_news_check, self._next_news_gain = False, 1, 0.0
            self._recurring_at_exchange = self._count_recurring()
        compact = self._compact and not exact and not self._learner.out_of_scale
        return Exchange(compact, hold_back=hold_back)

    def sending(self) -> None:
        # Were totals sent and then lost here, later ones would replace them with less.
        self._memory.save(durable=False)
        with self._unlocked():
            self._memory.flush()

    def answered(self, verdict: Verdict | None) -> None:
        self._memory.judged(verdict)
        self._was_left_out = verdict is not None
        self._memory.save(durable=False)
        self.completed = self._uploading
        self.last_exchange = now = self._clock()
        self._took = now - self._began
        self._refresh_at = now + self._max_staleness
        if self._learner.shared.count < self._expected_count and self._recheck <= _MAX_RECHECK:
            self._refresh_at = min(self._refresh_at, now + self._recheck)
            self._recheck *= 2
        else:
            self._expected_count = 0
