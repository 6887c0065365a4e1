"""The tables of real outcomes, and the ways in which the benchmarks play them."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from harness import ROOT

from banditfleet.agent import Bandit, Schema
from banditfleet.experiments import Experiment, simulate
from banditfleet.experiments.runners.workers import results

DATA = Path(os.environ.get("BANDITFLEET_TEST_DATA") or ROOT.parent / "shared" / "data")
ONE_SITE = ("pendigits", "satellite", "mushroom", "telescope", "jobs", "diamonds")
SITES = ("crackers", "replies", "frost", "pendigits-alike")
DRIFT = ("electricity", "hotel")
# The constants were chosen on lower seeds.
SEEDS = range(400, 405)


def path_of(name):
    return Path(name) if name.endswith(".csv") else DATA / "rewards" / f"{name}.csv"


def read(name):
    """The context, the rewards, and each row's site."""
    frame = pd.read_csv(path_of(name))
    sites = frame.pop("site") if "site" in frame else np.zeros(len(frame))
    rewards = frame.filter(like="reward_")
    return frame.drop(columns=rewards.columns), rewards.to_numpy(float), np.asarray(sites)


def missed(rewards, actions):
    """The share of the best possible reward."""
    return float(1 - rewards[np.arange(len(actions)), actions].sum() / rewards.max(axis=1).sum())


def experiment(name, **changes):
    site = "site" if "site" in pd.read_csv(path_of(name), nrows=0) else None
    return Experiment(world="table", data=path_of(name), rewards="reward_*", site=site, **changes)


def share_missed(played):
    summary = simulate(played).summary
    return summary["regret"] / summary["best_possible_reward"]


def over_seeds(measure, played, seeds=SEEDS):
    return np.array(results(measure, [replace(played, seed=seed) for seed in seeds]))


def bandit_for(context, actions, seed):
    names = [str(action) for action in range(actions)]
    return Bandit(Schema.infer(context.head(200), names, seed=seed), seed=seed)


def stepper(bandit):
    def step(row, rewards):
        choice = bandit.choose(row)
        bandit.observe(choice.id, rewards[action := int(choice.action)])
        return action

    return step


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
