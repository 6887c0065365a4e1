"""What ten sites gain by joining a fleet when they are alike, and lose when they are unrelated.

dealt: real tables with ids, dealt out in turn to Bandits that join a coordinator process. The gap
    is between each site alone and one site that sees every row. Seeds 0 to 2.
unrelated: expected regret where each site's rewards have nothing to do with the others', in the
    synthetic linear world and on made-up tables with named actions. Seeds 400 to 409.
"""

from harness import coordinator, show  # isort: skip

import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import pandas as pd
import replay
from contenders import command_line, run_jobs
from wide_tables import TABLES

from banditfleet.agent import Bandit
from banditfleet.experiments import Experiment, simulate

SITES = 10
DEALT_SEEDS, UNRELATED_SEEDS = range(3), range(400, 410)
# Seconds after each site has had a row. Sites sync in the background, on their own schedule, and a
# replay at full speed would leave those exchanges further behind than live traffic does.
PAUSE = 0.02
UNRELATED_ROUNDS, FIELDS, NOISE = 200, 6, 0.3


def dealt_regret(path, rows, arrangement, seed):
    context, names, rewards = replay.read(path)
    context, rewards = context[:rows], rewards[:rows]
    schema, actions = replay.infer(context, names, seed), []
    with ExitStack() as stack:
        if arrangement == "fleet":
            _, address, _ = stack.enter_context(coordinator())
            start = partial(Bandit.connect, address)
        else:
            start = Bandit
        count = 1 if arrangement == "one site" else SITES
        sites = [stack.enter_context(start(schema, seed=seed * SITES + n)) for n in range(count)]
        for number, row in enumerate(context.to_dict("records")):
            if arrangement == "fleet" and number % SITES == 0:
                time.sleep(PAUSE)
            site = sites[number % count]
            actions.append(replay.decide(site, row, names, rewards[number].tolist()))
    return replay.regret(rewards, actions)


def dealt(arguments):
    arrangements, seeds = ("each alone", "fleet", "one site"), arguments.seeds or DEALT_SEEDS
    rows = arguments.rounds and arguments.rounds * SITES
    jobs = {
        (table, arrangement): [
            (dealt_regret, TABLES[table].path(), rows, arrangement, seed) for seed in seeds
        ]
        for table in arguments.tables
        for arrangement in arrangements
    }
    found, records = run_jobs(jobs, arguments.workers), []
    for table in arguments.tables:
        regrets = {arrangement: fmean(found[table, arrangement]) for arrangement in arrangements}
        alone, fleet, one_site = regrets.values()
        closed = (alone - fleet) / (alone - one_site) if alone > one_site else "no gap"
        records.append({"share missed": table} | regrets | {"share of the gap closed": closed})
    show(records)


def linear_regret(rounds, sync, seed):
    world = {"agents": SITES, "dim": FIELDS, "contexts": "independent", "site_spread": 1}
    experiment = Experiment(preset="auto", rounds=rounds, sync=sync, seed=seed, **world)
    return simulate(experiment).summary["expected_regret"]


def unrelated_table(action_count, binary, rounds, seed):
    """A table in which every site draws its own intercepts and slopes, and the expected rewards."""
    rng = np.random.default_rng(seed)
    sites = np.tile(np.arange(SITES), rounds)
    numbers = rng.normal(size=(len(sites), FIELDS))
    slopes = rng.normal(size=(SITES, action_count, FIELDS)) / np.sqrt(FIELDS)
    intercepts = 0.5 * rng.normal(size=(SITES, action_count))
    expected = intercepts[sites] + np.einsum("raf,rf->ra", slopes[sites], numbers)
    if binary:
        expected = 1 / (1 + np.exp(-2 * expected))
        rewards = (rng.random(expected.shape) < expected).astype(int)
    else:
        rewards = expected + NOISE * rng.normal(size=expected.shape)
    columns = [pd.DataFrame(numbers).add_prefix("x"), pd.DataFrame(rewards).add_prefix("reward_")]
    return pd.concat(columns, axis=1).assign(site=sites), expected


def named_regret(action_count, binary, rounds, sync, seed):
    table, expected = unrelated_table(action_count, binary, rounds, seed)
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(path := Path(scratch, "unrelated.csv"), index=False)
        decisions = simulate(replay.table_experiment(path, seed, sync=sync)).decisions
    rows = decisions["row"].astype(int) - 1
    return float((expected[rows].max(axis=1) - expected[rows, decisions["action"]]).sum())


def unrelated(arguments):
    worlds = {"linear": (linear_regret,)}
    for count in (2, 5):
        worlds[f"{count} named actions, Gaussian rewards"] = (named_regret, count, False)
        worlds[f"{count} named actions, rewards of 0 or 1"] = (named_regret, count, True)
    seeds, rounds = arguments.seeds or UNRELATED_SEEDS, arguments.rounds or UNRELATED_ROUNDS
    jobs = {
        (world, arrangement): [(*call, rounds, sync, seed) for seed in seeds]
        for world, call in worlds.items()
        for arrangement, sync in {"fleet": None, "each alone": "never"}.items()
    }
    found, records = run_jobs(jobs, arguments.workers), []
    for world in worlds:
        fleet, alone = (np.array(found[world, each]) for each in ("fleet", "each alone"))
        record = {"expected regret": world, "fleet": fleet.mean(), "each alone": alone.mean()}
        record["cost of joining"] = f"{fleet.mean() / alone.mean() - 1:+.1%}"
        if len(seeds) > 1:
            error = np.std(fleet - alone, ddof=1) / np.sqrt(len(seeds)) / alone.mean()
            record["standard error"] = f"{error:.1%}"
        records.append(record)
    show(records)


def main():
    parts = {"dealt": dealt, "unrelated": unrelated}
    parser = command_line(__doc__, parts)
    parser.add_argument(
        "--tables", nargs="+", choices=TABLES, default=["lectures", "occupations"], metavar="TABLE"
    )
    parser.add_argument("--rounds", type=int, help="rows for each site")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
