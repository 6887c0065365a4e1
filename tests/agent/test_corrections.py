"""After `revise` or `forget`, a Bandit is what it would be had it had the right data all along."""

import json
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from support.clock import Clock
from support.processes import wait_for
from support.totals import as_arrays, assert_same_totals, totals_of

from banditfleet.agent import Bandit, InputError, Schema, StateError, UnknownDecisionError
from banditfleet.common.model.spec import ModelSpec

ACTIONS = ["a", "b"]
FIELDS = {"x": {"type": "number", "low": 0, "high": 1}, "user": "id"}
NAMED = Schema(FIELDS, ACTIONS, size=4)
ITEMS = {"a": {"price": 1}, "b": {"price": 2}}
PRICE = {"price": {"type": "number", "low": 1, "high": 2}}
DESCRIBED = Schema(FIELDS, ITEMS, attributes=PRICE, size=4)
ROW = {"x": 0.5, "user": "u0"}
each_kind = pytest.mark.parametrize("schema", [NAMED, DESCRIBED], ids=["named", "described"])


def play(bandit, clock, steps, spoil=lambda step, action, reward: reward):
    """Step n is decided at the time n, on a row, an action and a reward that depend on n alone."""
    ids = {}
    for step in steps:
        rng, action, clock.now = np.random.default_rng(step), ACTIONS[step % 2], step
        row = {"x": rng.random(), "user": f"u{rng.integers(6)}"}
        offer = [{"name": action} | ITEMS[action]] if bandit.schema == DESCRIBED else [action]
        reward = row["x"] * (action == "a") + (row["user"] == "u0") + 0.1 * rng.normal()
        ids[step] = bandit.choose(row, offer).id, reward
        bandit.observe(ids[step][0], spoil(step, action, reward))
    return ids


def started(schema=NAMED, **options):
    return Bandit(schema, seed=0, clock=(clock := Clock()), **options), clock


def right_run(steps, schema=NAMED, **options):
    bandit, clock = started(schema, **options)
    play(bandit, clock, steps)
    return bandit


def doubled_in_span(step, action, reward):
    return reward + 2 * (100 <= step < 160)


@each_kind
@pytest.mark.parametrize("half_life", [None, 100])
def test_revised_totals_are_those_of_the_right_rewards(schema, half_life, tmp_path):
    options = {"half_life": half_life, "state_dir": tmp_path}
    bandit, clock = started(schema, **options)
    ids = play(bandit, clock, range(240), lambda step, action, reward: reward + step % 3)
    for step, (key, reward) in ids.items():
        if step == 120:
            bandit.close()
            bandit = Bandit(schema, clock=clock, **options)
        for _ in range(2):  # Each call is repeated, as after a lost answer.
            if step % 2:
                bandit.revise(key, reward=reward)
            else:
                bandit.revise(key, add=-(step % 3), part="refund")
    right = right_run(range(240), schema, half_life=half_life)
    assert bandit.predict(ROW) == pytest.approx(right.predict(ROW), abs=0.1)
    bandit.close()
    with Bandit(schema, clock=clock, **options) as bandit:
        assert_same_totals(totals_of(bandit), totals_of(right))
        assert bandit.status().observations == bandit.status().model_observations == 240


def test_parts_add_up_in_any_order_and_a_correction_replaces_them_all(caplog):
    bandit, clock = started(Schema({"x": FIELDS["x"]}, ["a"]), default_reward=0, max_age=10)

    def total():
        return totals_of(bandit)["a"][-1]  # Σ|y|

    first = bandit.choose({}).id
    bandit.revise(first, add=20, part="sale")
    bandit.observe(first, 1)
    bandit.revise(first, add=5, part=7)
    bandit.revise(first, add=6, part="7")
    bandit.revise(first, add=0.5)
    assert (total(), bandit.status().conflicting_rewards) == (26.5, 1)
    bandit.revise(first, 2)
    bandit.revise(first, add=20, part="sale")
    assert total() == 2
    expired = bandit.choose({}).id
    clock.now += 11
    with pytest.raises(UnknownDecisionError, match="not pending"):
        bandit.observe(expired, 1)
    bandit.revise(expired, add=3, part="sale")
    assert (total(), bandit.status().observations) == (5, 2)
    assert "part '7' of decision" in caplog.text


def test_a_repeated_observe_with_another_reward_is_counted_and_points_to_revise(caplog):
    bandit, _ = started()
    bandit.observe(key := bandit.choose(ROW).id, 1)
    bandit.revise(key, add=4, part="sale")
    for reward, conflicts in ((1, 0), (20, 1), (20, 2)):
        with pytest.raises(UnknownDecisionError, match="already observed, with the reward 1"):
            bandit.observe(key, reward)
        assert len(caplog.messages) == min(conflicts, 1)
        assert bandit.status().conflicting_rewards == conflicts
    assert "observed with 1 and then 20" in caplog.text
    assert "use revise" in caplog.text


@pytest.mark.slow
def test_purchases_that_follow_clicks_decide():
    rng, played = np.random.default_rng(0), []
    bandit = Bandit(Schema({"device": ["mobile", "pc"]}, ["bait", "solid"]), seed=0)
    for _ in range(2000):
        choice = bandit.choose({"device": ("mobile", "pc")[rng.integers(2)]})
        clicks, buys = {"bait": (0.3, 0.02), "solid": (0.15, 0.5)}[choice.action]
        bandit.observe(choice.id, click := float(rng.random() < clicks))
        if click and rng.random() < buys:
            bandit.revise(choice.id, add=20, part="sale")
        played.append(choice.action)
    assert played[-500:].count("solid") > 450
    assert bandit.predict({})["solid"] == pytest.approx(1.65, abs=0.3)


@each_kind
@pytest.mark.parametrize("half_life", [None, 100])
@pytest.mark.parametrize("action", [None, "a"])
def test_a_forgotten_span_leaves_no_trace(schema, half_life, action, tmp_path):
    options = {"half_life": half_life, "state_dir": tmp_path}
    bandit, clock = started(schema, **options)

    def is_wrong(step):
        return 100 <= step < 160 and action in (None, ACTIONS[step % 2])

    play(bandit, clock, range(240), lambda step, _, reward: -50.0 if is_wrong(step) else reward)
    count = bandit.forget(100, 160, action)
    assert (count, bandit.forget(100, 160, action)) == (30 if action else 60, 0)
    right = right_run([n for n in range(240) if not is_wrong(n)], schema, half_life=half_life)
    for user in ("u0", "u1"):
        row = ROW | {"user": user}
        assert bandit.predict(row) == pytest.approx(right.predict(row), abs=0.1)
    bandit.close()
    with Bandit(schema, clock=clock, **options) as bandit:
        assert_same_totals(totals_of(bandit), totals_of(right))
        assert (bandit.status().observations, bandit.status().journal_since) == (240 - count, None)


def test_vast_rewards_are_forgotten_without_a_trace_of_rounding():
    bandit, clock = started()
    play(bandit, clock, range(200), lambda step, _, reward: 1e25 if step >= 120 else reward)
    assert bandit.forget(since=datetime.fromtimestamp(120, UTC)) == 80
    assert_same_totals(totals_of(bandit), totals_of(right_run(range(120))))
    bandit.observe(bandit.choose(ROW).id, 1e25)  # It is an outlier again.
    assert max(bandit.predict(ROW).values()) < 20


def test_forgetting_everything_gives_a_working_blank_model():
    bandit, clock = started()
    play(bandit, clock, range(50))
    assert bandit.forget(until=50) == 50
    assert (bandit.status().observations, totals_of(bandit)) == (0, {})
    play(bandit, clock, range(50, 100))
    assert_same_totals(totals_of(bandit), totals_of(right_run(range(50, 100))))


@pytest.mark.parametrize("durable", [False, True])
def test_open_decisions_and_the_lift_are_forgotten_too(durable, tmp_path):
    options = {"default_reward": 0, "max_age": 1000, "holdout": 0.5, "baseline": "b"}
    bandit, clock = started(journal_size=20, state_dir=tmp_path if durable else None, **options)
    choices = []
    for clock.now in range(300):
        choices.append(bandit.choose(ROW))
        if clock.now < 200 and clock.now % 4 == 0:
            bandit.observe(choices[-1].id, 1)
    assert bandit.status().model_observations > 295
    assert bandit.forget(200, 280) == 80
    with pytest.raises(UnknownDecisionError):
        bandit.observe(choices[250].id, 1)
    clock.now += 1001
    status = bandit.status()
    assert status.observations == status.lift.bandit_rewards + status.lift.holdout_rewards == 220
    assert sum(block[-1] for block in totals_of(bandit).values()) == 50
    held_out = [n for n, choice in enumerate(choices) if choice.held_out and not 200 <= n < 280]
    assert status.lift.holdout_mean == pytest.approx(
        np.mean([n < 200 and not n % 4 for n in held_out])
    )


def test_a_span_beyond_the_journal_is_forgotten_as_far_as_it_is_kept_and_says_so(caplog):
    bandit, clock = started(journal_size=50)
    ids = play(bandit, clock, range(120))
    assert bandit.status().journal_since == 70
    assert (bandit.forget(100, 110), caplog.messages) == (10, [])
    assert bandit.forget(60, 80) == 10
    assert "before 1970-01-01 00:01:10 UTC stay in the model" in caplog.text
    with pytest.raises(UnknownDecisionError, match=r"not among the last 50 learned \(journal_size"):
        bandit.revise(ids[69][0], 0)


def test_a_misspelt_action_is_named(caplog):
    assert right_run(range(4)).forget(0, action="aa") == 0
    assert "forget found no action 'aa' at this site" in caplog.text


def test_trees_that_saw_a_forgotten_span_are_fitted_anew():
    bandit, clock = started(trees=True)
    play(bandit, clock, range(240), doubled_in_span)
    assert bandit._memory.learner.trees.forest
    bandit.forget(100, 160)
    assert not bandit._memory.learner.trees.forest
    play(bandit, clock, range(240, 250))
    assert bandit._memory.learner.trees.forest.rows <= 190


def test_a_correction_that_cannot_be_written_changes_nothing(tmp_path):
    bandit, clock = started(state_dir=tmp_path)
    ids = play(bandit, clock, range(20))
    before, connection = totals_of(bandit), bandit._memory._store.database._connection
    connection.execute("PRAGMA query_only = 1")
    for call in (lambda: bandit.revise(ids[3][0], add=1, part="p"), lambda: bandit.forget(5)):
        with pytest.raises(StateError):
            call()
    assert_same_totals(totals_of(bandit), before)
    connection.execute("PRAGMA query_only = 0")
    assert bandit.forget(5) == 15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b, key: b.revise(key), "either reward"),
        (lambda b, key: b.revise(key, 1, add=1), "either reward"),
        (lambda b, key: b.revise(key, 1, part="p"), "goes with add"),
        (lambda b, key: b.revise(key, float("nan")), "reward"),
        (lambda b, key: b.revise(key, add="1"), "add"),
        (lambda b, key: b.revise(key, add=1, part=""), "part"),
        (lambda b, key: b.forget(), "since, until or both"),
        (lambda b, key: b.forget(5, 1), "later than until"),
        (lambda b, key: b.forget("yesterday"), "since"),
        (lambda b, key: b.forget(1.7e12), "seconds since 1970"),
        (lambda b, key: Bandit(NAMED, clock=5), "clock must be a function"),
        (lambda b, key: Bandit(NAMED, clock=datetime.now), "the time that clock gives"),
        (lambda b, key: Bandit(NAMED, clock=time.time_ns), "the time that clock gives"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    bandit, clock = started()
    key, before = play(bandit, clock, range(4))[0][0], totals_of(bandit)
    with pytest.raises(InputError, match=message):
        call(bandit, key)
    assert_same_totals(totals_of(bandit), before)


@pytest.mark.slow
@each_kind
def test_the_fleet_gets_the_right_totals_and_another_site_hears_at_once(schema, coordinator):
    joining = {"model": "offers", "timeout": 60}
    with (
        Bandit.connect(coordinator.address, schema, clock=(clock := Clock()), **joining) as site,
        Bandit.connect(coordinator.address, schema, **joining) as other,
    ):
        ids = play(
            site, clock, range(240), lambda step, _, r: doubled_in_span(step, _, r) - (step < 9)
        )
        site.sync(60)
        other.sync(60)
        for step in range(9):
            site.revise(*ids[step])
        assert site.forget(100, 160, timeout=60) == 60
        right = right_run([*range(100), *range(160, 240)], schema)
        exported = coordinator.admin.export("offers")
        totals = ModelSpec.from_message(exported).from_bytes(exported.count, exported.totals)
        assert_same_totals(as_arrays(totals), totals_of(right))
        assert sum(a.observations for a in coordinator.agents(joining["model"]).values()) == 180
        wait_for(lambda: other.status().model_observations == 180)
        other.sync(60)
        for user in ("u0", "u1"):
            row = ROW | {"user": user}
            assert other.predict(row) == pytest.approx(right.predict(row), abs=0.15)


def test_a_corrected_model_is_saved_and_loaded(tmp_path):
    bandit, clock = started()
    play(bandit, clock, range(40))
    bandit.forget(10, 20)
    bandit.save(path := tmp_path / "model.json")
    assert json.loads(path.read_text())["sums"]["fresh"]["blocks"]["a"]["surplus"] == 10
    loaded = Bandit.load(path, clock=clock)
    assert_same_totals(totals_of(loaded), totals_of(bandit))
    assert (loaded.status().observations, loaded.status().journal_since) == (30, 39)
