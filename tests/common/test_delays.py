"""The life table of rewards' delays gives each open decision the weight that its age calls for."""

import json

import numpy as np
import pytest

from banditfleet.common.learning.delays import Delays

WINDOW, MEAN = 700.0, 100.0


def watched(until, rate, mean=lambda made: MEAN, per_second=40):
    """It has seen the rewards that came before `until`."""
    rng, delays = np.random.default_rng(0), Delays(WINDOW)
    on_the_way = {}
    for second in range(until):
        delays.note_decisions(second, per_second)
        for delay in rng.exponential(mean(second), rng.binomial(per_second, rate)):
            if delay < WINDOW:
                on_the_way.setdefault(int(second + delay), []).append(delay)
        for delay in on_the_way.pop(second, ()):
            delays.note_reward(delay)
    return delays


def true_weights(ages, rate, longest, mean=MEAN):
    within = 1 - np.exp(-longest / mean)
    arrived, answered = (1 - np.exp(-ages / mean)) / within, rate * within
    return arrived * (1 - answered) / (1 - answered * arrived)


@pytest.mark.parametrize("rate", [0.1, 0.7])
@pytest.mark.parametrize("until", [480, 2000])
def test_weights_allow_for_the_rewards_that_are_still_to_come(rate, until):
    ages = np.array([10.0, 50, 100, 200])
    expected = true_weights(ages, rate, min(until, WINDOW))
    assert watched(until, rate, per_second=100).weights(ages, until) == pytest.approx(
        expected, abs=0.04
    )


def test_ages_are_the_inverse_of_weights_and_survive_a_restart():
    delays, weights = watched(1000, 0.1), np.array([0.01, 0.3, 0.9])
    assert delays.weights(delays.ages(weights, 1000), 1000) == pytest.approx(weights)
    record = json.loads(json.dumps(delays.record()))
    assert len(record["times"]) <= 1024
    assert (
        Delays(WINDOW, record).ages(weights, 1000).tolist() == delays.ages(weights, 1000).tolist()
    )
    assert Delays(2 * WINDOW, record).ages(weights, 1000).tolist() == [2 * WINDOW] * 3


def test_with_no_reward_yet_only_the_end_of_the_window_tells_anything():
    weights = watched(100, 0).weights(np.array([0, 99, WINDOW]), 100)
    assert weights.tolist() == [0, 0, 1]


def test_a_change_in_the_delays_is_followed():
    delays = watched(14_000, 0.1, lambda made: MEAN if made < 2800 else 10, per_second=4)
    ages = np.array([30.0])
    assert delays.weights(ages, 14_000) == pytest.approx(
        true_weights(ages, 0.1, WINDOW, 10), abs=0.05
    )


@pytest.mark.parametrize("until", [50, 150, 400])
def test_the_rewards_beyond_the_oldest_decision_are_bounded(until):
    seen = 1 - np.exp(-until / MEAN)
    assert watched(until, 0.1).unseen(until) >= (1 - np.exp(-WINDOW / MEAN) - seen) / seen


def test_none_are_unseen_once_a_window_has_closed_or_rewards_have_long_ceased():
    assert watched(800, 0.1).unseen(800) == watched(300, 0.1, lambda made: 1).unseen(300) == 0
