"""A fleet in memory under a seeded schedule of faults.

Messages are lost, repeated and reordered, processes restart, disks fill, and the coordinator goes
back to old backups. The promise is that once the faults end, the coordinator holds every
observation that a site accepted exactly once.
"""

import itertools
import random
from typing import NamedTuple

import numpy as np

from banditfleet.agent import Schema, Settings
from banditfleet.agent.state import store as agent_store
from banditfleet.common.errors import StateError
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.storage.database import Database
from banditfleet.server.coordinator import sqlite_store
from banditfleet.server.coordinator.core import Coordinator, Limits
from support.in_memory import Site, Wire, copy_of, new_disk

DIM = 2
DECISION_NUMBERS = itertools.count()
SCHEMA = Schema({"member": "boolean"}, ["a", "b"], size=0)
HALF_LIFE = 20


class Accepted(NamedTuple):
    """An observation that a site has acknowledged to its caller."""

    site: Site
    decision: agent_store.Pending
    reward: int
    time: float
    # By action, the dates of the retirements that the site knew of then.
    retirements: dict


class Schedule:
    """Three sites and a coordinator. Each event is a method that takes a site drawn at random.

    rows: the model is a Bandit's, not an Agent's.
    forgets: it has a half-life. The clocks all disagree in any case.
    """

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
        self.sites = [
            Site(f"site-{i}", self.spec, lambda i=i: self.now + 1e4 * i) for i in range(3)
        ]
        self.disk = new_disk(sqlite_store.FORMAT)
        self.backups = [new_disk(sqlite_store.FORMAT)]
        self.accepted, self.wires = [], []
        self.restart_coordinator()

    def restart_coordinator(self, _site=None):
        for wire in self.wires:
            wire.dead, wire.session = True, None
        folder = sqlite_store.SqliteStore(Database(self.disk, "coordinator"))
        self.coordinator = Coordinator(folder, Limits(rate=1e9), lambda: self.now + 777)

    def back_up(self, _site):
        self.backups.append(copy_of(self.disk))

    def restore(self, _site):
        """The first backup is empty, so this also covers a lost disk."""
        self.disk = copy_of(self.random.choice(self.backups))
        self.restart_coordinator()

    def fill_or_free_a_disk(self, site):
        disk = self.random.choice([self.disk, site.disk])
        disk.execute(f"PRAGMA query_only = {int(self.random.random() < 0.3)}")

    def decide(self, site):
        # Whole numbers, so that the sums can be compared exactly.
        width = site.memory.learner.spec.width
        features = np.array([self.random.randint(-9, 9) for _ in range(width)], dtype=float)
        features[0] = 1 if self.spec.named else features[0]
        decision = agent_store.Pending(
            0.0, features, self.random.choice("abc") if self.spec.named else ""
        )._replace(tokens=self.draw_tokens(site))
        key = site.memory.decision_id(next(DECISION_NUMBERS))
        site.attempt(site.memory.remember, {key: decision})
        if key in site.memory.decisions.pending:
            site.open_decisions.append((key, decision))

    def draw_tokens(self, _site):
        return None

    def wait(self, _site):
        # Time in transit cannot be known without trusting clocks, so none passes in transit.
        if not any(wire.up or wire.down for wire in self.wires):
            self.now += self.random.random() * 5

    def observe(self, site):
        if site.open_decisions:
            self.random.shuffle(site.open_decisions)
            (key, decision), reward = site.open_decisions[-1], self.random.randint(-9, 9)
            try:
                site.memory.observe(key, site.memory.decisions.recall(key, 0.0), reward, None)
            except StateError:
                return
            site.open_decisions.pop()
            self.accepted.append(Accepted(site, decision, reward, self.now, self.dates_at(site)))

    def dates_at(self, _site):
        """The dates of the retirements that the site knows of."""
        return {}

    def connect(self, site):
        if not site.wire or site.wire.dead:
            site.wire = Wire(site, self.coordinator)
            site.wire.up.append(site.join_request())
            self.wires.append(site.wire)

    def partition(self, _site):
        if self.wires:
            self.random.choice(self.wires[-5:]).close()

    def carry(self, _site, faults=True):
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
        """Run random events. After each, its site uploads if that is due."""
        weights = {
            self.carry: 40,
            self.decide: 14,
            self.observe: 14,
            self.connect: 12,
            lambda site: site.schedule.request_exact(): 2,
            Site.disconnect: 2,
            lambda site: site.restart(): 1.5,
            self.partition: 2,
            self.fill_or_free_a_disk: 2,
            self.restart_coordinator: 0.5,
            self.back_up: 1,
            self.wait: 15 if self.spec.settings.half_life else 0,
            self.restore: 0.5,
            **self.changes(),
        }
        for event in self.random.choices(list(weights), list(weights.values()), k=150):
            site = self.random.choice(self.sites)
            event(site)
            site.poll()

    def changes(self):
        """Further events, with their weights."""
        return {}

    def heal(self):
        """End all faults. Reconnecting alone must be enough, so nobody is asked to sync."""
        for disk in (self.disk, *(site.disk for site in self.sites)):
            disk.execute("PRAGMA query_only = 0")
        for wire in self.wires:
            wire.close()
        for site in self.sites:
            self.connect(site)
        self.deliver_all()

    def deliver_all(self):
        while self.carry(None, faults=False):
            for site in self.sites:
                site.poll()

    def admit_all(self):
        """Random numbers may look like a wrong unit, for which a site would be left out."""
        for site in self.sites:
            self.coordinator.plan_admit_agent("m", site.name).make()

    def keeps_the_promise(self):
        self.play()
        self.heal()
        self.now += 7
        self.admit_all()
        before_a_restart = self.exported()
        self.restart_coordinator()
        return all(
            held.count == len(self.accepted) and self.sums_are_of(held, self.accepted)
            for held in (before_a_restart, self.exported())
        )

    def model_spec(self):
        return ModelSpec.from_message(self.coordinator.kind_of("m"))

    def exported(self):
        export = self.coordinator.export("m")
        return self.model_spec().from_bytes(export.count, export.totals)

    def sums_are_of(self, totals, observations):
        """Whether the totals hold each of these observations once, faded by its age."""
        expected, spec = {}, self.model_spec()
        for each in observations:
            block, features, y = each.decision.block, each.decision.features, each.reward
            x = np.pad(features, (0, spec.width - len(features)))
            weight = 0.5 ** ((self.now - each.time) / (spec.settings.half_life or np.inf))
            sums = [
                *np.outer(x, x)[np.triu_indices(spec.width)],
                *x * y,
                *[y * y, 1, abs(y)] * spec.named,
            ]
            expected[block] = expected.get(block, 0) + weight * np.array(sums)
        found = {key: block.values for key, block in totals.blocks.items()}
        return all(
            np.allclose(found.get(key, 0), expected.get(key, 0), rtol=0, atol=1e-9)
            for key in {*found, *expected}
        )
