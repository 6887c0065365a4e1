"""The library agent on its own."""

import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from support.agents import SETTINGS, History
from support.processes import wait_for
from support.reference import ridge

from banditfleet.agent import (
    Agent,
    InputError,
    ScaleWarning,
    Settings,
    StateError,
    UnknownDecisionError,
)

EYE = np.eye(3)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("policy", ["ucb", "mixture"])
def test_a_decision_is_the_upper_confidence_bound(policy):
    settings = Settings(3, 0.3, 2.0, 0.5, delta=0.05, policy=policy, radius_scale=0.8)
    agent, history = Agent(settings), History()
    history.feed(agent, 300)
    scenarios, weights = history.rng.normal(size=(5, 7, 3)), np.arange(5)
    decision = agent.choose(scenarios, weights)

    psi = np.einsum("s,skd->kd", weights / 10, scenarios)
    gram = 0.5 * EYE + np.transpose(history.features) @ history.features
    noise = 0.3 * np.sqrt(np.linalg.slogdet(gram / 0.5)[1] - 2 * np.log(0.05))
    radius = 0.8 * (np.add if policy == "ucb" else np.hypot)(noise, 2 * 0.5**0.5)
    widths = radius * np.sqrt(np.diag(psi @ np.linalg.inv(gram) @ psi.T))
    means = psi @ ridge(history.features, history.rewards, 0.5)
    best = np.argmax(means + widths)
    assert astuple(decision)[1:] == pytest.approx((best, means[best], widths[best]), rel=1e-10)


def test_the_adaptive_policy_favours_what_is_neglected():
    rng, settings = np.random.default_rng(0), Settings.tuned(3, noise_scale=0.5)
    rows, rewards = rng.normal(size=(40, 3)) * [1, 1, 0.1], rng.normal(0, 0.1, 40)
    agent = Agent(settings)
    agent.warm_start(rows, rewards)
    inverse = np.linalg.inv(3**0.5 * 0.25 * EYE + rows.T @ rows)
    for candidates in rng.normal(size=(50, 20, 3)):
        squares = np.diag(candidates @ inverse @ candidates.T)
        bonus = 0.5 * np.sqrt(2 * squares * np.log(1 + 41 / 3 * squares / (1 + squares)))
        scores = candidates @ inverse @ rows.T @ rewards + bonus
        assert agent.choose(candidates).action == scores.argmax()


def test_the_adaptive_radius_follows_noise_that_was_understated():
    widths = []
    for stated in (0.01, 0.5):
        agent, rng = (
            Agent(Settings(1, stated, regularization=0.01, policy="adaptive")),
            np.random.default_rng(0),
        )
        for _ in range(500):
            agent.observe(agent.choose([[1.0]]).id, rng.normal(0.3, 0.5))
        widths.append(agent.choose([[1.0]]).width)
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


def test_ties_and_thompson_draws_follow_the_seed():
    for policy in ("ucb", "thompson"):
        first, again = (
            [agent.choose(EYE).action for _ in range(60)]
            for agent in (Agent(Settings(3, policy=policy), seed=4) for _ in range(2))
        )
        assert first == again
        assert set(first) == {0, 1, 2}


def test_feedback_may_come_late_out_of_order_or_never():
    agent, rng = Agent(SETTINGS), np.random.default_rng(0)
    sets = [rng.normal(size=(size, 3)) for size in range(1, 9)]
    decisions = [agent.choose(candidates) for candidates in sets]
    order = [5, 0, 7, 2]
    for index in order:
        agent.observe(decisions[index].id, index)
    chosen = [sets[index][decisions[index].action] for index in order]
    np.testing.assert_allclose(agent.theta, ridge(chosen, order))
    for wrong in (decisions[5].id, "nonsense", None, 3, []):
        with pytest.raises(UnknownDecisionError):
            agent.observe(wrong, 1.0)
    assert (agent.status().pending, agent.status().observations) == (4, 4)


def test_pending_decisions_are_bounded_in_number_and_age():
    agent = Agent(SETTINGS, max_pending=3)
    ids = [agent.choose(EYE).id for _ in range(5)]
    with pytest.raises(UnknownDecisionError):
        agent.observe(ids[1], 1)
    agent.observe(ids[2], 1)
    assert (agent.status().pending, agent.status().expired) == (2, 2)

    agent = Agent(SETTINGS, max_age=0.01)
    old = agent.choose(EYE)
    wait_for(lambda: agent.status().expired == 1)
    with pytest.raises(UnknownDecisionError):
        agent.observe(old.id, 1)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.int8),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
        lambda a: a.astype(">f8"),
        lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a, index=range(9, 9 + len(a))),
        lambda a: pd.DataFrame(a).convert_dtypes() if a.ndim == 2 else a,
    ],
)
def test_any_array_like_works(convert):
    rows, rewards = np.array([[1.0, 2, 0], [0, 100, 1], [3, 1, 1]]), np.array([1.0, 0, 2])
    results = []
    for change in (convert, np.copy):
        agent = Agent(SETTINGS)
        agent.warm_start(change(rows), change(rewards))
        decision = agent.choose(change(rows))
        agent.observe(decision.id, np.float32(2), change(rows[1]))
        results.append([*astuple(decision)[1:], *agent.theta])
    np.testing.assert_allclose(*results)
    np.testing.assert_allclose(agent.theta, ridge([*rows, rows[1]], [*rewards, 2]))


def test_callers_may_reuse_their_arrays():
    agent, buffer = Agent(SETTINGS), np.array([[1.0, 2, 3]])
    decision = agent.choose(buffer)
    buffer[:] = 7
    agent.observe(decision.id, 1)
    agent.theta[:] = 0
    np.testing.assert_allclose(agent.theta, ridge([[1, 2, 3]], [1]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda a, _: a.choose([[1, np.nan, 0]]), r"finite, but has nan at \[0, 1\]"),
        (lambda a, _: a.choose([[[1, np.inf, 0]], [[0, 0, 0]]], [0, 1]), "finite"),
        (lambda a, _: a.choose(EYE * 1e200), "overflow"),
        (lambda a, _: a.choose([[10**400, 0, 0]]), "real numbers"),
        (lambda a, _: a.choose(np.empty((0, 3))), "no candidates"),
        (lambda a, _: a.choose([]), "no candidates"),
        (lambda a, _: a.choose(np.eye(4)), r"shape \(K, 3\)"),
        (lambda a, _: a.choose([1, 2, 3]), "shape"),
        (lambda a, _: a.choose([[1, 2, 3], [1]]), "rectangular"),
        (lambda a, _: a.choose([["1", "2", "3"]]), "real numbers"),
        (lambda a, _: a.choose(EYE * 1j), "real numbers"),
        (lambda a, _: a.choose(np.ma.masked_equal(EYE, 0)), "masked"),
        (lambda a, _: a.choose(np.zeros((1_000_001, 3))), "limit"),
        (lambda a, _: a.choose(np.zeros((100_001, 1, 3))), "limit"),
        (lambda a, _: a.choose([EYE, EYE], [2, -1]), "negative"),
        (lambda a, _: a.choose([EYE, EYE], [0, 0]), "zero"),
        (lambda a, _: a.choose([EYE, EYE], [1]), "2 entries"),
        (lambda a, _: a.choose(EYE, [1, 1, 1]), "weights need"),
        (lambda a, d: a.observe(d, np.nan, [1, 1, 1]), "finite"),
        (lambda a, d: a.observe(d, 1e200, [1, 1, 1]), "between"),
        (lambda a, d: a.observe(d, "1", [1, 1, 1]), "number"),
        (lambda a, d: a.observe(d, None, [1, 1, 1]), "number"),
        (lambda a, d: a.observe(d, 1, [1, 1]), "shape"),
        (lambda a, d: a.observe(d, 1, [1, 1, 1e200]), "overflow"),
        (lambda a, d: a.observe(d, 1), "realised features"),
        (lambda a, _: a.warm_start(EYE, [1, 2]), "rewards must have shape"),
        (lambda a, _: a.warm_start(EYE, [1, 2, np.nan]), "finite"),
        (lambda a, _: a.sync(timeout=-1), "timeout"),
        (lambda a, _: Agent(SETTINGS, state_dir=""), "must be a path"),
        (lambda a, _: Agent.connect("127.0.0.1:1", SETTINGS, credentials="x"), "Credentials"),
    ],
)
def test_bad_input_changes_nothing(call, cause):
    agent = Agent(SETTINGS)
    History().feed(agent, 3)
    decision = agent.choose([EYE, EYE])
    before = agent.status(), agent.theta.tolist()
    with pytest.raises(InputError, match=cause):
        call(agent, decision.id)
    assert (agent.status(), agent.theta.tolist()) == before
    agent.observe(decision.id, 1, [1, 1, 1])


@pytest.mark.parametrize(
    "wrong",
    [
        {"regularization": 0},
        {"regularization": -1},
        {"dim": 0},
        {"dim": 2.5},
        {"dim": 2049},
        {"noise_scale": np.nan},
        {"theta_bound": np.inf},
        {"delta": 2},
        {"policy": "greedy"},
        {"sync": "paper"},
    ],
)
def test_bad_settings_are_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Settings(**{"dim": 3} | wrong)


@pytest.mark.parametrize(
    ("scales", "expected"), [(1e5, 1), (1e-5, 1), ([1e-3, 1, 100], 1), (1, 0), ([1, 0, 1e-6], 0)]
)
def test_badly_scaled_features_get_one_warning(scales, expected):
    agent, rng = Agent(SETTINGS), np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(50):
            agent.observe(agent.choose(rng.normal(size=(4, 3)) * scales).id, 1)
    assert [(w.category, w.filename) for w in caught] == [(ScaleWarning, __file__)] * expected


def test_threads_lose_nothing():
    agent, histories = Agent(SETTINGS), [History(seed) for seed in range(6)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(lambda history: history.feed(agent, 400), histories))
    finally:
        sys.setswitchinterval(interval)
    features, rewards = (
        np.concatenate([getattr(h, k) for h in histories]) for k in ("features", "rewards")
    )
    np.testing.assert_allclose(agent.theta, ridge(features, rewards), atol=1e-10)


@pytest.mark.timeout(900)
@pytest.mark.filterwarnings("ignore::banditfleet.agent.ScaleWarning")
@pytest.mark.parametrize("count", [5000, pytest.param(10**6, marks=pytest.mark.slow)])
def test_nearly_collinear_updates_at_mixed_scales(count):
    rng = np.random.default_rng(0)
    scales = np.array([1e-3, 1e-1, 1, 1e2, 1e4, 1e4])
    rows = (rng.normal(size=(count, 1)) + 1e-4 * rng.normal(size=(count, 6))) * scales
    agent = Agent(Settings(6, noise_scale=0))
    for row in rows[:, None]:
        decision = agent.choose(row)
        assert 0 <= decision.width < np.inf
        agent.observe(decision.id, 1.0)
    # QR never forms the Gram matrix, so it is more accurate than what it checks.
    triangle = np.linalg.qr(np.vstack([np.eye(6), rows]), mode="r")
    for probe in (*rows[:5], *np.eye(6), *(rng.normal(size=(5, 6)) * scales)):
        fresh = np.linalg.norm(np.linalg.solve(triangle.T, probe))
        assert agent.choose([probe]).width == pytest.approx(fresh, rel=1e-6)


@pytest.mark.filterwarnings("ignore::banditfleet.agent.ScaleWarning")
@pytest.mark.parametrize(("size", "penalty"), [(1e12, 1), (1e29, 1e-30), (1e-200, 1e30)])
def test_extreme_but_valid_input_never_breaks_the_model(size, penalty):
    agent = Agent(Settings(3, regularization=penalty))
    for _ in range(300):
        decision = agent.choose(np.ones((2, 3)) * size)
        assert np.isfinite(astuple(decision)[1:]).all()
        agent.observe(decision.id, size)
    assert np.isfinite(agent.theta).all()


def test_a_closed_or_forked_agent_says_so(tmp_path):
    script = f"""
import os
from banditfleet.agent import *
with Agent(Settings(1), state_dir={str(tmp_path)!r}) as agent:
    if not os.fork():
        try:
            agent.choose([[1]])
        except StateError as error:
            print(error, flush=True)
        agent.close()
        os._exit(0)
    os.wait()
    agent.observe(agent.choose([[1]]).id, 1)
"""
    assert "before a fork" in subprocess.check_output([sys.executable, "-c", script], text=True)
    with Agent(Settings(1), state_dir=os.fspath(tmp_path)) as agent:
        agent.sync()
    assert agent.theta == pytest.approx([0.5])
    with pytest.raises(StateError, match="closed"):
        agent.choose([[1]])


def test_settings_can_be_sent_to_other_processes():
    assert pickle.loads(pickle.dumps(Settings.tuned(3))) == Settings.tuned(3)
