"""Fills the slots of a list, from the top. Every call needs the runtime's lock.

Each slot is a decision among the actions that are left. Its features are multiplied by the slot's
weight, so the one regression learns each action's value as if it stood first, from every slot
(Lagrée, Vernade and Cappé 2016). Late rewards, corrections and the fleet need nothing more.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from banditfleet.agent.decisions.choice import Choice
from banditfleet.agent.decisions.decider import Decider
from banditfleet.agent.decisions.layout import Layout
from banditfleet.agent.decisions.log import DecisionLog
from banditfleet.agent.decisions.rollout import Rollout
from banditfleet.agent.decisions.slot_weights import Slot
from banditfleet.agent.inputs.rows import Encoded, Offer
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.state.pending import Pending
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.learning.seeded_draws import draw
from banditfleet.common.model.totals import ONLY


class Lists:
    def __init__(
        self, memory: Memory, decider: Decider, rollout: Rollout, log: DecisionLog | None
    ) -> None:
        self._memory, self._decider, self._rollout, self._log = memory, decider, rollout, log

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
        held_out, weights = rollout.play_list(baseline, (seed, first))
        choices: list[Choice] = []
        decisions, offers, costs = dict[str, Pending](), list[Offer](), list[float]()
        for slot, number in enumerate(range(first, first + layout.slots)):
            above = [choice.action for choice in choices]
            # Below a baseline's actions, the layout's rules may leave nothing.
            names = layout.eligible(slot, above) or [n for n in offer.names if n not in above]
            own = baseline[slot] if baseline and weights.baseline else None
            among = offer.only([*names, own] if own and own not in names else names)
            of_slot = encoded.only(offer, among)
            assessed = decider.assess(of_slot, among)
            probabilities = _within(assessed.probabilities, len(names))
            drawn = draw(probabilities, (seed, number))
            played = among.names.index(own) if own and (held_out or rollout.shadow) else drawn
            action, value = among.names[played], assessed.predicted[played]
            probability, weights = weights.after(probabilities[played], action == own)

            weight = memory.decisions.slot_weights.of(slot)
            answer = action, probability, weight * value, (action,), among.names[drawn]
            key = keys[slot] if keys else memory.decision_id(number)
            choices.append(Choice(key, *answer, bool(held_out), slot))
            receipt = rollout.receipt(held_out, keys and (*answer, bool(held_out), slot)) or {}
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

    def _earlier(self, event_id: str, keys: Sequence[str]) -> list[Choice]:
        """The answer that this event id has had already, if any."""
        known = [choice for key in keys if (choice := self._decider.earlier(key))]
        if known and [choice.slot for choice in known] != list(range(len(keys))):
            raise InputError(f"event_id {event_id!r} is that of another list, or of an expired one")
        return known


def _within(probabilities: Iterable[float], count: int) -> list[float]:
    """Given that one of the first `count` actions is drawn."""
    given = list(probabilities)
    total = sum(given[:count])
    return [each / total * (index < count) for index, each in enumerate(given)]
