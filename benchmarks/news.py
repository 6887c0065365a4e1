"""What a fleet's syncs cost, and how fast they carry news. Messages arrive without delay.

launch: ten sites that have 5,000 clicks or misses each are offered a third action, for 300
    decisions each. An eleventh has no traffic. Seeds 400 to 409.
steady: the same sites with no news, as each one's observations double.
tutorial: the two shops of the tutorial, from the first visit to the last. Seeds 400 to 409.
"""

from harness import ROOT, show  # isort: skip

import sys
from statistics import fmean

import numpy as np
import pandas as pd
from contenders import command_line, run_jobs

from banditfleet.agent import Schema

sys.path.append(str(ROOT / "tests"))
from support.wired_fleet import Fleet

SEEDS, SITES, HISTORY, ROUNDS = range(400, 410), 10, 5000, 300
RATES = {"a": 0.3, "b": 0.2}


def mature_fleet(seed, history, sync="growth"):
    """The fleet, rows to play, and the random source of its rewards."""
    rng = np.random.default_rng(seed)
    rows = [{"device": "mp"[n % 2], "temp": rng.normal()} for n in range(200)]
    fleet = Fleet(Schema.infer(rows, list(RATES), size=16, seed=seed), SITES, seed, sync=sync)
    table = fleet.encode(rows)
    for site in fleet.sites:
        played = rng.choice(list(RATES), history).tolist()
        clicks = rng.random(history) < [RATES[action] for action in played]
        site.warm_start(played, rng.choice(table, history), clicks)
    return fleet, table, rng


def launched(rate, sync, live, seed):
    """Regret, the quiet site's error after 1,000 trials or at the end, exchanges, and bytes."""
    fleet, table, rng = mature_fleet(seed, HISTORY, sync)
    for site in fleet.sites * live:
        row = table[rng.integers(len(table))]
        site.play(row, list(RATES), lambda action: rng.random() < RATES[action])
    busy, quiet, rates = list(fleet.sites), fleet.add_site(), RATES | {"new": rate}
    before = fleet.exchanges(), fleet.payload_bytes()
    regret = trials = error = 0
    for site in busy * ROUNDS:
        row = table[rng.integers(len(table))]
        action = site.play(row, list(rates), lambda action: rng.random() < rates[action])
        regret += max(rates.values()) - rates[action]
        if action == "new" and (trials := trials + 1) <= 1000:
            error = abs(fmean(quiet.predict(each, "new") for each in table[:10]) - rate)
    return regret, error, fleet.exchanges() - before[0], fleet.payload_bytes() - before[1]


def launch(arguments):
    rates, seeds = (0.05, 0.2, 0.4, 0.6), arguments.seeds or SEEDS
    jobs = {
        (rate, sync): [(launched, rate, sync, arguments.live, seed) for seed in seeds]
        for rate in rates
        for sync in ("growth", "never")
    }
    found, records = run_jobs(jobs, arguments.workers), []
    for rate in rates:
        regret, error, exchanges, payload = np.mean(found[rate, "growth"], axis=0)
        alone = np.mean(found[rate, "never"], axis=0)[0]
        records.append(
            {"its click rate": rate, "regret": regret, "alone": alone, "ratio": regret / alone}
            | {"quiet site's error": error, "exchanges": exchanges, "payload bytes": payload}
        )
    show(records)


def steady(arguments):
    count, records = 250, []
    fleet, table, rng = mature_fleet((arguments.seeds or SEEDS)[0], count)
    while count < 4000:
        before = fleet.exchanges(), fleet.payload_bytes()
        for site in fleet.sites * count:
            row = table[rng.integers(len(table))]
            site.play(row, list(RATES), lambda action: rng.random() < RATES[action])
        count *= 2
        records.append(
            {"observations a site": count, "further exchanges": fleet.exchanges() - before[0]}
            | {"further payload bytes": fleet.payload_bytes() - before[1]}
        )
    show(records)


def visited(seed):
    visits = pd.read_csv(ROOT / "examples/shop/visits.csv")
    actions, context = ["sale", "new", "plain"], visits[["device", "hour", "temp"]]
    fleet = Fleet(Schema.infer(context, actions), 2, seed)
    sites, earned = dict(zip(("north", "south"), fleet.sites, strict=True)), 0
    rewards = visits.filter(like="reward_").rename(columns=lambda name: name[len("reward_") :])
    table = fleet.encode(context.to_dict("records"))
    for shop, row, outcomes in zip(visits.shop, table, rewards.to_dict("records"), strict=True):
        earned += outcomes[sites[shop].play(row, actions, outcomes.get)]
    return 1 - earned / rewards.max(axis=1).sum(), fleet.exchanges(), fleet.payload_bytes()


def tutorial(arguments):
    jobs = {"shops": [(visited, seed) for seed in arguments.seeds or SEEDS]}
    means = np.mean(run_jobs(jobs, arguments.workers)["shops"], axis=0)
    show([dict(zip(("share missed", "exchanges", "payload bytes"), means, strict=True))])


def main():
    parts = {"launch": launch, "steady": steady, "tutorial": tutorial}
    parser = command_line(__doc__, parts)
    parser.add_argument(
        "--live", type=int, default=0, help="decisions at each site before the launch"
    )
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
