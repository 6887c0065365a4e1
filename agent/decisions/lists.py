"""Fills the slots of a list, from the top. Every call needs the runtime's lock.

Each slot is a decision among the actions that are left. Its features are multiplied by the slot's
weight, so the one regression learns each action's value as if it stood first, from every slot
(Lagrée, Vernade and Cappé 2016). Late rewards, corrections and the fleet need nothing more.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from banditfleet.agent.decisions.choice import Choice
from banditfleet.agent.decisions.decider import Decider
from banditfleet.agent.decisions.layout import Layout
from banditfleet.agent.decisions.limits import Steered
from banditfleet.agent.decisions.log import DecisionLog
from banditfleet.agent.decisions.rollout import Rollout
from banditfleet.agent.decisions.slot_weights import Slot
from banditfleet.agent.inputs.rows import Encoded, Offer
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.state.pending import Pending
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.learning.seeded_draws import draw, uniform
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY

# The ways in which a list is filled: slot by slot by the bandit's policy; with its best actions in
# a random order, from which the slots' weights are learned; or by shadow mode or the holdout.
_BANDIT, _SHUFFLE, _BASELINE = range(3)
# Those best actions are ranked by their predictions plus this many standard errors.
_OPTIMISM = 1.4


class Lists:
    def __init__(
        self, memory: Memory, decider: Decider, rollout: Rollout, log: DecisionLog | None
    ) -> None:
        self._memory, self._decider, self._rollout, self._log = memory, decider, rollout, log
        self._learner = checks.instance("the learner", memory.learner, SelfTuningLearner)

    def fill(
        self,
        row: Mapping[str, Any],
        encoded: Encoded,
        offer: Offer,
        layout: Layout,
        event_id: str | None,
        baseline: Sequence[str] | None,
    ) -> list[Choice]:
        """`baseline` is the list that shadow mode or the holdout plays, if either may."""
        memory, decider, rollout = self._memory, self._decider, self._rollout
        keys = None
        if event_id is not None:
            checks.label("event_id", event_id)
            keys = [f"{event_id}/{slot}" for slot in range(layout.slots)]
            if earlier := self._earlier(event_id, keys):
                return earlier
        now = memory.now()
        seed, first = memory.prepare(now, layout.slots)
        decider.actions.admit(offer)
        held_out, of_baseline = rollout.play_list(baseline, (seed, first))
        of_shuffle = memory.decisions.slot_weights.shuffled_share(layout.slots)
        own_way = _SHUFFLE if uniform((seed, first, 1)) < of_shuffle else _BANDIT
        way = _BASELINE if baseline and (held_out or rollout.shadow) else own_way
        # The probability of each way, given the slots so far.
        ways = np.array([1 - of_shuffle, of_shuffle, 0]) * (1 - of_baseline) + (0, 0, of_baseline)
        of_all = decider.assess(encoded, offer)
        best = layout.best(self._ranked(of_all, offer))

        choices: list[Choice] = []
        decisions, offers, costs = dict[str, Pending](), list[Offer](), list[float]()
        for slot, number in enumerate(range(first, first + layout.slots)):
            above = [choice.action for choice in choices]
            # Below a baseline's actions, the layout's rules may leave nothing.
            names = layout.eligible(slot, above) or [n for n in offer.names if n not in above]
            own = baseline[slot] if baseline and ways[_BASELINE] else None
            among = offer.only([*names, own] if own and own not in names else names)
            of_slot = encoded.only(offer, among)
            assessed = of_all if among.names == offer.names else decider.assess(of_slot, among)
            by_way = _by_way(assessed.probabilities, among.names, len(names), best, own)
            drawn = draw(by_way[own_way].tolist(), (seed, number))
            played = int(by_way[way].argmax()) if way == _BASELINE else drawn
            probability = min(float(ways.dot(by_way[:, played])), 1.0)
            ways = ways * by_way[:, played] / probability

            action, value = among.names[played], assessed.predicted[played]
            weight = memory.decisions.slot_weights.of(slot)
            answer = action, probability, weight * value, (action,), among.names[drawn]
            key = keys[slot] if keys else memory.decision_id(number)
            choices.append(Choice(key, *answer, bool(held_out), slot))
            receipt = rollout.receipt(held_out, keys and (*answer, bool(held_out), slot)) or {}
            if way == _SHUFFLE:
                receipt["slot"] = Slot(slot, value)
            if assessed.costs:
                costs.append(assessed.costs[played])
                receipt["cost"] = costs[-1]
            features, tokens, issued = of_slot.of_action(played).scaled(weight)
            block = action if offer.attributes is None else ONLY
            stratum = memory.stratum_of(number)
            decisions[key] = Pending(now, features, block, issued, receipt, tokens, action, stratum)
            offers.append(among)
        counted = [choice.suggested if rollout.shadow else choice.action for choice in choices]
        limits = decider.limits
        usage = limits.counting(None, offer.names, counted, costs) if limits else None
        decider.remember(now, offer, decisions, usage)
        if self._log:
            site, list_id = memory.membership.agent, event_id or choices[0].id
            for among, choice in zip(offers, choices, strict=True):
                self._log.decision(now, site, row, among, choice, list_id, choice.slot)
        return choices

    def _ranked(self, assessed: Steered, offer: Offer) -> list[str]:
        """The actions by an optimistic score, so that shuffled lists explore too."""
        scores = assessed.predicted + _OPTIMISM * self._learner.noise * np.sqrt(assessed.variances)
        order = np.argsort(-(scores + (assessed.prices or 0)), kind="stable").tolist()
        return [offer.names[at] for at in order if offer.names[at] not in offer.retired]

    def _earlier(self, event_id: str, keys: Sequence[str]) -> list[Choice]:
        """The answer that this event id has had already, if any."""
        # One more is looked for, in case the earlier list was longer.
        known = [
            choice
            for key in (*keys, f"{event_id}/{len(keys)}")
            if (choice := self._decider.earlier(key))
        ]
        if known and [choice.slot for choice in known] != list(range(len(keys))):
            raise InputError(f"event_id {event_id!r} is that of another list, or of an expired one")
        return known


def _by_way(
    probabilities: Sequence[float],
    names: Sequence[str],
    eligible: int,
    best: Collection[str],
    own: str | None,
) -> Floats:
    """For each way of filling a list, each action's probability in one slot.

    Only the first so many actions are `eligible`. A further one is there for the baseline.
    """
    by_way = np.zeros((3, len(names)))
    by_way[_BANDIT, :eligible] = probabilities[:eligible]
    by_way[_SHUFFLE, :eligible] = [name in best for name in names[:eligible]]
    by_way[_BASELINE] = [name == own for name in names]
    if not by_way[_SHUFFLE].any():
        by_way[_SHUFFLE] = by_way[_BANDIT]
    by_way[:_BASELINE] /= by_way[:_BASELINE].sum(axis=1, keepdims=True)
    return by_way
