"""Schedules of faults in which the model changes too.

Sites share sparse effects, the schema is updated, and actions are retired and revived, in any
mixture. Processes are killed between storing a change and making it in memory.
"""

import contextlib
import itertools
from unittest import mock

import numpy as np

from banditfleet.agent import Schema
from banditfleet.agent.sync.effect_exchange import MIN_SIGHTINGS
from banditfleet.common.errors import BanditfleetError, RefusedError, StateError
from banditfleet.common.learning import self_tuning
from banditfleet.common.learning.effect_table import PRECISION
from banditfleet.common.model.retirements import Dates, Retirements
from banditfleet.common.schema.tokens import LOCAL, Tokens
from banditfleet.common.storage.database import Database
from banditfleet.proto.v1.sync_pb2 import UpdateSchemaRequest
from support.in_memory import copy_of
from support.schedules import Schedule

EFFECTS, UPDATES, RETIREMENTS = EVERYTHING = "effects", "updates", "retirements"
ACTIONS = "abc"
# Each observation has two of the shared tokens, and the one that must stay at its site.
SHARED_TOKENS, LOCAL_TOKEN = (5, 2**40, 2**61 + 7), LOCAL | 5
TOKENS = np.array([*SHARED_TOKENS, LOCAL_TOKEN])
LATER_SCHEMAS = (
    Schema({"member": "boolean", "device": ["mobile", "pc"]}, ["a", "b"], size=0),
    Schema({"device": ["mobile", "pc", "tv"]}, ["a", "b"], size=0),
    Schema({"device": ["mobile", "pc", "tv"], "paid": "boolean"}, ["a", "b"], size=2),
)


class Killed(BaseException):
    """Stands for SIGKILL."""


@contextlib.contextmanager
def killed_after_a_write(disk, restart, writes_first=0):
    """The process that owns `disk` dies just after a commit, and `restart` starts it again."""
    write, writes = Database.write, itertools.count()

    def write_and_die(database, *arguments, **options):
        before = disk.total_changes
        write(database, *arguments, **options)
        if disk.total_changes > before and next(writes) == writes_first:
            raise Killed

    try:
        with mock.patch.object(Database, "write", write_and_die):
            yield
    except Killed:
        restart()


class ChangingSchedule(Schedule):
    """Sites always restart with the first schema's file.

    mixture: which of EFFECTS, UPDATES and RETIREMENTS take part.
    released: the first site behaves as the last release does, until it may be upgraded.
    """

    def __init__(self, seed, mixture=EVERYTHING, *, forgets=False, released=False):
        super().__init__(seed, rows=True, forgets=forgets)
        self.mixture = mixture
        self.sites[0].is_released = released
        self.sites[0].restart()
        self.site_backups = [(site, copy_of(site.disk)) for site in self.sites]
        # The latest retirement and revival of each action that any site has made.
        self.made_by_sites = Retirements()
        self.kills = 0

    @property
    def current_sites(self):
        return [site for site in self.sites if not site.is_released]

    # Events

    def changes(self):
        events = {self.kill_a_site: 4, self.kill_the_coordinator: 1.5, self.back_up_a_site: 1}
        if UPDATES in self.mixture:
            events |= {self.update_schema: 3, self.upgrade: 0.3}
        if RETIREMENTS in self.mixture:
            events |= {self.retire_or_revive: 3, self.retire_as_operator: 1}
        return events

    def draw_tokens(self, site):
        if EFFECTS not in self.mixture or site.is_released:
            return None
        return Tokens(np.array([*self.random.sample(SHARED_TOKENS, 2), LOCAL_TOKEN]), np.ones(3))

    def dates_at(self, site):
        return site.memory.retirements().dates

    def back_up_a_site(self, site):
        self.site_backups.append((site, copy_of(site.disk)))

    def upgrade(self, _site=None):
        self.sites[0].is_released = False
        self.sites[0].restart()

    def update_schema(self, _site):
        # There may be no model yet, or the disk may be full.
        with contextlib.suppress(RefusedError, StateError), self.coordinator_may_die(0.3):
            revision = self.model_spec().revision
            wanted = LATER_SCHEMAS[min(revision, len(LATER_SCHEMAS) - 1)]
            request = UpdateSchemaRequest(model="m", schema=str(wanted), base_revision=revision)
            self.coordinator.plan_update_schema(request).make()

    def retire_as_operator(self, _site):
        with contextlib.suppress(BanditfleetError), self.coordinator_may_die(0.3):
            self.coordinator.plan_retire_action("m", self.random.choice("bc")).make()

    def retire_or_revive(self, site):
        if site.is_released:
            return
        known, action = site.memory.retirements(), self.random.choice("bc")
        if action in known.retired:
            news = known.reviving([action], site.clock())
        else:
            news = known.retiring(action, site.clock())
        with contextlib.suppress(StateError):
            with self.site_may_die(site, 0.3):
                site.memory.merge_retirements(news)
                site.schedule.collected(0)
            self.made_by_sites = self.made_by_sites.merged(news, ())

    def kill_a_site(self, site):
        """It dies over a message from the coordinator, or over the upload that follows."""
        with self.site_may_die(site, 1, writes_first=self.random.randrange(2)):
            if site.wire and site.wire.down:
                site.wire.deliver_down(site.wire.down.pop(0))
            site.poll()

    def kill_the_coordinator(self, site):
        """It dies over a join or an upload, which may bring it an update or a retirement."""
        if site.wire and site.wire.up:
            with self.coordinator_may_die(1):
                site.wire.deliver_up(site.wire.up.pop(0))

    def site_may_die(self, site, chance, writes_first=0):
        return self.may_die(site.disk, site.restart, chance, writes_first)

    def coordinator_may_die(self, chance):
        return self.may_die(self.disk, self.restart_coordinator, chance, 0)

    def may_die(self, disk, restart, chance, writes_first):
        def count_and_restart():
            self.kills += 1
            restart()

        if self.random.random() < chance:
            return killed_after_a_write(disk, count_and_restart, writes_first)
        return contextlib.nullcontext()

    # The end of the faults

    def heal(self):
        """A released site cannot join an updated model, so it is upgraded at last."""
        if UPDATES in self.mixture and self.sites[0].is_released:
            self.upgrade()
        super().heal()
        # A site that brings the coordinator a lost update or a revival ends the others' streams.
        for _ in range(2 * len(self.sites)):
            for site in self.sites:
                self.connect(site)
            self.deliver_all()
        assert not any(site.wire.dead for site in self.sites), "a site is refused"

    def sync_all(self):
        """Twice, so that the first site hears of what the last one sent."""
        for site in self.sites * 2:
            site.schedule.request_exact()
            site.poll()
            self.deliver_all()

    # A learner's first few observations teach it no effects. Here all do, to be counted.
    @mock.patch.object(self_tuning, "_UNCENTRED_OBSERVATIONS", -1)
    def play_and_check(self):
        self.play()
        self.play()
        self.heal()
        self.now += 7
        self.admit_all()
        self.check_agreement()
        self.check_totals()
        self.sync_all()
        self.check_effects_learned_once()
        self.check_effects_shared_once()

        self.restart_coordinator()
        for site in self.sites:
            site.restart()
        self.check_agreement()
        self.check_totals()
        self.check_effects_learned_once()

        # The coordinator has all of a site's observations now, so an old backup loses none of them.
        site, backup = self.random.choice(self.site_backups)
        site.disk = backup
        site.restart()
        self.heal()
        self.sync_all()
        self.check_agreement()
        self.check_totals()
        self.check_effects_shared_once()

    # What must hold then

    def retirements(self):
        return self.current_sites[0].memory.retirements()

    def surviving(self):
        """The observations that no retirement has made void."""
        agreed, never = self.retirements(), Dates()

        def survives(observation):
            action = observation.decision.block
            if action in agreed.retired:
                return False
            if observation.site.is_released:
                return True
            then, now = observation.retirements.get(action, never), agreed.dates.get(action, never)
            return then.retired == now.retired and then.retired <= then.revived

        return list(filter(survives, self.accepted))

    def check_agreement(self):
        agreed = self.retirements()
        assert agreed.merged(self.made_by_sites.dates, ()) is agreed, "a retirement is lost"
        for site in self.current_sites:
            learner = site.memory.learner
            assert learner.spec.revision == self.model_spec().revision, "a site lacks an update"
            assert site.memory.retirements().dates == agreed.dates, "a site lacks a retirement"
            kept = {*learner.totals().blocks, *learner.effects.table.columns}
            assert agreed.retired.isdisjoint(kept), "a site keeps a retired action"

    def check_totals(self):
        agents = self.coordinator.status("m").models[0].agents
        assert sum(agent.observations for agent in agents) == len(self.accepted), "a wrong count"
        held, surviving = self.exported(), self.surviving()
        assert self.retirements().retired.isdisjoint(held.blocks), "a retired action is pooled"
        for action in ACTIONS:
            expected = sum(each.decision.block == action for each in surviving)
            assert held.count_of(action) == expected, f"a wrong count of {action}"
        assert self.sums_are_of(held, surviving), "wrong totals"

    def check_effects_learned_once(self):
        """Each site has effects of just the observations that survive, and counts each once."""
        for site in self.current_sites:
            surviving, ever = sightings(site, self.surviving()), sightings(site, self.accepted)
            has_effect = effect_sums(site, "own")[:, PRECISION] > 0
            assert (has_effect == (surviving > 0)).all(), "wrong effects at a site"
            table = site.memory.learner.effects.table
            counts = table.counts[table.find(TOKENS)]
            # A retirement takes nothing off the count of a token that another action has seen.
            assert (surviving.sum(axis=1) <= counts).all(), "a token's count is too low"
            assert (counts <= ever.sum(axis=1)).all(), "a token's count is too high"

    def check_effects_shared_once(self):
        """Each site has been told the sum of what the others may share."""
        shared = [shareable_sums(site) for site in self.current_sites]
        for index, site in enumerate(self.current_sites):
            others = np.delete(shared, index, axis=0)
            # Sums are rounded on the way up and again on the way down.
            allowed = 0.3 * abs(others).sum(axis=0) + [[0.05], [0.5]]
            error = abs(effect_sums(site, "received") - others.sum(axis=0))
            assert (error <= allowed).all(), "wrong effects from the other sites"


def effect_sums(site, name):
    """One array of the site's table as of now, by token, kind of sum and action."""
    learner = site.memory.learner
    table, found = learner.effects.table, np.zeros((len(TOKENS), 2, len(ACTIONS)))
    for action, column in table.columns.items():
        found[:, :, ACTIONS.index(action)] = getattr(table, name)[table.find(TOKENS), :, column]
    return found * 2.0 ** (table.epoch - learner.epoch)


def shareable_sums(site):
    table, sums = site.memory.learner.effects.table, effect_sums(site, "own")
    sums[(table.counts[table.find(TOKENS)] < MIN_SIGHTINGS) | (TOKENS == LOCAL_TOKEN)] = 0
    return sums


def sightings(site, observations):
    """By token and action, the number of these observations that the site made."""
    found = np.zeros((len(TOKENS), len(ACTIONS)))
    for each in observations:
        if each.site is site and each.decision.tokens is not None:
            seen = np.isin(TOKENS, each.decision.tokens.keys)
            found[seen, ACTIONS.index(each.decision.block)] += 1
    return found
