"""A library agent's memory: its model, open decisions and calibration. No threads, no network."""

import secrets
from collections import OrderedDict
from dataclasses import dataclass

from banditfleet.agent._replica import Replica
from banditfleet.agent._store import Identity, Pending, Saved, Store, Sums
from banditfleet.common.calibration import Calibrator
from banditfleet.common.errors import InputError, StateError, UnknownDecisionError
from banditfleet.common.forecast import Forecast
from banditfleet.common.settings import Settings
from banditfleet.common.statistics import Floats, Statistics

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


class Site:
    """Every change is written to the store, if there is one, before it is made in memory.

    Opening writes nothing, so that a refused agent leaves its folder as it was. `save` comes next.
    """

    def __init__(
        self,
        settings: Settings,
        store: Store | None = None,
        *,
        model: str | None = None,
        agent: str | None = None,
        max_pending: int,
        max_age: float,
        seed: int,
    ) -> None:
        self.replica = Replica(settings, incarnation=secrets.randbits(62) + 1)
        self.learner = self.replica.learner
        self.model, self.agent = model or "", agent or ""
        self.pending: OrderedDict[str, Pending] = OrderedDict()
        self.expired = 0
        self.calibrator = Calibrator()
        self.store = store
        self._max_pending = max_pending
        self._max_age = max_age
        self._seed = seed
        self._id_prefix = secrets.token_hex(6)
        # No pending decision expires before this time.
        self._first_expiry = 0.0
        if store and (saved := store.load()):
            self._restore(saved)
        if model and not self.agent:
            # Not a new random name, under which a restored backup would be counted a second time.
            self.agent = f"agent-{self.replica.incarnation % 2**48:012x}"
        # Numbers seed the draws, so a restart must not begin them again.
        self._decisions = self.observations + len(self.pending) + self.expired

    @property
    def observations(self) -> int:
        return self.replica.own.count + self.learner.unsent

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
        common, bias = self.calibrator.lesson(forecast, outcome, site)
        if self.store:
            self.store.add_lesson(common, bias, site)
        self.calibrator.learn(common, bias, site)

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

    def save(self, *, durable: bool, extra: Statistics | None = None) -> None:
        if not self.store:
            return
        replica, learner = self.replica, self.learner
        identity = Identity(
            replica.settings.dim, self.model, self.agent, replica.incarnation, replica.sent_count
        )
        fresh = learner.fresh() + extra if extra else learner.fresh()
        sums = Sums(learner.shared, replica.own, learner.unconfirmed, fresh)
        self.store.snapshot(identity, sums, durable=durable)

    def _restore(self, saved: Saved) -> None:
        identity, sums = saved.identity, saved.sums
        self.calibrator, self.expired = saved.calibrator, saved.expired
        if self.agent and identity.sent_count and self.agent != identity.agent:
            # Under a second name, the coordinator would count the same data twice.
            raise InputError(
                f"the state folder belongs to agent {identity.agent!r}, not {self.agent!r}"
            )
        self.agent = self.agent or identity.agent
        self.model = self.model or identity.model
        dim = self.replica.settings.dim
        if identity.dim != dim:
            if sums.own.count or sums.fresh.count or saved.pending:
                raise InputError(f"the state folder has dim = {identity.dim}, not {dim}")
            return
        self.pending.update(saved.pending)
        self.replica.incarnation = identity.incarnation
        self.replica.sent_count = identity.sent_count
        self.replica.own = sums.own
        if self.model == identity.model:
            self.learner.adopt(sums.shared, sums.unconfirmed)
        else:
            self.learner.adopt(Statistics.zero(dim), sums.own)
        self.learner.add(sums.fresh)
        # Keeps what came from the folder apart from what this process observes, in case the
        # coordinator shows the folder to be an old backup.
        self.replica.seal()
