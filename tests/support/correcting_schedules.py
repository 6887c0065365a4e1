"""Schedules of faults in which rewards come late, are revised and are forgotten.

The promise is that the sites and the coordinator end with the totals of a run that had the right
data all along. A caller whose site is killed in mid-call makes the call again.
"""

import contextlib
from dataclasses import dataclass, field

import numpy as np

from banditfleet.agent._options import AgentOptions, checked
from banditfleet.agent.decisions.rewards import Rewards
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.state.pending import Pending
from banditfleet.agent.state.resuming import Joining
from banditfleet.agent.state.store import Store
from banditfleet.agent.sync.background import BackgroundSchedule
from banditfleet.agent.sync.client import SyncClient
from banditfleet.common.errors import AlreadyObservedError, StateError, UnknownDecisionError
from banditfleet.common.storage.database import Database
from support.changing_schedules import ACTIONS, killed_after_a_write
from support.in_memory import PROCESSES, Site, copy_of
from support.schedules import DECISION_NUMBERS, Accepted, Schedule

MAX_AGE = 40
# It is not 0, so that a default that is learned twice shows in every sum.
DEFAULT_REWARD = -2
KILL_CHANCE = 0.15


class CorrectingSite(Site):
    """A site with a journal, and with the part of a Bandit that takes rewards."""

    def __init__(self, name, spec, clock, default_reward):
        self.default_reward = default_reward
        super().__init__(name, spec, clock)

    def restart(self):
        self.disk.execute("PRAGMA query_only = 0")
        given = {"max_age": MAX_AGE, "default_reward": self.default_reward, "seed": 0}
        options = checked(AgentOptions, given) | {"journal_size": 1000, "clock": self.clock}
        folder = Store(Database(self.disk, self.name))
        self.memory = memory = Memory(self.spec, options, folder, Joining("m", self.name))
        memory.save(durable=True)
        self.rewards = Rewards(memory, None, self.default_reward, None)
        self.schedule = BackgroundSchedule(memory, lambda: 0.0)
        self.client = SyncClient(
            memory.learner, memory.membership, self.schedule, process=next(PROCESSES)
        )
        self.wire = None


@dataclass
class Fact:
    """What the callers of a site know of one decision."""

    site: CorrectingSite
    key: str
    decision: Pending
    reward: int | None = None
    # When it got its first reward, by the schedule's clock.
    time: float = 0.0
    awaits_observe: bool = True
    parts: set = field(default_factory=set)
    # It was made before its site went back to an old backup.
    is_frozen: bool = False


class CorrectingSchedule(Schedule):
    """late: sites have a default reward, which they learn provisionally.

    Only without it may the model have a half-life, since the age of a late reward is then known.
    """

    def __init__(self, seed, *, late, forgets=False):
        super().__init__(seed, rows=True, forgets=forgets)
        self.default_reward = DEFAULT_REWARD if late else None
        self.sites = [
            CorrectingSite(site.name, self.spec, site.clock, self.default_reward)
            for site in self.sites
        ]
        self.facts = []
        # The kinds of event that have had an effect.
        self.happened = set()

    # Events

    def changes(self):
        return {
            self.revise: 5,
            self.add_a_part: 5,
            self.forget: 1.5,
            self.keep_up: 3,
            self.kill_the_coordinator: 1,
            self.let_time_pass: 10,
        }

    def let_time_pass(self, site):
        if self.spec.settings.half_life:
            self.wait(site)
        else:
            self.now += self.random.random() * 5

    def call(self, site, method):
        """Whether `method()` was done. If the site is killed over it, it is called again."""

        def restart_and_retry():
            self.happened.add("a kill")
            site.restart()
            with contextlib.suppress(AlreadyObservedError):
                method()

        may_die = killed_after_a_write(site.disk, restart_and_retry, self.random.randrange(2))
        try:
            with may_die if self.random.random() < KILL_CHANCE else contextlib.nullcontext():
                method()
        except StateError:
            return False
        return True

    def keep_up(self, site):
        self.call(site, lambda: site.memory.keep_up(site.clock()))

    def decide(self, site):
        features = np.array([1, *(self.random.randint(-9, 9) for _ in range(self.spec.width - 1))])
        action, key = self.random.choice(ACTIONS), f"visit-{next(DECISION_NUMBERS)}"
        decision = Pending(site.clock(), features.astype(float), action, action=action)

        def choose():
            _, number = site.memory.prepare(site.clock())
            if key not in site.memory.decisions.pending:
                stratum = site.memory.stratum_of(number)
                site.memory.remember({key: decision._replace(stratum=stratum)})

        if self.call(site, choose):
            self.facts.append(Fact(site, key, decision))

    def observe(self, site):
        fact = self.draw(site, lambda each: each.awaits_observe and not self.has_expired(each))
        if not fact:
            return
        reward = self.random.randint(-9, 9)

        def observe():
            if decision := site.rewards.recall(fact.key, reward, site.clock()):
                self.happened.update(["a late reward"] * bool(decision.provisional))
                site.rewards.observe(
                    fact.key, decision, reward, decision.features, site.clock(), None, None, None
                )

        if self.call(site, observe):
            # Parts that came first stay, and the reward takes the place of the default.
            self.settle(fact, reward + self.total_of(fact) - (self.default_reward or 0))
            fact.awaits_observe = False

    def revise(self, site):
        fact, reward = self.draw(site, self.is_revisable), self.random.randint(-9, 9)
        if fact and self.call(site, lambda: self.send_revision(fact, reward, None, None)):
            self.happened.add("a revision")
            self.settle(fact, reward)
            fact.awaits_observe = False

    def add_a_part(self, site):
        fact, part = self.draw(site, self.is_revisable), self.random.choice(["sale", "refund"])
        amount = 3 if part == "sale" else -2
        if fact and self.call(site, lambda: self.send_revision(fact, None, amount, part)):
            self.happened.add("a repeated part" if part in fact.parts else "a part")
            fact.awaits_observe &= not self.has_expired(fact)
            self.settle(fact, self.total_of(fact) + amount * (part not in fact.parts))
            fact.parts.add(part)

    def forget(self, site):
        since = site.clock() - self.random.random() * 2 * MAX_AGE
        until = since + self.random.random() * MAX_AGE
        self.forget_span(site, since, until, self.random.choice([None, None, *ACTIONS]))

    def forget_span(self, site, since, until, action):
        def stays(fact):
            decision = fact.decision
            covered = since <= decision.made < until and action in (None, decision.action)
            return fact.is_frozen or fact.site is not site or not covered

        def forget():
            site.rewards.forgetting.forget(since, until, action, site.clock())

        if self.call(site, forget):
            self.happened.update(["a forgotten decision"] * (not all(map(stays, self.facts))))
            self.facts = list(filter(stays, self.facts))

    def kill_the_coordinator(self, site):
        if site.wire and site.wire.up:
            with killed_after_a_write(self.disk, self.restart_coordinator):
                site.wire.deliver_up(site.wire.up.pop(0))

    # What the callers know

    def draw(self, site, wanted):
        facts = [f for f in self.facts if f.site is site and not f.is_frozen and wanted(f)]
        return self.random.choice(facts[-12:]) if facts else None

    def has_expired(self, fact):
        return fact.reward is None and fact.site.clock() - fact.decision.made > MAX_AGE

    def is_revisable(self, fact):
        return self.default_reward is not None or not self.has_expired(fact)

    def total_of(self, fact):
        return self.default_reward or 0 if fact.reward is None else fact.reward

    def settle(self, fact, reward):
        fact.time, fact.reward = self.now if fact.reward is None else fact.time, reward

    def send_revision(self, fact, reward, amount, part):
        fact.site.rewards.revise(fact.key, reward, amount, part, fact.site.clock())

    def right_data(self, sites):
        """The observations of these sites once all windows have closed."""
        return [
            Accepted(fact.site, fact.decision, self.total_of(fact), fact.time, {})
            for fact in self.facts
            if fact.site in sites and (fact.reward is not None or self.default_reward is not None)
        ]

    # The end of the faults

    def close_all_windows(self):
        self.heal()
        self.now += MAX_AGE + 1
        for site in self.sites:
            site.memory.keep_up(site.clock())
        # Reconnecting alone must bring the coordinator up to date.
        self.heal()
        self.admit_all()

    def check_totals(self):
        held_by = {agent.name: agent for agent in self.coordinator.status("m").models[0].agents}
        for site in self.sites:
            right, learner = self.right_data([site]), site.memory.learner
            own = (learner.own + learner.sums().fresh).at(learner.epoch)
            assert site.memory.observations == len(right), "a wrong count at a site"
            assert self.sums_are_of(own, right), "wrong totals at a site"
            assert held_by[site.name].observations == len(right), "a wrong count of a site"
        held, right = self.exported(), self.right_data(self.sites)
        assert held.observations == len(right), "a wrong count at the coordinator"
        assert self.sums_are_of(held, right), "wrong totals at the coordinator"

    def check_that_the_past_is_frozen(self, site):
        """The journal of an old backup says nothing of the totals that have replaced its own."""
        for fact in self.facts:
            fact.is_frozen |= fact.site is site
        for fact in (each for each in self.facts if each.site is site):
            with contextlib.suppress(UnknownDecisionError):
                self.send_revision(fact, 5, None, None)
        self.forget_span(site, -np.inf, site.clock(), None)

    def play_and_check(self):
        self.play()
        self.close_all_windows()
        self.check_totals()
        site = self.random.choice(self.sites)
        backup = copy_of(site.disk)
        count_in_backup = site.memory.learner.count

        self.play()
        self.close_all_windows()
        self.check_totals()
        self.restart_coordinator()
        for each in self.sites:
            each.restart()
        self.check_totals()

        # The coordinator has all of the site's data now, so an old backup loses none of it.
        is_old = site.memory.learner.count > count_in_backup
        if is_old:
            self.happened.add("an old backup")
            site.disk = backup
            site.restart()
            self.heal()
            self.check_that_the_past_is_frozen(site)
        self.play()
        # The coordinator loses its disk, and the sites alone bring it the corrected totals.
        self.backups = self.backups[:1]
        self.restore(None)
        self.close_all_windows()
        self.check_totals()
