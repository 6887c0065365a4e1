"""The self-tuning learner on units, rare clicks, linear worlds and forecasts.

Arguments pick parts.
"""

from harness import show  # isort: skip

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import tables
from tuned import FIRST_SEED, TRAP, linear_worlds

from banditfleet.agent import Bandit, Forecast, Schema
from banditfleet.experiments import trials
from banditfleet.experiments.runners.workers import results


def missed_in_unit(job):
    name, seed, factor, shift = job
    context, rewards, _ = tables.read(name)
    step = tables.stepper(tables.bandit_for(context, rewards.shape[1], seed))
    actions = map(step, context.to_dict("records"), (rewards * factor + shift).tolist())
    return tables.missed(rewards, list(actions))


def units():
    changes, rows = {"as given": (1, 0), "× 1,000": (1000, 0), "+ 1,000": (1, 1000)}, []
    for name in ("telescope", "diamonds"):
        jobs = {
            k: [(name, seed, *change) for seed in tables.SEEDS] for k, change in changes.items()
        }
        rows.append(
            {"share missed": name}
            | {k: np.mean(results(missed_in_unit, j)) for k, j in jobs.items()}
        )
    show(rows)


def better_share(seed):
    step = tables.stepper(Bandit(Schema({}, ["0", "1"]), seed=seed))
    clicks = np.random.default_rng(seed).random((50_000, 2)) < [0.01, 0.02]
    return np.mean([step({}, rewards) for rewards in clicks.astype(float).tolist()][25_000:])


def clicks():
    shares = results(better_share, tables.SEEDS)
    show(
        [
            {
                "2% against 1%": "share of the second half",
                "mean": np.mean(shares),
                "least": min(shares),
            }
        ]
    )


def linear():
    """On the first five of the tuned benchmark's seeds."""
    worlds = linear_worlds(tables.DATA / "ml-latest-small" / "ratings.csv")
    rows = []
    for preset in ("paper", "tuned", "auto"):
        runs = {n: trials(replace(w, preset=preset, seed=FIRST_SEED), 5) for n, w in worlds.items()}
        rows.append(
            {"expected regret": preset}
            | {n: np.mean([r.curve()[-1] for r in rs]) for n, rs in runs.items()}
        )
    show(rows)
    runs = trials(replace(TRAP, preset="auto", rounds=8000, seed=FIRST_SEED), 5)
    curve = np.mean([run.curve() for run in runs], axis=0)
    show([{"trap, after round": "auto"} | {f"{t:,}": curve[t - 1] for t in (500, 2000, 8000)}])


def frost_missed(job):
    """The 100 best-covered stations. A day's outcomes arrive after all of its decisions."""
    form, seed = job
    frame = pd.read_csv(tables.DATA / "pnw-ensemble" / "srft.csv")
    frame = frame[frame.station.isin(frame.station.value_counts().index[:100])]
    frame = frame.sort_values("date", kind="stable")
    members, came = frame.iloc[:, :8].to_numpy() - 273.15, frame.observation.to_numpy() - 273.15
    rewards = np.column_stack([came >= 3, np.full(len(came), 0.6)])
    means = [{"temp": mean} for mean in members.mean(axis=1)]
    given = [{"temp": Forecast.ensemble(each)} for each in members] if form == "Forecast" else means
    bandit, actions = Bandit(Schema.infer(means[:200], ["0", "1"], seed=seed), seed=seed), []
    for day in frame.groupby("date").indices.values():
        for row, choice in zip(day, bandit.choose_many([given[row] for row in day]), strict=True):
            actions.append(int(choice.action))
            context = None if form == "its mean" else {"temp": came[row]}
            bandit.observe(choice.id, rewards[row, actions[-1]], context)
    return tables.missed(rewards, actions)


def forecasts():
    rows = []
    for form in ("Forecast", "its mean", "its mean, then the outcome"):
        found = results(frost_missed, [(form, seed) for seed in tables.SEEDS])
        rows.append(
            {"share missed": form, "mean": np.mean(found), "least": min(found), "most": max(found)}
        )
    show(rows)


if __name__ == "__main__":
    for part in (units, clicks, linear, forecasts):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
