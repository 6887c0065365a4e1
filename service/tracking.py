"""Keeps an Activity's rewards in step with what a Bandit has learned.

A call's arguments do not tell that: a part may be a repeat, and a late reward may replace a default
that was learned provisionally. So this reads the Bandit's memory. It changes nothing there.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from banditfleet.agent import Bandit
from banditfleet.service.activity import Activity


class RewardTracker:
    def __init__(self, bandit: Bandit, activity: Activity, default_reward: float | None) -> None:
        self._memory, self._activity, self._default = bandit._memory, activity, default_reward
        self._defaults_counted = self._defaults_learned()
        self._forgets_running = 0

    def count_defaults(self) -> None:
        """Open decisions that are forgotten count as expired, so it waits while that goes on."""
        if self._default is not None and not self._forgets_running:
            before, self._defaults_counted = self._defaults_counted, self._defaults_learned()
            if count := self._defaults_counted - before:
                self._activity.rewarded(self._default, count)

    @contextmanager
    def rewarding(self, key: str, first_reward: float) -> Iterator[None]:
        """Around `observe` or `revise`. `first_reward` is the decision's, if it had none before."""
        journal, decisions = self._memory.journal, self._memory.decisions
        before, answered = journal.find(key), decisions.answered
        yield
        after, closed = journal.find(key), decisions.answered - answered
        if before and after and before.position == after.position:
            self._activity.revised(before.learned, after.reward - before.reward)
            self._defaults_counted -= closed  # It was provisional, and stays counted.
        elif closed:
            self._activity.rewarded(first_reward)
            self.count_defaults()

    @contextmanager
    def forgetting(self, since: float | None, until: float | None) -> Iterator[None]:
        """Around `forget`, during which other requests may be served."""
        journal = self._memory.journal
        start, end = -math.inf if since is None else since, math.inf if until is None else until
        self.count_defaults()
        # A copy, since the link's thread may add entries.
        in_span = [entry for entry in list(journal.entries) if start <= entry.made < end]
        is_first = not self._forgets_running
        self._forgets_running += 1
        try:
            yield
        finally:
            self._forgets_running -= 1
            self._defaults_counted = self._defaults_learned()
            # A retry that overlaps the first try must not take the same rewards out again.
            for entry in in_span if is_first else ():
                if not journal.find(entry.id):
                    self._activity.took_out(entry.learned, entry.reward)

    def _defaults_learned(self) -> int:
        decisions = self._memory.decisions
        return decisions.expired + decisions.pending.provisional
