"""With a default reward, an open decision counts for as much as its age says."""

import heapq
import tracemalloc

import numpy as np
import pytest
from support.clock import Clock
from support.totals import assert_same_totals, totals_of

from banditfleet.agent import Agent, Bandit, Forecast, Schema, Settings, UnknownDecisionError
from banditfleet.agent.state import open_table

DAY, WINDOW, PER_DAY = 86_400, 7 * 86_400, 600
RATES = {"good": 0.3, "poor": 0.1}
FIELDS = {"device": ["mobile", "pc"]}
SCHEMA = Schema(FIELDS, list(RATES))
ROW = {"device": "pc"}


def late(clock, schema=SCHEMA, **options):
    return Bandit(
        schema, **{"seed": 0, "default_reward": 0, "max_age": WINDOW} | options, clock=clock
    )


class Traffic:
    """Only conversions are reported, after a mean delay of a day."""

    def __init__(self, clock, seed=0, rates=RATES, mean_delay=DAY):
        self.clock, self.rng = clock, np.random.default_rng(seed)
        self.rates, self.mean_delay = rates, mean_delay
        self.on_the_way, self.rows, self.actions, self.rewards = [], [], [], []

    def play(self, bandit, count, offer=lambda step: None):
        for step in range(count):
            self.wait(bandit, DAY / PER_DAY)
            row = {"device": ("mobile", "pc")[self.rng.integers(2)]}
            choice, delay = bandit.choose(row, offer(step)), self.rng.exponential(self.mean_delay)
            converts = self.rng.random() < self.rates[choice.action] and delay < WINDOW - DAY / 24
            if converts:
                heapq.heappush(self.on_the_way, (self.clock.now + delay, choice.id))
            self.rows.append(row)
            self.actions.append(choice.action)
            self.rewards.append(float(converts))

    def wait(self, bandit, seconds):
        end = self.clock.now + seconds
        while self.on_the_way and self.on_the_way[0][0] <= end:
            self.clock.now, key = heapq.heappop(self.on_the_way)
            bandit.observe(key, 1.0)
        self.clock.now = end


def in_turn(step):
    return [list(RATES)[step % 2]]


def test_predictions_are_right_while_every_window_is_open():
    traffic, bandit = Traffic(clock := Clock()), late(clock)
    traffic.play(bandit, 5 * PER_DAY, in_turn)
    status = bandit.status()
    assert status.expired == 0
    assert status.observations + status.pending == 5 * PER_DAY
    assert status.observations == sum(traffic.rewards) - len(traffic.on_the_way)
    for action, rate in RATES.items():
        mean = np.mean([bandit.predict({"device": each})[action] for each in ("mobile", "pc")])
        assert mean == pytest.approx(rate, abs=0.025)


@pytest.mark.parametrize("durable", [False, True])
def test_once_all_windows_have_closed_the_totals_are_those_of_immediate_rewards(
    durable, tmp_path, monkeypatch
):
    monkeypatch.setattr(open_table, "_CACHED", 50)
    traffic, options = Traffic(clock := Clock()), {"state_dir": tmp_path if durable else None}
    bandit = late(clock, journal_size=100, **options)
    for _ in range(3):
        traffic.play(bandit, 250)
        if durable:
            before = totals_of(bandit), bandit.status().pending, bandit.status().observations
            bandit.close()
            bandit = late(clock, journal_size=100, **options)
            assert (bandit.status().pending, bandit.status().observations) == before[1:]
            assert bandit.status().model_observations > before[2] + 20
    traffic.wait(bandit, WINDOW + 1)
    (immediate := Bandit(SCHEMA)).warm_start(traffic.rows, traffic.actions, traffic.rewards)
    assert_same_totals(totals_of(bandit), totals_of(immediate))
    status = bandit.status()
    assert (status.observations, status.model_observations, status.pending) == (750, 750, 0)


def test_a_late_reward_brings_the_outcome_of_its_forecast():
    schema = Schema({"temp": {"type": "number", "low": 0, "high": 10}}, ["only"])
    bandit, row = late(clock := Clock(), schema), {"temp": Forecast.ensemble([1.0, 3.0])}
    first, second, _ = (bandit.choose(row).id for _ in range(3))
    bandit.observe(first, 1.0, {"temp": 2.0})
    clock.now += DAY
    assert bandit.status().model_observations == 3
    bandit.observe(second, 1.0, {"temp": 9.0})
    twin = late(clock, schema)
    first, second, _ = (twin.choose(row).id for _ in range(3))
    twin.observe(second, 1.0, {"temp": 9.0})
    twin.observe(first, 1.0, {"temp": 2.0})
    clock.now += WINDOW + 1
    assert_same_totals(totals_of(bandit), totals_of(twin))


def test_a_late_reward_of_an_action_that_was_retired_and_revived_is_a_new_observation():
    bandit = late(clock := Clock())
    answered, waiting = (bandit.choose(ROW, ["poor"]).id for _ in range(2))
    bandit.observe(answered, 1.0)
    clock.now += DAY
    assert bandit.status().model_observations == 2
    bandit.retire("poor")
    bandit.observe(bandit.choose(ROW, ["poor"]).id, 3.0)
    bandit.observe(waiting, 1.0)
    (twin := Bandit(SCHEMA)).warm_start([ROW] * 2, ["poor"] * 2, [3.0, 1.0])
    np.testing.assert_allclose(totals_of(bandit)["poor"], totals_of(twin)["poor"])


@pytest.mark.slow
@pytest.mark.parametrize("mean_delay", [600, DAY])
@pytest.mark.parametrize(("rate", "least", "most"), [(0.01, 0, 0.12), (0.1, 0.8, 1)])
def test_a_new_action_gets_the_share_of_its_first_week_that_it_deserves(
    mean_delay, rate, least, most
):
    rates = {"good": 0.05, "poor": 0.02, "new": rate}
    traffic, bandit = Traffic(clock := Clock(), 1, rates, mean_delay), late(clock)
    traffic.play(bandit, 12 * PER_DAY)
    traffic.play(bandit, 7 * PER_DAY, lambda step: list(rates))
    assert least <= traffic.actions.count("new") / (7 * PER_DAY) <= most


@pytest.mark.parametrize("described", [False, True])
def test_an_untried_action_gets_only_a_share_while_its_rewards_are_out(described):
    offer = [{"name": n, "kind": n} if described else n for n in ("good", "poor", "new")]
    schema = SCHEMA
    if described:
        kinds = {"kind": ["good", "poor", "new"]}
        schema = Schema(FIELDS, {n: {"kind": n} for n in RATES}, attributes=kinds)
    bandit, rng = Bandit(schema, seed=0), np.random.default_rng(0)
    played = rng.choice(2, 3000, p=[0.9, 0.1])
    rewards = rng.random(3000) < np.array([0.05, 0.02])[played]
    bandit.warm_start([ROW] * 3000, [offer[index] for index in played], rewards)
    assert bandit.probabilities(ROW, offer)["new"] > 0.5
    choices = [bandit.choose(ROW, offer) for _ in range(1000)]
    assert 20 < sum(choice.action == "new" for choice in choices) < 300


@pytest.mark.parametrize("durable", [False, True])
def test_a_decision_that_max_pending_pushes_out_is_learned_with_the_default(
    durable, tmp_path, caplog
):
    traffic = Traffic(clock := Clock(), mean_delay=1)
    bandit = late(clock, max_pending=20, state_dir=tmp_path if durable else None)
    traffic.play(bandit, 600, in_turn)
    status = bandit.status()
    assert status.cut_short == status.expired == 600 - status.pending - sum(traffic.rewards[:-1])
    assert status.observations == 600 - status.pending
    assert bandit.predict(ROW) == pytest.approx(RATES, abs=0.06)
    (warning,) = caplog.messages
    assert "max_pending (20) has cut the window for rewards from 604800 s to" in warning


def test_an_agent_learns_the_default_of_a_decision_that_is_pushed_out():
    agent = Agent(Settings(1), default_reward=2, max_pending=1)
    first, _ = agent.choose([[1.0]]), agent.choose([[1.0]])
    assert (agent.status().observations, agent.status().cut_short) == (1, 1)
    assert agent.theta[0] > 0.9
    with pytest.raises(UnknownDecisionError):
        agent.observe(first.id, 1)


@pytest.mark.slow
def test_open_decisions_in_a_folder_take_no_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(open_table, "_CACHED", 1000)
    options = {"state_dir": tmp_path, "max_pending": 10_000_000, "journal_size": 100}
    bandit, held, peaks = late(clock := Clock(), **options), [], []
    first = bandit.choose(ROW)
    tracemalloc.start()
    try:
        for batches in (5, 15):
            for _ in range(batches):
                clock.now += 60
                bandit.observe(bandit.choose_many([ROW] * 1000)[0].id, 1.0)
            held.append(tracemalloc.get_traced_memory()[0])
            bandit._memory.save(durable=False)  # So that both openings have an empty log.
            bandit.close()
            tracemalloc.reset_peak()
            bandit = late(clock, **options)
            peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    # In memory, 15,000 further decisions would take over 5 MB.
    assert max(held[1] - held[0], peaks[1] - peaks[0]) < 1e6
    assert bandit.status().pending == 20 * 999 + 1
    bandit.observe(first.id, 1.0)
    assert bandit.status().observations == 21


@pytest.mark.slow
def test_the_lift_is_there_before_any_window_closes_and_its_interval_covers():
    misses = 0
    for seed in range(8):
        traffic = Traffic(clock := Clock(), seed)
        bandit, missed = late(clock, seed=seed, holdout=0.4, baseline="poor"), False
        for _ in range(8):
            traffic.play(bandit, PER_DAY // 2)
            # The holdout plays only the poor action, and the bandit has played the rest.
            true = 0.2 * min(traffic.actions.count("good") / (0.6 * len(traffic.actions)), 1)
            lift = bandit.status().lift
            missed |= bool(lift) and not lift.low <= true <= lift.high
        assert lift.low > 0.05
        assert lift.holdout_mean == pytest.approx(0.1, abs=0.035)
        misses += missed
    assert misses == 0


@pytest.mark.slow
def test_ids_earn_their_whole_effects_from_late_rewards():
    rng, clock, on_the_way = np.random.default_rng(0), Clock(), []
    bandit = late(clock, Schema({"user": "id"}, ["only"]), max_age=1000)
    for clock.now in range(4000):
        while on_the_way and on_the_way[0][0] <= clock.now:
            bandit.observe(heapq.heappop(on_the_way)[1], 1.0)
        choice = bandit.choose({"user": (user := int(rng.integers(20)))})
        if rng.random() < (0.05, 0.35)[user % 2]:
            heapq.heappush(on_the_way, (clock.now + rng.exponential(50), choice.id))
    predicted = np.reshape([bandit.predict({"user": user})["only"] for user in range(20)], (10, 2))
    assert predicted.mean(axis=0) == pytest.approx([0.05, 0.35], abs=0.03)
