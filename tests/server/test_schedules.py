"""The real protocol objects and stores, in memory, under seeded schedules of faults."""

import contextlib
import itertools
import random
import sqlite3
from unittest import mock

import numpy as np
import pytest

from banditfleet.agent import Schema, Settings
from banditfleet.agent._options import AgentOptions, checked
from banditfleet.agent.state import store as agent_store
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.state.resuming import Joining
from banditfleet.agent.sync import effect_exchange
from banditfleet.agent.sync.background import BackgroundSchedule
from banditfleet.agent.sync.client import SyncClient
from banditfleet.agent.sync.retirement_news import RetirementNews
from banditfleet.common.errors import BanditfleetError, RefusedError, StateError
from banditfleet.common.model.cells import Cells
from banditfleet.common.model.retirements import Retirements
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.common.pooling import pooling
from banditfleet.common.schema.tokens import LOCAL, Tokens
from banditfleet.common.storage.database import Database
from banditfleet.experiments import Experiment, simulate
from banditfleet.experiments.runners.simulator import Simulation
from banditfleet.proto.v1.sync_pb2 import SyncResponse, UpdateSchemaRequest
from banditfleet.server.coordinator import effect_stream, sqlite_store
from banditfleet.server.coordinator.core import Coordinator, Limits
from banditfleet.worlds.resolved import ResolvedExperiment

DIM = 2
DECISION_NUMBERS = itertools.count()
PROCESSES = itertools.count(1)
SCHEMA = Schema({"member": "boolean"}, ["a", "b"], size=0)
HALF_LIFE = 20


def new_disk(kind):
    connection = sqlite3.connect(":memory:", isolation_level=None)
    kind.create(connection)
    return connection


class Wire:
    """A connection. Each end finds out on its own that it has broken."""

    def __init__(self, node, coordinator):
        self.node, self.coordinator = node, coordinator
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
        if self.node.wire is self:
            self.node.attempt(self.node.client.receive, message)


class Node:
    # Like a released site, it neither hears of retirements nor tells of them.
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


class Schedule:
    """`rows`: a Bandit's model. `forgets`: with a half-life, and clocks that all disagree."""

    def __init__(self, seed, rows=False, forgets=False):
        self.random = random.Random(seed)
        messages = self.random.choice(["exact", "compact"])
        given = {
            "sync_threshold": 0.1,
            "messages": messages,
            "half_life": HALF_LIFE if forgets else None,
        }
        self.spec = (
            ModelSpec.for_schema(SCHEMA, sync="async", **given)
            if rows
            else ModelSpec(Settings(DIM, **given))
        )
        self.now = 0.0
        self.nodes = [
            Node(f"site-{i}", self.spec, lambda i=i: self.now + 1e4 * i) for i in range(3)
        ]
        self.disk = new_disk(sqlite_store.FORMAT)
        self.backups = [new_disk(sqlite_store.FORMAT)]
        self.accepted, self.wires = [], []
        self.restart_coordinator()

    def restart_coordinator(self, _node=None):
        for wire in self.wires:
            wire.dead, wire.session = True, None
        folder = sqlite_store.SqliteStore(Database(self.disk, "coordinator"))
        self.coordinator = Coordinator(folder, Limits(rate=1e9), lambda: self.now + 777)

    def back_up(self, _node):
        self.backups.append(sqlite3.connect(":memory:"))
        self.disk.backup(self.backups[-1])

    def restore(self, _node):
        """The first backup is empty, so this also covers a lost disk."""
        self.disk = new_disk(sqlite_store.FORMAT)
        self.random.choice(self.backups).backup(self.disk)
        self.restart_coordinator()

    def fill_or_free_a_disk(self, node):
        disk = self.random.choice([self.disk, node.disk])
        disk.execute(f"PRAGMA query_only = {int(self.random.random() < 0.3)}")

    def decide(self, node):
        # Whole numbers, so that the sums can be compared exactly.
        width = node.memory.learner.spec.width
        features = np.array([self.random.randint(-9, 9) for _ in range(width)], dtype=float)
        features[0] = 1 if self.spec.named else features[0]
        decision = agent_store.Pending(
            0.0, features, self.random.choice("abc") if self.spec.named else ""
        )._replace(tokens=self.draw_tokens())
        key = node.memory.decision_id(next(DECISION_NUMBERS))
        node.attempt(node.memory.remember, {key: decision})
        if key in node.memory.decisions.pending:
            node.open_decisions.append((key, decision))

    def draw_tokens(self):
        return None

    def wait(self, _node):
        # Time in transit cannot be known without trusting clocks, so none passes in transit.
        if not any(wire.up or wire.down for wire in self.wires):
            self.now += self.random.random() * 5

    def observe(self, node):
        if node.open_decisions:
            self.random.shuffle(node.open_decisions)
            (key, decision), reward = node.open_decisions[-1], self.random.randint(-9, 9)
            try:
                node.memory.observe(key, node.memory.decisions.recall(key, 0.0), reward, None)
            except StateError:
                return
            node.open_decisions.pop()
            self.accepted.append((decision.block, decision.features, reward, self.now))

    def connect(self, node):
        if not node.wire or node.wire.dead:
            node.wire = Wire(node, self.coordinator)
            node.wire.up.append(node.client.connected())
            self.wires.append(node.wire)

    def partition(self, _node):
        if self.wires:
            self.random.choice(self.wires[-5:]).close()

    def carry(self, _node, faults=True):
        """Deliver, drop or repeat any one message in flight, in any order."""
        lanes = [(w.up, w.deliver_up) for w in self.wires] + [
            (w.down, w.deliver_down) for w in self.wires
        ]
        if not (lanes := [lane for lane in lanes if lane[0]]):
            return False
        messages, deliver = self.random.choice(lanes)
        position, luck = self.random.randrange(len(messages)), self.random.random()
        message = messages[position] if faults and luck < 0.15 else messages.pop(position)
        if not (faults and luck > 0.96):
            deliver(message)
        return True

    def play(self):
        weights = {
            self.carry: 40,
            self.decide: 14,
            self.observe: 14,
            self.connect: 12,
            lambda node: node.schedule.request_exact(): 2,
            Node.disconnect: 2,
            Node.restart: 1.5,
            self.partition: 2,
            self.fill_or_free_a_disk: 2,
            self.restart_coordinator: 0.5,
            self.back_up: 1,
            self.wait: 15 if self.spec.settings.half_life else 0,
            self.restore: 0.5,
            **self.changes(),
        }
        for event in self.random.choices(list(weights), list(weights.values()), k=150):
            node = self.random.choice(self.nodes)
            event(node)
            node.poll()

    def changes(self):
        """Further events, with their weights."""
        return {}

    def heal(self):
        for disk in (self.disk, *(node.disk for node in self.nodes)):
            disk.execute("PRAGMA query_only = 0")
        for wire in self.wires:
            wire.close()
        # Reconnecting alone must be enough: nobody is asked to sync.
        for node in self.nodes:
            self.connect(node)
        while self.carry(None, faults=False):
            for node in self.nodes:
                node.poll()

    def keeps_the_promise(self):
        self.play()
        self.heal()
        self.now += 7
        for node in self.nodes:  # Random numbers may look like a wrong unit.
            self.coordinator.plan_admit_agent("m", node.name).make()
        expected, spec = {}, ModelSpec.from_message(self.coordinator.kind_of("m"))
        for block, features, y, time in self.accepted:
            x = np.pad(features, (0, spec.width - len(features)))
            weight = 0.5 ** ((self.now - time) / (self.spec.settings.half_life or np.inf))
            sums = [
                *np.outer(x, x)[np.triu_indices(spec.width)],
                *x * y,
                *[y * y, 1, abs(y)] * self.spec.named,
            ]
            expected[block] = expected.get(block, 0) + weight * np.array(sums)
        exports = [self.coordinator.export("m")]
        self.restart_coordinator()
        exports.append(self.coordinator.export("m"))
        found = [spec.from_bytes(export.count, export.totals) for export in exports]
        return all(
            held.count == len(self.accepted)
            and all(np.allclose(held.blocks[k].values, v, 0, 1e-9) for k, v in expected.items())
            for held in found
        )


class UpdatingSchedule(Schedule):
    """The schema is updated too. Sites restart with the first file, and one is a released site."""

    UPDATES = (
        Schema({"member": "boolean", "device": ["mobile", "pc"]}, ["a", "b"], size=0),
        Schema({"device": ["mobile", "pc", "tv"]}, ["a", "b"], size=0),
        Schema({"device": ["mobile", "pc", "tv"], "paid": "boolean"}, ["a", "b"], size=2),
    )

    def __init__(self, seed, forgets=False):
        super().__init__(seed, rows=True, forgets=forgets)
        self.nodes[0].is_released = True
        self.nodes[0].restart()

    def changes(self):
        return {self.update: 4, self.die_while_following: 4}

    def update(self, _node):
        """Make the next update. The coordinator may be killed just after it has written that."""
        try:
            revision = ModelSpec.from_message(self.coordinator.kind_of("m")).revision
            wanted = self.UPDATES[min(revision, len(self.UPDATES) - 1)]
            request = UpdateSchemaRequest(model="m", schema=str(wanted), base_revision=revision)
            change = self.coordinator.plan_update_schema(request)
            if change.write:
                change.write()
        except (RefusedError, StateError):  # There is no model yet, or the disk is full.
            return
        if self.random.random() < 0.3:
            self.restart_coordinator()
        else:
            change.apply()

    def die_while_following(self, node):
        """The site is killed when it has stored a new schema, but has not yet begun to use it."""
        try:
            with mock.patch.object(Memory, "_take", side_effect=SystemExit):
                if node.wire and node.wire.down:
                    node.wire.deliver_down(node.wire.down.pop(0))
        except SystemExit:
            node.restart()

    def heal(self):
        """The released site is upgraded at last, and must then have lost nothing."""
        self.nodes[0].is_released = False
        self.nodes[0].restart()
        super().heal()
        # A site that brings the coordinator a lost update ends the streams of the others.
        while any(node.wire.dead for node in self.nodes):
            for node in self.nodes:
                self.connect(node)
            while self.carry(None, faults=False):
                for node in self.nodes:
                    node.poll()
        revisions = {node.memory.learner.spec.revision for node in self.nodes}
        assert revisions == {ModelSpec.from_message(self.coordinator.kind_of("m")).revision}


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 100), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_schedules_with_updates_keep_the_promise(seeds):
    schedules = {seed: UpdatingSchedule(seed, forgets=seed % 3 == 2) for seed in seeds}
    assert [seed for seed, each in schedules.items() if not each.keeps_the_promise()] == []
    updated = [each for each in schedules.values() if each.nodes[0].memory.learner.spec.revision]
    assert len(updated) >= len(seeds) / 2


@pytest.mark.slow
@pytest.mark.parametrize("block", range(4))
def test_a_thousand_schedules_keep_the_promise(block):
    seeds = range(250 * block, 250 * (block + 1))
    assert [seed for seed in seeds if not Schedule(seed).keeps_the_promise()] == []


KINDS = pytest.mark.parametrize(("rows", "forgets"), [(True, False), (False, True), (True, True)])


@pytest.mark.slow
@KINDS
def test_rows_and_forgetting_keep_the_promise(rows, forgets):
    assert [n for n in range(80) if not Schedule(n, rows, forgets).keeps_the_promise()] == []


def test_a_few_schedules_keep_the_promise():
    assert [
        n for n in range(1000, 1016) if not Schedule(n, n % 2, n % 4 > 1).keeps_the_promise()
    ] == []


def test_the_schedules_notice_broken_deduplication(monkeypatch):
    def add_every_upload(self, _source, totals):
        self._include(object(), totals)

    monkeypatch.setattr(pooling.Sum, "put", add_every_upload)
    assert sum(not Schedule(seed).keeps_the_promise() for seed in range(20)) >= 15


def test_the_schedules_notice_totals_that_do_not_age(monkeypatch):
    monkeypatch.setattr(Totals, "at", Totals.stamped)
    assert not Schedule(0, forgets=True).keeps_the_promise()


def test_the_schedules_notice_observations_that_are_not_saved(monkeypatch):
    commit = agent_store.Store.commit

    def unless_it_learns(folder, change, most_closed):
        if not change.learned:
            commit(folder, change, most_closed)

    monkeypatch.setattr(agent_store.Store, "commit", unless_it_learns)
    assert not all(Schedule(seed).keeps_the_promise() for seed in range(20))


class EffectSchedule(Schedule):
    """Every observation has tokens, of which one must stay at its site."""

    SHARED = (5, 2**40, 2**61 + 7)

    def __init__(self, seed, forgets=False):
        super().__init__(seed, rows=True, forgets=forgets)

    def draw_tokens(self):
        return Tokens(np.array([*self.random.sample(self.SHARED, 2), LOCAL | 5]), np.ones(3))

    def shares_effects_exactly_once(self):
        self.play()
        self.play()
        if not self.keeps_the_promise():
            return False
        self.heal()
        for node in self.nodes * 2:
            node.schedule.request_exact()
            node.poll()
            while self.carry(None, faults=False):
                node.poll()
        own = [self.sums(node, "own") for node in self.nodes]
        if not sum(own).any():
            return False
        for index, node in enumerate(self.nodes):
            others = np.delete(own, index, axis=0)
            # Sums are rounded on the way up and again on the way down.
            error = abs(self.sums(node, "received") - others.sum(axis=0))
            if (error > 0.3 * abs(others).sum(axis=0) + [[0.05], [0.5]]).any():
                return False
        return True

    def sums(self, node, name):
        """As of now, by token, sum and block. Of its own, only those that a site may share."""
        learner = node.memory.learner
        table, found = learner.effects.table, np.zeros((len(self.SHARED) + 1, 2, 3))
        rows = table.find(np.array([*self.SHARED, LOCAL | 5]))
        for block, column in table.columns.items():
            found[:, :, "abc".index(block)] = getattr(table, name)[rows, :, column]
        if name == "own":
            found[(table.counts[rows] < 3) | (table.keys[rows] & LOCAL != 0)] = 0
        return found * 2.0 ** (table.epoch - learner.epoch)


@pytest.mark.parametrize(
    "seeds", [range(4), pytest.param(range(4, 60), marks=pytest.mark.slow)], ids=["first", "others"]
)
def test_effects_count_exactly_once_even_in_tiny_messages(monkeypatch, seeds):
    failed = []
    for seed in seeds:
        for module in (effect_exchange, effect_stream):
            monkeypatch.setattr(module, "PAGE_CELLS", 2 if seed % 4 > 1 else 100)
        if not EffectSchedule(seed, forgets=seed % 2).shares_effects_exactly_once():
            failed.append(seed)
    assert failed == []


def test_the_schedules_notice_effects_that_count_twice(monkeypatch):
    plus = Cells.plus
    monkeypatch.setattr(Cells, "plus", lambda a, b: plus(a, b.where(b.sums[:, 0] > 0)))
    assert not EffectSchedule(0).shares_effects_exactly_once()


class RetiringSchedule(Schedule):
    """Sites and the operator retire "b" and "c", and sites revive them. One site may be released.

    Disks fail and processes die between any two steps of a change, as in every schedule.
    """

    def __init__(self, seed):
        super().__init__(seed, rows=True)
        self.nodes[0].is_released = seed % 2 == 1
        self.nodes[0].restart()
        self.current = [node for node in self.nodes if not node.is_released]
        # The actions that anybody has retired, and the latest change of each that a site has made.
        self.touched, self.made_by_sites = set(), Retirements()

    def changes(self):
        return {self.retire_or_revive: 4, self.retire_as_operator: 1.5}

    def retire_or_revive(self, node):
        if not node.is_released:
            known, action = node.memory.retirements(), self.random.choice("bc")
            if action in known.retired:
                news = known.reviving([action], node.clock())
            else:
                news = known.retiring(action, node.clock())
            with contextlib.suppress(StateError):
                node.memory.merge_retirements(news)
                node.schedule.collected(0)
                self.touched.add(action)
                self.made_by_sites = self.made_by_sites.merged(news, ())

    def retire_as_operator(self, _node):
        with contextlib.suppress(BanditfleetError):
            self.coordinator.plan_retire_action("m", action := self.random.choice("bc")).make()
            self.touched.add(action)

    def keeps_the_promise(self):
        self.play()
        self.heal()
        self.heal()  # What one site told the coordinator has changed the totals of the others.
        for node in self.nodes:
            self.coordinator.plan_admit_agent("m", node.name).make()
        self.restart_coordinator()
        agreed = self.current[0].memory.retirements()
        assert agreed.merged(self.made_by_sites.dates, ()) is agreed
        export = self.coordinator.export("m")
        held = self.spec.from_bytes(export.count, export.totals)
        assert agreed.retired.isdisjoint(held.blocks)
        agents = self.coordinator.status("m").models[0].agents
        assert sum(agent.observations for agent in agents) == len(self.accepted)
        for node in self.current:
            node.restart()
            assert node.memory.retirements().dates == agreed.dates
            assert agreed.retired.isdisjoint(node.memory.learner.totals().blocks)
        for action in {*"abc"} - agreed.retired:
            rewards = [y for block, _, y, _ in self.accepted if block == action]
            # A revived action has the observations that its sites still have, once each.
            kept = sum((node.memory.learner.own for node in self.nodes), Totals())
            if action not in self.touched:
                assert held.count_of(action) == len(rewards)
                assert not rewards or held.blocks[action].moment[0] == pytest.approx(sum(rewards))
            assert held.count_of(action) == kept.count_of(action) <= len(rewards)
        return True


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 120), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_retirements_converge_and_all_else_counts_once(seeds):
    for seed in seeds:
        assert RetiringSchedule(seed).keeps_the_promise()


class ForgetfulSimulation(Simulation):
    """The coordinator restarts with nothing, and agents find it again one by one."""

    def __init__(self, resolved, seed):
        super().__init__(resolved, shuffle=True)
        self._faults, self._away, self._restarts = random.Random(seed), [], 0

    def upset(self):
        if self._restarts < 5 and self._faults.random() < 0.01:
            self._restarts += 1
            self.coordinator, self._away = Coordinator(), self._faults.sample(self.nodes, 4)
            self._mail.clear()
            for index, node in enumerate(self.nodes):
                node.player.client.disconnected()
                kept = [message for message in node.inbox if not isinstance(message, SyncResponse)]
                node.inbox.clear()
                node.inbox.extend(kept)
                self._mail.extend([index] * len(kept))
        while self._away and (not self._mail or self._faults.random() < 0.2):
            self._away.pop().connect()


@pytest.mark.parametrize(
    "seeds", [[0], pytest.param(range(1, 15), marks=pytest.mark.slow)], ids=["first", "others"]
)
@pytest.mark.parametrize(
    "changes",
    [
        {"sync_threshold": 0.5},
        {"sync": "always"},
        {"sync": "async", "sync_threshold": 0.1},
        {"preset": "tuned", "sync_threshold": 1.2},
        {"preset": "tuned", "sync": "async", "delay": 2},
        {"preset": "tuned", "sync": "paper", "sync_threshold": 0.0, "delay": 2},
        {"preset": "auto", "site_spread": 0.5},
    ],
)
def test_lockstep_is_the_same_under_any_order_and_any_restart(changes, seeds):
    for seed in seeds:
        experiment = Experiment(agents=4, rounds=40, contexts="independent", seed=seed, **changes)
        expected, simulation = (
            simulate(experiment),
            ForgetfulSimulation(ResolvedExperiment(experiment), seed),
        )
        result = simulation.play(simulation.upset)
        assert result.decisions["action"].tolist() == expected.decisions["action"].tolist()
        for key in ("sync_rounds", "theta"):
            assert result.summary[key] == expected.summary[key]


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_lockstep_shares_effects_alike_under_any_order_and_any_restart(tmp_path, seed):
    users = np.random.default_rng(seed).integers(40, size=480)
    lines = [f"{n % 4},user-{user},{user % 2},{1 - user % 2}" for n, user in enumerate(users)]
    (tmp_path / "users.csv").write_text("\n".join(["site,user,reward_a,reward_b", *lines]))
    experiment = Experiment(
        world="table", data=tmp_path / "users.csv", rewards="reward_*", site="site", seed=seed
    )
    simulation = ForgetfulSimulation(ResolvedExperiment(experiment), seed)
    actions = simulation.play(simulation.upset).decisions["action"]
    assert actions.tolist() == simulate(experiment).decisions["action"].tolist()
    assert simulation._restarts
    assert all(node.player._learner.effects.table.received.any() for node in simulation.nodes)
