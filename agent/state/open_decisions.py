"""The decisions that await a reward, and what is kept of those that have closed."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from typing import Any

from banditfleet.agent._options import AgentOptions
from banditfleet.agent.decisions.lift import Comparison, Lift
from banditfleet.agent.decisions.slot_weights import SlotWeights
from banditfleet.agent.state.lateness import Lateness
from banditfleet.agent.state.open_table import OpenTable, TableInFolder, TableInMemory
from banditfleet.agent.state.pending import Pending
from banditfleet.agent.state.store import Change, Closed, Saved, Store
from banditfleet.common.errors import AlreadyObservedError, UnknownDecisionError

# More decisions than this must expire with nothing learned before the user is warned of it.
_EXPIRIES_BEFORE_WARNING = 20


class OpenDecisions:
    """It never writes. Memory commits each Change to the store, and then calls `apply`.

    awaiting: as in OpenTable.
    """

    def __init__(
        self,
        saved: Saved,
        options: AgentOptions,
        trial: str,
        store: Store | None,
        awaiting: Counter[str],
        width: int,
    ) -> None:
        self._store = store
        self._max_pending, self._max_age = options["max_pending"], options["max_age"]
        self._has_default_reward = options["default_reward"] is not None
        self.pending: OpenTable = (
            TableInFolder(awaiting, store.database, width) if store else TableInMemory(awaiting)
        )
        # Only a model with a schema can revise an observation, and so learn one provisionally.
        self.lateness: Lateness | None = None
        if self._has_default_reward and saved.spec.schema:
            self.lateness = Lateness(self._max_age, saved.delays, self.pending)
        self.expired = saved.expired
        # Decisions that this process closed before `max_age`, to keep within `max_pending`.
        self.cut_short = 0
        # The rewards that have been learned, in the holdout and outside it.
        self.comparison = Comparison.from_plain(saved.lift).under(trial)
        self.slot_weights = SlotWeights.from_plain(saved.slot_weights)
        # The closed decisions that had an event id, if there is no store to keep them.
        self._closed: OrderedDict[str, Closed] = OrderedDict()
        # Decisions that this process closed with a reward, and those that taught nothing.
        self.answered = self._unanswered = 0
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
                "was forgotten, or is not this agent's"
            )
        return decision

    def expiring(self, now: float, room: int = 0) -> Iterator[tuple[str, Pending]]:
        """Those past `max_age`, and the oldest that must close to leave room for so many more."""
        surplus = len(self.pending) + room - self._max_pending
        for count, (key, decision) in enumerate(self.pending.oldest()):
            if count >= surplus and now - decision.made <= self._max_age:
                return
            yield key, decision

    def next_expiry(self, now: float) -> float:
        """No open decision reaches `max_age` before this time."""
        first = next(self.pending.oldest(), None)
        return (first[1].made if first else now) + self._max_age

    def lift(self, now: float) -> Lift | None:
        return self.comparison.lift(self.lateness.delays.unseen(now) if self.lateness else 0.0)

    def apply(self, change: Change) -> None:
        """If it is repeated, call `pending.recount` next."""
        if change.named and not self._store:
            self._closed.update(change.named)
            while len(self._closed) > self._max_pending:
                self._closed.popitem(last=False)
        self.pending.apply(change)
        if change.facts:
            self.expired = change.facts.get("expired", self.expired)
            self.comparison = change.facts.get("lift", self.comparison)
            self.slot_weights = change.facts.get("slot_weights", self.slot_weights)

    def tally(self, expired: Change, now: float) -> str | None:
        """Count decisions that closed with no reward. It may return a warning, but only once."""
        ages = [now - decision.made for decision in expired.closed.values()]
        early = [age for age in ages if age <= self._max_age]
        self.cut_short += len(early)
        self._unanswered += len(ages)
        if self._has_default_reward and early:
            warning = (
                f"max_pending ({self._max_pending:,}) has cut the window for rewards from "
                f"{self._max_age:g} s to {max(early):.3g} s. Older decisions are learned with "
                "default_reward, and their rewards are refused: raise max_pending"
            )
        elif not self._has_default_reward and self._unanswered > max(
            self.answered, _EXPIRIES_BEFORE_WARNING
        ):
            warning = (
                "most decisions expire with no reward, and teach nothing: if no answer means a "
                "reward of 0, as with clicks, set default_reward=0 and a max_age just above the "
                "time that an answer takes"
            )
        else:
            return None
        warned, self._warned = self._warned, True
        return None if warned else warning

    def _find_closed(self, key: str) -> Closed | None:
        return self._store.closed(key) if self._store else self._closed.get(key)
