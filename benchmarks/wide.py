"""A Bandit beside four peers, on real tables with plain columns, with ids and with text.

Regret is the share of the best possible reward that was missed. Ours is the mean over the seeds,
0 to 2 by default. The peers play one seed, and the best peer is the one with the least regret on
each table. Their figures and the release's are cached.
"""

from harness import show  # isort: skip

from importlib.metadata import version
from statistics import fmean, geometric_mean

import cache
import replay
import wide_peers
from contenders import OURS, command_line, job, run_jobs
from wide_peers import PEERS
from wide_tables import KINDS, SETS, TABLES

SEEDS = range(3)


def peer_inputs(path):
    """All that a peer's figure depends on."""
    return wide_peers, path, [version(library) for library in wide_peers.LIBRARIES]


def peer_regret(peer, path):
    def measure():
        context, _, rewards = replay.read(path)
        return replay.regret(rewards, PEERS[peer](context, rewards / rewards.max()))

    return cache.figure(f"{peer}-{path.stem}", peer_inputs(path), measure)


def compare(tables, contenders, seeds, workers):
    """A record for each table: every learner's regret, and our ratios to the best peer."""
    jobs = {}
    for table in tables:
        path = table.path()
        for peer in PEERS:
            jobs[table.name, peer] = [(peer_regret, peer, path)]
        for contender in contenders:
            jobs[table.name, contender] = [
                job(contender, replay.table_regret, path, seed, OURS[contender]) for seed in seeds
            ]
    found = run_jobs(jobs, workers)

    records = []
    for table in tables:
        regrets = {name: fmean(found[table.name, name]) for name in (*contenders, *PEERS)}
        best_peer = min(regrets[peer] for peer in PEERS)
        ratios = {f"{name} / best peer": regrets[name] / best_peer for name in contenders}
        records.append({"table": table.name, "kind": table.kind} | regrets | ratios)
    return records


def summary(records, contenders):
    """For each kind of table, the geometric mean and the range of the ratios to the best peer."""
    rows = []
    for kind in KINDS:
        if not (of_kind := [record for record in records if record["kind"] == kind]):
            continue
        row = {"to the best peer": kind, "tables": len(of_kind)}
        for name in contenders:
            ratios = [record[f"{name} / best peer"] for record in of_kind]
            row[name] = f"{geometric_mean(ratios):.3f} ({min(ratios):.2f} to {max(ratios):.2f})"
        rows.append(row)
    return rows


def main():
    parser = command_line(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES, metavar="TABLE")
    parser.add_argument(
        "--contenders",
        nargs="*",
        choices=OURS,
        default=["bandit", "bandit+trees"],
        help="with none, only the peers play",
    )
    parser.add_argument("--makers", action="store_true", help="only list who made the tables")
    arguments = parser.parse_args()

    for name in arguments.sets:
        tables = [t for t in SETS[name] if t.name in arguments.tables and t.kind in arguments.kinds]
        if not tables:
            continue
        print(f"\nThe {name} tables", flush=True)
        if arguments.makers:
            show([{"table": t.name, "kind": t.kind, "made by": t.made_by} for t in tables])
            continue
        records = compare(tables, arguments.contenders, arguments.seeds or SEEDS, arguments.workers)
        show(records)
        if arguments.contenders:
            show(summary(records, arguments.contenders))


if __name__ == "__main__":
    main()
