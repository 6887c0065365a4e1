"""What joining a self-tuning fleet gains, risks and costs. Arguments pick parts."""

from harness import show  # isort: skip

import sys
import tempfile
import time
from dataclasses import replace

import numpy as np
import tables

from banditfleet.agent._options import AgentOptions, checked
from banditfleet.agent.state.memory import Memory
from banditfleet.agent.state.resuming import Joining
from banditfleet.agent.sync.background import BackgroundSchedule
from banditfleet.agent.sync.client import SyncClient
from banditfleet.common.learning.learner import Logged
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.pooling.mixed_model import MixedModel
from banditfleet.experiments import Experiment, run, simulate
from banditfleet.experiments.runners.workers import results
from banditfleet.server.coordinator.core import Coordinator, Limits

FLEET = Experiment(preset="auto", agents=10, rounds=200, dim=6, contexts="independent")


def alone():
    """The fleet's own figures are in the bakeoff."""
    found = {
        name: tables.over_seeds(tables.share_missed, tables.experiment(name, sync="never")).mean()
        for name in tables.SITES
    }
    show([{"share missed": "each site alone"} | found])


def expected_regret(experiment):
    return simulate(experiment).summary["expected_regret"]


def with_one_model(experiment):
    """The same learner and syncs, with sites not allowed to differ."""
    choice, MixedModel._choice = MixedModel._choice, lambda _: 0
    try:
        return expected_regret(experiment)
    finally:
        MixedModel._choice = choice


def spread():
    rows = []
    for value in (0, 0.1, 0.2, 0.4, 0.7, 1):
        world = replace(FLEET, site_spread=value)
        ours = tables.over_seeds(expected_regret, world).mean()
        others = {
            "one model": tables.over_seeds(with_one_model, world).mean(),
            "alone": tables.over_seeds(expected_regret, replace(world, sync="never")).mean(),
        }
        rows.append(
            {
                "site_spread": value,
                "auto": ours,
                **others,
                "to the better": ours / min(others.values()),
            }
        )
    show(rows)


def others_regret(job):
    """Twenty sites, of which the first reports its rewards times `unit`."""
    seed, unit, scratch = job
    frame = tables.pd.read_csv(tables.path_of("pendigits-alike"))
    frame.loc[frame.site == 0, frame.filter(like="reward_").columns] *= unit
    frame.to_csv(path := f"{scratch}/{seed}-{unit}.csv", index=False)
    played = simulate(tables.experiment(path, seed=seed, size=0)).decisions
    return played["regret"][played["site"] != "0"].mean()


def unit():
    with tempfile.TemporaryDirectory() as scratch:
        clean, cents = (
            np.mean(results(others_regret, [(seed, factor, scratch) for seed in tables.SEEDS]))
            for factor in (1, 100)
        )
    show(
        [{"others' regret": "a row", "clean": clean, "one in cents": cents, "ratio": cents / clean}]
    )


def wire():
    """Forwarding sends each row's 16 numbers, action and reward up once, and down to 19 sites."""
    rows, each_round = [], 20 * 18 * 4 * 20
    for size in (0, 16, 32, 64):
        summary = run(tables.experiment("pendigits-alike", seed=tables.SEEDS[0], size=size)).summary
        counts = summary["communication"]
        rounds, so_far = map(np.array, counts["timeline"].values())
        so_far = so_far + counts["wire_bytes"] - counts["payload_bytes"]
        spent = so_far[rounds.searchsorted(np.arange(1, 201), "right") - 1]
        dearer = np.flatnonzero(spent > each_round * np.arange(1, 201))
        rows.append(
            {
                "size": size,
                "share missed": summary["regret"] / summary["best_possible_reward"],
                "wire bytes": counts["wire_bytes"],
                "to forwarding": counts["wire_bytes"] / (200 * each_round),
                "forwarding is cheaper up to round": int(dearer.max(initial=-1)) + 1,
                **{f"by round {t}": int(spent[t - 1]) for t in (25, 50, 100)},
            }
        )
    show(rows)


class Site:
    """An agent's own protocol objects, wired straight to a coordinator whose time is counted."""

    def __init__(self, coordinator, spec, name):
        self.memory = Memory(spec, checked(AgentOptions, {}), None, Joining("m", name))
        self.schedule = BackgroundSchedule(self.memory, time.monotonic)
        self.client = SyncClient(self.memory.learner, self.memory.membership, self.schedule)
        self.coordinator = coordinator
        self.session = coordinator.join(self, self.client.connected())
        self.client.receive(self.reply)

    def send(self, message):
        self.reply = message

    def exchange(self, rng):
        spec = self.memory.learner.spec
        rows = np.column_stack([np.ones(20), rng.normal(0, 0.3, (20, spec.width - 1))])
        self.memory.warm_start(Logged(["0", "1"] * 10, rows, rng.normal(rng.normal(), 1, 20)))
        self.schedule.collected(0)
        request, begun = self.client.poll(), time.process_time()
        self.coordinator.upload(self.session, request)
        seconds = time.process_time() - begun
        self.client.receive(self.reply)
        return seconds


def scale():
    schema = tables.Schema.infer(tables.read("telescope")[0].head(200), ["0", "1"], size=16)
    rng, spec, fleets = np.random.default_rng(0), ModelSpec.for_schema(schema), {}
    for count in (100, 1000):
        coordinator = Coordinator(limits=Limits(rate=1e9))
        fleets[count] = [Site(coordinator, spec, f"site-{n}") for n in range(count)]
        for site in fleets[count]:
            site.exchange(rng)
    turns = [[sites[n].exchange(rng) for sites in fleets.values()] for n in range(100)]
    small, large = 1000 * np.mean(turns, axis=0)
    show([{"coordinator CPU per exchange": "ms", "100 agents": small, "1,000 agents": large}])


if __name__ == "__main__":
    for part in (alone, spread, unit, wire, scale):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
