"""The decisions that await a reward: finding them, and working out which ones expire."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from banditfleet.agent._options import AgentOptions
from banditfleet.agent.decisions.lift import Comparison
from banditfleet.agent.state.store import Change, Closed, Pending, Saved, Store
from banditfleet.common.errors import AlreadyObservedError, UnknownDecisionError

# More decisions than this must expire with nothing learned before the user is warned of it.
_EXPIRIES_BEFORE_WARNING = 20


class OpenDecisions:
    """It never writes. Memory commits each Change to the store, and then calls `apply`."""

    def __init__(
        self, saved: Saved, options: AgentOptions, trial: str, store: Store | None
    ) -> None:
        self._store = store
        self._max_pending, self._max_age = options["max_pending"], options["max_age"]
        self._has_default_reward = options["default_reward"] is not None
        # By id, oldest first.
        self.pending: OrderedDict[str, Pending] = OrderedDict(saved.pending)
        self.expired = saved.expired
        # The rewards of the closed decisions, in the holdout and outside it.
        self.comparison = Comparison.from_plain(saved.lift).under(trial)
        # The closed decisions that had an event id, if there is no store to keep them.
        self._closed: OrderedDict[str, Closed] = OrderedDict()
        # Decisions that this process closed with an observation, and without one.
        self._answered = self._unanswered = 0
        self._warned = False

    def receipt_of(self, key: str) -> dict[str, Any] | None:
        known = self.pending.get(key) or self._find_closed(key)
        return known.receipt if known else None

    def recall(self, key: str, now: float) -> Pending:
        """The open decision with this id, or an error that says why there is none."""
        if not isinstance(key, str):
            raise UnknownDecisionError(f"pass a decision's id, which is a string, not {key!r:.60}")
        decision = self.pending.get(key)
        if decision is None and key.isprintable():
            closed = self._find_closed(key)
            if closed and closed.reward is not None:
                raise AlreadyObservedError(key, closed.reward)
        if decision is None or now - decision.made > self._max_age:
            raise UnknownDecisionError(
                f"decision {key!r:.60} is not pending: it was already observed, has expired, "
                "or is not this agent's"
            )
        return decision

    def too_old(self, now: float) -> tuple[dict[str, Pending], float]:
        """The decisions that are past `max_age`, and the earliest time that another can be."""
        found: dict[str, Pending] = {}
        for key, decision in self.pending.items():
            if now - decision.made <= self._max_age:
                return found, decision.made + self._max_age
            found[key] = decision
        return found, now + self._max_age

    def add_closing(
        self, change: Change, rewards: Mapping[str, float | None], *, expired: bool
    ) -> None:
        """Add to `change` what else follows when these decisions close with these rewards."""
        named, facts, comparison = {}, dict(change.facts), self.comparison
        if expired:
            facts["expired"] = self.expired + len(rewards)
        for key, reward in rewards.items():
            receipt = self.pending[key].receipt or {}
            if "choice" in receipt:
                named[key] = Closed(receipt, None if expired else reward)
            if "holdout" in receipt and reward is not None:
                trial, held_out = receipt["holdout"]
                facts["lift"] = comparison = comparison.after(trial, held_out, reward)
        change.named, change.facts = named, facts

    def apply(self, change: Change) -> None:
        """Repeating it changes nothing."""
        if change.named and not self._store:
            self._closed.update(change.named)
            while len(self._closed) > self._max_pending:
                self._closed.popitem(last=False)
        for key in change.learned:
            self.pending.pop(key, None)
        for key in change.dropped:
            self.pending.pop(key, None)
        for key in change.opened:
            self.pending[key] = change.opened[key]
        if change.facts:
            self.expired = change.facts.get("expired", self.expired)
            self.comparison = change.facts.get("lift", self.comparison)

    def tally(self, change: Change) -> str | None:
        """Count what `change` closed. Returns a warning, once, if most decisions teach nothing."""
        self._answered += len(change.learned)
        if self._warned or not change.dropped:
            return None
        self._unanswered += len(change.dropped)
        if self._unanswered <= max(self._answered, _EXPIRIES_BEFORE_WARNING):
            return None
        self._warned = True
        advice = (
            "default_reward is learned only at max_age, so lower that or raise max_pending"
            if self._has_default_reward
            else "if no answer means a reward of 0, as with clicks, set default_reward=0 and a "
            "max_age just above the time that an answer takes"
        )
        return f"most decisions expire with no reward, and teach nothing: {advice}"

    def _find_closed(self, key: str) -> Closed | None:
        return self._store.closed(key) if self._store else self._closed.get(key)
