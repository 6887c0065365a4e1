"""Takes a Bandit's rewards and their revisions. Every call needs the runtime's lock."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, cast

from banditfleet.agent.decisions.bursts import Bursts
from banditfleet.agent.decisions.forgetting import Forgetting
from banditfleet.agent.decisions.limits import Limits
from banditfleet.agent.decisions.log import DecisionLog
from banditfleet.agent.decisions.reward_alerts import RewardAlerts
from banditfleet.agent.state.holdings import Outcomes
from banditfleet.agent.state.journal import Entry
from banditfleet.agent.state.memory import NO_FACTS, Memory
from banditfleet.agent.state.pending import Pending
from banditfleet.common import checks
from banditfleet.common.errors import AlreadyObservedError, InputError, UnknownDecisionError
from banditfleet.common.learning.generations import NO_GENERATION
from banditfleet.common.learning.observation import Observation
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.statistics import Floats

# The most named parts of one decision's reward.
_MAX_PARTS = 1000
# Until the model has this many observations, its noise is too uncertain to tell outliers by.
_MIN_OBSERVATIONS = 30
# This many of the latest capped rewards may be confirmed, by one of at least this relative size.
_CAPPED_KEPT, _CONFIRMING_SHARE = 8, 0.5


class Rewards:
    def __init__(
        self, memory: Memory, log: DecisionLog | None, default: float | None, limits: Limits | None
    ) -> None:
        self._memory, self._log, self._default, self._limits = memory, log, default, limits
        self._learner = checks.instance("the learner", memory.learner, SelfTuningLearner)
        self.alerts, self._bursts = RewardAlerts(), Bursts()
        self.alerts.notices = memory.notices
        self.forgetting = Forgetting(memory, log, self.alerts)
        self._imbalances = self.forgetting.imbalances
        # Repeats of `observe`, or of a part, that had another amount.
        self.conflicts = 0
        # The ids of decisions whose rewards were capped as outliers.
        self._capped: deque[str] = deque(maxlen=_CAPPED_KEPT)
        memory.on_defaults = self._note_defaults

    def recall(self, key: str, reward: float, now: float) -> Pending | None:
        """The open decision that `reward` is for. None if it has closed, but took the reward."""
        try:
            return self._memory.decisions.recall(key, now)
        except UnknownDecisionError as error:
            entry = self._memory.journal.find(key) if isinstance(key, str) and key else None
            if entry and entry.stand_in is not None:
                total = entry.reward - entry.stand_in + reward
                self._revise(entry, total, None, now, observed=reward, stand_in=None)
                return None
            first = error.reward if isinstance(error, AlreadyObservedError) else None
            if entry and entry.observed is not None:
                first = entry.observed
            if first is None:
                raise
        if first != reward:
            self._note_conflict(f"decision {key!r} was observed with {first:g} and then {reward:g}")
        raise AlreadyObservedError(key, first)

    def observe(
        self,
        key: str,
        decision: Pending,
        reward: float,
        features: Floats | None,
        now: float,
        context: Mapping[str, Any] | None,
        outcomes: Outcomes | None,
        cost: float | None,
    ) -> None:
        learner, run, error = self._learner, None, 0.0
        if features is not None:
            theta = learner.theta_of(decision.block)
            error = reward - float(theta.dot(features))
            if self._memory.journal.capacity and learner.count >= _MIN_OBSERVATIONS:
                run = self._bursts.note(
                    decision.action, key, features, reward, theta, learner.noise
                )
        is_capped = learner.capped(reward) != reward
        # Only a decision that was made under a budget has a predicted cost.
        predicted_cost, limits = (decision.receipt or {}).get("cost"), self._limits
        facts, notes = NO_FACTS, None
        if limits and cost is not None and predicted_cost is not None and limits.has_budget:
            reading, usage = limits.with_cost(decision.action, cost, predicted_cost)
            facts, notes = {"limits": usage}, {"cost": reading}
        self._memory.observe(
            key, decision, reward, features, context, outcomes, facts, now, notes, cost
        )
        if limits and notes:
            limits.adopt(facts["limits"])
            limits.learn_cost(key, cast(float, predicted_cost))
        if decision.provisional:
            self.alerts.note_revision(now, error := reward - decision.provisional.reward)
        else:
            self.alerts.note_reward(now, reward, error, True)
        self._imbalances.note_error(decision.block, error)
        if is_capped or self._capped:
            self._restore_capped(key, reward, is_capped, now)
        if run:
            self.forgetting.discount(run, decision.action, decision.block, now)

    def revise(
        self, key: str, reward: float | None, add: float | None, part: str | None, now: float
    ) -> None:
        """Exactly one of `reward` and `add` is given."""
        memory = self._memory
        memory.settle_due(now)
        if not isinstance(key, str) or key in memory.decisions.pending:
            self._revise_open(key, reward, add or 0.0, part, now)
            return
        entry = self._closed(key)
        parts = entry.parts or {}
        if reward is not None:
            self._revise(entry, reward, None, now, stand_in=None)
        elif part is None:
            self._revise(entry, entry.reward + cast(float, add), None, now)
        elif part not in parts:
            if len(parts) >= _MAX_PARTS:
                raise InputError(f"decision {key!r} has {_MAX_PARTS:,} parts, which is the limit")
            total = entry.reward + cast(float, add)
            self._revise(entry, total, part, now, parts={**parts, part: add})
        elif parts[part] != add:
            self._note_conflict(
                f"part {part!r} of decision {key!r} was added as {parts[part]:g} and then {add:g}"
            )

    def _closed(self, key: str) -> Entry:
        """The journal's entry for a decision that can be revised, or an error that says why not."""
        memory = self._memory
        if not (key and (entry := memory.journal.find(key))):
            raise UnknownDecisionError(
                f"decision {key!r:.60} cannot be revised: it is not this site's, it was forgotten, "
                "its action was retired, or it is not among the last "
                f"{memory.journal.capacity:,} learned (journal_size)"
            )
        if not self.forgetting.can_correct(entry):
            raise UnknownDecisionError(
                f"decision {key!r} cannot be revised: its action's totals have been replaced "
                "since, as when a backup is restored"
            )
        return entry

    def _revise(
        self, entry: Entry, total: float, part: str | None, now: float, **notes: Any
    ) -> None:
        memory, total = self._memory, checks.number("the revised reward", total)
        is_learned = entry.generation != NO_GENERATION
        if (
            is_learned
            and total == entry.reward
            and all(getattr(entry, name) == notes[name] for name in notes)
        ):
            return
        settlement = memory.settlement(now)
        settlement.revise(entry, total, **notes)
        is_capped = self._learner.capped(total) != total
        memory.commit(settlement.change())
        self.alerts.note_revision(now, total - entry.reward)
        if is_learned:
            self._imbalances.note_revision(entry, self._learner.capped(total) - entry.counted)
        if is_capped or self._capped:
            self._restore_capped(entry.id, total, is_capped, now)
        if self._log:
            self._log.revision(now, memory.membership.agent, entry.id, total, part)

    def _revise_open(
        self, key: str, reward: float | None, add: float, part: str | None, now: float
    ) -> None:
        """It closes the decision. After a part, `observe` may still give the reward itself."""
        memory = self._memory
        decision, notes = memory.decisions.recall(key, now), dict[str, Any]()
        if reward is None:
            stand_in = self._default or 0.0
            reward = checks.number("the revised reward", stand_in + add)
            notes = {"observed": None, "stand_in": stand_in, "parts": part and {part: add}}
        memory.observe(key, decision, reward, decision.features, now=now, notes=notes)
        self.alerts.note_revision(now, reward - (self._default or 0.0))

    def _restore_capped(self, key: str, reward: float, is_capped: bool, now: float) -> None:
        """The first large purchases are capped like typos. Once one counts in full, so do they."""
        memory = self._memory
        if is_capped:
            self._capped.append(key)
            return
        for capped in list(self._capped):
            entry = memory.journal.find(capped)
            if entry and entry.counted != entry.reward:
                is_like = reward * entry.reward >= _CONFIRMING_SHARE * entry.reward**2
                if not (is_like and self._learner.capped(entry.reward) == entry.reward):
                    continue
                settlement = memory.settlement(now)
                settlement.revise(entry, entry.reward)
                if not memory.try_to_commit(settlement.change()):
                    return
            self._capped.remove(capped)

    def _note_defaults(self, observations: Sequence[Observation], now: float) -> None:
        for each in observations:
            predicted = float(self._learner.theta_of(each.block).dot(each.features))
            self.alerts.note_reward(now, each.reward, each.reward - predicted, False)
            self._imbalances.note_error(each.block, each.reward - predicted)

    def _note_conflict(self, what: str) -> None:
        self.conflicts += 1
        if str(self.conflicts).rstrip("0") == "1":  # The first, the tenth, the hundredth.
            self._memory.notices.append(
                f"{what}, which is not learned ({self.conflicts:,} such repeats so far): use "
                "revise to correct a reward, or to add a further part under a name of its own"
            )
