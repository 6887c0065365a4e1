"""A library agent's memory: its model, open decisions and calibration. No threads, no network."""

import math
import secrets
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from banditfleet.agent._options import Keeping
from banditfleet.agent.decisions.lift import Comparison
from banditfleet.agent.state.probation import Probation
from banditfleet.agent.state.resuming import Joining, resumed
from banditfleet.agent.state.store import Closed, Closing, Observation, Pending, Saved, Store
from banditfleet.common.errors import (
    AlreadyObservedError,
    InputError,
    StateError,
    UnknownDecisionError,
)
from banditfleet.common.forecasts.calibration import Calibrator
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.kinds import kind_of
from banditfleet.common.model.clock import Clock, steady_clock
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.proto.v1.sync_pb2 import Verdict

# Logged observations between snapshots. It bounds the file's size and the time to restart.
_MAX_LOG, _MAX_LOG_WORK = 4096, 2**27
_EXPIRIES_TO_JUDGE = 20
Notes = tuple[Mapping[str, Closed], Mapping[str, Any]]
_NO_NOTES: Notes = {}, {}
# Told of each decision that is closed: the site, its id, its reward, whether it expired, and what
# its forecasts came to.
OnClose = Callable[[str, str, float | None, bool, Mapping[str, Any] | None], None]


class Memory:
    """Every change is written to the store, if there is one, before it is made in memory.

    Opening writes nothing, so that a refused agent leaves its folder as it was. `save` comes next.
    """

    def __init__(
        self,
        spec: ModelSpec,
        keeping: Keeping,
        store: Store | None,
        joining: Joining | None = None,
        loaded: Saved | None = None,
        clock: Clock | None = None,
        on_close: OnClose | None = None,
    ) -> None:
        """`loaded` is a model to start from, if the store is empty."""
        self._store = store
        self._keeping = keeping
        self._max_log = min(_MAX_LOG, _MAX_LOG_WORK // spec.width**2)
        self._draw_identity()
        # No pending decision expires before this time.
        self._first_expiry = 0.0
        # Decisions that this process closed with a reward, and without. Once the user has been
        # told that most have none, the first is infinite.
        self._answered: float = 0
        self._unanswered = 0
        # For the owner to log once it has released its lock.
        self.notices: list[str] = []
        # Why the coordinator leaves this agent's data out, if it does.
        self.verdict: Verdict | None = None
        self._probation = Probation(spec)
        # Without a store, the decisions that their callers named and that are closed.
        self._closed: OrderedDict[str, Closed] = OrderedDict()
        self._on_close = on_close

        stored = store.load() if store else None
        if loaded and stored and (stored.observations or stored.pending):
            raise InputError("the state folder holds a model already: load into a new one")
        saved = resumed(loaded or stored, spec, joining, self.notices.append)
        self.membership, self.feature_names = saved.membership, saved.feature_names
        self._calibrators = saved.calibrators
        self._unsaved_calibrators = saved.calibrators if loaded else {}
        self.pending: OrderedDict[str, Pending] = OrderedDict(saved.pending)
        self.expired = saved.expired
        self.comparison = Comparison.from_plain(saved.lift).under(keeping.trial)
        epochs = [totals.epoch for totals in vars(saved.sums).values()] + [o[3] for o in saved.log]
        clock = clock or steady_clock(max(epochs) * (spec.settings.half_life or 0))
        self.learner = kind_of(spec).learner(spec, saved.sums, saved.record, clock)
        for observation in saved.log:
            self.learner.update(*observation)
        # Keeps what came from the folder apart from what this process observes, in case the
        # coordinator shows the folder to be an old backup.
        self.learner.mark_for_upload()
        # Numbers seed the draws, so a restart must not begin them again.
        self._decisions = self.observations + len(self.pending) + self.expired

    @classmethod
    def open(
        cls,
        spec: ModelSpec,
        keeping: Keeping,
        joining: Joining | None,
        loaded: Saved | None,
        on_close: OnClose | None,
    ) -> Self:
        store = None if keeping.folder is None else Store.open(keeping.folder)
        try:
            return cls(spec, keeping, store, joining, loaded, on_close=on_close)
        except BaseException:
            if store:
                store.close()
            raise

    @property
    def durable(self) -> bool:
        return self._store is not None

    @property
    def observations(self) -> int:
        return self.learner.own.count + self.learner.unsent

    def prepare(self, now: float, count: int = 1) -> tuple[int, int]:
        """Before `count` decisions: make room for them, and give the seed of their draws."""
        if count > (most := self._keeping.max_pending):
            raise InputError(f"{count:,} decisions cannot be open at once: max_pending is {most:,}")
        if now > self._first_expiry or len(self.pending) + count > most:
            self.expire(now, room=count)
        self.learner.age()
        return self._seed, self._decisions + 1

    def remember(self, decision: Pending, key: str | None = None) -> str:
        """Open a decision, and return its id."""
        self._decisions += 1
        key = key or f"{self._id_prefix}-{self._decisions}"
        if self._store:
            self._store.add_decisions([(key, decision)])
        self.pending[key] = decision
        return key

    def remember_all(self, decisions: Sequence[Pending], keys: Sequence[str] = ()) -> Sequence[str]:
        first, self._decisions = self._decisions + 1, self._decisions + len(decisions)
        keys = keys or [
            f"{self._id_prefix}-{number}" for number in range(first, self._decisions + 1)
        ]
        if self._store:
            self._store.add_decisions(zip(keys, decisions, strict=True))
        self.pending.update(zip(keys, decisions, strict=True))
        return keys

    def closed(self, key: str) -> Closed | None:
        return self._store.closed(key) if self._store else self._closed.get(key)

    def receipt_of(self, key: str) -> dict[str, Any] | None:
        known = self.pending.get(key) or self.closed(key)
        return known.receipt if known else None

    def recall(self, key: str, now: float) -> Pending:
        if not isinstance(key, str):
            raise UnknownDecisionError(f"pass a decision's id, which is a string, not {key!r:.60}")
        decision = self.pending.get(key)
        if decision is None and key.isprintable():
            closed = self.closed(key)
            if closed and closed.reward is not None:
                raise AlreadyObservedError(key, closed.reward)
        if decision is None or now - decision.made > self._keeping.max_age:
            raise UnknownDecisionError(
                f"decision {key!r:.60} is not pending: it was already observed, has expired, "
                "or is not this agent's"
            )
        return decision

    def observe(
        self,
        key: str,
        decision: Pending,
        reward: float,
        features: Floats | None,
        came: Mapping[str, Any] | None = None,
    ) -> None:
        """`decision` is what `recall` has just given."""
        if features is None and decision.details is None:
            features = decision.features
        if features is None:
            raise InputError("this decision was made on scenarios: pass the realised features")
        if self.verdict and self._probation.fits(self.verdict, decision.block, features, reward):
            self._start_over(self.verdict)
        if (counted := self.learner.capped(reward)) != reward:
            self._note_capped(reward, counted)
        learned = {key: (features, reward, decision.block, self.learner.epoch)}
        self._settle(learned, (), *self._notes({key: reward}, 0) if decision.receipt else _NO_NOTES)
        if self._on_close:
            self._on_close(self.membership.agent, key, reward, False, came)

    def warm_start(self, keys: Sequence[str], rows: Floats, rewards: Floats) -> None:
        counted = self.learner.take_logged(rewards)
        for index in (counted != rewards).nonzero()[0][:1]:
            self._note_capped(rewards[index], counted[index])
        batch = self.learner.spec.totals_of(keys, rows, counted, self.learner.epoch)
        self.save(durable=True, extra=batch)
        self.learner.add(batch)

    def calibrator(self, field: str = "") -> Calibrator:
        return self._calibrators.get(field) or Calibrator()

    def record_outcomes(
        self, outcomes: Mapping[str, tuple[Forecast, float]], site: str = ""
    ) -> None:
        """What came of each field's raw forecast."""
        lessons = {
            name: self.calibrator(name).lesson(*pair, site) for name, pair in outcomes.items()
        }
        if self._store:
            self._store.add_lessons(
                {name: Calibrator(pooled, {site: bias}) for name, (pooled, bias) in lessons.items()}
            )
        for name, lesson in lessons.items():
            self._calibrators.setdefault(name, Calibrator()).learn(*lesson, site)

    def name_features(self, names: Sequence[str]) -> None:
        before, self.feature_names = self.feature_names, names
        try:
            self.save(durable=False)
        except StateError:
            self.feature_names = before
            raise

    def judged(self, verdict: Verdict | None) -> None:
        if verdict and not self.verdict:
            self._probation = Probation(self.learner.spec)
            self.notices.append(
                f"this site is left out of the shared model, and decides alone: {verdict.reason}"
            )
        elif not verdict:
            self.learner.note_passed()
        self.verdict = verdict

    def expire(self, now: float, room: int = 0) -> None:
        """Close the decisions that are too old, and the oldest until `room` more would fit."""
        max_age, default = self._keeping.max_age, self._keeping.default_reward
        excess = len(self.pending) + room - self._keeping.max_pending
        learned: dict[str, Observation] = {}
        dropped: list[str] = []
        oldest = now
        for key, (made, features, block, *_) in self.pending.items():
            aged = now - made > max_age
            if not aged and len(learned) + len(dropped) >= excess:
                oldest = made
                break
            if aged and default is not None and features is not None:
                learned[key] = features, default, block, self.learner.epoch
            else:
                dropped.append(key)
        if learned or dropped:
            rewards = dict.fromkeys(dropped) | dict.fromkeys(learned, default)
            self._settle(learned, dropped, *self._notes(rewards, self.expired + len(rewards)))
            for key, reward in rewards.items():
                if self._on_close:
                    self._on_close(self.membership.agent, key, reward, True, None)
            self._note_unanswered(len(dropped))
        self._first_expiry = oldest + max_age

    def snapshot(self) -> Saved:
        """All but the open decisions."""
        learner = self.learner
        return Saved(
            learner.spec,
            replace(self.membership),
            learner.sums(),
            learner.record(),
            feature_names=self.feature_names,
            calibrators=self._calibrators,
        )

    def save(self, *, durable: bool, extra: Totals | None = None) -> None:
        if self._store:
            saved = self.snapshot()
            sums = replace(saved.sums, fresh=saved.sums.fresh + extra) if extra else saved.sums
            changed = replace(saved, sums=sums, calibrators=self._unsaved_calibrators)
            self._store.snapshot(changed, durable=durable)
            self._unsaved_calibrators = {}

    def flush(self) -> None:
        if self._store:
            self._store.flush()

    def renew(self) -> None:
        """In a forked copy: be another agent, and mend what another thread left half done."""
        self._draw_identity()
        self.learner.refresh()

    def close(self) -> None:
        if self._store:
            self._store.close()

    def _draw_identity(self) -> None:
        self._seed = secrets.randbits(63) if self._keeping.seed is None else self._keeping.seed
        self._id_prefix = secrets.token_hex(6)

    def _start_over(self, verdict: Verdict) -> None:
        kept = self._probation.worth_keeping(verdict, self.learner.passed)
        self.notices.append(
            f"this site's {verdict.measure} fit the fleet's again, so it drops its last "
            f"{self.observations - kept.count} observations and rejoins the shared model"
        )
        self.learner.forget_own(kept)
        self.verdict = None
        self.save(durable=False)

    def _notes(self, rewards: Mapping[str, float | None], expired: int) -> Notes:
        """What else changes when these decisions close. `expired` is the new count, if they do."""
        named, comparison = {}, self.comparison
        facts: dict[str, Any] = {"expired": expired} if expired else {}
        for key, reward in rewards.items():
            receipt = self.pending[key].receipt or {}
            if "choice" in receipt:
                named[key] = Closed(receipt, None if expired else reward)
            if "holdout" in receipt and reward is not None:
                trial, held_out = receipt["holdout"]
                facts["lift"] = comparison = comparison.after(trial, held_out, reward)
        return named, facts

    def _settle(
        self,
        learned: dict[str, Observation],
        dropped: Sequence[str],
        named: Mapping[str, Closed],
        facts: Mapping[str, Any],
    ) -> None:
        """Close decisions, and learn from the first kind exactly once."""
        if self._store and self._store.logged >= self._max_log:
            self.save(durable=False)
        closing, unsent = (learned, dropped, named, facts), self.learner.unsent
        try:
            self._apply(closing, 0)
        except StateError:
            raise
        except BaseException:
            # Ctrl-C or a signal handler struck part-way. Finish, so that disk and memory agree.
            self.learner.refresh()
            self._apply(closing, self.learner.unsent - unsent)
            raise
        self._answered += len(learned)

    def _apply(self, closing: Closing, done: int) -> None:
        """It may be repeated, if `done` says how many observations the learner already has."""
        learned, dropped, named, facts = closing
        if self._store:
            self._store.settle(closing, self._keeping.max_pending)
        elif named:
            self._closed.update(named)
            while len(self._closed) > self._keeping.max_pending:
                self._closed.popitem(last=False)
        for key, observation in learned.items():
            if (done := done - 1) < 0:
                self.learner.update(*observation)
            self.pending.pop(key, None)
        for key in dropped:
            self.pending.pop(key, None)
        if facts:
            self.expired = facts.get("expired", self.expired)
            self.comparison = facts.get("lift", self.comparison)

    def _note_capped(self, reward: float, counted: float) -> None:
        self.notices.append(
            f"a reward of {reward:g} lies far outside all before it, so it counts as {counted:g}"
        )

    def _note_unanswered(self, count: int) -> None:
        self._unanswered += count
        if self._unanswered > max(self._answered, _EXPIRIES_TO_JUDGE):
            advice = (
                "if no answer means a reward of 0, as with clicks, set default_reward=0 and a "
                "max_age just above the time that an answer takes"
                if self._keeping.default_reward is None
                else "default_reward is learned only at max_age, so lower that or raise max_pending"
            )
            self.notices.append(
                f"most decisions expire with no reward, and teach nothing: {advice}"
            )
            self._answered = math.inf
