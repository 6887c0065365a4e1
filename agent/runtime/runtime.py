"""What makes an agent safe to embed: a lock, a background link, and an orderly end."""

import gc
import logging
import math
import os
import secrets
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, TypeVar

from banditfleet.agent._options import MAX_WAIT, AgentOptions
from banditfleet.agent.runtime import hosts
from banditfleet.agent.runtime.connection import Connection
from banditfleet.agent.runtime.status import Status
from banditfleet.agent.state.memory import Memory, OnClose
from banditfleet.agent.state.model_file import write_model
from banditfleet.agent.state.store import Saved
from banditfleet.agent.sync.background import BackgroundSchedule
from banditfleet.agent.sync.client import State, SyncClient, reworded
from banditfleet.agent.sync.link import Link
from banditfleet.agent.sync.retirement_news import RetirementNews
from banditfleet.common import checks
from banditfleet.common.errors import (
    BanditfleetError,
    FolderInUseError,
    Reason,
    RefusedError,
    StateError,
    UnreachableError,
    reason_of,
)
from banditfleet.common.model.retirements import News
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.version import VERSION
from banditfleet.proto.v1.environment_pb2 import Traffic
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

_log = logging.getLogger("banditfleet")
T = TypeVar("T")
CLOSE_TIMEOUT = 5.0
# Seconds between two attempts to lock a state folder that is in use.
_FOLDER_POLL = 0.05
# The runtimes with an open connection. They are closed at exit, so that their last data is sent.
_connected: "set[Runtime]" = set()


@dataclass(frozen=True)
class _Fleet:
    schedule: BackgroundSchedule
    client: SyncClient
    link: Link


class Runtime:
    """Call `check_usable`, then use `memory` with `lock` held."""

    def __init__(
        self,
        owner: object,
        spec: ModelSpec,
        options: AgentOptions,
        connection: Connection | None,
        loaded: Saved | None,
        on_close: OnClose | None = None,
        trial: str = "",
        baseline: str | None = None,
    ) -> None:
        """The runtime closes itself if `owner`, the public Agent or Bandit, is dropped."""
        joining = connection.joining if connection else None
        self.memory = when_free(
            lambda: Memory.open(spec, options, joining, loaded, on_close, trial),
            options["folder_timeout"],
        )
        self.lock = threading.RLock()
        self._changed = threading.Condition(self.lock)
        self._released = threading.Event()
        # Compared at each call, since some servers fork without running Python's hooks.
        self._pid = os.getpid()
        self._locks_by_pid: dict[int, threading.RLock] = {}
        # Why calls are refused, or empty.
        self._unusable = ""
        self._fleet: _Fleet | None = None
        self._news = RetirementNews(self.memory.retirements, self._hear_retirements, baseline)
        try:
            if connection:
                self._join(connection)
            # Only now, so that a refused agent leaves its folder as it was.
            with self.lock:
                self.memory.save(durable=True)
                self._upkeep()
        except BaseException:
            self._unusable = "the agent is closed"
            self._release()
            raise
        if connection or self.memory.durable:
            weakref.finalize(owner, self._abandon).atexit = False
        self.announce()

    def check_readable(self) -> None:
        if self._pid != os.getpid():
            self._follow_fork()

    def check_open(self) -> None:
        if self._unusable:
            raise StateError(self._unusable)

    def check_usable(self) -> None:
        if self._pid != os.getpid():
            self._follow_fork()
        if self._unusable:
            raise StateError(self._unusable)
        if self._interrupts_a_call():
            raise StateError("a signal handler may only use close, status and theta")

    def learned(self) -> None:
        """Call this, with the lock held, when the memory has new data."""
        fleet = self._fleet
        if fleet and fleet.client.state is State.READY and fleet.schedule.rule_is_due():
            fleet.link.wake()

    def announce(self) -> None:
        """Say what a call has found out. Not under the lock, because a handler may be slow."""
        memory = self.memory
        while memory.notices:
            with suppress(IndexError):  # Another thread has said it.
                _log.warning("%s", memory.notices.pop())

    def sync(self, timeout: float) -> None:
        self.check_usable()
        self._exchange(checks.number("timeout", timeout, 0, MAX_WAIT), patient=True)

    def await_fleet(self, condition: Callable[[], bool], timeout: float) -> None:
        """Wait until the site is connected and `condition` holds, which is tested with the lock."""
        if not self._fleet:
            return
        link = self._fleet.link
        with self._changed:
            link.hurry()
            self._changed.wait_for(lambda: link.ended or (link.connected and condition()), timeout)
            if not (link.connected and condition()):
                error = link.failure(timeout)
                raise type(error)(str(error))

    def exchange_soon(self) -> None:
        """Call this, with the lock held, when the fleet should hear of a change at once."""
        if self._fleet:
            self._fleet.schedule.collected(0)
            self._fleet.link.wake()

    def check_can_retire(self) -> None:
        if self._fleet and self._news.coordinator_is_too_old:
            cause = f"{self._fleet.link.endpoint} cannot retire actions: upgrade it"
            raise RefusedError(cause, Reason.MISMATCH)

    def exchange_exactly_soon(self) -> None:
        """Like `exchange_soon`, for a correction that must leave no rounding error behind."""
        if self._fleet:
            self._fleet.schedule.request_exact()
            self._fleet.link.wake()

    def pass_on_correction(self, timeout: float) -> None:
        """Wait for the coordinator to have the corrected totals. Otherwise it gets them later."""
        try:
            self._exchange(timeout, patient=False)
        except BanditfleetError as error:
            _log.warning("forgotten at this site, and not yet in the fleet: %s", error)

    def pass_on_retirement(self, name: str, timeout: float) -> None:
        """Wait for the coordinator to hear of it. If it cannot, the retirement holds here."""
        try:
            self._exchange(timeout, patient=False)
            self.check_can_retire()
        except BanditfleetError as error:
            _log.warning("%r is retired at this site, and not yet at the others: %s", name, error)

    def save(self, path: Path) -> None:
        self.catch_up()
        with self.lock:
            write_model(path, self.memory.snapshot())

    def catch_up(self) -> None:
        """Before reading the model: do the upkeep that time has made due."""
        self.check_readable()
        if not (self._unusable or self._interrupts_a_call()):
            with self.lock:
                self._upkeep()
            self.announce()

    def status(self) -> Status:
        self.catch_up()
        with self.lock:
            memory, learner, fleet = self.memory, self.memory.learner, self._fleet
            link, traffic = (fleet.link, fleet.client.traffic) if fleet else (None, Traffic())
            unsent = learner.unsent + learner.unconfirmed.count
            last = fleet.schedule.last_exchange if fleet else None
            return Status(
                agent_id=memory.membership.agent,
                observations=memory.observations,
                model_observations=learner.model_count(),
                unsent=unsent,
                pending=len(memory.decisions.pending),
                expired=memory.decisions.expired,
                connected=bool(link and link.connected),
                exchanges=traffic.exchanges,
                payload_bytes=traffic.payload_bytes_up + traffic.payload_bytes_down,
                staleness=None if last is None else time.monotonic() - last,
                error=str(link.error) if link and link.error else None,
                refused=bool(link and link.refused and not self._unusable),
                reliance=learner.reliance,
                tree_weight=learner.trees.weight,
                left_out=memory.verdict.reason if memory.verdict else None,
                lift=memory.decisions.lift(memory.now()),
                cut_short=memory.decisions.cut_short,
            )

    def close(self, timeout: float) -> None:
        timeout = checks.number("timeout", timeout, 0, MAX_WAIT)
        if self._pid != os.getpid():
            if self._attached:
                return
            self._follow_fork()
        interrupting = self._interrupts_a_call()
        with self.lock:
            first, self._unusable = not self._unusable, "the agent is closed"
        if interrupting:
            # That call must end first, and it cannot until this one returns.
            if first:
                threading.Thread(target=self._finish, args=(timeout,), daemon=False).start()
        elif first:
            self._finish(timeout)
        else:
            self._released.wait(timeout + 1)

    def await_release(self) -> None:
        """If it is closing, wait until it has let go of its folder."""
        if self._unusable and self._pid == os.getpid():
            self._released.wait(CLOSE_TIMEOUT + 2)

    @property
    def _attached(self) -> bool:
        return bool(self._fleet) or self.memory.durable

    def _follow_fork(self) -> None:
        if self._attached:
            raise StateError(
                "this agent was made before a fork, which its connection and state folder do not "
                "survive: make one in each process, and start processes with 'spawn'"
            )
        # The old lock may be held by a thread that did not come along.
        pid = os.getpid()
        with (lock := self._locks_by_pid.setdefault(pid, threading.RLock())):
            if self._pid != pid:
                self.lock, self._changed = lock, threading.Condition(lock)
                self.memory.renew()
                self._pid = pid

    def _hear_retirements(self, news: News) -> None:
        before, baseline = self.memory.retirements(), self._news.baseline
        self.memory.merge_retirements(news)
        if baseline in self.memory.retirements().retired - before.retired:
            self.memory.notices.append(
                f"the fleet has retired {baseline!r}, this site's baseline, so its holdout pauses"
            )

    def _upkeep(self) -> None:
        if not self._released.is_set():
            self.memory.keep_up(self.memory.now())
            self.learned()

    def _abandon(self) -> None:
        """The garbage collector calls this, on any thread, the link's too. So it cannot wait."""
        if self._pid == os.getpid() and not self._unusable:
            self._unusable = "the agent is closed"
            if self._fleet:
                threading.Thread(target=self._finish, args=(CLOSE_TIMEOUT,), daemon=False).start()
            else:
                self._release()

    def _interrupts_a_call(self) -> bool:
        """True only in a signal handler or a finaliser that runs in the middle of another call."""
        try:
            self._changed.notify(0)  # It raises unless this thread holds the lock.
        except RuntimeError:
            return False
        return True

    @contextmanager
    def _unlocked(self) -> Iterator[None]:
        self.lock.release()
        try:
            yield
        finally:
            self.lock.acquire()

    def _join(self, connection: Connection) -> None:
        """Start the link, and wait for the fleet's model or for a refusal."""
        if any(other._pid != self._pid for other in list(_connected)):
            _log.warning(
                "this process was forked from one with a connected agent, so gRPC may abort it: "
                "start processes with 'spawn' or 'forkserver', or connect only in the workers"
            )
        hosts.cooperate_with_gevent()
        hosts.call_at_exit(_close_all)
        memory, staleness = self.memory, connection.options["max_staleness"]
        schedule = BackgroundSchedule(
            memory,
            time.monotonic,
            max_staleness=staleness,
            flush_interval=connection.options["flush_interval"],
            upkeep=lambda: memory.keep_up(memory.now()),
            unlocked=self._unlocked,
        )
        client = SyncClient(
            memory.learner,
            memory.membership,
            schedule,
            process=secrets.randbits(31) + 1,
            version=VERSION,
            follower=memory,
            min_upload=memory.min_upload,
            news=self._news if memory.learner.spec.schema else None,
            unlocked=self._unlocked,
        )
        shortest = min(staleness or math.inf, connection.options["flush_interval"] or math.inf)
        tick = min(max(0.01, shortest / 4), 1.0)
        link = Link(
            connection.endpoint,
            lambda c: SyncServiceStub(c).Sync,
            client,
            self._changed,
            tick=tick,
            largest=client.largest_message,
            reword=reworded,
            refusals_to_retry=connection.refusals_to_retry(),
        )
        self._fleet = _Fleet(schedule, client, link)
        _connected.add(self)
        link.start()
        with self._changed:
            # A duplicate may be this agent's last process, which has only just died.
            self._changed.wait_for(
                lambda: (
                    client.traffic.exchanges
                    or (link.connected and schedule.must_wait)
                    or (link.error and reason_of(link.error) is not Reason.DUPLICATE)
                ),
                connection.options["timeout"],
            )
            if link.error and reason_of(link.error) not in (None, Reason.RETRY):
                if not connection.options["serve_if_refused"]:
                    raise link.error
                if not memory.folder_held_a_model:
                    cause = f"{link.error} (this site has no saved state to serve on with)"
                    raise RefusedError(cause, reason_of(link.error) or Reason.INVALID)

    def _exchange(self, timeout: float, *, patient: bool) -> None:
        """Unless `patient`, give up once a fresh attempt to connect has failed."""
        if not self._fleet:
            return
        schedule, link = self._fleet.schedule, self._fleet.link
        with self._changed:
            ticket = schedule.request_exact()
            last_try = math.inf if patient else link.failures + 2

            def done() -> bool:
                return schedule.completed >= ticket or (link.connected and schedule.must_wait)

            link.hurry()
            self._changed.wait_for(
                lambda: done() or link.ended or link.failures >= last_try,
                timeout,
            )
            if done():
                return
            error = link.error or UnreachableError(
                f"{link.endpoint} gave no answer in {timeout:g} s"
            )
        # A new instance, so that tracebacks do not pile up on the link's.
        raise (UnreachableError if reason_of(error) is Reason.RETRY else type(error))(str(error))

    def _finish(self, timeout: float) -> None:
        """Make the last exchange, say what it leaves unsent, and release everything."""
        try:
            try:
                self._exchange(timeout, patient=False)
                least = self.memory.min_upload
                cause = f"min_upload is {least}" if least > 1 else ""
            except BanditfleetError as error:
                cause = str(error)
            if cause and (unsent := self.status().unsent):
                fate = "stay in the state folder" if self.memory.durable else "are lost"
                _log.warning("%s; %d unsent observations %s", cause, unsent, fate)
        finally:
            self._release()

    def _release(self) -> None:
        if self._fleet:
            self._fleet.link.close()
        with self.lock:
            self.memory.close()
        _connected.discard(self)
        self._released.set()


def refuse_to_pickle(owner: object) -> NoReturn:
    name = type(owner).__name__
    raise TypeError(f"{name} cannot be pickled or copied: use save(path) and {name}.load(path)")


def _close_all() -> None:
    give_up = time.monotonic() + CLOSE_TIMEOUT
    for runtime in list(_connected):
        runtime.close(max(give_up - time.monotonic(), 0))


def when_free(open_folder: Callable[[], T], timeout: float) -> T:
    give_up = time.monotonic() + timeout
    with suppress(FolderInUseError):
        return open_folder()
    # The holder may be an agent of this process that has been dropped.
    gc.collect()
    for runtime in list(_connected):
        runtime.await_release()
    while True:
        try:
            return open_folder()
        except FolderInUseError as error:
            if time.monotonic() >= give_up:
                advice = (
                    f"waited {timeout:g} s" if timeout else "give folder_timeout to wait for it"
                )
                raise FolderInUseError(f"{error} ({advice})") from None
        time.sleep(_FOLDER_POLL)
