"""Sites' own learners, schedules and sync clients, wired to a coordinator with no network."""

from collections import deque

import numpy as np

from banditfleet.agent._options import AgentOptions, checked
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.state.resuming import Joining
from banditfleet.agent.sync.background import BackgroundSchedule
from banditfleet.agent.sync.client import SyncClient
from banditfleet.common.learning.learner import Logged
from banditfleet.common.learning.seeded_draws import draw
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.schema.features import features_of
from banditfleet.server.coordinator.core import Coordinator, Limits


class Fleet:
    """Time stands still unless `now` is set, and every message arrives before the next decision."""

    def __init__(self, schema, count, seed=0, folder=None, **settings):
        self.spec, self.features = ModelSpec.for_schema(schema, **settings), features_of(schema)
        self.coordinator = Coordinator(limits=Limits(rate=1e9))
        self.now, self.seed, self.mail, self.sites = 0.0, seed, deque(), []
        self.folder = folder
        for _ in range(count):
            self.add_site()

    def add_site(self):
        self.sites.append(site := Site(self, len(self.sites)))
        self.settle()
        return site

    def settle(self):
        while self.mail:
            site, message = self.mail.popleft()
            site.client.receive(message)
            site.poll()

    def encode(self, rows):
        return np.array([self.features.of(self.features.numbers(row)) for row in rows])

    def exchanges(self):
        return sum(site.client.traffic.exchanges for site in self.sites)

    def payload_bytes(self):
        counts = [site.client.traffic for site in self.sites]
        return sum(each.payload_bytes_up + each.payload_bytes_down for each in counts)


class Site:
    def __init__(self, fleet, index):
        self.fleet, self.index, self.decisions = fleet, index, 0
        name = f"site-{index}"
        options = checked(AgentOptions, {"state_dir": fleet.folder and fleet.folder / name})
        self.memory = Memory.open(fleet.spec, options, Joining("m", name), None, None, "")
        self.learner = self.memory.learner
        self.schedule = BackgroundSchedule(self.memory, lambda: fleet.now)
        self.client = SyncClient(self.learner, self.memory.membership, self.schedule)
        self.session = fleet.coordinator.join(self, self.client.connected())

    def send(self, message):
        self.fleet.mail.append((self, message))

    def poll(self):
        if request := self.client.poll():
            self.fleet.coordinator.upload(self.session, request)

    def tick(self):
        self.poll()
        self.fleet.settle()

    def warm_start(self, actions, features, rewards):
        self.memory.warm_start(Logged(actions, features, np.asarray(rewards, float)))
        self.tick()

    def predict(self, features, action):
        return self.learner.scorer.assess_named(features, [action]).predicted[0]

    def play(self, features, actions, reward_of):
        """Choose, learn `reward_of(action)`, exchange if that is due, and return the action."""
        self.decisions += 1
        probabilities = self.learner.scorer.assess_named(features, actions).probabilities
        action = actions[draw(probabilities, (self.fleet.seed, self.index, self.decisions))]
        self.learner.update(features, float(reward_of(action)), action)
        self.tick()
        return action
