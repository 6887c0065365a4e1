"""Admits, retires and revives a Bandit's actions. Every call needs the runtime's lock."""

import time
from collections.abc import Callable, Collection, Sequence

from banditfleet.agent.inputs.rows import Offer
from banditfleet.agent.state.memory import Memory
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.retirements import check_retirable
from banditfleet.common.schema.features import features_of


class Actions:
    """`baseline` is the action that the site's holdout plays, if any."""

    def __init__(self, memory: Memory, learner: SelfTuningLearner, baseline: str | None) -> None:
        self._memory, self._learner, self._baseline = memory, learner, baseline
        self.roster = learner.roster
        # Called when the fleet should hear of a revival.
        self.on_change: Callable[[], None] = lambda: None

    def admit(self, offer: Offer) -> None:
        """Before deciding: make room for new names, and revive retired ones."""
        roster, names = self.roster, offer.names
        if offer.by_default:
            # These always have room. One that was retired since the call began stays retired.
            return
        if self._learner.spec.named:
            self._make_room(names)
        if revived := roster.retirements.retired.intersection(names):
            self._memory.merge_retirements(roster.retirements.reviving(revived, time.time()))
            self.on_change()

    def note(self, offer: Offer, decisions: int) -> None:
        """After deciding: these names are in use."""
        may_idle = self._learner.spec.named and not offer.by_default
        self.roster.note_offer(offer.names if may_idle else (), decisions)

    def admit_logged(self, played: Sequence[str]) -> None:
        """Before a warm start: make room for its names. Being history, it revives none."""
        if self._learner.spec.named:
            retired = self.roster.retirements.retired
            self._make_room(set(played) - retired)

    def retire(self, name: str, now: float) -> None:
        retirements = self.roster.retirements
        if name not in retirements.retired:
            check_retirable(name, self._known(name) - retirements.retired, {self._baseline})
            self._memory.merge_retirements(retirements.retiring(name, now))

    def _known(self, name: str) -> set[str]:
        """The actions that the site has heard of, as far as they bear on retiring `name`."""
        learner, roster = self._learner, self.roster
        if not (schema := learner.spec.schema):
            return set()
        known = set(schema.actions)
        if learner.spec.named:
            return known.union(learner.keys, roster.last_offered, {name} & roster.evicted.keys())
        # An item that is not in the schema is known only by the effect of its name.
        has_effect = features_of(schema).hasher.name_key(name) in learner.effects.table.rows
        return known | {name} if has_effect else known

    def _make_room(self, names: Collection[str]) -> None:
        learner = self._learner
        if self.roster.needs_review(names, learner.spec):
            sums = learner.sums()
            keys = sums.own.blocks.keys() | sums.fresh.blocks.keys()
            counts = {key: sums.own.count_of(key) + sums.fresh.count_of(key) for key in keys}
            if leaving := self.roster.review(names, counts, learner.spec):
                self._memory.evict(set(leaving))
