"""Makes, remembers and logs a Bandit's decisions. Every call needs the runtime's lock."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import compress, repeat
from itertools import count as count_from
from typing import Any, NamedTuple

import numpy as np

from banditfleet.agent.decisions.actions import Actions
from banditfleet.agent.decisions.choice import Choice
from banditfleet.agent.decisions.limits import Limits, Steered, Usage
from banditfleet.agent.decisions.log import DecisionLog
from banditfleet.agent.decisions.reward_alerts import RewardAlerts
from banditfleet.agent.decisions.rollout import CallerChoice, Rollout
from banditfleet.agent.inputs.rows import Encoded, EncodedBatch, Offer
from banditfleet.agent.state.memory import NO_FACTS, Memory
from banditfleet.agent.state.pending import Pending
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.learning.scoring import Assessment
from banditfleet.common.learning.seeded_draws import draw, uniform
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY
from banditfleet.common.schema.values import rows_at

# A uniform draw in [0, 1) times this is a whole number with all of a float's 53 random bits.
_FLOAT_STEPS = 2**53


class Batch(NamedTuple):
    """The input of `choose_many`."""

    columns: Mapping[str, Sequence[Any]]
    # Positions in `columns`. Each field below has an entry for each of them.
    rows: Sequence[int]
    encoded: EncodedBatch
    # Empty if the caller gave none.
    event_ids: Sequence[str]
    caller_choices: Sequence[CallerChoice | None]


class Decider:
    """`one` and `many` differ only in how they score and draw. `_play` and `_open` do the rest."""

    def __init__(
        self,
        memory: Memory,
        rollout: Rollout,
        log: DecisionLog | None,
        alerts: RewardAlerts,
        limits: Limits | None,
    ) -> None:
        self._memory, self._rollout, self._log, self._alerts = memory, rollout, log, alerts
        self.limits = limits
        self._learner = checks.instance("the learner", memory.learner, SelfTuningLearner)
        self.actions = Actions(memory, self._learner, rollout.baseline)

    def one(
        self,
        row: Mapping[str, Any],
        encoded: Encoded,
        offer: Offer,
        top: int,
        event_id: str | None,
        caller_choice: CallerChoice | None,
    ) -> Choice:
        if event_id is not None and (known := self.earlier(event_id)):
            return known
        now = self._memory.now()
        seed = self._memory.prepare(now)
        self.actions.admit(offer)
        choice, decision, usage = self._draw(
            now, offer, top, seed, event_id, encoded, caller_choice
        )
        self._open(now, offer, {choice.id: decision}, (row,), (choice,), usage)
        return choice

    def many(self, batch: Batch, offer: Offer, top: int) -> list[Choice]:
        known = list(map(self.earlier, batch.event_ids))
        if len({*batch.event_ids}) < len(known):
            raise InputError("event_ids has an id twice")
        if not any(known):
            return self._many_new(batch, offer, top)
        new = [choice is None for choice in known]
        features, tokens, issued = batch.encoded
        rest = Batch(
            batch.columns,
            [*compress(batch.rows, new)],
            EncodedBatch(features[..., new, :], [*compress(tokens, new)], [*compress(issued, new)]),
            [*compress(batch.event_ids, new)],
            [*compress(batch.caller_choices, new)],
        )
        made = iter(self._many_new(rest, offer, top))
        return [choice or next(made) for choice in known]

    def assess(self, encoded: Encoded, offer: Offer, usage: Usage | None = None) -> Steered:
        """`usage` is that of the limits after the earlier rows of a batch."""
        if self.limits:
            return self.limits.steer(usage, encoded, offer, self._score)
        predicted, variances, probabilities = self._score(encoded, offer, ())
        return Steered(predicted, probabilities, variances)

    def remember(
        self, now: float, offer: Offer, decisions: Mapping[str, Pending], usage: Usage | None
    ) -> None:
        """Open the decisions, in one transaction with the limits' usage after them."""
        self._memory.remember(decisions, {"limits": usage} if usage else NO_FACTS)
        if self.limits and usage:
            self.limits.adopt(usage)
        self.actions.note(offer, len(decisions))
        self._alerts.note_decisions(now, len(decisions))

    def _score(self, encoded: Encoded, offer: Offer, prices: Sequence[float]) -> Assessment:
        scorer, (features, tokens, _) = self._learner.scorer, encoded
        if offer.attributes is None:
            return scorer.assess_named(features, offer.names, tokens, prices)
        return scorer.assess_candidates(features, tokens, offer.names, prices)

    def earlier(self, event_id: str) -> Choice | None:
        """The answer that this event id has had already, if any."""
        decisions, key = self._memory.decisions, checks.label("event_id", event_id)
        receipt = decisions.receipt_of(key)
        if not receipt or "choice" not in receipt:
            if key in decisions.pending:
                raise InputError(f"event_id {key!r} is the id of another decision")
            return None
        action, probability, predicted, ranking, *rest = receipt["choice"]
        return Choice(key, action, probability, predicted, tuple(ranking), *rest)

    def _many_new(self, batch: Batch, offer: Offer, top: int) -> list[Choice]:
        if not (count := len(batch.rows)):
            return []
        now = self._memory.now()
        seed = self._memory.prepare(now, count)
        self.actions.admit(offer)
        if self.limits:
            plays, usage = self._draw_in_turn(now, offer, top, seed, batch)
        else:
            plays, usage = self._draw_together(now, offer, top, seed, batch), None
        choices = [choice for choice, _ in plays]
        rows = rows_at(batch.columns, batch.rows) if self._log else ()
        self._open(now, offer, {c.id: decision for c, decision in plays}, rows, choices, usage)
        return choices

    def _draw(
        self,
        now: float,
        offer: Offer,
        top: int,
        seed: tuple[int, int],
        event_id: str | None,
        encoded: Encoded,
        caller_choice: CallerChoice | None,
        usage: Usage | None = None,
    ) -> tuple[Choice, Pending, Usage | None]:
        """For one row. `seed` ends with the decision's number. Nothing changes."""
        predicted, probabilities, _, _, costs = self.assess(encoded, offer, usage)
        choice, decision = self._play(
            now, offer, top, seed[1], event_id, encoded, caller_choice,
            predicted, probabilities, draw(probabilities, seed), seed,
        )  # fmt: skip
        if not self.limits:
            return choice, decision, None
        if costs:
            costs = [costs[offer.names.index(choice.action)]]
            decision = decision._replace(receipt={**(decision.receipt or {}), "cost": costs[0]})
        counted = choice.suggested if self._rollout.shadow else choice.action
        return choice, decision, self.limits.counting(usage, offer.names, (counted,), costs)

    def _draw_in_turn(
        self, now: float, offer: Offer, top: int, seed: tuple[int, int], batch: Batch
    ) -> tuple[list[tuple[Choice, Pending]], Usage | None]:
        """Under limits, each row's prices follow from the rows before it."""
        plays, usage, awaiting = list[tuple[Choice, Pending]](), None, self._learner.awaiting
        before = awaiting.copy()
        try:
            for number, event_id, encoded, caller_choice in zip(
                count_from(seed[1]),
                batch.event_ids or repeat(None),
                _rows_of(batch, offer),
                batch.caller_choices,
            ):
                choice, decision, usage = self._draw(
                    now, offer, top, (seed[0], number), event_id, encoded, caller_choice, usage
                )
                plays.append((choice, decision))
                awaiting[choice.action] += 1
        finally:  # They count again when they are opened.
            awaiting.clear()
            awaiting.update(before)
        return plays, usage

    def _draw_together(
        self, now: float, offer: Offer, top: int, seed: tuple[int, int], batch: Batch
    ) -> list[tuple[Choice, Pending]]:
        (matrix, tokens, _), count = batch.encoded, len(batch.rows)
        predicted, probabilities = self._learner.scorer.assess_batch(matrix, offer.names, tokens)
        uniforms = np.random.default_rng(int(uniform(seed) * _FLOAT_STEPS)).random(count)
        drawn = (probabilities[:-1].cumsum(axis=0) <= uniforms).sum(axis=0)
        plays = map(
            partial(self._play, now, offer, top),
            range(seed[1], seed[1] + count),
            batch.event_ids or repeat(None),
            _rows_of(batch, offer),
            batch.caller_choices,
            predicted.T.tolist(),
            probabilities.T.tolist(),
            drawn.tolist(),
            zip(repeat(seed[0]), repeat(seed[1]), range(count)),
        )
        return list(plays)

    def _play(
        self,
        now: float,
        offer: Offer,
        top: int,
        number: int,
        event_id: str | None,
        encoded: Encoded,
        caller_choice: CallerChoice | None,
        predicted: list[float],
        probabilities: list[float],
        drawn: int,
        seed: Sequence[int],
    ) -> tuple[Choice, Pending]:
        """For one row: the answer, and what to keep until its reward comes. Nothing changes.

        number: the decision's place among all of this site's. drawn: the index of the bandit's
        pick. seed: of the draw that decides whether the decision is held out.
        """
        rollout, names = self._rollout, offer.names
        scores = predicted
        if rollout.shadow and not offer.retired.isdisjoint(names):
            live = np.array([name not in offer.retired for name in names])
            scores = np.where(live, predicted, -np.inf).tolist()
            top = min(top, int(live.sum()))
            if not live[drawn]:
                chances = np.where(live, probabilities, 0.0)
                drawn = draw((chances / chances.sum()).tolist(), (*seed, 1))
        played, probability, held_out = drawn, probabilities[drawn], None
        if rollout.overrides:
            played, probability, held_out = rollout.play(
                names, drawn, probabilities, caller_choice, seed
            )
        action = names[played]
        ranking = (action,) if top == 1 else _ranking(names, played, scores, top)
        answer = action, probability, predicted[played], ranking, names[drawn], bool(held_out)
        receipt = None
        if event_id or held_out is not None:
            receipt = rollout.receipt(held_out, answer if event_id else None)
        block = action
        if offer.attributes is not None:
            block, encoded = ONLY, encoded.of_action(played)
        features, tokens, issued = encoded
        key = event_id or self._memory.decision_id(number)
        stratum = self._memory.stratum_of(number)
        decision = Pending(now, features, block, issued, receipt, tokens, action, stratum)
        return Choice(key, *answer), decision

    def _open(
        self,
        now: float,
        offer: Offer,
        decisions: Mapping[str, Pending],
        rows: Iterable[Mapping[str, Any]],
        choices: Sequence[Choice],
        usage: Usage | None,
    ) -> None:
        """Remember the decisions, then log them. Only the log reads `rows`."""
        self.remember(now, offer, decisions, usage)
        if self._log:
            for row, choice in zip(rows, choices, strict=True):
                self._log.decision(now, self._memory.membership.agent, row, offer, choice)


def _rows_of(batch: Batch, offer: Offer) -> Iterable[Encoded]:
    matrix, tokens, issued = batch.encoded
    features: Iterable[Floats] = matrix.swapaxes(0, 1)
    if offer.attributes is None:
        # Copies, so that one late reward does not keep the whole batch in memory.
        features = map(np.ndarray.copy, matrix)
    return map(Encoded, features, tokens, issued)


def _ranking(
    names: Sequence[str], played: int, predicted: list[float], top: int
) -> tuple[str, ...]:
    """The action played, then the others by predicted reward, up to `top` in all."""
    best = np.argsort(np.negative(predicted), kind="stable")[:top].tolist()
    return tuple(names[index] for index in dict.fromkeys([played, *best]))[:top]
