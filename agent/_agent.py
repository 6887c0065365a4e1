"""The public Agent: input checks, a lock and a background link round a Site."""

import atexit
import logging
import math
import os
import secrets
import threading
import time
import weakref
from dataclasses import dataclass
from typing import Any, Self, cast

from numpy.typing import ArrayLike

from banditfleet.agent._courier import Courier
from banditfleet.agent._inputs import Inputs
from banditfleet.agent._link import Link
from banditfleet.agent._site import Decision, Site
from banditfleet.agent._store import Store
from banditfleet.common import checks
from banditfleet.common.address import Address
from banditfleet.common.credentials import Credentials, PathLike, certified_name
from banditfleet.common.errors import (
    BanditfleetError,
    Reason,
    StateError,
    UnreachableError,
    reason_of,
)
from banditfleet.common.forecast import Forecast
from banditfleet.common.limits import MAX_VALUE
from banditfleet.common.settings import Settings
from banditfleet.common.statistics import Floats
from banditfleet.common.transport import KEEPALIVE, MIN_KEEPALIVE, Endpoint
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

_log = logging.getLogger("banditfleet")
_MAX_PENDING = 100_000
_MAX_AGE = 30 * 86_400.0
_MAX_WAIT = 1e9
_CLOSE_TIMEOUT = 5.0
# Agents that hold a connection or a folder, neither of which survives a fork.
_attached: "weakref.WeakSet[Agent]" = weakref.WeakSet()
# Those with an open connection. They are closed at exit, so that their last data is sent.
_connected: "set[Agent]" = set()


@dataclass(frozen=True, kw_only=True)
class Status:
    """A snapshot of an agent, for health checks and metrics."""

    agent_id: str
    observations: int  # made by this agent, warm start included
    model_observations: int  # behind `theta`: the fleet's and this agent's
    unsent: int  # not yet acknowledged by the coordinator
    pending: int  # decisions that await a reward
    expired: int  # decisions that were dropped without one
    connected: bool
    exchanges: int  # by this process
    payload_bytes: int  # protobuf bytes both ways, by this process
    staleness: float | None  # seconds since the last exchange
    error: str | None  # why the agent is not connected
    refused: bool  # it has stopped trying, and only a new Agent will try again


class Agent:
    """Chooses actions on forecasts and learns from their rewards. Safe to share between threads.

    `Agent(settings)` learns alone; `Agent.connect` joins a fleet.

    state_dir: a folder that keeps the model, open decisions and calibration across restarts.
    max_pending, max_age: how many decisions may await a reward, and for how many seconds.
    seed: makes tie-breaks and Thompson draws repeatable.
    """

    _site: Site
    _forked = False
    # Why calls are refused, or empty.
    _unusable = ""

    def __init__(
        self,
        settings: Settings,
        *,
        state_dir: PathLike | None = None,
        max_pending: int = _MAX_PENDING,
        max_age: float = _MAX_AGE,
        seed: int | None = None,
    ) -> None:
        self._open(settings, state_dir, max_pending, max_age, seed, None, None)
        self._begin(0)

    @classmethod
    def connect(
        cls,
        address: str,
        settings: Settings,
        *,
        agent_id: str | None = None,
        model: str = "default",
        state_dir: PathLike | None = None,
        credentials: Credentials | None = None,
        max_staleness: float | None = None,
        timeout: float = 3.0,
        keepalive: float = KEEPALIVE,
        use_proxy: bool = False,
        max_pending: int = _MAX_PENDING,
        max_age: float = _MAX_AGE,
        seed: int | None = None,
    ) -> Self:
        """Join `model` at the coordinator, and wait up to `timeout` seconds for the fleet's model.

        If the coordinator is down, the agent is returned at once and connects later; `sync` waits
        for that. If it refuses, RefusedError is raised.

        agent_id: by default the certificate's name, the state folder's, or a random one.
        max_staleness: exchange at least this often, in seconds, even with nothing to say.
        keepalive: seconds between pings on an idle connection.
        use_proxy: obey the https_proxy variables.
        """
        credentials = checks.instance("credentials", credentials or Credentials(), Credentials)
        keepalive = checks.number("keepalive", keepalive, MIN_KEEPALIVE, 86_400)
        timeout = checks.number("timeout", timeout, 0, _MAX_WAIT)
        endpoint = Endpoint(
            "coordinator", Address.parse(address), credentials, use_proxy, keepalive
        )
        if max_staleness is not None:
            max_staleness = checks.positive("max_staleness", max_staleness)
        if credentials.cert:
            name = certified_name(credentials.cert)
            agent_id = name if agent_id is None else agent_id
        if agent_id is not None:
            checks.label("agent_id", agent_id)
        checks.label("model", model)

        self = cls.__new__(cls)
        self._open(settings, state_dir, max_pending, max_age, seed, model, agent_id)
        courier = Courier(self._site, max_staleness, time.monotonic)
        tick = min(max(0.01, (max_staleness or math.inf) / 4), 1.0)
        link = Link(endpoint, lambda c: SyncServiceStub(c).Sync, courier, self._changed, tick=tick)
        self._fleet = courier, link
        _attached.add(self)
        _connected.add(self)
        link.start()
        self._begin(timeout)
        return self

    def choose(self, scenarios: ArrayLike, weights: ArrayLike | None = None) -> Decision:
        """Pick one of K candidates. It never waits for the network.

        scenarios: (S, K, d) features of each candidate in each of S scenarios, whose probabilities
        are `weights` (equal if omitted); or (K, d) if the features are known.
        """
        self._check_usable()
        candidates, known = self._inputs.candidates(scenarios, weights)
        with self._lock:
            return self._site.choose(candidates, known, time.time())

    def observe(self, decision_id: str, reward: float, features: ArrayLike | None = None) -> None:
        """Learn from a decision's reward. It never waits for the network.

        features: the chosen candidate's (d,) features as things turned out. They are not needed
        after a (K, d) choice.
        """
        self._check_usable()
        if not (isinstance(reward, float) and -MAX_VALUE <= reward <= MAX_VALUE):
            reward = checks.number("reward", reward)
        realised = None if features is None else self._inputs.features(features)
        with self._lock:
            self._check_open()
            self._site.observe(decision_id, reward, realised, time.time())
            if self._fleet and self._fleet[0].rule_is_due():
                self._fleet[1].wake()

    def warm_start(self, features: ArrayLike, rewards: ArrayLike) -> None:
        """Learn from logged (N, d) features and (N,) rewards. They count as this agent's own."""
        self._check_usable()
        batch = self._inputs.log(features, rewards)
        with self._lock:
            self._check_open()
            self._site.warm_start(batch)
            if self._fleet:
                self._fleet[1].wake()

    def calibrate(self, forecast: Forecast, site: str = "") -> Forecast:
        """The forecast with the bias and spread that past outcomes call for."""
        self._check_usable()
        with self._lock:
            return self._site.calibrator.correct(forecast, site)

    def record_outcome(self, forecast: Forecast, outcome: float, site: str = "") -> None:
        """Teach `calibrate` what came of a raw forecast. Neither of them leaves this agent."""
        self._check_usable()
        with self._lock:
            self._site.record_outcome(forecast, outcome, site)

    def sync(self, timeout: float = 5.0) -> None:
        """Exchange exact totals now and wait for the model. An agent that is alone does nothing.

        Raises UnreachableError after `timeout` seconds; the exchange then happens when it can.
        """
        self._check_usable()
        self._exchange(checks.number("timeout", timeout, 0, _MAX_WAIT), patient=True)

    @property
    def theta(self) -> Floats:
        """The ridge estimate from all that this agent knows, as a new array."""
        if self._forked:
            self._check_open()
        with self._lock:
            totals = self._site.learner.totals()
        return totals.fit(self.settings.regularization)[1]

    @property
    def settings(self) -> Settings:
        return self._site.replica.settings

    def status(self) -> Status:
        if self._forked:
            self._check_open()
        read_only = self._unusable or self._interrupts_a_call()
        with self._lock:
            site, learner = self._site, self._site.learner
            if not read_only:
                site.expire(time.time())
            courier, link = self._fleet or (None, None)
            unsent = learner.unsent + learner.unconfirmed.count
            last = courier.last_exchange if courier else None
            return Status(
                agent_id=site.agent,
                observations=site.observations,
                model_observations=learner.shared.count + unsent,
                unsent=unsent,
                pending=len(site.pending),
                expired=site.expired,
                connected=bool(link and link.connected),
                exchanges=courier.exchanges if courier else 0,
                payload_bytes=courier.payload_bytes if courier else 0,
                staleness=None if last is None else time.monotonic() - last,
                error=str(link.error) if link and link.error else None,
                refused=bool(link and link.ended and link.error and not self._unusable),
            )

    def close(self, timeout: float = _CLOSE_TIMEOUT) -> None:
        """Exchange exact totals one last time, then release the connection and the folder.

        If the exchange fails, a warning is logged; a state folder keeps the data for next time.
        A signal handler may call this. An agent that is still connected at exit is closed then.
        """
        timeout = checks.number("timeout", timeout, 0, _MAX_WAIT)
        if self._forked:
            return
        interrupting = self._interrupts_a_call()
        with self._lock:
            first, self._unusable = not self._unusable, "the agent is closed"
        if interrupting:
            # That call must end first, and it cannot until this one returns.
            if first:
                threading.Thread(target=self._finish, args=(timeout,), daemon=False).start()
        elif first:
            self._finish(timeout)
        else:
            self._released.wait(timeout + 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open(
        self,
        settings: Settings,
        state_dir: PathLike | None,
        max_pending: int,
        max_age: float,
        seed: int | None,
        model: str | None,
        agent_id: str | None,
    ) -> None:
        checks.instance("settings", settings, Settings)
        max_pending = checks.integer("max_pending", max_pending, 1)
        max_age = checks.positive("max_age", max_age)
        seed = secrets.randbits(63) if seed is None else checks.integer("seed", seed, 0)
        self._lock = threading.RLock()
        # True only in a signal handler or a finaliser that runs in the middle of another call.
        self._interrupts_a_call = cast(Any, self._lock)._is_owned
        self._released = threading.Event()
        self._changed = threading.Condition(self._lock)
        self._inputs = Inputs(settings.dim)
        self._fleet: tuple[Courier, Link] | None = None
        store = None if state_dir is None else Store.open(checks.path("state_dir", state_dir))
        try:
            self._site = Site(
                settings,
                store,
                model=model,
                agent=agent_id,
                max_pending=max_pending,
                max_age=max_age,
                seed=seed,
            )
        except BaseException:
            if store:
                store.close()
            raise
        if store:
            _attached.add(self)

    def _begin(self, timeout: float) -> None:
        """Wait for the fleet's model, or for a refusal. Only then is the folder written to."""
        try:
            with self._changed:
                if self._fleet:
                    courier, link = self._fleet
                    # A duplicate may be this agent's last process, which has only just died.
                    self._changed.wait_for(
                        lambda: (
                            courier.exchanges
                            or (link.error and reason_of(link.error) is not Reason.DUPLICATE)
                        ),
                        timeout,
                    )
                    if link.error and reason_of(link.error) not in (None, Reason.RETRY):
                        raise link.error
                self._site.save(durable=True)
        except BaseException:
            self._unusable = "the agent is closed"
            self._release()
            raise

    def _check_open(self) -> None:
        if self._unusable:
            raise StateError(self._unusable)

    def _check_usable(self) -> None:
        self._check_open()
        if self._interrupts_a_call():
            raise StateError("a signal handler may only use close, status and theta")

    def _exchange(self, timeout: float, *, patient: bool) -> None:
        """Unless `patient`, give up once a fresh attempt to connect has failed."""
        if not self._fleet:
            return
        courier, link = self._fleet
        with self._changed:
            ticket = courier.request_exact()
            last_try = math.inf if patient else link.failures + 2
            link.hurry()
            self._changed.wait_for(
                lambda: courier.completed >= ticket or link.ended or link.failures >= last_try,
                timeout,
            )
            if courier.completed >= ticket:
                return
            error = link.error or UnreachableError(
                f"{link.endpoint} gave no answer in {timeout:g} s"
            )
        # A new instance, so that tracebacks do not pile up on the link's.
        raise (UnreachableError if reason_of(error) is Reason.RETRY else type(error))(str(error))

    def _finish(self, timeout: float) -> None:
        try:
            self._exchange(timeout, patient=False)
        except BanditfleetError as error:
            if unsent := self.status().unsent:
                fate = "stay in the state folder" if self._site.store else "are lost"
                _log.warning("%s; %d unsent observations %s", error, unsent, fate)
        finally:
            self._release()

    def _release(self) -> None:
        if self._fleet:
            self._fleet[1].close()
        with self._lock:
            if self._site.store:
                self._site.store.close()
        _connected.discard(self)
        self._released.set()


@atexit.register
def _close_at_exit() -> None:
    give_up = time.monotonic() + _CLOSE_TIMEOUT
    for agent in list(_connected):
        agent.close(max(give_up - time.monotonic(), 0))


def _disown_after_fork() -> None:
    for agent in _attached:
        agent._forked = True
        agent._unusable = (
            "this Agent was made before a fork, which its connection and state folder do not "
            "survive: make one in each process, and start processes with 'spawn'"
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_after_fork)
