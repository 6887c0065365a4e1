"""Rewards that come late, or wrong for a while. Seeds 0 to 9.

launch: only conversions are reported, within a window of 7 days. After 24 days of 600 decisions
    between actions at 5% and 2%, a third is launched. The figure is its share of its first week,
    beside Thompson sampling that is told the distribution of the delays.
fleet: the same traffic, dealt out to five sites that join a coordinator process.
outage: routing by latency at 5 requests a second. For one minute the fastest endpoint times out
    after 60 s. The figure is its share of the next two hours.
lift: how often the holdout's interval misses the true lift at any of 28 looks in two weeks.
open: resident memory while ten million decisions open in a state folder, and after a restart.
"""

from harness import coordinator  # isort: skip

import heapq
import logging
import time
from collections import deque
from contextlib import ExitStack
from functools import partial
from statistics import fmean
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from contenders import run_jobs, show_parts

from banditfleet.agent import Bandit, Schema
from banditfleet.agent.sync.client import State

SEEDS = range(10)
DAY, WINDOW, PER_DAY = 86_400, 7 * 86_400, 600
LAUNCH_DAY, LAST_DAY = 24, 31
ACTIONS = ("old", "weak", "new")
DELAYS = {"ten minutes": 600, "a day": DAY}
SITES, POLL = 5, 0.001
LATENCIES = {"fast": 0.8, "mid": 1.2, "slow": 2.0}
PER_SECOND, OUTAGE_START, TIMEOUT = 5, 400, 60


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


class Thompson:
    """It counts each decision by the share of conversions that have come at its age."""

    def __init__(self, seed, mean_delay):
        self.rng, self.decay = np.random.default_rng([seed, 1]), np.exp(-DAY / PER_DAY / mean_delay)
        self.conversions, self.decisions, self.to_come = np.zeros((3, len(ACTIONS)))

    def choose(self, step, offered):
        self.to_come *= self.decay
        rates = self.rng.gamma(1 + self.conversions, 1 / (25 + self.decisions - self.to_come))
        action = int(rates[: len(offered)].argmax())
        self.decisions[action] += 1
        self.to_come[action] += 1
        return ACTIONS[action], action

    def convert(self, action):
        self.conversions[action] += 1


class Sites:
    """Bandits that take turns. `settle` waits for their exchanges, which would take no time."""

    def __init__(self, bandits, settle=lambda: None):
        self.bandits, self.settle = bandits, settle

    def choose(self, step, offered):
        self.settle()
        site = step % len(self.bandits)
        device = ("mobile", "pc")[step // len(self.bandits) % 2]
        choice = self.bandits[site].choose({"device": device}, offered)
        return choice.action, (site, choice.id)

    def convert(self, key):
        self.bandits[key[0]].observe(key[1], 1.0)


def share_of_new(learner, clock, seed, mean_delay, rate):
    rng, rates = np.random.default_rng(seed), dict(zip(ACTIONS, (0.05, 0.02, rate), strict=True))
    on_the_way, played = [], []
    for step in range(LAST_DAY * PER_DAY):
        clock.now = now = step * DAY / PER_DAY
        while on_the_way and on_the_way[0][0] <= now:
            learner.convert(heapq.heappop(on_the_way)[1])
        action, key = learner.choose(step, ACTIONS[: 2 + (now >= LAUNCH_DAY * DAY)])
        played.append(action)
        converts = rng.random() < rates[action]
        if converts and (delay := rng.exponential(mean_delay)) < WINDOW - DAY / PER_DAY:
            heapq.heappush(on_the_way, (now + delay, key))
    return fmean(action == "new" for action in played[LAUNCH_DAY * PER_DAY :])


def schema():
    return Schema({"device": ["mobile", "pc"]}, ACTIONS[:2])


def thompson(seed, mean_delay, rate):
    return share_of_new(Thompson(seed, mean_delay), Clock(), seed, mean_delay, rate)


def one_site(seed, mean_delay, rate):
    bandit = Bandit(schema(), seed=seed, default_reward=0, max_age=WINDOW, clock=(clock := Clock()))
    return share_of_new(Sites([bandit]), clock, seed, mean_delay, rate)


def wait_until_quiet(bandits):
    """A decision takes minutes of the replay's time, so exchanges are given time to finish."""
    while any(bandit._runtime._fleet.client.state is not State.READY for bandit in bandits):
        time.sleep(POLL)


def fleet(seed, mean_delay, rate):
    options = {"default_reward": 0, "max_age": WINDOW, "clock": (clock := Clock()), "timeout": 60}
    with ExitStack() as stack:
        _, address, _ = stack.enter_context(coordinator())
        bandits = [
            stack.enter_context(Bandit.connect(address, schema(), seed=seed * SITES + n, **options))
            for n in range(SITES)
        ]
        sites = Sites(bandits, lambda: wait_until_quiet(bandits))
        return share_of_new(sites, clock, seed, mean_delay, rate)


def launch(learners, seeds, workers):
    cases = [(delay, rate) for delay in DELAYS for rate in (0.01, 0.1)]
    jobs = {
        (delay, rate, name): [(learner, seed, DELAYS[delay], rate) for seed in seeds]
        for delay, rate in cases
        for name, learner in learners.items()
    }
    found = run_jobs(jobs, workers)
    return [
        {"mean delay": delay, "its rate": rate}
        | {name: summary(found[delay, rate, name]) for name in learners}
        for delay, rate in cases
    ]


def share_after_outage(seed, lasts=60, journal_size=20_000):
    logging.disable(logging.WARNING)
    rng, clock = np.random.default_rng(seed), Clock()
    fields = {"tokens": {"type": "number", "low": 50, "high": 2000}}
    bandit = Bandit(
        Schema(fields, list(LATENCIES)), seed=seed, clock=clock, journal_size=journal_size
    )
    in_flight, played = [], []
    for step in range((OUTAGE_START + 60 + 7200) * PER_SECOND):
        clock.now = now = step / PER_SECOND
        while in_flight and in_flight[0][0] <= now:
            _, key, seconds = heapq.heappop(in_flight)
            bandit.observe(key, -seconds)
        tokens = rng.uniform(50, 2000)
        choice = bandit.choose({"tokens": tokens})
        seconds = LATENCIES[choice.action] * (0.5 + tokens / 2000) * rng.lognormal(0, 0.2)
        if choice.action == "fast" and OUTAGE_START <= now < OUTAGE_START + lasts:
            seconds = TIMEOUT
        heapq.heappush(in_flight, (now + seconds, choice.id, seconds))
        played.append(choice.action)
    return fmean(action == "fast" for action in played[(OUTAGE_START + 60) * PER_SECOND :])


def outage(seeds, workers):
    cases = {
        "one minute": (60, 20_000),
        "one minute, no journal": (60, 0),
        "for good": (1e9, 20_000),
    }
    jobs = {name: [(share_after_outage, s, *case) for s in seeds] for name, case in cases.items()}
    found = run_jobs(jobs, workers)
    return [{"outage": name, "share of the fastest": summary(found[name])} for name in cases]


def lift_is_missed(seed, rates, mean_delay, days=14):
    """The true lift is that of the actions played so far, once their windows have closed."""
    rng, clock = np.random.default_rng(seed), Clock()
    options = {"default_reward": 0, "max_age": WINDOW, "holdout": 0.3, "baseline": "weak"}
    bandit = Bandit(schema(), seed=seed, clock=clock, **options)
    rate_of, within = dict(zip(ACTIONS[:2], rates, strict=True)), 1 - np.exp(-WINDOW / mean_delay)
    on_the_way, gains, missed = [], [], False
    for step in range(1, days * PER_DAY + 1):
        clock.now = now = step * DAY / PER_DAY
        while on_the_way and on_the_way[0][0] <= now:
            bandit.observe(heapq.heappop(on_the_way)[1], 1.0)
        choice = bandit.choose({"device": "pc"})
        if not choice.held_out:
            gains.append((rate_of[choice.action] - rate_of["weak"]) * within)
        converts = rng.random() < rate_of[choice.action]
        if converts and (delay := rng.exponential(mean_delay)) < WINDOW - DAY / PER_DAY:
            heapq.heappush(on_the_way, (now + delay, choice.id))
        if not step % (PER_DAY // 2) and (lift := bandit.status().lift):
            missed |= not lift.low <= fmean(gains) <= lift.high
    return missed


def lift(seeds, workers):
    jobs = {
        (rates, delay): [(lift_is_missed, seed, rates, DELAYS[delay]) for seed in seeds]
        for rates in ((0.08, 0.02), (0.5, 0.3))
        for delay in DELAYS
    }
    return [
        {"rates": str(rates), "mean delay": delay, "runs": len(found), "with a miss": sum(found)}
        for (rates, delay), found in run_jobs(jobs, workers).items()
    ]


def many_open(count=10_000_000, batch=10_000):
    """One decision in a thousand converts, a day late. The rest stay open."""
    fields, rows = {"device": ["mobile", "pc"]}, [{"device": "pc"}] * batch
    clock, on_the_way, records, began = Clock(), deque(), [], time.monotonic()

    def note(moment):
        megabytes = psutil.Process().memory_info().rss / 1e6
        seconds = time.monotonic() - began
        records.append(
            {"at": moment, "open": bandit.status().pending, "MB": megabytes, "s": seconds}
        )

    with TemporaryDirectory() as folder:
        options = {"default_reward": 0, "max_age": WINDOW, "max_pending": count, "clock": clock}
        start = partial(Bandit, Schema(fields, ACTIONS, size=0), state_dir=folder, **options)
        with start() as bandit:
            for done in range(batch, count + 1, batch):
                clock.now = 0.9 * WINDOW * done / count
                while on_the_way and on_the_way[0][0] <= clock.now:
                    bandit.observe(on_the_way.popleft()[1], 1.0)
                on_the_way += [(clock.now + DAY, c.id) for c in bandit.choose_many(rows)[::1000]]
                if not done % (count // 5):
                    note(f"{done:,} decisions")
        with start() as bandit:
            note("a restart")
    return records


def summary(shares):
    return f"{fmean(shares):.3f} ({min(shares):.2f} to {max(shares):.2f})"


PARTS = {
    "launch": lambda *how: launch({"Bandit": one_site, "Thompson": thompson}, *how),
    "fleet": lambda *how: launch({"five sites": fleet}, *how),
    "outage": outage,
    "lift": lift,
    "open": lambda *_: many_open(),
}


if __name__ == "__main__":
    show_parts(__doc__, PARTS, SEEDS)
