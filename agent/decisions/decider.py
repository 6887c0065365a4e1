"""Makes, remembers and logs a Bandit's decisions. Every call needs the runtime's lock."""

import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from banditfleet.agent.decisions.choice import Choice
from banditfleet.agent.decisions.log import DecisionLog
from banditfleet.agent.decisions.rollout import Own, Rollout
from banditfleet.agent.inputs.rows import Issued, Offer
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.state.store import Pending
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.learning.self_tuning import Assessment, SelfTuningLearner, draw, uniform
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY
from banditfleet.common.schema.values import rows_at


class Batch(NamedTuple):
    columns: Mapping[str, Sequence[Any]]
    # The rest have an entry for each of these rows. There may be no event ids.
    rows: Sequence[int]
    features: Floats
    issued: Sequence[Issued]
    event_ids: Sequence[str]
    own: Sequence[Own | None]


class Decider:
    def __init__(self, memory: Memory, rollout: Rollout, log: DecisionLog | None) -> None:
        self._memory, self._rollout, self._log = memory, rollout, log
        self._learner = checks.instance("the learner", memory.learner, SelfTuningLearner)
        # Names that have a block, or may soon have one.
        self._reserved = {decision.block for decision in memory.pending.values()}
        self._reserved.update(self._learner.spec.usual_keys)

    def one(
        self,
        row: Mapping[str, Any],
        features: Floats,
        issued: Issued,
        offer: Offer,
        top: int,
        event_id: str | None,
        own: Own | None,
    ) -> Choice:
        if event_id is not None and (known := self._earlier(event_id)):
            return known
        memory, names, now = self._memory, offer.names, time.time()
        self.check_room(names)
        seed = memory.prepare(now)
        predicted, _, chances = self.assess(features, offer)
        index = draw(chances, seed)
        played, chance, side = self._rollout.play(names, index, chances, own, seed)
        name = names[played]
        ranking = (name,) if top == 1 else _ranking(offer, played, predicted, top)
        answer = name, chance, predicted[played], ranking, names[index], bool(side)
        receipt = self._rollout.receipt(side, answer if event_id else None)
        if offer.attributes is not None:
            features, name = features[played].copy(), ONLY
        key = memory.remember(Pending(now, features, name, issued, receipt), event_id)
        choice = Choice(key, *answer)
        if self._log:
            self._log.decision(now, memory.membership.agent, row, offer, choice)
        return choice

    def many(self, batch: Batch, offer: Offer, top: int) -> list[Choice]:
        known = list(map(self._earlier, batch.event_ids))
        if len({*batch.event_ids}) < len(known):
            raise InputError("event_ids has an id twice")
        if not any(known):
            return self._decide(batch, offer, top)
        new = [choice is None for choice in known]
        rest = Batch(
            batch.columns,
            [*compress(batch.rows, new)],
            batch.features[..., new, :],
            [*compress(batch.issued, new)],
            [*compress(batch.event_ids, new)],
            [*compress(batch.own, new)],
        )
        made = iter(self._decide(rest, offer, top))
        return [choice or next(made) for choice in known]

    def assess(self, features: Floats, offer: Offer) -> Assessment:
        if offer.attributes is None:
            return self._learner.assess_named(features, offer.names)
        return self._learner.assess_candidates(features)

    def check_room(self, names: Sequence[str]) -> None:
        if not self._reserved.issuperset(names) and self._learner.spec.named:
            known = self._reserved.union(self._learner.keys)
            if not known.issuperset(names):
                self._learner.spec.check_room(len(known.union(names)))
            self._reserved = known.union(names)

    def _earlier(self, event_id: str) -> Choice | None:
        receipt = self._memory.receipt_of(key := checks.label("event_id", event_id))
        if not receipt or "choice" not in receipt:
            if key in self._memory.pending:
                raise InputError(f"event_id {key!r} is the id of another decision")
            return None
        action, chance, predicted, ranking, *rest = receipt["choice"]
        return Choice(key, action, chance, predicted, tuple(ranking), *rest)

    def _decide(self, batch: Batch, offer: Offer, top: int) -> list[Choice]:
        if not (count := len(batch.rows)):
            return []
        memory, rollout, features = self._memory, self._rollout, batch.features
        self.check_room(offer.names)
        now, everyone, nothing = time.time(), np.arange(count), [None] * count
        seed = memory.prepare(now, count)
        predicted, chances = self._learner.assess_batch(features, offer.names)
        luck = np.random.default_rng(int(uniform(seed) * 2**53)).random(count)
        played = (chances[:-1].cumsum(axis=0) <= luck).sum(axis=0)
        names = suggested = [offer.names[index] for index in played.tolist()]
        odds, sides = chances[played, everyone].tolist(), nothing
        if rollout.overrides:
            drawn = zip(played.tolist(), chances.T.tolist(), batch.own, strict=True)
            plays = (rollout.play(offer.names, *each, (*seed, n)) for n, each in enumerate(drawn))
            chosen, odds, sides = map(list, zip(*plays, strict=True))
            played, names = np.array(chosen), [offer.names[index] for index in chosen]
        rankings: Iterable[tuple[str, ...]] = zip(names)
        if top > 1:
            rankings = (_ranking(offer, *two, top) for two in zip(played, predicted.T, strict=True))
        estimates = predicted[played, everyone].tolist()
        answers = names, odds, estimates, list(rankings), suggested, list(map(bool, sides))
        receipts: Iterable[dict[str, Any] | None] = nothing
        if batch.event_ids or rollout.overrides:
            named = zip(*answers, strict=True) if batch.event_ids else nothing
            receipts = map(rollout.receipt, sides, named)
        if offer.attributes is not None:
            features, names = features[played, everyone], [ONLY] * count
        # Copies, so that one late reward does not keep the whole batch in memory.
        kept = zip(
            [now] * count,
            map(np.ndarray.copy, features),
            names,
            batch.issued,
            receipts,
            strict=True,
        )
        keys = memory.remember_all(list(map(Pending._make, kept)), batch.event_ids)
        choices = list(map(Choice, keys, *answers))
        if self._log:
            for row, choice in zip(rows_at(batch.columns, batch.rows), choices, strict=True):
                self._log.decision(now, memory.membership.agent, row, offer, choice)
        return choices


def _ranking(offer: Offer, first: int, predicted: ArrayLike, top: int) -> tuple[str, ...]:
    best = np.argsort(np.negative(predicted), kind="stable")[:top].tolist()
    return tuple(offer.names[index] for index in dict.fromkeys([first, *best]))[:top]
