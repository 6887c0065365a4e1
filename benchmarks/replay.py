"""Measurements that run on this checkout and on a release alike, so they use only the public API.

Regret is the share of the best possible reward that was missed. A change to this file's code
discards the cached figures of the release.
"""

import click_worlds
import numpy as np
import pandas as pd

from banditfleet.agent import Bandit, Schema
from banditfleet.experiments import Experiment, run, simulate

SAMPLE_ROWS = 200


def read(path):
    """A table's context, its actions' names, and each row's reward for each action."""
    table = pd.read_csv(path)
    rewards = table.filter(regex="^reward_")
    names = [name.removeprefix("reward_") for name in rewards]
    return table.drop(columns=list(rewards)), names, rewards.to_numpy(float)


def regret(rewards, actions):
    return float(1 - rewards[np.arange(len(rewards)), actions].sum() / rewards.max(axis=1).sum())


def infer(context, names, seed):
    return Schema.infer(context.head(SAMPLE_ROWS), names, seed=seed)


def decide(bandit, row, names, rewards):
    """Choose for one row, learn that action's reward, and return the action's number."""
    choice = bandit.choose(row)
    action = names.index(choice.action)
    bandit.observe(choice.id, rewards[action])
    return action


def play(context, names, rewards, seed, options):
    """The actions of a new Bandit with these options, which gets the raw rows one by one."""
    with Bandit(infer(context, names, seed), seed=seed, **options) as bandit:
        rows = zip(context.to_dict("records"), rewards.tolist(), strict=True)
        return [decide(bandit, row, names, outcomes) for row, outcomes in rows]


def table_regret(path, seed, options):
    context, names, rewards = read(path)
    return regret(rewards, play(context, names, rewards, seed, options))


def expected_regret(world, seed, options):
    """The Bandit learns from clicks, and is judged by their rates."""
    context, rates, clicks = world
    names = [str(action) for action in range(rates.shape[1])]
    return regret(rates, play(context, names, clicks, seed, options))


def made_up_regret(kind, rows, seed, options):
    return expected_regret(click_worlds.made_up(kind, seed, rows), seed, options)


def thinned_regret(path, rows, seed, options):
    return expected_regret(click_worlds.thinned(pd.read_csv(path), seed, rows), seed, options)


def table_experiment(path, seed, **changes):
    site = "site" if "site" in pd.read_csv(path, nrows=0) else None
    return Experiment(world="table", data=path, rewards="reward_*", site=site, seed=seed, **changes)


def simulated_regret(path, rounds, seed):
    """A table with a `site` column is played by a fleet, which syncs on its own schedule."""
    summary = simulate(table_experiment(path, seed, rounds=rounds)).summary
    return summary["regret"] / summary["best_possible_reward"]


def wire_bytes(path, rounds, seed):
    """From real processes and sockets."""
    return run(table_experiment(path, seed, rounds=rounds)).summary["communication"]["wire_bytes"]
