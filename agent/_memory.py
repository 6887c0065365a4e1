"""A library agent's memory: its model, open decisions and calibration. No threads, no network."""

import math
import secrets
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from banditfleet.agent._options import Keeping
from banditfleet.agent._resuming import Joining, resumed
from banditfleet.agent._store import Outcome, Pending, Saved, Store
from banditfleet.agent.learning.learner import Learner
from banditfleet.common.errors import InputError, StateError, UnknownDecisionError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import Floats, Statistics

# Logged observations between snapshots. It bounds the file's size and the time to restart.
_MAX_LOG, _MAX_LOG_WORK = 4096, 2**27
_EXPIRIES_TO_JUDGE = 20


@dataclass(frozen=True, slots=True)
class Decision:
    """A choice that awaits its reward.

    id: pass it to `observe`. It is never reused, and with a state folder it outlives a restart.
    action: index of the chosen candidate.
    predicted_reward: the model's estimate for that candidate.
    width: half the width of the confidence interval around the estimate.
    """

    id: str
    action: int
    predicted_reward: float
    width: float


class Memory:
    """Every change is written to the store, if there is one, before it is made in memory.

    Opening writes nothing, so that a refused agent leaves its folder as it was. `save` comes next.
    """

    def __init__(
        self,
        settings: Settings,
        keeping: Keeping,
        store: Store | None,
        joining: Joining | None = None,
    ) -> None:
        self._store = store
        self._keeping = keeping
        self._max_log = min(_MAX_LOG, _MAX_LOG_WORK // settings.dim**2)
        self._draw_identity()
        # No pending decision expires before this time.
        self._first_expiry = 0.0
        # Decisions that this process closed with a reward, and without. Once the user has been
        # told that most have none, the first is infinite.
        self._answered: float = 0
        self._unanswered = 0
        # For the owner to log once it has released its lock.
        self.notices: list[str] = []
        saved = resumed(store.load() if store else None, settings.dim, joining, self.notices.append)
        self.membership, self.calibrator = saved.membership, saved.calibrator
        self.feature_names = saved.feature_names
        self.pending: OrderedDict[str, Pending] = OrderedDict(saved.pending)
        self.expired = saved.expired
        self.learner = Learner(settings, saved.sums, saved.record)
        for row in saved.log:
            self.learner.update(row[:-1], row.item(-1))
        # Keeps what came from the folder apart from what this process observes, in case the
        # coordinator shows the folder to be an old backup.
        self.learner.mark_for_upload()
        # Numbers seed the draws, so a restart must not begin them again.
        self._decisions = self.observations + len(self.pending) + self.expired

    @classmethod
    def open(cls, settings: Settings, keeping: Keeping, joining: Joining | None) -> Self:
        store = None if keeping.folder is None else Store.open(keeping.folder)
        try:
            return cls(settings, keeping, store, joining)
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

    def choose(self, candidates: Floats, known: bool, now: float) -> Decision:
        """`known`: the candidates are the true features, so `observe` can do without them."""
        if now > self._first_expiry or len(self.pending) >= self._keeping.max_pending:
            self.expire(now, room=1)
        self._decisions = number = self._decisions + 1
        action, predicted, width = self.learner.choose(candidates, (self._seed, number))
        key = f"{self._id_prefix}-{number}"
        decision = Pending(now, candidates[action].copy(), None if known else {})
        if self._store:
            self._store.add_decision(key, decision)
        self.pending[key] = decision
        return Decision(key, action, predicted, width)

    def observe(self, key: str, reward: float, features: Floats | None, now: float) -> None:
        if not isinstance(key, str):
            raise UnknownDecisionError(f"pass a decision's id, which is a string, not {key!r:.60}")
        decision = self.pending.get(key)
        if decision is None or now - decision.made > self._keeping.max_age:
            raise UnknownDecisionError(
                f"decision {key!r:.60} is not pending: it was already observed, has expired, "
                "or is not this agent's"
            )
        if features is None and decision.details is None:
            features = decision.features
        if features is None:
            raise InputError("this decision was made on scenarios: pass the realised features")
        self._settle([(key, features, reward)])

    def warm_start(self, batch: Statistics) -> None:
        self.save(durable=True, extra=batch)
        self.learner.add(batch)

    def record_outcome(self, forecast: Forecast, outcome: float, site: str) -> None:
        pooled, bias = self.calibrator.lesson(forecast, outcome, site)
        if self._store:
            self._store.add_lesson(pooled, bias, site)
        self.calibrator.learn(pooled, bias, site)

    def name_features(self, names: Sequence[str]) -> None:
        before, self.feature_names = self.feature_names, names
        try:
            self.save(durable=False)
        except StateError:
            self.feature_names = before
            raise

    def expire(self, now: float, room: int = 0) -> None:
        """Close the decisions that are too old, and the oldest until `room` more would fit."""
        max_age, default = self._keeping.max_age, self._keeping.default_reward
        excess = len(self.pending) + room - self._keeping.max_pending
        learned: list[Outcome] = []
        dropped: list[str] = []
        oldest = now
        for key, (made, features, _) in self.pending.items():
            aged = now - made > max_age
            if not aged and len(learned) + len(dropped) >= excess:
                oldest = made
                break
            if aged and default is not None and features is not None:
                learned.append((key, features, default))
            else:
                dropped.append(key)
        if learned or dropped:
            self._settle(learned, dropped, self.expired + len(learned) + len(dropped))
            self._note_unanswered(len(dropped))
        self._first_expiry = oldest + max_age

    def save(self, *, durable: bool, extra: Statistics | None = None) -> None:
        if self._store:
            learner, sums = self.learner, self.learner.sums()
            saved = Saved(
                learner.settings.dim,
                self.membership,
                replace(sums, fresh=sums.fresh + extra) if extra else sums,
                record=learner.policy.record,
                feature_names=self.feature_names,
            )
            self._store.snapshot(saved, durable=durable)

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

    def _settle(
        self, learned: list[Outcome], dropped: Sequence[str] = (), expired: int | None = None
    ) -> None:
        """Close decisions, and learn from the first kind exactly once."""
        if self._store and self._store.logged >= self._max_log:
            self.save(durable=False)
        unsent = self.learner.unsent
        try:
            self._apply(learned, dropped, expired, 0)
        except StateError:
            raise
        except BaseException:
            # Ctrl-C or a signal handler struck part-way. Finish, so that disk and memory agree.
            self.learner.refresh()
            self._apply(learned, dropped, expired, self.learner.unsent - unsent)
            raise
        self._answered += len(learned)

    def _apply(
        self, learned: list[Outcome], dropped: Sequence[str], expired: int | None, done: int
    ) -> None:
        """It may be repeated, if `done` says how many observations the learner already has."""
        if self._store:
            self._store.settle(learned, dropped, expired)
        for position, (key, features, reward) in enumerate(learned):
            if position >= done:
                self.learner.update(features, reward)
            self.pending.pop(key, None)
        for key in dropped:
            self.pending.pop(key, None)
        self.expired = expired or self.expired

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
