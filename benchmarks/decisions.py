"""The cost of choose + observe, beside textbook NumPy and five libraries.

All contenders meet the same candidates and noise, which are made, and converted to each one's own
input format, before the clock starts. CPU time is the best of several interleaved runs.
"""

from harness import show  # isort: skip

import math
import tempfile
import time

import coba
import gittins
import numpy as np
import vowpalwabbit
from bayesianbandits import NormalRegressor
from mabwiser.mab import MAB, LearningPolicy

from banditfleet.agent import Agent, Settings

# Actions, features, rounds.
SHAPES = [(10, 3, 2000), (100, 6, 1000), (1000, 32, 200), (1000, 128, 200)]
NOISE, DELTA, REPEATS = 0.1, 0.01, 7


def banditfleet(dim, settings=None, **options):
    agent = Agent(settings or Settings(dim, NOISE, delta=DELTA), **options)

    def step(candidates, rewards):
        decision = agent.choose(candidates)
        agent.observe(decision.id, rewards[decision.action])
        return decision.action

    return step


def textbook(dim):
    gram, moment = np.eye(dim), np.zeros(dim)

    def step(candidates, rewards):
        inverse = np.linalg.inv(gram)
        radius = NOISE * math.sqrt(np.linalg.slogdet(gram)[1] - 2 * math.log(DELTA)) + 1
        widths = np.sqrt(((candidates @ inverse) * candidates).sum(axis=1))
        action = np.argmax(candidates @ (inverse @ moment) + radius * widths)
        gram[:] += np.outer(candidates[action], candidates[action])
        moment[:] += rewards[action] * candidates[action]
        return action

    return step


def vowpal_wabbit(_dim):
    workspace, rng = vowpalwabbit.Workspace("--cb_explore_adf --quiet"), np.random.default_rng(0)

    def step(lines, rewards):
        chances = np.array(workspace.predict(lines))
        action = int(chances.cumsum().searchsorted(rng.random() * chances.sum()))
        labelled = lines.copy()
        labelled[action] = f"0:{-rewards[action]}:{chances[action]} {lines[action]}"
        workspace.learn(labelled)
        return action

    return step


def mabwiser(dim):
    """It has a model for each arm and no action features, so one arm scores every candidate."""
    bandit = MAB([0], LearningPolicy.LinUCB(alpha=1.0, l2_lambda=1.0))
    bandit.fit([0], [0.0], np.zeros((1, dim)))

    def step(candidates, rewards):
        action = np.argmax([score[0] for score in bandit.predict_expectations(candidates)])
        bandit.partial_fit([0], [rewards[action]], candidates[action][None])
        return action

    return step


def coba_linucb(_dim):
    learner = coba.LinUCBLearner(alpha=1, features=["a"])

    def step(actions, rewards):
        chosen, chance = learner.predict(None, actions)[:2]
        action = actions.index(chosen)
        learner.learn(None, chosen, rewards[action], chance)
        return action

    return step


def gittins_engine(_dim):
    state = gittins.create(bits=8, horizon=3600.0)

    def step(candidates, rewards):
        record = gittins.decide(state, {}, candidates, 0.0, "bench")
        gittins.learn(state, record.decision_id, rewards[record.chosen], 0.0)
        return record.chosen

    return step


def bayesian_bandits(_dim):
    """Thompson sampling on its linear model, with every candidate scored in one call."""
    model = NormalRegressor(alpha=1.0, beta=NOISE**-2, random_state=0)

    def step(candidates, rewards):
        action = int(model.sample(candidates).argmax())
        model.partial_fit(candidates[action][None], np.array([rewards[action]]))
        return action

    return step


def as_arms(candidates):
    return [(str(k), {f"x{j}": v for j, v in enumerate(row)}) for k, row in enumerate(candidates)]


def one_product(dim):
    matrix = np.random.default_rng(0).normal(size=(dim, dim))
    return lambda candidates, _rewards: len(candidates @ matrix) - 1


def as_lines(candidates):
    return ["| " + " ".join(f"{j}:{v:.6g}" for j, v in enumerate(row)) for row in candidates]


def measure(actions, dim, rounds, scratch):
    rng = np.random.default_rng(0)
    theta, sets = rng.normal(size=dim), rng.normal(size=(rounds, actions, dim))
    sets /= np.linalg.norm(sets, axis=2, keepdims=True)
    means = sets @ theta / np.linalg.norm(theta)
    rewards = (means + rng.normal(0, NOISE, (rounds, 1))).tolist()
    arrays = list(sets)
    contenders = {
        "banditfleet": (banditfleet, arrays, REPEATS),
        "textbook": (textbook, arrays, REPEATS),
        "one product": (one_product, arrays, REPEATS),
        "tuned": (lambda d: banditfleet(d, Settings.tuned(d, NOISE)), arrays, 1),
        "state_dir": (lambda d: banditfleet(d, state_dir=tempfile.mkdtemp(dir=scratch)), arrays, 3),
        "Vowpal Wabbit": (vowpal_wabbit, list(map(as_lines, arrays)), 2),
        "gittins": (gittins_engine, list(map(as_arms, sets.tolist())), 3),
        "bayesianbandits": (bayesian_bandits, arrays, 3),
        "MABWiser": (mabwiser, arrays, 2),
        "coba": (coba_linucb, sets.tolist(), 2),
    }
    times, regrets = dict.fromkeys(contenders, math.inf), {}
    for repeat in range(REPEATS):
        for name, (make, inputs, repeats) in contenders.items():
            if repeat < repeats:
                step, start = make(dim), time.process_time()
                chosen = list(map(step, inputs, rewards))
                seconds = time.process_time() - start
                times[name] = min(times[name], 1e6 * seconds / rounds)
                regrets[name] = float((means.max(axis=1) - means[range(rounds), chosen]).sum())
    del times["tuned"], regrets["one product"], regrets["state_dir"]
    return times, regrets


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = {shape: measure(*shape, scratch) for shape in SHAPES}
    show([{"µs at K, d": f"{k}, {d}", **times} for (k, d, _), (times, _) in found.items()])
    show(
        [
            {"time over banditfleet's": f"{k}, {d}"}
            | {n: t / times["banditfleet"] for n, t in times.items()}
            for (k, d, _), (times, _) in found.items()
        ]
    )
    show([{"regret at K, d, T": f"{k}, {d}, {t}", **r} for (k, d, t), (_, r) in found.items()])
