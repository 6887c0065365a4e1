"""A library agent's memory: its model, open decisions and calibration. No threads, no network."""

import secrets
from collections import OrderedDict
from dataclasses import dataclass, replace
from typing import Self

from banditfleet.agent._options import Keeping
from banditfleet.agent._store import Pending, Saved, Store
from banditfleet.agent.learning.learner import Learner, Sums
from banditfleet.agent.sync.client import Membership
from banditfleet.common.errors import InputError, StateError, UnknownDecisionError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import Floats, Statistics

# Logged observations between snapshots. It bounds the file's size and the time to restart.
_MAX_LOG = 4096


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
        self, settings: Settings, keeping: Keeping, store: Store | None, model: str, agent: str
    ) -> None:
        self.store = store
        self._max_pending = keeping.max_pending
        self._max_age = keeping.max_age
        self._seed = secrets.randbits(63) if keeping.seed is None else keeping.seed
        self._id_prefix = secrets.token_hex(6)
        # No pending decision expires before this time.
        self._first_expiry = 0.0
        saved = _resumed(store.load() if store else None, settings.dim, model, agent)
        self.membership, self.calibrator = saved.membership, saved.calibrator
        self.pending: OrderedDict[str, Pending] = OrderedDict(saved.pending)
        self.expired = saved.expired
        self.learner = Learner(settings, saved.sums)
        # Keeps what came from the folder apart from what this process observes, in case the
        # coordinator shows the folder to be an old backup.
        self.learner.mark_for_upload()
        # Numbers seed the draws, so a restart must not begin them again.
        self._decisions = self.observations + len(self.pending) + self.expired

    @classmethod
    def open(cls, settings: Settings, keeping: Keeping, model: str = "", agent: str = "") -> Self:
        store = None if keeping.folder is None else Store.open(keeping.folder)
        try:
            return cls(settings, keeping, store, model, agent)
        except BaseException:
            if store:
                store.close()
            raise

    @property
    def observations(self) -> int:
        return self.learner.own.count + self.learner.unsent

    def choose(self, candidates: Floats, known: bool, now: float) -> Decision:
        """`known`: the candidates are the true features, so `observe` can do without them."""
        if now > self._first_expiry or len(self.pending) >= self._max_pending:
            self.expire(now, room=1)
        self._decisions = number = self._decisions + 1
        action, predicted, width = self.learner.choose(candidates, (self._seed, number))
        key = f"{self._id_prefix}-{number}"
        features = candidates[action].copy() if known else None
        if self.store:
            self.store.add_decision(key, now, features)
        self.pending[key] = now, features
        return Decision(key, action, predicted, width)

    def observe(self, key: str, reward: float, features: Floats | None, now: float) -> None:
        if not isinstance(key, str):
            raise UnknownDecisionError(f"pass a decision's id, which is a string, not {key!r:.60}")
        entry = self.pending.get(key)
        if entry is None or now - entry[0] > self._max_age:
            raise UnknownDecisionError(
                f"decision {key!r:.60} is not pending: it was already observed, has expired, "
                "or is not this agent's"
            )
        if features is None and (features := entry[1]) is None:
            raise InputError("this decision was made on scenarios: pass the realised features")
        unsent = self.learner.unsent
        try:
            if self.store:
                if self.store.logged >= _MAX_LOG:
                    self.save(durable=False)
                self.store.add_observation(key, features, reward)
            self.learner.update(features, reward)
            del self.pending[key]
        except StateError:
            raise
        except BaseException:
            # Ctrl-C or a signal handler struck part-way. Finish, so that disk and memory agree.
            self.learner.refresh()
            if self.learner.unsent == unsent:
                if self.store:
                    self.store.add_observation(key, features, reward)
                self.learner.update(features, reward)
            self.pending.pop(key, None)
            raise

    def warm_start(self, batch: Statistics) -> None:
        self.save(durable=True, extra=batch)
        self.learner.add(batch)

    def record_outcome(self, forecast: Forecast, outcome: float, site: str) -> None:
        pooled, bias = self.calibrator.lesson(forecast, outcome, site)
        if self.store:
            self.store.add_lesson(pooled, bias, site)
        self.calibrator.learn(pooled, bias, site)

    def expire(self, now: float, room: int = 0) -> None:
        """Drop the decisions that are too old, and the oldest until `room` more would fit."""
        excess = len(self.pending) + room - self._max_pending
        keys: list[str] = []
        oldest = now
        for key, (made, _) in self.pending.items():
            if len(keys) >= excess and now - made <= self._max_age:
                oldest = made
                break
            keys.append(key)
        if keys and self.store:
            self.store.expire(keys, self.expired + len(keys))
        for key in keys:
            del self.pending[key]
        self.expired += len(keys)
        self._first_expiry = oldest + self._max_age

    def save(self, durable: bool, extra: Statistics | None = None) -> None:
        if self.store:
            sums = self.learner.sums()
            sums = replace(sums, fresh=sums.fresh + extra) if extra else sums
            self.store.snapshot(self.membership, sums, durable=durable)

    def close(self) -> None:
        if self.store:
            self.store.close()


def _resumed(saved: Saved | None, dim: int, model: str, agent: str) -> Saved:
    """What an agent of this name and model starts from, given what its folder holds."""
    zero = Statistics.zero(dim)
    blank = Saved(dim, Membership("", "", secrets.randbits(62) + 1), Sums(zero, zero, zero, zero))
    saved = saved or blank
    was, sums = saved.membership, saved.sums
    if agent and was.sent_count and agent != was.agent:
        # Under a second name, the coordinator would count the same data twice.
        raise InputError(f"the state folder belongs to agent {was.agent!r}, not {agent!r}")
    membership, joining = was, bool(model)
    if saved.dim != dim:
        if sums.own.count or sums.fresh.count or saved.pending:
            raise InputError(f"the state folder has dim = {saved.dim}, not {dim}")
        membership, sums = blank.membership, blank.sums
    elif model not in ("", was.model):
        sums = Sums(zero, sums.own, sums.own, sums.fresh)
    # Not a new random name, under which a restored backup would be counted a second time.
    default = f"agent-{membership.incarnation % 2**48:012x}" if joining else ""
    membership = replace(membership, model=model or was.model, agent=agent or was.agent or default)
    return replace(saved, dim=dim, membership=membership, sums=sums)
