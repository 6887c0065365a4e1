"""A small world of plain rows: a sale pays on mobiles, and news on desktops."""

import numpy as np

from banditfleet.agent import Schema

ACTIONS = ["sale", "new", "plain"]


def rows(count, seed=0):
    rng = np.random.default_rng(seed)
    return [
        {"device": ["mobile", "desktop"][rng.integers(2)], "temp": rng.normal(10, 8)}
        for _ in range(count)
    ]


SCHEMA = Schema.infer(rows(100), ACTIONS, size=8)
MOBILE = {"device": "mobile", "temp": 10}


def worth(row, action):
    return float(action == ("sale" if row["device"] == "mobile" else "new"))


def play(bandit, count, seed=0, reward=worth, noise=0.1, unit=1):
    """Each row, its action and its reward."""
    rng, log = np.random.default_rng(seed), []
    for row in rows(count, seed):
        choice = bandit.choose(row)
        log.append((row, choice.action, unit * (reward(row, choice.action) + rng.normal(0, noise))))
        bandit.observe(choice.id, log[-1][2])
    return log


def hit_rate(log, reward=worth):
    return np.mean(
        [reward(row, action) == max(reward(row, a) for a in ACTIONS) for row, action, _ in log]
    )
