"""A Bandit on rare clicks. Regret is the share of the best expected reward that was missed.

made-up: three worlds, beside Thompson sampling that sees no context, on seeds 0 to 9.
thinned: real tables whose rewards are turned into click rates, beside the release, on seeds 0 to 2.
"""

from harness import show  # isort: skip

from statistics import fmean, geometric_mean

import click_worlds
import replay
from contenders import OURS, command_line, job, run_jobs
from wide_tables import TABLES

MADE_UP_SEEDS, THINNED_SEEDS = range(10), range(3)
THINNED_TABLES = (
    *("spambase", "chess", "insurance", "storms", "wages", "deliveries"),
    *("aircraft", "occupations"),
)


def thompson_regret(kind, rows, seed):
    _, rates, clicks = click_worlds.made_up(kind, seed, rows)
    return replay.regret(rates, click_worlds.thompson(clicks, seed))


def made_up(arguments):
    seeds, rows = arguments.seeds or MADE_UP_SEEDS, arguments.rows or click_worlds.MADE_UP_ROWS
    jobs = {}
    for kind in arguments.worlds:
        jobs[kind, "Thompson"] = [(thompson_regret, kind, rows, seed) for seed in seeds]
        for name in arguments.contenders:
            jobs[kind, name] = [
                job(name, replay.made_up_regret, kind, rows, seed, OURS[name]) for seed in seeds
            ]
    found, records = run_jobs(jobs, arguments.workers), []
    for kind in arguments.worlds:
        thompson = fmean(found[kind, "Thompson"])
        record = {"world": kind, "Thompson": thompson}
        for name in arguments.contenders:
            ours = found[kind, name]
            record[name] = fmean(ours)
            record[f"{name}, worst seed"] = max(ours)
            record[f"{name} / Thompson"] = fmean(ours) / thompson
        records.append(record)
    show(records)


def thinned(arguments):
    seeds, rows = arguments.seeds or THINNED_SEEDS, arguments.rows or click_worlds.THINNED_ROWS
    current = [name for name in arguments.contenders if name != "released"]
    jobs = {
        (table, name): [
            job(name, replay.thinned_regret, TABLES[table].path(), rows, seed, OURS[name])
            for seed in seeds
        ]
        for table in arguments.tables
        for name in (*current, "released")
    }
    found, records = run_jobs(jobs, arguments.workers), []
    for table in arguments.tables:
        regrets = {name: fmean(found[table, name]) for name in (*current, "released")}
        ratios = {f"{name} / released": regrets[name] / regrets["released"] for name in current}
        records.append({"thinned table": table} | regrets | ratios)
    show(records)
    for column in (f"{name} / released" for name in current):
        print(f"Geometric mean of {column}: {geometric_mean(r[column] for r in records):.3f}")


def main():
    parts = {"made-up": made_up, "thinned": thinned}
    parser = command_line(__doc__, parts)
    parser.add_argument("--contenders", nargs="+", choices=OURS, default=["bandit"])
    kinds = click_worlds.KINDS
    parser.add_argument("--worlds", nargs="+", choices=kinds, default=kinds)
    parser.add_argument(
        "--tables", nargs="+", choices=TABLES, default=THINNED_TABLES, metavar="TABLE"
    )
    parser.add_argument("--rows", type=int, help="decisions in each run, for a quick look")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
