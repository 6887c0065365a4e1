"""Other bandit libraries, each as a function from a row and its rewards to the action played.

They get what they would need from a user: numbers standardised on the first 200 rows, and rewards
scaled to at most 1.
"""

import random

import gittins
import numpy as np
import pandas as pd
import vowpalwabbit
from mabwiser.mab import MAB, LearningPolicy


def standardised(context):
    numbers = context.select_dtypes("number")
    sample = numbers.head(200)
    scaled = ((numbers - sample.mean()) / sample.std().replace(0, 1)).clip(-5, 5)
    return context.assign(**scaled)


def _text(row):
    return " ".join(f"{k}={v}" if type(v) is str else f"{k}:{v:.6g}" for k, v in row.items())


def _draw(rng, chances):
    return rng.choices(range(len(chances)), chances)[0]


def vowpal_wabbit(flags):
    def make(actions, seed):
        workspace = vowpalwabbit.Workspace(f"--cb_explore_adf -q sa --quiet {flags}")
        rng, lines = random.Random(seed), [f"|a {action}_" for action in range(actions)]

        def step(row, rewards):
            example = ["shared |s " + _text(row), *lines]
            chances = workspace.predict(example)
            action = _draw(rng, chances)
            example[action + 1] = f"0:{-rewards[action]}:{chances[action]} {lines[action]}"
            workspace.learn(example)
            return action

        return step

    return make


def vowpal_wabbit_fixed(actions, seed):
    """Its quickest form, in which actions can neither change nor have attributes."""
    workspace, rng = vowpalwabbit.Workspace(f"--cb_explore {actions} --quiet"), random.Random(seed)

    def step(row, rewards):
        line = "| " + _text(row)
        chances = workspace.predict(line)
        action = _draw(rng, chances)
        workspace.learn(f"{action + 1}:{-rewards[action]}:{chances[action]} {line}")
        return action

    return step


def gittins_engine(actions, seed):
    state = gittins.create(bits=12, horizon=3600.0)
    candidates = [(str(action), {}) for action in range(actions)]

    def step(row, rewards):
        record = gittins.decide(state, row, candidates, 0.0, str(seed))
        gittins.learn(state, record.decision_id, rewards[record.chosen], 0.0)
        return record.chosen

    return step


def mabwiser(actions, seed):
    bandit = MAB(list(range(actions)), LearningPolicy.LinUCB(alpha=1.0), seed=seed)

    def step(vector, rewards):
        if not bandit._is_initial_fit:
            bandit.fit([0], [0.0], 0 * vector[None])
        action = bandit.predict(vector[None])
        bandit.partial_fit([action], [rewards[action]], vector[None])
        return action

    return step


def as_dicts(context):
    return standardised(context).to_dict("records")


def as_vectors(context):
    return list(np.array(pd.get_dummies(standardised(context)).assign(constant=1), dtype=float))


_COSTS = "--cb_min_cost -1 --cb_max_cost 0"
PEERS = {
    "VW ε-greedy": (vowpal_wabbit(""), as_dicts),
    "VW SquareCB": (vowpal_wabbit(f"--squarecb {_COSTS}"), as_dicts),
    "VW RegCB": (vowpal_wabbit(f"--regcbopt {_COSTS}"), as_dicts),
    "gittins": (gittins_engine, as_dicts),
    "MABWiser": (mabwiser, as_vectors),
}
