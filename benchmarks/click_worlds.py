"""Worlds with rare clicks.

Each is a context, the click rates and the clicks. The last two have a row for each decision and a
column for each action.
"""

import numpy as np
import pandas as pd

KINDS = ("none", "segment", "common")
MADE_UP_ROWS, THINNED_ROWS = 50_000, 40_000
LOWEST_RATE, RATE_RANGE = 0.02, 0.03


def made_up(kind, seed, rows=MADE_UP_ROWS, actions=6):
    """Six numbers and four categories, with click rates near 3%.

    kind: with `none`, no field matters. With `segment`, one category changes which action is best.
        With `common`, two more fields also have an effect that is common to all actions.
    """
    rng = np.random.default_rng(seed)
    numbers = {f"n{i}": rng.normal(size=rows) for i in range(6)}
    categories = {
        f"c{i}": rng.choice(list("abcdefgh"[:count]), rows) for i, count in enumerate((2, 3, 5, 8))
    }
    context = pd.DataFrame(numbers | categories)
    logits = np.tile(-3.4 + 0.3 * rng.normal(size=actions), (rows, 1))
    if kind != "none":
        logits += 0.4 * rng.normal(size=(3, actions))[pd.factorize(context.c1)[0]]
    if kind == "common":
        logits += (0.8 * context.n0 + 0.5 * (context.c0 == "a")).to_numpy()[:, None] - 0.5
    rates = 1 / (1 + np.exp(-logits))
    return context, rates, (rng.random(rates.shape) < rates).astype(float)


def thinned(table, seed, rows=THINNED_ROWS):
    """A real table with its rows drawn again, and each reward turned into a rate from 2% to 5%."""
    rng = np.random.default_rng(seed)
    table = table.iloc[rng.integers(len(table), size=rows)].reset_index(drop=True)
    rewards = table.filter(regex="^reward_")
    values = rewards.to_numpy(float)
    rates = LOWEST_RATE + RATE_RANGE * (values - values.min()) / np.ptp(values)
    return table.drop(columns=list(rewards)), rates, (rng.random(rates.shape) < rates).astype(float)


def thompson(clicks, seed):
    """The actions of Beta-Bernoulli Thompson sampling, which sees no context."""
    rng, actions = np.random.default_rng(seed), []
    successes, failures = np.ones((2, clicks.shape[1]))
    for outcomes in clicks:
        action = rng.beta(successes, failures).argmax()
        successes[action] += outcomes[action]
        failures[action] += 1 - outcomes[action]
        actions.append(action)
    return actions
