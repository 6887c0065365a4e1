"""Seeded checks of the paper's claims, and of the tuned preset's."""

import numpy as np
import pytest
from support.processes import EXAMPLES, shared_data

from banditfleet.agent import Agent, Settings
from banditfleet.experiments import Experiment, run, simulate, trials
from banditfleet.experiments.reports.paper import theorem_bound

TRAP = {"world": EXAMPLES / "greedy_trap.py", "agents": 2, "rounds": 1600}


def totals(count, name="expected_regret", **settings):
    return np.array(
        [simulate(Experiment(seed=seed, **settings)).summary[name] for seed in range(count)]
    )


def assert_lower(first, second):
    """On the same draws, by more than two standard errors."""
    gaps = second - first
    assert gaps.mean() > 2 * gaps.std(ddof=1) / len(gaps) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("world", ["synthetic", "ratings"])
def test_knowing_more_of_the_context_lowers_regret(world):
    data = shared_data("ml-latest-small/ratings.csv") if world == "ratings" else None
    exact, delayed, hidden = (
        totals(10, "regret", world=world, data=data, context=context, rounds=400)
        for context in ("exact", "delayed", "hidden")
    )
    assert_lower(exact, delayed)
    assert_lower(delayed, hidden)


@pytest.mark.slow
def test_regret_per_agent_falls_as_the_fleet_grows():
    one, three, nine = (
        totals(12, agents=m, rounds=200, contexts="independent") / m for m in (1, 3, 9)
    )
    assert_lower(three, one)
    assert_lower(nine, three)


@pytest.mark.slow
def test_the_papers_rule_beats_never_sharing():
    settings = {"agents": 5, "rounds": 200, "dim": 6, "contexts": "independent"}
    assert_lower(totals(6, **settings), totals(6, sync="never", **settings))


def test_regret_grows_more_slowly_than_the_bound_of_theorem_1():
    """At this size the bound is above any possible regret, so only its growth can be tested."""
    experiment = Experiment(rounds=300)
    bound = theorem_bound(experiment, np.arange(1.0, 301))
    radius = 0.1 * np.sqrt(3 * np.log(301) + 2 * np.log(8100)) + 1
    last = 4 * radius * np.sqrt(2700 * np.log(900)) * (1 + np.log(900))
    assert bound[-1] == pytest.approx(last + 4 * (radius + 1) * np.sqrt(1800 * np.log(8100)))
    regret = np.mean([result.curve("expected_regret") for result in trials(experiment, 6)], axis=0)
    # Without learning, ten times the rounds give ten times the regret.
    assert regret[299] / regret[29] < bound[299] / bound[29] < 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "scale", "holds"), [("ucb", 1, True), ("mixture", 1, True), ("mixture", 0.4, False)]
)
def test_the_confidence_set_holds_as_often_as_promised(policy, scale, holds):
    """With little regularization, so that the noise decides; and a shrunken set as a control."""
    misses = 0
    for seed in range(100):
        rng, gram, theta = np.random.default_rng(seed), 0.01 * np.eye(2), np.array([0.6, 0.8])
        agent = Agent(Settings(2, 0.5, 1, 0.01, delta=0.1, policy=policy, radius_scale=scale))
        for candidates in rng.normal(size=(60, 3, 2)):
            decision = agent.choose(candidates)
            chosen, error = candidates[decision.action], agent.theta - theta
            radius = decision.width / np.sqrt(chosen @ np.linalg.solve(gram, chosen))
            if error @ gram @ error > radius**2:
                misses += 1
                break
            agent.observe(decision.id, chosen @ theta + rng.normal(0, 0.5))
            gram += np.outer(chosen, chosen)
    assert (misses <= 10) == holds


def test_thompson_sampling_learns():
    curve = simulate(Experiment(preset="tuned", policy="thompson", rounds=400)).curve()
    assert curve[-1] - curve[199] < curve[199] / 2


@pytest.mark.slow
def test_tuned_has_a_third_of_the_regret_and_of_the_wire_bytes():
    settings = {"agents": 3, "rounds": 600, "dim": 10, "contexts": "independent"}
    assert totals(5, preset="tuned", **settings).sum() < totals(5, **settings).sum() / 3
    paper, tuned = (
        run(Experiment(preset=p, **settings)).summary["communication"] for p in ("paper", "tuned")
    )
    assert tuned["wire_bytes"] < paper["wire_bytes"] / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"dim": 2, "rounds": 1000}, {"context": "hidden", "agents": 1}], ids=str
)
def test_tuned_wins_on_small_problems_too(settings):
    assert totals(3, preset="tuned", **settings).sum() < totals(3, **settings).sum() / 3
    paper, tuned = (
        run(Experiment(preset=p, **settings)).summary["communication"] for p in ("paper", "tuned")
    )
    assert tuned["wire_bytes"] < paper["wire_bytes"]


def test_tuned_needs_no_horizon():
    short, long = (
        simulate(Experiment(preset="tuned", rounds=rounds)).decisions["action"]
        for rounds in (100, 300)
    )
    assert short.tolist() == long[:300].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "sublinear"),
    [
        ({}, True),
        ({"noise_scale": 0.1}, True),
        ({"world_noise": 0}, True),
        ({"radius_scale": 0}, False),
    ],
    ids=["tuned", "noise understated", "no noise", "greedy"],
)
def test_tuned_escapes_the_greedy_trap(changes, sublinear):
    curve = sum(
        simulate(Experiment(preset="tuned", seed=seed, **TRAP, **changes)).curve()
        for seed in range(6)
    )
    assert (curve[-1] - curve[799] < 0.25 * curve[799]) == sublinear


@pytest.mark.slow
def test_a_thousand_agents():
    result = simulate(Experiment(agents=1000, rounds=5))
    assert len(result.decisions["agent"]) == 5000
    assert (
        result.summary["communication"]["scalars"]
        == len(result.summary["sync_rounds"]) * 18_000
        > 0
    )
