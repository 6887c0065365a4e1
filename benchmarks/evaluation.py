"""Off-policy evaluation: coverage, speed, the cost of logging, and the holdout's interval.

Arguments pick parts.
"""

from harness import show, timed  # isort: skip

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tables

from banditfleet.agent import Bandit, Schema
from banditfleet.agent.decisions.lift import Comparison
from banditfleet.experiments import evaluate
from banditfleet.experiments.runners.workers import results

RUNS, ROWS, ESTIMATORS = 200, 2000, ("ips", "snips", "dr")


def logging_bandit(context, actions, seed, folder):
    names = [str(action) for action in range(actions)]
    return Bandit(Schema.infer(context.head(200), names, seed=seed), seed=seed, decision_log=folder)


def one_run(seed):
    """For each policy and estimator: the truth, the estimate and its interval."""
    context, rewards, _ = tables.read(tables.ONE_SITE[seed % len(tables.ONE_SITE)])
    rewards, rows = rewards / rewards.max(), context.to_dict("records")
    with tempfile.TemporaryDirectory() as scratch:
        # The saved model has learned on other rows.
        other = tables.bandit_for(context, rewards.shape[1], seed + 1)
        list(map(tables.stepper(other), rows[ROWS : ROWS + 500], rewards[ROWS:].tolist()))
        other.save(model := Path(scratch, "model.json"))
        rows, rewards = rows[:ROWS], rewards[:ROWS]
        with logging_bandit(context, rewards.shape[1], seed, Path(scratch, "log")) as bandit:
            list(map(tables.stepper(bandit), rows, rewards.tolist()))
        best, worst = rewards.mean(axis=0).argmax(), rewards.mean(axis=0).argmin()
        chances = np.array([[*other.probabilities(row).values()] for row in rows])
        cases = {
            "uniform": ("uniform", rewards.mean()),
            "always the best action": (f"always:{best}", rewards[:, best].mean()),
            "always the worst action": (f"always:{worst}", rewards[:, worst].mean()),
            "a saved model": (model, (chances * rewards).sum(axis=1).mean()),
        }
        found = evaluate(Path(scratch, "log"), {name: case[0] for name, case in cases.items()})
    return {
        name: [[truth, *found["policies"][name][key].values()] for key in ESTIMATORS]
        for name, (_, truth) in cases.items()
    }


def coverage():
    runs, rows = results(one_run, range(1000, 1000 + RUNS)), []
    for name in runs[0]:
        truth, value, low, high = np.array([run[name] for run in runs]).T
        parts = {
            "covered": ((low <= truth) & (truth <= high)).mean(axis=1),
            "RMS error": np.sqrt(((value - truth) ** 2).mean(axis=1)),
            "median width": np.median(high - low, axis=1),
        }
        rows.append(
            {"IPS, SNIPS, DR": name}
            | {label: ", ".join(f"{x:.2f}" for x in each) for label, each in parts.items()}
        )
    show(rows)


def speed():
    """Copies of one real log, with new ids."""
    context, rewards, _ = tables.read("telescope")
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as scratch:
        with logging_bandit(context, 2, 0, Path(scratch, "first")) as bandit:
            list(map(tables.stepper(bandit), context.to_dict("records"), rewards.tolist()))
        text = next(Path(scratch, "first").iterdir()).read_text()
        for copies in (25, 250):
            log, table = Path(scratch, "log.jsonl"), Path(scratch, "log.csv")
            with log.open("w") as file:
                file.writelines(text.replace('"id":"', f'"id":"{n}') for n in range(copies))
            frame = tables.pd.concat([context] * copies)
            frame = (frame * rng.uniform(0.99, 1.01, frame.shape)).round(4)
            frame["action"], frame["reward"] = rng.integers(2, size=(2, len(frame)))
            frame.assign(probability=0.5).to_csv(table, index=False)
            seconds = {
                "decision log (s)": timed(evaluate, log)[0],
                "CSV (s)": timed(evaluate, table)[0],
            }
            rows.append({"decisions": len(frame)} | seconds)
    show(rows)


def logging():
    """CPU time of choose and observe. The two take turns, so that both meet the same load."""
    rows = []
    for name in tables.ONE_SITE:
        context, rewards, _ = tables.read(name)
        records, seconds = context.to_dict("records"), [0.0, 0.0]
        with tempfile.TemporaryDirectory() as scratch:
            pair = [logging_bandit(context, rewards.shape[1], 0, f) for f in (None, scratch)]
            for start in range(0, len(records), 100):
                chunk = records[start : start + 100], rewards[start : start + 100].tolist()
                for side, bandit in enumerate(pair):
                    begun = time.process_time()
                    list(map(tables.stepper(bandit), *chunk))
                    seconds[side] += time.process_time() - begun
        plain, logged = (1e6 * each / len(records) for each in seconds)
        rows.append({"µs a row": name, "plain": plain, "logged": logged, "ratio": logged / plain})
    show(rows)


def ever_wrong(job):
    kind, seed = job
    rng, comparison = np.random.default_rng(seed), Comparison("trial")
    rewards = {
        "normal": rng.normal(size=20_000),
        "clicks at 2%": rng.random(20_000) < 0.02,
        "log-normal sales at 10%": (rng.random(20_000) < 0.1) * rng.lognormal(size=20_000),
    }[kind]
    for held_out, reward in zip((rng.random(20_000) < 0.1).tolist(), rewards.tolist(), strict=True):
        comparison = comparison.after("trial", held_out, reward)
        if (found := comparison.lift()) and not found.low <= 0 <= found.high:
            return True
    return False


def lift():
    """With no true lift and a holdout of a tenth, looking after each of 20,000 rewards."""
    kinds = "normal", "clicks at 2%", "log-normal sales at 10%"
    wrong = {k: np.mean(results(ever_wrong, [(k, seed) for seed in range(400)])) for k in kinds}
    show([{"runs": "that ever excluded 0"} | wrong])


if __name__ == "__main__":
    for part in (logging, lift, coverage, speed):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
