"""A library agent's memory: how its decisions open and close, and what each teaches."""

import math
import secrets
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from types import MappingProxyType
from typing import Any, Self, TypeVar, cast

from banditfleet.agent._options import AgentOptions, state_folder
from banditfleet.agent.state.holdings import Holdings, Outcomes
from banditfleet.agent.state.journal import Entry, JournalChange
from banditfleet.agent.state.pending import Pending
from banditfleet.agent.state.probation import Probation
from banditfleet.agent.state.resuming import Joining, without
from banditfleet.agent.state.settlement import Settlement
from banditfleet.agent.state.store import Change, Saved, Store
from banditfleet.common.errors import InputError, StateError
from banditfleet.common.learning.generations import NO_GENERATION
from banditfleet.common.learning.observation import Observation
from banditfleet.common.learning.retraction import Correction
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.proto.v1.sync_pb2 import Verdict

# Decisions that fall due are settled this many in a transaction, so that any number fit in memory.
_BATCH = 2048
# Told of each decision that closes with a reward: the time, the site, the decision's id, the
# reward, whether that is the default one, and the context and cost that were given to `observe`.
OnClose = Callable[[float, str, str, float, bool, Mapping[str, Any] | None, float | None], None]
# What a call stores beside its decisions, by name: an Agent's new labels, or a Bandit's limits.
Facts = Mapping[str, Any]
NO_FACTS: Facts = MappingProxyType({})
T = TypeVar("T")


class Memory(Holdings):
    """As in Holdings, a method that raises StateError has changed nothing."""

    def __init__(
        self,
        spec: ModelSpec,
        options: AgentOptions,
        store: Store | None,
        joining: Joining | None = None,
        loaded: Saved | None = None,
        clock: Clock | None = None,
        on_close: OnClose | None = None,
        trial: str = "",
    ) -> None:
        super().__init__(spec, options, store, joining, loaded, clock, trial)
        self._given_seed, self._on_close = options["seed"], on_close
        self._draw_identity()
        # Told of the observations of the default reward, and of the time.
        self.on_defaults: Callable[[Sequence[Observation], float], None] | None = None
        # Called after the upkeep that precedes a decision, an upload or a look at the model.
        self.on_upkeep: Callable[[], None] | None = None
        # Called when observations have been taken out, or the journal has been learned anew.
        self.on_correction: Callable[[], None] = lambda: None
        # No open decision reaches `max_age` before this time.
        self._first_expiry = -math.inf
        self._sent_at_opening = self.membership.sent_count
        # The learner's count after its last correction, and that which the coordinator last judged.
        self._corrected_count = self._judged_count = 0
        # The journal's entries up to this position were in an upload that was found in scale.
        self._passed_position = -1
        # A decision's number seeds its draws, so a restart must not count from zero again.
        self._decisions_made = (
            self.learner.count + len(self.decisions.pending) + self.decisions.expired
        )

    @classmethod
    def open(
        cls,
        spec: ModelSpec,
        options: AgentOptions,
        joining: Joining | None,
        loaded: Saved | None,
        on_close: OnClose | None,
        trial: str,
    ) -> Self:
        folder = state_folder(options)
        store = None if folder is None else Store.open(folder)
        try:
            return cls(spec, options, store, joining, loaded, on_close=on_close, trial=trial)
        except BaseException:
            if store:
                store.close()
            raise

    def prepare(self, now: float, count: int = 1) -> tuple[int, int]:
        """Bring the model up to date for `count` decisions, and give the seed of their draws.

        The seed's second part is the number of the first decision.
        """
        if count > (most := self._max_pending):
            raise InputError(f"{count:,} decisions cannot be open at once: max_pending is {most:,}")
        self.keep_up(now)
        self.learner.age()
        return self._seed, self._decisions_made + 1

    def decision_id(self, number: int) -> str:
        """An id that no other process, and no other number, will give."""
        return f"{self._id_prefix}-{number}"

    def stratum_of(self, number: int) -> int | None:
        """For the decision with this number."""
        lateness = self.decisions.lateness
        return lateness.stratum_of(number) if lateness else None

    def remember(self, opened: Mapping[str, Pending], facts: Facts = NO_FACTS) -> None:
        """Open these decisions, by id. The oldest open ones expire to make room for them."""
        decisions, count = self.decisions, len(opened)
        if len(decisions.pending) + count > self._max_pending:
            now = next(iter(opened.values())).made
            self._expire(list(decisions.expiring(now, count)), now, opened, facts)
        elif self._store or facts:
            self.commit(_opening(Change(), opened, facts))
        else:
            # Nothing can fail here, and this is the path whose microseconds count.
            for key in opened:
                decisions.pending.add(key, opened[key])
        self._decisions_made += count
        if decisions.lateness:
            for decision in opened.values():
                decisions.lateness.opened(decision)

    def settlement(self, now: float) -> Settlement:
        return Settlement(self.learner, self.decisions, self.journal, now)

    def observe(
        self,
        key: str,
        decision: Pending,
        reward: float,
        features: Floats | None,
        context: Mapping[str, Any] | None = None,
        outcomes: Outcomes | None = None,
        facts: Facts = NO_FACTS,
        now: float | None = None,
        notes: Mapping[str, Any] | None = None,
        cost: float | None = None,
    ) -> None:
        """Close `decision`, which `recall` has just given, and learn from it and its forecasts.

        notes: fields of its entry in the journal. cost: only for the log.
        """
        if features is None and decision.details is None:
            features = decision.features
        if features is None:
            raise InputError("this decision was made on scenarios: pass the realised features")
        settlement = self.settlement(now := self.now() if now is None else now)
        settlement.answer(key, decision, features, reward, notes)
        change = _opening(settlement.change(), {}, facts)
        if outcomes:
            change.lessons = self._lessons(outcomes, "")
        probation, verdict, fits = self._probation, self.verdict, False
        if verdict and self._judged_count >= self._corrected_count:
            probation, fits = probation.after(verdict, decision.block, features, reward)
        out_of_scale = self._since_passing(verdict) if verdict and fits else None
        if verdict and fits and not out_of_scale:
            self._start_over(verdict, change)
        else:
            counted = self.learner.capped(reward)
            self.commit(change)
            if counted != reward:
                self._note_capped(reward, counted)
        if verdict and out_of_scale:
            with suppress(StateError):  # The caller's reward is stored. A later one tries again.
                self._rejoin_without(verdict, out_of_scale)
        self._probation = probation
        self.decisions.answered += 1
        if self.decisions.lateness:
            self.decisions.lateness.answered(decision, now)
        if self._on_close:
            self._on_close(now, self.membership.agent, key, reward, False, context, cost)

    def discount(self, entries: Sequence[Entry], now: float) -> None:
        """Take these entries out of the totals. They stay in the journal and the lift."""
        settlement = self.settlement(now)
        self.take_out(settlement, [settlement.discount(entry) for entry in entries])

    def take_out(self, settlement: Settlement, found: Sequence[Observation | None]) -> None:
        """Make its change, and unlearn the observations that it has found, in one transaction."""
        change, removed = settlement.change(), list(filter(None, found))
        if not removed:
            self.commit(change)
            return
        journal = change.journal or JournalChange()
        gone = {*journal.removed, *(entry.position for entry in journal.entries)}
        self._correct(change, Correction(removed, (), *self._kept(gone, min(gone, default=0))))

    def learn_anew(self, replaced: Sequence[Observation], first_revised: float) -> None:
        """After revisions: learn what is not a sum anew, for the blocks of these observations."""
        self._correct(Change(), Correction((), replaced, *self._kept((), first_revised)))

    def welcomed(self) -> None:
        """The coordinator has admitted this agent, and has replaced an old backup's totals."""
        opened_at, self._opened_at = self._opened_at, -math.inf
        from_folder, self._unmarked_from_folder = self._unmarked_from_folder, Totals()
        if opened_at == -math.inf or self.membership.sent_count <= self._sent_at_opening:
            return
        if from_folder.count:
            # These were uploaded after the backup was made, so the replacement holds them.
            self.learner.add(without(Totals(), from_folder))
        if self._default is not None and self.decisions.lateness:
            pending = self.decisions.pending
            of_backup = pending.made_between(-math.inf, math.nextafter(opened_at, math.inf), None)
            while keys := list(islice(of_backup, _BATCH)):
                settlement = self.settlement(self.now())
                for key in keys:
                    if not (decision := pending[key]).provisional:
                        settlement.assume_learned(key, decision, self._default)
                self.commit(settlement.change())

    def judged(self, verdict: Verdict | None) -> None:
        """The coordinator has answered an upload. A verdict means that it leaves the data out."""
        if verdict and not self.verdict:
            self._probation = Probation(self.learner.spec)
            self.notices.append(
                f"this site is left out of the shared model, and decides alone: {verdict.reason}"
            )
        elif not verdict:
            self.learner.note_passed()
            self._passed_position = self.journal.last_position - self.learner.unsent
        self.verdict = verdict
        self._judged_count = self.learner.own.count

    def keep_up(self, now: float) -> None:
        self.settle_due(now)
        if self.on_upkeep:
            self.on_upkeep()

    def settle_due(self, now: float) -> None:
        """Close the decisions that are past `max_age`, and learn those that are due provisionally.

        This is upkeep that time makes due, whichever call comes next, so it commits by itself.
        """
        decisions, lateness = self.decisions, self.decisions.lateness
        if now > self._first_expiry:
            for batch in _batches(lambda: decisions.expiring(now)):
                self._expire(batch, now)
            self._first_expiry = decisions.next_expiry(now)
        if not lateness:
            return
        if lateness.is_stale:
            self._save_delays()
            lateness.estimate(now)
        if now > lateness.next_due:
            for batch in _batches(lambda: lateness.due(now)):
                settlement = self.settlement(now)
                # In the order of their making, as the filters that follow drift expect.
                for key, decision in sorted(batch, key=lambda pair: pair[1].made):
                    settlement.learn_provisionally(key, decision, cast(float, self._default))
                self._commit_defaults(settlement.change(), now)
            lateness.caught_up(now)

    def renew(self) -> None:
        """In a forked copy: be another agent, and mend what another thread left half done."""
        self._draw_identity()
        self.learner.refresh()

    def close(self) -> None:
        if self._store:
            with suppress(StateError):  # The stored estimate is nearly as good.
                self._save_delays()
            self._store.close()

    def _kept(self, gone: Collection[int], first_wrong: float) -> tuple[list[Observation], int]:
        """The journal's observations that stay in the totals, and how many precede a wrong one."""
        holds = cast(SelfTuningLearner, self.learner).generations.holds
        kept = [
            entry
            for entry in self.journal.entries
            if entry.position not in gone and holds(entry.block, entry.generation)
        ]
        return [e.observation() for e in kept], sum(e.position < first_wrong for e in kept)

    def _correct(self, change: Change, correction: Correction) -> None:
        learner = cast(SelfTuningLearner, self.learner)
        if self._store:
            copy = cast(SelfTuningLearner, self._copy_of_learner())
            copy.take_out(correction)
            change.snapshot = replace(self._unsaved(copy), forest=None)
        self.commit(change)
        own, fresh = learner.own, self._fresh_before(change)
        learner.take_out(correction)
        if learner.own is not own:  # Everything has been marked for upload.
            self._unmarked_from_folder = Totals()
        elif fresh is not None:
            self._set_apart(fresh)
        # If the site was left out for these rewards, it need not drop its data to get back in.
        self._unused_forest, self._corrected_count = None, learner.count
        self.on_correction()
        self.flush()

    def _draw_identity(self) -> None:
        seed = self._given_seed
        self._seed = secrets.randbits(63) if seed is None else seed
        self._id_prefix = secrets.token_hex(6)

    def _since_passing(self, verdict: Verdict) -> list[Entry]:
        """The entries between the last upload in scale and the probation, if all are known."""
        first = next(iter(self.journal.entries), None)
        if not (first and first.position - 1 <= self._passed_position):
            return []
        if not self._probation.worth_keeping(verdict, self.learner.passed).count:
            return []
        end = self.journal.last_position - self._probation.observations
        entries = [e for e in self.journal.entries if self._passed_position < e.position <= end]
        span = self._probation.span_out_of_scale(verdict, [entry.counted for entry in entries])
        return [
            entry
            for entry in entries[span]
            if entry.generation != NO_GENERATION and entry.id not in self.decisions.pending
        ]

    def _rejoin_without(self, verdict: Verdict, entries: Sequence[Entry]) -> None:
        """Like `_start_over`, but the dropped observations can still be revised."""
        self.discount(entries, self.now())
        self.verdict = None
        self.notices.append(_rejoining(verdict, len(entries)))

    def _start_over(self, verdict: Verdict, change: Change) -> None:
        """Drop the data for which the site was left out, then make `change`, in one transaction."""
        kept = self._probation.worth_keeping(verdict, self.learner.passed)
        dropped = self.learner.observations - kept.observations
        change.learned = [each._replace(replaces=None) for each in change.learned]
        change.journal = JournalChange(clears=True)
        if self._store:
            restarted = self._copy_of_learner()
            restarted.forget_own(kept)
            for observation in change.learned:
                restarted.take(observation)
            change.snapshot = replace(self._unsaved(restarted), forest=None)
        self.commit(change, kept)
        self.notices.append(_rejoining(verdict, dropped))

    def _expire(
        self,
        expiring: Sequence[tuple[str, Pending]],
        now: float,
        opened: Mapping[str, Pending] | None = None,
        facts: Facts = NO_FACTS,
    ) -> None:
        """Close these decisions with no reward, and open others, in one transaction."""
        settlement = self.settlement(now)
        rewards = {key: settlement.expire(key, each, self._default) for key, each in expiring}
        change = _opening(settlement.change(), opened or {}, facts)
        self._commit_defaults(change, now)
        if warning := self.decisions.tally(change, now):
            self.notices.append(warning)
        for key, reward in rewards.items():
            if self._on_close and reward is not None:
                self._on_close(now, self.membership.agent, key, reward, True, None, None)

    def _commit_defaults(self, change: Change, now: float) -> None:
        self._never_cap_default()
        self.commit(change)
        if self.on_defaults:
            self.on_defaults(change.learned, now)

    def _save_delays(self) -> None:
        if self._store and self.decisions.lateness:
            change = Change()
            change.facts = {"delays": self.decisions.lateness.delays.record()}
            self.commit(change)


def _opening(change: Change, opened: Mapping[str, Pending], facts: Facts) -> Change:
    """`change`, which also opens these decisions and stores these facts."""
    change.opened = opened
    if facts:
        change.facts = {**change.facts, **facts}
    return change


def _rejoining(verdict: Verdict, dropped: int) -> str:
    return (
        f"this site's {verdict.measure} fit the fleet's again, so it drops its last {dropped} "
        "observations and rejoins the shared model"
    )


def _batches(due: Callable[[], Iterator[T]]) -> Iterator[list[T]]:
    """The caller settles each batch, so `due` is asked anew for the next."""
    while batch := list(islice(due(), _BATCH)):
        yield batch
        if len(batch) < _BATCH:
            return
