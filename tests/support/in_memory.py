"""Sites, connections and disks made of the real protocol objects and stores, with no I/O."""

import itertools
import sqlite3

from banditfleet.agent._options import AgentOptions, checked
from banditfleet.agent.state import store as agent_store
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.state.resuming import Joining
from banditfleet.agent.sync.background import BackgroundSchedule
from banditfleet.agent.sync.client import SyncClient
from banditfleet.agent.sync.retirement_news import RetirementNews
from banditfleet.common.errors import BanditfleetError, StateError
from banditfleet.common.storage.database import Database

PROCESSES = itertools.count(1)


def copy_of(disk):
    disk.backup(copy := sqlite3.connect(":memory:", isolation_level=None))
    return copy


def new_disk(kind):
    connection = sqlite3.connect(":memory:", isolation_level=None)
    kind.create(connection)
    return connection


class Wire:
    """A connection. Each end finds out on its own that it has broken."""

    def __init__(self, site, coordinator):
        self.site, self.coordinator = site, coordinator
        self.up, self.down = [], []
        self.session = None
        self.dead = False

    def send(self, message):
        self.down.append(message)

    def close(self, _error=None):
        self.dead = True
        if self.session:
            self.coordinator.leave(self.session)

    def deliver_up(self, request):
        try:
            if self.session:
                self.coordinator.upload(self.session, request)
            elif not self.dead:
                self.session = self.coordinator.join(self, request)
        except BanditfleetError:
            self.close()

    def deliver_down(self, message):
        if self.site.wire is self:
            self.site.attempt(self.site.client.receive, message)


class Site:
    """A site: its memory, its sync client, and a disk that outlives both."""

    # A site of the last release shares no effects, follows no update and knows of no retirement.
    is_released = False

    def __init__(self, name, spec, clock):
        self.clock = clock
        self.name, self.spec, self.disk = name, spec, new_disk(agent_store.FORMAT)
        self.open_decisions = []
        self.restart()

    def restart(self):
        self.disk.execute("PRAGMA query_only = 0")
        folder = agent_store.Store(Database(self.disk, self.name))
        options = checked(AgentOptions, {"max_pending": 99, "max_age": 1, "seed": 0})
        self.memory = memory = Memory(
            self.spec, options, folder, Joining("m", self.name), clock=self.clock
        )
        memory.save(durable=True)
        self.schedule = BackgroundSchedule(memory, lambda: 0.0)
        process = next(PROCESSES)
        news = RetirementNews(memory.retirements, memory.merge_retirements)
        self.client = SyncClient(
            memory.learner,
            memory.membership,
            self.schedule,
            process=process,
            news=news if self.spec.schema and not self.is_released else None,
            follower=None if self.is_released else memory,
        )
        self.wire = None

    def join_request(self):
        request = self.client.connected()
        request.join.effects &= not self.is_released
        return request

    def disconnect(self):
        self.client.disconnected()
        self.wire = None

    def attempt(self, call, *arguments):
        """As the real link does, drop the connection when the disk fails."""
        try:
            return call(*arguments)
        except StateError:
            return self.disconnect()

    def poll(self):
        if self.wire and (request := self.attempt(self.client.poll)):
            self.wire.up.append(request)
