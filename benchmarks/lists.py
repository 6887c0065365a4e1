"""Lists and shares. Seeds 0 to 4.

lists: 20 items with click rates from 2% to 21%, in three slots that are seen 100%, 60% and 30% of
    the time, over 10,000 lists. Regret is in expected clicks. "Settled" is the share of the best
    list's reward in the last 2,000. In the world "by device" each device has its own order.
shares: three actions whose rewards depend on the row, over 15,000 decisions. The loss is the
    expected reward below that of the best action, beside that of a bandit without limits whose
    decisions are overridden at random, as often as the limits need.
"""

import harness  # noqa: F401  # isort: skip  # It limits the BLAS threads before NumPy loads.

from statistics import fmean

import numpy as np
from contenders import run_jobs, show_parts

from banditfleet.agent import Bandit, Schema

SEEDS = range(5)
ITEMS, SEEN, DEVICES = [f"item {n}" for n in range(20)], (1, 0.6, 0.3), ("mobile", "pc")
LISTS, SETTLED = 10_000, 2000
ACTIONS, DECISIONS, WINDOW, NOISE = ("plain", "sale", "coupon"), 15_000, 5000, 0.3
LIMITS = {"min_share": {"plain": 0.2}, "max_share": {"coupon": 0.2}}


def by_choose_list(bandit, row):
    return [(choice.action, choice.id) for choice in bandit.choose_list(row, len(SEEN))]


def by_top(bandit, row):
    choice = bandit.choose(row, top=len(SEEN))
    return list(zip(choice.ranking, (choice.id, None, None), strict=True))


def by_slot(bandit, row):
    shown = {}
    for slot in range(len(SEEN)):
        choice = bandit.choose(row | {"slot": str(slot)}, [i for i in ITEMS if i not in shown])
        shown[choice.action] = choice.id
    return list(shown.items())


WAYS = {"choose_list": by_choose_list, "top=3": by_top, "a choose for each slot": by_slot}


def play_lists(way, by_device, seed):
    rng, fields = np.random.default_rng(seed), {"device": list(DEVICES)}
    orders = [rng.permutation(np.linspace(0.02, 0.21, len(ITEMS))) for _ in DEVICES]
    rates = [dict(zip(ITEMS, orders[by_device * n], strict=True)) for n in range(len(DEVICES))]
    best = np.dot(sorted(orders[0], reverse=True)[: len(SEEN)], SEEN)
    if WAYS[way] is by_slot:
        fields["slot"] = [str(slot) for slot in range(len(SEEN))]
    bandit, earned = Bandit(Schema(fields, ITEMS), seed=seed), np.zeros(LISTS)
    for step, device in enumerate(rng.integers(len(DEVICES), size=LISTS)):
        for (item, key), seen in zip(
            WAYS[way](bandit, {"device": DEVICES[device]}), SEEN, strict=True
        ):
            earned[step] += (rate := seen * rates[device][item])
            if key:
                bandit.observe(key, float(rng.random() < rate))
    return (best - earned).sum(), earned[-SETTLED:].mean() / best


def lists(seeds, workers):
    worlds = {"one order": False, "by device": True}
    jobs = {
        (world, way): [(play_lists, way, by_device, seed) for seed in seeds]
        for world, by_device in worlds.items()
        for way in WAYS
    }
    return [
        {"world": world, "way": way, "regret": fmean(r for r, _ in found)}
        | {"settled": fmean(s for _, s in found), "worst seed": min(s for _, s in found)}
        for (world, way), found in run_jobs(jobs, workers).items()
    ]


def play_shares(has_limits, seed):
    """The mean loss, and the furthest that any window's share lies beyond a limit."""
    rng = np.random.default_rng(seed)
    rows = rng.uniform(-1, 1, (DECISIONS, 2))
    means = np.column_stack([0.2 + 0.4 * rows[:, 0], 0.6 + 0 * rows[:, 0], 0.7 + 0.5 * rows[:, 1]])
    fields = {name: {"type": "number", "low": -1, "high": 1} for name in "xy"}
    bandit = Bandit(Schema(fields, ACTIONS), seed=seed, **(LIMITS if has_limits else {}))
    played = np.zeros(DECISIONS, int)
    for step, (x, y) in enumerate(rows.tolist()):
        choice = bandit.choose({"x": x, "y": y})
        played[step] = ACTIONS.index(choice.action)
        bandit.observe(choice.id, means[step, played[step]] + NOISE * rng.normal())
    if not has_limits:
        played = forced_at_random(played, means, rng)
    windows = [np.convolve(played == n, np.ones(WINDOW) / WINDOW, "valid") for n in (0, 2)]
    beyond = max(0.2 - windows[0].min(), windows[1].max() - 0.2)
    return (means.max(axis=1) - means[np.arange(DECISIONS), played]).mean(), beyond


def forced_at_random(played, means, rng):
    """Surplus coupons go to the truly better of the other two. Then random rows are made plain."""
    coupons = np.flatnonzero(played == 2)
    best_other = means[:, :2].argmax(axis=1)
    limit = DECISIONS // 5
    surplus = rng.choice(coupons, max(len(coupons) - limit, 0), replace=False)
    played[surplus] = best_other[surplus]
    lacking = max(limit - (played == 0).sum(), 0)
    played[rng.choice(np.flatnonzero(played == 1), lacking, replace=False)] = 0
    return played


def shares(seeds, workers):
    ways = {"prices": True, "at random": False}
    found = run_jobs({w: [(play_shares, ways[w], seed) for seed in seeds] for w in ways}, workers)
    loss = {way: fmean(each for each, _ in found[way]) for way in ways}
    beyond = 100 * max(each for _, each in found["prices"])
    return [
        loss | {"ratio": loss["prices"] / loss["at random"], "most points beyond a limit": beyond}
    ]


PARTS = {"lists": lists, "shares": shares}


if __name__ == "__main__":
    show_parts(__doc__, PARTS, SEEDS)
