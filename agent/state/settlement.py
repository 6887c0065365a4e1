"""Works out what rewards, defaults and revisions change. Nothing is changed or written here."""

import math
from collections.abc import Mapping
from itertools import repeat
from typing import Any, cast

from banditfleet.agent.decisions.slot_weights import Slot
from banditfleet.agent.state.journal import Entry, Journal, JournalChange
from banditfleet.agent.state.open_decisions import OpenDecisions
from banditfleet.agent.state.pending import Pending, Provisional
from banditfleet.agent.state.store import Change, Closed
from banditfleet.common.learning.generations import NO_GENERATION
from banditfleet.common.learning.learner import Learner, Logged
from banditfleet.common.learning.observation import Observation, Replaced
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY
from banditfleet.common.model.widening import padded


class Settlement:
    """Builds one Change. Call any of its methods, each for other decisions, and then `change`."""

    def __init__(
        self, learner: Learner[Any], decisions: OpenDecisions, journal: Journal, now: float
    ) -> None:
        self._learner, self._decisions, self._journal, self._now = learner, decisions, journal, now
        self._learned: list[Observation] = []
        self._closed: dict[str, Pending] = {}
        self._provisional: dict[str, Pending] = {}
        self._named: dict[str, Closed] = {}
        self._entries: list[Entry] = []
        self._removed: list[int] = []
        self._position, self._comparison = journal.last_position, decisions.comparison
        self._slot_weights = decisions.slot_weights
        self._expired, self._reaches_back_to = 0, math.inf

    def answer(
        self,
        key: str,
        decision: Pending,
        features: Floats,
        reward: float,
        notes: Mapping[str, Any] | None,
    ) -> None:
        """An open decision closes with its reward. `notes` are fields of its journal entry."""
        learner, earlier = self._learner, decision.provisional
        observation = Observation(features, reward, decision.block, learner.epoch, decision.tokens)
        if earlier and self.holds(decision.block, earlier.generation):
            replaced = Replaced(cast(Floats, decision.features), earlier.reward)
            observation = observation._replace(epoch=earlier.epoch, replaces=replaced)
            self._reach_back(decision.made)
        counted = learner.capped(reward)
        self._learn(key, decision, observation, counted, reward)
        if notes and self._entries:
            self._entries[-1] = self._entries[-1]._replace(**notes)
        self._compare(decision.holdout, earlier and earlier.reward, reward)
        self._weigh_slot(decision, earlier and earlier.reward, counted)
        self._close(key, decision, reward)

    def learn_provisionally(self, key: str, decision: Pending, default: float) -> None:
        epoch = self._learn_default(key, decision, default)
        provisional = Provisional(default, epoch, self._generation_of(decision.block))
        self._provisional[key] = decision._replace(stratum=None, provisional=provisional)

    def assume_learned(self, key: str, decision: Pending, default: float) -> None:
        """Totals that replaced the site's own are taken to have its default already."""
        self._compare(decision.holdout, None, default)
        provisional = Provisional(default, 0.0, NO_GENERATION)
        self._provisional[key] = decision._replace(stratum=None, provisional=provisional)

    def expire(self, key: str, decision: Pending, default: float | None) -> float | None:
        """An open decision closes with no reward. Returns the default, if that is learned."""
        self._expired += 1
        self._close(key, decision, None)
        if decision.provisional:
            return decision.provisional.reward
        if default is None or decision.features is None:
            return None
        self._learn_default(key, decision, default)
        return default

    def revise(self, entry: Entry, reward: float, **notes: Any) -> None:
        """A closed decision gets another reward. `notes` are fields of its journal entry."""
        revised = entry._replace(reward=reward, counted=self._learner.capped(reward), **notes)
        features = padded(entry.features, self._learner.spec.width)
        if entry.generation == NO_GENERATION:
            revised = revised._replace(generation=self._generation_of(entry.block))
            if revised.generation != NO_GENERATION:  # It was discounted, and now counts again.
                self._learned.append(entry.observation()._replace(features=features, reward=reward))
        elif revised.counted != entry.counted and self.holds(entry.block, entry.generation):
            replaced = Replaced(features, entry.counted)
            self._learned.append(
                Observation(features, reward, entry.block, entry.epoch, entry.tokens, replaced)
            )
        self._entries.append(revised)
        self._reach_back(entry.made)
        self._compare(entry.holdout, entry.reward, reward)

    def forget_open(self, key: str, decision: Pending) -> Observation | None:
        """It closes as if it had never been made. Returns what must be taken out of the totals."""
        self._expired += 1
        self._close(key, decision, None)
        if not (earlier := decision.provisional):
            return None
        self._compare(decision.holdout, earlier.reward, None)
        self._reach_back(decision.made)
        if entry := self._entry_of(key, decision):
            self._removed.append(entry.position)
        if not self.holds(decision.block, earlier.generation):
            return None
        features = cast(Floats, decision.features)
        return Observation(features, earlier.reward, decision.block, earlier.epoch, decision.tokens)

    def forget_closed(self, entry: Entry) -> Observation | None:
        """Likewise for a closed decision."""
        self._removed.append(entry.position)
        self._compare(entry.holdout, entry.reward, None)
        return self._to_take_out(entry)

    def discount(self, entry: Entry) -> Observation | None:
        """It leaves the totals, but its reward was real: it stays in the journal and the lift."""
        self._entries.append(entry._replace(generation=NO_GENERATION))
        return self._to_take_out(entry)

    def holds(self, block: str, generation: int) -> bool:
        """Whether an observation of this generation is still in the totals."""
        return cast(SelfTuningLearner, self._learner).generations.holds(block, generation)

    def change(self) -> Change:
        change, facts = Change(), dict[str, Any]()
        change.learned, change.closed = self._learned, self._closed
        change.provisional, change.named = self._provisional, self._named
        if self._entries:
            change.journal = self._journal.adding(self._entries)
        elif self._removed:
            change.journal = JournalChange(removed=frozenset(self._removed))
        if self._expired:
            facts["expired"] = self._decisions.expired + self._expired
        if self._comparison is not self._decisions.comparison:
            facts["lift"] = self._comparison
        if self._slot_weights is not self._decisions.slot_weights:
            facts["slot_weights"] = self._slot_weights
        change.facts, change.reaches_back_to = facts, self._reaches_back_to
        return change

    def _learn_default(self, key: str, decision: Pending, default: float) -> float:
        features, epoch = cast(Floats, decision.features), self._learner.epoch
        observation = Observation(features, default, decision.block, epoch, decision.tokens)
        self._learn(key, decision, observation, default, None)
        self._compare(decision.holdout, None, default)
        self._weigh_slot(decision, None, default)
        self._reach_back(decision.made)
        return epoch

    def _weigh_slot(self, decision: Pending, before: float | None, reward: float) -> None:
        if decision.receipt and "slot" in decision.receipt:
            slot = Slot(*decision.receipt["slot"])
            self._slot_weights = self._slot_weights.after(slot, before, reward)

    def _to_take_out(self, entry: Entry) -> Observation | None:
        self._reach_back(entry.made)
        return entry.observation() if self.holds(entry.block, entry.generation) else None

    def _reach_back(self, made: float) -> None:
        self._reaches_back_to = min(self._reaches_back_to, made)

    def _learn(
        self,
        key: str,
        decision: Pending,
        observation: Observation,
        counted: float,
        observed: float | None,
    ) -> None:
        self._learned.append(observation)
        if not self._journal.capacity:
            return
        if earlier := self._entry_of(key, decision):
            position, learned = earlier.position, earlier.learned
        else:
            position = self._position = self._position + 1
            learned = self._now
        features, reward, block, epoch, tokens, _ = observation
        self._entries.append(
            Entry(
                position, key, block, decision.action, self._generation_of(block), decision.made,
                learned, epoch, reward, counted, observed, features, tokens, decision.holdout,
            )
        )  # fmt: skip

    def _entry_of(self, key: str, decision: Pending) -> Entry | None:
        """The entry of an open decision, which it has once it has been learned provisionally."""
        entry = self._journal.find(key) if decision.provisional else None
        return entry if entry and entry.made == decision.made else None

    def _generation_of(self, block: str) -> int:
        return cast(SelfTuningLearner, self._learner).generation_of(block)

    def _close(self, key: str, decision: Pending, reward: float | None) -> None:
        self._closed[key] = decision
        if decision.receipt and "choice" in decision.receipt:
            self._named[key] = Closed(decision.receipt, reward)

    def _compare(
        self, holdout: tuple[str, bool] | None, before: float | None, after: float | None
    ) -> None:
        if holdout:
            self._comparison = self._comparison.after(*holdout, before, after)


def journal_of_log(
    journal: Journal,
    learner: Learner[Any],
    log: Logged,
    counted: Floats,
    now: float,
) -> JournalChange:
    """What a warm start adds. `counted` has its rewards after any cap on outliers."""
    if not (journal.capacity and isinstance(learner, SelfTuningLearner)):
        return JournalChange()
    latest, entries = slice(-journal.capacity, None), list[Entry]()
    for action, reward, as_counted, features, tokens in zip(
        log.keys[latest],
        log.rewards[latest].tolist(),
        counted[latest].tolist(),
        log.rows[latest].copy(),
        log.tokens[latest] or repeat(None),
        strict=False,
    ):
        block = action if learner.spec.named else ONLY
        if (generation := learner.generation_of(block)) != NO_GENERATION:
            position = journal.last_position + len(entries) + 1
            entries.append(
                Entry(
                    position, "", block, action, generation, now, now, learner.epoch,
                    reward, as_counted, reward, features, tokens,
                )
            )  # fmt: skip
    return journal.adding(entries)
