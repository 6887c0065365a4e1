"""This checkout beside the last release, on the tables in the data folder's rewards/.

regret: the share of the best possible reward that was missed, as the mean of seeds 400 to 402.
wire: bytes between real processes on pendigits-alike at the default size, on seed 400.
"""

from harness import show  # isort: skip

from statistics import fmean, geometric_mean

import replay
import tables
from contenders import command_line, job, run_jobs

TABLES = (*tables.ONE_SITE, *tables.SITES, *tables.DRIFT)
VERSIONS = ("bandit", "released")


def compare(title, function, names, seeds, arguments):
    jobs = {
        (name, version): [
            job(version, function, tables.path_of(name), arguments.rounds, seed) for seed in seeds
        ]
        for name in names
        for version in arguments.contenders
    }
    found = run_jobs(jobs, arguments.workers)
    records = [
        {title: name} | {version: fmean(found[name, version]) for version in arguments.contenders}
        for name in names
    ]
    if set(arguments.contenders) != set(VERSIONS):
        show(records)
        return
    ratios = [record["bandit"] / record["released"] for record in records]
    show([record | {"ratio": ratio} for record, ratio in zip(records, ratios, strict=True)])
    if len(ratios) > 1:
        print(f"Geometric mean: {geometric_mean(ratios):.3f}. Highest: {max(ratios):.3f}.")


def main():
    parser = command_line(__doc__, ("regret", "wire"))
    parser.add_argument("--contenders", nargs="+", choices=VERSIONS, default=VERSIONS)
    parser.add_argument("--tables", nargs="+", choices=TABLES, metavar="TABLE")
    parser.add_argument("--rounds", type=int, help="rounds in each run, for a quick look")
    arguments = parser.parse_args()
    if "regret" in arguments.parts:
        names, seeds = arguments.tables or TABLES, arguments.seeds or tables.SEEDS[:3]
        compare("share missed", replay.simulated_regret, names, seeds, arguments)
    if "wire" in arguments.parts:
        names, seeds = arguments.tables or ["pendigits-alike"], arguments.seeds or tables.SEEDS[:1]
        compare("wire bytes", replay.wire_bytes, names, seeds, arguments)


if __name__ == "__main__":
    main()
