"""Takes wrong observations out of a Bandit. Every call needs the runtime's lock."""

import math
import time
from datetime import UTC, date, datetime
from itertools import islice

from banditfleet.agent.decisions.bursts import Run
from banditfleet.agent.decisions.log import DecisionLog
from banditfleet.agent.decisions.relearning import Imbalances
from banditfleet.agent.decisions.reward_alerts import RewardAlerts
from banditfleet.agent.state.journal import Entry
from banditfleet.agent.state.memory import Memory
from banditfleet.common import checks
from banditfleet.common.errors import InputError, StateError
from banditfleet.common.learning.generations import NO_GENERATION
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.limits import LATEST_TIME
from banditfleet.common.model.blocks import extras_of

# Open decisions are forgotten this many in a transaction, so that any number fit in memory.
_BATCH = 20_000

Moment = float | datetime


def span(since: Moment | None, until: Moment | None) -> tuple[float, float]:
    """In seconds since 1970. An end that is not given is infinite."""
    if since is None and until is None:
        raise InputError("forget needs since, until or both")
    start = -math.inf if since is None else _seconds("since", since)
    end = math.inf if until is None else _seconds("until", until)
    if start > end:
        raise InputError("since is later than until")
    return start, end


def _seconds(name: str, moment: Moment) -> float:
    if isinstance(moment, datetime):
        return moment.timestamp()  # With no zone, it is in local time.
    if isinstance(moment, str | date):
        raise InputError(f"{name} must be a datetime or seconds since 1970, not {moment!r:.60}")
    seconds = checks.number(name, moment)
    if abs(seconds) > LATEST_TIME:
        raise InputError(f"{name} must be in seconds since 1970, and {seconds:g} is too large")
    return seconds


class Forgetting:
    def __init__(self, memory: Memory, log: DecisionLog | None, alerts: RewardAlerts) -> None:
        self._memory, self._log, self._alerts = memory, log, alerts
        self._learner = checks.instance("the learner", memory.learner, SelfTuningLearner)
        # Observations that this process has taken out as passing bursts.
        self.discounted = 0
        self.imbalances = Imbalances()
        memory.on_upkeep = self.follow_revisions

    def forget(self, since: float, until: float, action: str | None, now: float) -> int:
        """Take out the decisions made in a span, open ones too. Repeating it changes nothing."""
        memory, count = self._memory, 0
        memory.keep_up(now)
        kept_since, pending = self.journal_since(now), memory.decisions.pending
        still_open = pending.made_between(since, until, action)
        while keys := list(islice(still_open, _BATCH)):
            settlement = memory.settlement(now)
            removed = [settlement.forget_open(key, pending[key]) for key in keys]
            memory.take_out(settlement, removed)
            count += len(keys)
        entries = [
            entry
            for entry in memory.journal.entries
            if since <= entry.made < until
            and action in (None, entry.action)
            and self.can_correct(entry)
        ]
        if entries:
            settlement = memory.settlement(now)
            removed = [settlement.forget_closed(entry) for entry in entries]
            memory.take_out(settlement, removed)
            count += len(entries)
        if count:
            self._alerts.reset()
        elif action is not None:
            self._warn_if_unknown(action)
        if self._log:
            ends = (end if math.isfinite(end) else None for end in (since, until))
            self._log.forgetting(now, memory.membership.agent, next(ends), next(ends), action)
        if kept_since is not None and since < kept_since:
            memory.notices.append(
                f"forget took out {count:,} decisions, but the span reaches beyond what is kept: "
                f"those that were learned before {_written(kept_since)} stay in the model. Raise "
                "journal_size to keep more, or rebuild the model from the decision log"
            )
        return count

    def discount(self, run: Run, action: str, block: str, now: float) -> None:
        """Take out a run of outliers that has passed, if it was a burst. It stays in the lift."""
        memory, learner = self._memory, self._learner
        entries = [entry for key in run.outliers if (entry := memory.journal.find(key))]
        entries = [entry for entry in entries if entry.reward == entry.observed]  # Not revised.
        if not entries or block not in learner.keys:
            return
        first, last = (extreme(entry.made for entry in entries) for extreme in (min, max))
        # By when they were decided: purchases that are reported in a nightly batch are no burst.
        decisions = {
            entry.id
            for entry in memory.journal.entries
            if first <= entry.made <= last and entry.action == action
        }
        still_open = memory.decisions.pending.made_between(
            first, math.nextafter(last, math.inf), action
        )
        decisions.update(islice(still_open, _BATCH))
        if not run.is_too_dense_for_chance(len(decisions)):
            return
        weight = float(learner.totals().blocks[block].values[0])
        if not run.misleads(learner.theta_of(block), weight):
            return
        try:
            memory.discount(entries, now)
        except StateError as error:  # The caller's own reward is stored, so its call must not fail.
            memory.notices.append(f"a passing burst of rewards is still in the model: {error}")
            return
        self.discounted += len(entries)
        memory.notices.append(
            f"{len(entries):,} rewards of {action!r}, for decisions from {_written(first)} to "
            f"{_written(last)}, were a burst that has passed, so they no longer count"
        )

    def follow_revisions(self) -> None:
        """Have the learner go over the journal again, if revisions have changed much of it."""
        if not self.imbalances.is_due:
            return
        learner, began = self._learner, time.monotonic()
        sums = learner.sums()
        own = (sums.own + sums.fresh).blocks
        weights = {key: max(extras_of(block).weight, 0.0) for key, block in own.items()}
        replaced, first = self.imbalances.find(weights, learner.noise)
        if replaced:
            self._memory.learn_anew(replaced, first)
            self.imbalances.rest(began)

    def journal_since(self, now: float) -> float | None:
        """All that was learned since this time can be taken out. None if everything can."""
        entries, learner = self._memory.journal.entries, self._learner
        oldest = next(filter(self.can_correct, entries), None)
        has_all = len(entries) >= learner.observations - learner.dropped
        if has_all and oldest is next(iter(entries), None):
            return None
        return oldest.learned if oldest else now

    def _warn_if_unknown(self, action: str) -> None:
        """A misspelt name must not pass for a span in which the action was not played."""
        learner, schema = self._learner, self._learner.spec.schema
        known = {*learner.keys, *learner.awaiting, *learner.roster.retirements.retired}
        known.update(
            schema.actions if schema else (), (e.action for e in self._memory.journal.entries)
        )
        if action not in known:
            hint = checks.suggestion(action, known)
            self._memory.notices.append(f"forget found no action {action!r} at this site{hint}")

    def can_correct(self, entry: Entry) -> bool:
        """False if the totals may hold it, but have been replaced since it was learned."""
        return (
            entry.generation == NO_GENERATION
            or entry.block not in self._learner.keys
            or self._learner.generations.holds(entry.block, entry.generation)
        )


def _written(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%F %T} UTC"
