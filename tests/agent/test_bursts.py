"""A passing burst of outliers stops counting. Lasting changes and real rare rewards do not."""

import heapq

import numpy as np
import pytest
from support.clock import Clock
from support.totals import totals_of

from banditfleet.agent import Bandit, Schema

pytestmark = pytest.mark.slow
LATENCIES = {"fast": 0.8, "mid": 1.2, "slow": 2.0}
ONE_ACTION = Schema({"night": "boolean"}, ["only"])


def route(times_out, steps, *, in_flight=True, usual_timeouts=0.0, seed=0):
    """Five requests a second. Returns the bandit, and whether each went to the fast endpoint."""
    rng, clock, waiting, played = np.random.default_rng(seed), Clock(), [], []
    schema = Schema({"tokens": {"type": "number", "low": 50, "high": 2000}}, list(LATENCIES))
    bandit = Bandit(schema, seed=seed, clock=clock)
    for step in range(steps):
        clock.now = step / 5
        while waiting and waiting[0][0] <= clock.now:
            _, key, seconds = heapq.heappop(waiting)
            bandit.observe(key, -seconds)
        choice = bandit.choose({"tokens": (tokens := rng.uniform(50, 2000))})
        seconds = LATENCIES[choice.action] * (0.5 + tokens / 2000) * rng.lognormal(0, 0.2)
        if rng.random() < max(usual_timeouts, times_out(step) * (choice.action == "fast")):
            seconds = 60.0
        heapq.heappush(waiting, (clock.now + seconds * in_flight, choice.id, seconds))
        played.append(choice.action == "fast")
    return bandit, np.array(played)


@pytest.mark.parametrize("share", [1.0, 0.5])
@pytest.mark.parametrize("usual_timeouts", [0, 0.001])
def test_an_outage_is_discounted_once_retries_contradict_it(share, usual_timeouts, caplog):
    bandit, played = route(
        lambda n: share * (2000 <= n < 2300), 9000, usual_timeouts=usual_timeouts
    )
    assert played[-2000:].mean() > 0.9
    assert bandit.status().discounted == pytest.approx(300 * share, rel=0.15)
    assert "rewards of 'fast', for decisions from 1970-01-01 00:06:" in caplog.text


def test_a_second_outage_is_discounted_like_the_first():
    bandit, played = route(lambda step: step % 7000 in range(1000, 1300), 15_000)
    assert (played[-1500:].mean(), bandit.status().discounted) == (
        pytest.approx(1, abs=0.05),
        pytest.approx(600, abs=40),
    )


def test_an_outage_that_is_noticed_at_once_does_no_lasting_harm():
    _, played = route(lambda step: 1000 <= step < 1300, 7000, in_flight=False)
    assert played[-2000:].mean() > 0.9


def test_a_lasting_change_is_followed():
    bandit, played = route(lambda step: step >= 2000, 7000)
    assert (played[2400:].mean() < 0.03, bandit.status().discounted) == (True, 0)


@pytest.mark.parametrize(("rate", "worth"), [(0.01, 200), (0.025, 50), (0.01, -500)])
def test_rare_large_rewards_keep_their_full_worth(rate, worth):
    rng, bandit = np.random.default_rng(0), Bandit(ONE_ACTION)
    rewards = (rng.random(6000) < 0.2) + worth * (
        (rng.random(6000) < rate) & (np.arange(6000) > 200)
    )
    for reward in rewards.tolist():
        bandit.observe(bandit.choose({}).id, reward)
    assert (totals_of(bandit)["only"][-1], bandit.status().discounted) == (abs(rewards).sum(), 0)


def test_purchases_that_are_reported_in_a_batch_are_no_burst():
    rng, bandit = np.random.default_rng(0), Bandit(ONE_ACTION, clock=(clock := Clock()))
    buyers = []
    for clock.now in range(3000):
        key = bandit.choose({}).id
        if rng.random() < 0.02:
            buyers.append(key)
        else:
            bandit.observe(key, rng.normal())
        while buyers and clock.now % 1000 == 900:
            bandit.observe(buyers.pop(0), 30.0)
    assert bandit.status().discounted == 0


def test_a_regime_that_a_field_explains_is_no_burst():
    rng, bandit = np.random.default_rng(0), Bandit(ONE_ACTION, clock=(clock := Clock()))
    for clock.now in range(2400):
        night = clock.now % 800 >= 700
        bandit.observe(bandit.choose({"night": night}).id, rng.normal() - 30 * night)
    assert bandit.status().discounted == 0
    assert bandit.predict({"night": True})["only"] == pytest.approx(-30, abs=1)
