"""A Bandit on raw columns beside other libraries, on tables of real outcomes: regret and speed.

Arguments pick parts (regret, speed, memory) and tables, by name or as CSV files of the same form.
"""

from harness import show  # isort: skip

import gc
import math
import sys
import time

import psutil
import tables
from peers import PEERS, as_dicts, vowpal_wabbit_fixed

from banditfleet.experiments.runners.workers import results

PARTS = ("regret", "speed", "memory")
TIMED_ROWS, CHUNK = 4000, 100


def peer_regret(job):
    """With sites, the better of one model that gets every row at once and a model for each."""
    name, peer = job
    make, convert = PEERS[peer]
    context, rewards, sites = tables.read(name)
    rows, scaled, found = convert(context), (rewards / rewards.max()).tolist(), []
    for owners in {tuple(sites), (0,) * len(sites)}:
        steps = {owner: make(rewards.shape[1], 0) for owner in set(owners)}
        actions = [steps[owner](*pair) for owner, *pair in zip(owners, rows, scaled, strict=True)]
        found.append(tables.missed(rewards, actions))
    return min(found)


def regret(names):
    rows = []
    for name in names:
        ours = tables.over_seeds(tables.share_missed, tables.experiment(name))
        peers = dict(zip(PEERS, results(peer_regret, [(name, p) for p in PEERS]), strict=True))
        rewards = tables.read(name)[1]
        fixed = tables.missed(rewards, [rewards.sum(axis=0).argmax()] * len(rewards))
        rows.append(
            {"share missed": name, "banditfleet": ours.mean(), "worst seed": ours.max(), **peers}
            | {"best fixed action": fixed, "to best peer": ours.mean() / min(peers.values())}
        )
    show(rows)
    for group in (tables.ONE_SITE, tables.SITES, tables.DRIFT):
        if ratios := [row["to best peer"] for row in rows if row["share missed"] in group]:
            print(f"Geometric mean of {', '.join(group)}: {tables.geometric_mean(ratios):.3f}")


def speed(name):
    """CPU time. The contenders take turns of a hundred rows, so that all meet the same load."""
    context, rewards, _ = tables.read(name)
    context, actions = context.head(TIMED_ROWS), rewards.shape[1]
    scaled, prepared = (rewards / rewards.max()).tolist(), as_dicts(context)
    bandit = tables.bandit_for(context, actions, 0)
    steps = {
        "banditfleet": (tables.stepper(bandit), context.to_dict("records")),
        **{peer: (PEERS[peer][0](actions, 0), prepared) for peer in ("VW SquareCB", "gittins")},
        "VW, fixed actions": (vowpal_wabbit_fixed(actions, 0), prepared),
    }
    seconds = dict.fromkeys(steps, 0.0)
    for start in range(0, len(context), CHUNK):
        for contender, (step, rows) in steps.items():
            begun = time.process_time()
            list(map(step, rows[start : start + CHUNK], scaled[start : start + CHUNK]))
            seconds[contender] += time.process_time() - begun

    calls = {
        "choose": lambda: list(map(bandit.choose, steps["banditfleet"][1])),
        "choose_many": lambda: bandit.choose_many(context),
    }
    for call in [*calls] * 3:
        gc.collect()
        begun = time.process_time()
        calls[call]()
        seconds[call] = min(seconds.get(call, math.inf), time.process_time() - begun)
    ratios = {
        "banditfleet / VW": seconds["banditfleet"] / seconds["VW SquareCB"],
        "choose / choose_many": seconds["choose"] / seconds["choose_many"],
    }
    return {"µs a row": name} | {n: 1e6 * s / len(context) for n, s in seconds.items()} | ratios


def memory():
    context, rewards, _ = tables.read("telescope")
    step = tables.stepper(tables.bandit_for(context, 2, 0))
    rows, sizes = context.to_dict("records"), {}
    for lap in range(1, 26):
        list(map(step, rows, rewards.tolist()))
        if lap in (1, 5, 25):
            sizes[f"{lap * len(rows):,}"] = psutil.Process().memory_info().rss / 1e6
    show([{"decisions": "resident MB"} | {n: f"{size:.1f}" for n, size in sizes.items()}])


if __name__ == "__main__":
    parts = [part for part in sys.argv[1:] if part in PARTS] or PARTS
    chosen = [name for name in sys.argv[1:] if name not in PARTS]
    if "regret" in parts:
        regret(chosen or (*tables.ONE_SITE, *tables.SITES, *tables.DRIFT))
    if "speed" in parts:
        show([speed(name) for name in chosen or tables.ONE_SITE])
    if "memory" in parts:
        memory()
