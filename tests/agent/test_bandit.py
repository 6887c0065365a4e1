"""A Bandit on its own."""

import copy
import itertools
import json
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support.offers import ACTIONS, MOBILE, SCHEMA, hit_rate, play, rows, worth

from banditfleet.agent import (
    Agent,
    Bandit,
    Forecast,
    InputError,
    Schema,
    Settings,
    UnknownDecisionError,
)
from banditfleet.common.learning.seeded_draws import uniform

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def bandit():
    bandit = Bandit(SCHEMA, seed=0)
    play(bandit, 60)
    return bandit


def test_it_learns_and_the_rewards_unit_changes_no_decision():
    logs = [
        play(
            Bandit(SCHEMA, seed=0),
            200,
            reward=lambda r, a, shift=shift: worth(r, a) + shift,
            unit=unit,
        )
        for unit, shift in ((1, 0), (1000, 0), (1, 1000), (1e-6, -5))
    ]
    assert hit_rate(logs[0][100:]) > 0.95
    assert len({tuple(action for _, action, _ in log) for log in logs}) == 1


def test_it_learns_a_curve_that_a_linear_model_cannot():
    def mild(row, action):
        return float(action == ("sale" if abs(row["temp"] - 10) < 5 else "new"))

    curved, straight = (
        hit_rate(
            play(Bandit(Schema.infer(rows(100), ACTIONS, size=size), seed=0), 500, reward=mild)[
                300:
            ],
            mild,
        )
        for size in (64, 0)
    )
    assert curved > 0.85 > straight


@pytest.mark.parametrize("noise", [0, 0.3])
def test_an_action_that_was_bad_is_found_again_when_it_turns_good(noise):
    """Nothing else changes, so nothing that is played gives it away.

    The first retry is a matter of luck, and comes after about 150 decisions on average.
    """

    def turned(row, action):
        return 2.0 if action == "plain" else worth(row, action)

    bandit = Bandit(SCHEMA, seed=1)
    play(bandit, 800, noise=noise)
    assert hit_rate(play(bandit, 900, 1, turned, noise)[700:], turned) > 0.9


@pytest.mark.slow
def test_it_tells_two_percent_of_clicks_from_one():
    bandit, rng, better = Bandit(Schema({}, ["a", "b"]), seed=0), np.random.default_rng(0), []
    for luck in rng.random(50_000):
        choice = bandit.choose({})
        better.append(choice.action == "b")
        bandit.observe(choice.id, luck < 0.01 + 0.01 * better[-1])
    assert np.mean(better[25_000:]) >= 0.998  # docs/auto.md has 0.996 over five other seeds.


@pytest.mark.parametrize("wild", [1e6, -1e30])
@pytest.mark.parametrize("logged", [False, True])
def test_one_wild_reward_spoils_nothing(wild, logged, caplog, tmp_path):
    with Bandit(SCHEMA, seed=0, state_dir=tmp_path) as bandit:
        play(bandit, 500, noise=0)
        if logged:
            bandit.warm_start([MOBILE], ["plain"], [wild])
        else:
            bandit.observe(bandit.choose(MOBILE, ["plain"]).id, wild)
        before = bandit.predict(MOBILE)
    counted = 11 if wild > 0 else -10
    assert caplog.messages == [
        f"a reward of {wild:g} lies far outside all before it, so it counts as {counted}"
    ]
    with Bandit(SCHEMA, seed=0, state_dir=tmp_path) as bandit:
        assert bandit.predict(MOBILE) == pytest.approx(before)
        assert hit_rate(play(bandit, 400, 1, noise=0)) > 0.8


def test_first_clicks_and_rewards_that_stay_large_count_in_full(caplog):
    bandit = Bandit(SCHEMA, seed=0)
    for reward in [0] * 150 + [1] + [1000] * 150:
        bandit.observe(bandit.choose(MOBILE, ["sale"]).id, reward)
    assert [message.split()[-1] for message in caplog.messages] == ["11", "121"]


def test_the_schemas_own_actions_always_have_room():
    bandit = Bandit(Schema({"x": "boolean"}, ACTIONS, size=0))
    bandit.choose({}, [f"offer {n}" for n in range(997)])
    with pytest.raises(InputError, match="1001 named actions"):
        bandit.choose({}, [f"offer {n}" for n in range(998)])
    assert bandit.choose({}, ["one more"]).action == "one more"
    assert bandit.choose({}).action in ACTIONS


def test_items_are_named_by_their_key_or_by_all_that_they_have():
    keyed = pd.DataFrame({"item_id": [7, 8], "price": [1.5, 2.5]})
    assert Schema.infer([{}], keyed).actions == ("7", "8")
    wordy = [{f"attribute {n}": 0.5 + (n == 20) * k for n in range(21)} for k in range(2)]
    schema = Schema.infer([{}], wordy)
    assert list(Bandit(schema).predict({}, wordy)) == list(schema.actions)
    assert len({*schema.actions}) == 2


def test_stated_probabilities_are_true_and_looking_changes_nothing():
    # Each decision has expired by the next reading of the clock, and so lowers no action's bonus.
    options = {"seed": 0, "max_age": 0.5, "clock": itertools.count().__next__}
    bandit, twin = Bandit(SCHEMA, **options), Bandit(SCHEMA, **options)
    for each in (bandit, twin):
        each.warm_start(
            [MOBILE] * 300, ACTIONS * 100, np.repeat([0, 1], 150) + np.tile([0.004, 0, -9], 100)
        )
    before, stated = bandit.status(), bandit.probabilities(MOBILE)
    assert bandit.predict(MOBILE, ["sale", "unheard of"])["sale"] == pytest.approx(0.5, abs=0.05)
    assert (bandit.status(), sum(stated.values())) == (before, pytest.approx(1))
    assert 0 < stated["plain"] < 0.01 < 0.2 < stated["new"] < stated["sale"]
    choices = [bandit.choose(MOBILE) for _ in range(3000)]
    assert {(c.action, c.probability) for c in choices} <= stated.items()
    assert np.mean([c.action == "sale" for c in choices]) == pytest.approx(stated["sale"], abs=0.03)
    assert [twin.choose(MOBILE).action for _ in range(50)] == [c.action for c in choices[:50]]

    batch = bandit.choose_many([MOBILE] * 3000)
    assert batch[0].probability == pytest.approx(stated[batch[0].action])
    # Weighted by the inverse of a true probability, an action's count comes to the whole.
    for action in ("sale", "new"):
        assert sum(1 / c.probability for c in batch if c.action == action) == pytest.approx(
            3000, rel=0.08
        )


def test_draws_are_even_and_independent():
    draws = np.array([[uniform((seed, number)) for number in range(20_000)] for seed in range(3)])
    assert np.abs(np.sort(draws) - np.linspace(0, 1, 20_000)).max() < 0.015
    assert (draws > 0.99).sum(axis=1) == pytest.approx([200] * 3, abs=45)
    pairs = np.corrcoef([*draws[:, 1:], draws[0, :-1]])
    assert np.abs(pairs - np.eye(4)).max() < 0.03


def test_few_and_many_actions_follow_one_policy(bandit, monkeypatch):
    offered = [*ACTIONS, "fresh"]
    few = bandit.probabilities(MOBILE, offered)
    monkeypatch.setattr("banditfleet.common.policies.auto._FEW", 0)
    assert bandit.probabilities(MOBILE, offered) == pytest.approx(few, rel=1e-9)


@pytest.mark.parametrize("actions", [["a", "b"], [{"name": "a", "x": 0}, {"name": "b", "x": 1}]])
def test_rows_may_have_no_fields(actions):
    bandit = Bandit(Schema.infer([{}], actions), seed=0)
    for _ in range(40):
        (choice,) = bandit.choose_many([{}])
        bandit.observe(choice.id, choice.action == "b")
    assert bandit.choose({}).action == "b"


@pytest.mark.parametrize("usual", [0, 0.1, 1e6 / 3])
def test_equal_rewards_do_not_end_the_search(usual):
    for seed in range(4):
        bandit = Bandit(SCHEMA, seed=seed)
        bandit.warm_start(rows(20), ["sale", "new"] * 10, [usual] * 20)
        log = play(bandit, 20, seed, lambda _, action: usual + (action == "plain"), noise=0)
        assert log[-1][1] == "plain"


@pytest.mark.parametrize("seed", range(8))
def test_without_noise_no_candidate_stays_untried(seed):
    agent = Agent(Settings.auto(4), seed=seed)
    items = [{"name": str(kind), "kind": "abcd"[kind]} for kind in range(4)]
    bandit = Bandit(Schema.infer([{}], items, size=8), seed=seed)
    played = []
    for _ in range(300):
        decision, choice = agent.choose(np.eye(4)), bandit.choose({})
        agent.observe(decision.id, 1 + decision.action)
        bandit.observe(choice.id, 1 + int(choice.action))
        played.append((decision.action, int(choice.action)))
    assert played[200:].count((3, 3)) > 90


def test_actions_come_and_go(bandit):
    assert {bandit.choose(MOBILE, ["new", "plain"]).action for _ in range(20)} <= {"new", "plain"}
    play(bandit, 100, reward=lambda row, action: worth(row, action) - 0.5)
    for _ in range(150):
        choice = bandit.choose(MOBILE, [*ACTIONS, "gift"])
        bandit.observe(
            choice.id, 5 if choice.action == "gift" else worth(MOBILE, choice.action) - 0.5
        )
    assert (choice.action, choice.predicted_reward) == ("gift", pytest.approx(5, abs=0.3))


def test_a_new_item_starts_from_what_similar_ones_earned(tmp_path):
    items = [{"name": f"item {n}", "price": n, "colour": ["red", "blue"][n % 2]} for n in range(8)]
    Schema.infer(rows(50), items).save(tmp_path / "s.toml")
    bandit, by_name = (
        Bandit(Schema.load(tmp_path / "s.toml"), seed=0),
        {i["name"]: i for i in items},
    )

    def liked(row, name):
        return float((by_name[name]["colour"] == "red") == (row["device"] == "mobile"))

    log = play(bandit, 200, reward=liked)
    fresh = {"rose": {"price": 3.5, "colour": "red"}, "sky": {"price": 3.5, "colour": "blue"}}
    warm = Bandit(bandit.schema)
    warm.warm_start(*zip(*log, strict=True))
    for each in (bandit, warm):
        assert each.predict(MOBILE, fresh)["rose"] > 0.8 > 0.5 > each.predict(MOBILE, fresh)["sky"]
    batch = bandit.choose_many(pd.DataFrame([MOBILE, MOBILE | {"device": "desktop"}]), fresh)
    assert [choice.action for choice in batch] == ["rose", "sky"]
    with pytest.raises(InputError, match="no action 'rose': give its attributes"):
        bandit.choose(MOBILE, ["item 1", "rose"])


def test_a_batch_gives_an_unknown_action_a_share_not_the_night():
    bandit = Bandit(SCHEMA, seed=0)
    first = Counter(choice.action for choice in bandit.choose_many(pd.DataFrame(rows(300))))
    assert min(first[action] for action in ACTIONS) > 70
    bandit.warm_start(
        [MOBILE] * 300, ACTIONS * 100, np.random.default_rng(0).normal([0.5, 0, 0] * 100)
    )
    offered = [*ACTIONS, "gift"]
    assert bandit.probabilities(MOBILE, offered)["gift"] > 0.9
    night = Counter(choice.action for choice in bandit.choose_many([MOBILE] * 1000, offered))
    assert 5 <= night["gift"] < 100 < 800 < night["sale"]
    assert bandit.choose_many([]) == []


def test_a_decision_ranks_the_top_actions(bandit):
    predicted = bandit.predict(MOBILE)
    for choice in (bandit.choose(MOBILE, top=9), *bandit.choose_many([MOBILE], top=3)):
        rest = sorted(predicted.keys() - {choice.action}, key=predicted.get, reverse=True)
        assert choice.ranking == (choice.action, *rest)
    assert len(bandit.choose(MOBILE, top=2).ranking) == 2


def test_it_learns_from_what_came_and_calibrates_by_itself(tmp_path):
    schema, rng = (
        Schema({"temp": {"type": "number", "mean": 0, "sd": 5}}, ["a"], size=0),
        np.random.default_rng(0),
    )
    with Bandit(schema, state_dir=tmp_path) as bandit:
        for temp in rng.normal(0, 5, 150):
            too_cold = Forecast.ensemble(temp - 4 + rng.normal(0, 0.5, 5))
            bandit.observe(bandit.choose({"temp": too_cold}).id, 2 * temp, context={"temp": temp})
        late, never = bandit.choose_many([{"temp": Forecast.point(-1)}] * 2)
    with Bandit(schema, state_dir=tmp_path) as bandit:
        assert bandit.predict({"temp": 3})["a"] == pytest.approx(6, abs=0.1)
        assert bandit.predict({"temp": Forecast.point(-1)})["a"] == pytest.approx(
            late.predicted_reward
        )
        assert late.predicted_reward == pytest.approx(6, abs=0.4)
        bandit.observe(late.id, 6, pd.Series({"temp": 3}))
        bandit.observe(never.id, 6)
        assert bandit.predict({"temp": 3})["a"] == pytest.approx(6, abs=0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda b, _: b.choose({"devise": "mobile"}), "no field 'devise' .did you mean 'device'"),
        (lambda b, _: b.choose({"temp": "14"}), "field 'temp' must be a number, not '14'"),
        (lambda b, _: b.choose({"temp": np.inf}), "field 'temp' must be finite"),
        (lambda b, _: b.choose({"temp": 10**400}), "field 'temp' must be finite"),
        (lambda b, _: b.choose({"temp": [1, 2]}), "field 'temp' must be a number"),
        (lambda b, _: b.choose({"device": 0.5}), "field 'device' must be a category"),
        (lambda b, _: b.choose({"device": Forecast.point(1)}), "'device'.*not a Forecast"),
        (lambda b, _: b.choose({"tmp": Forecast.point(1)}), "did you mean 'temp'"),
        (lambda b, _: b.choose([1, 2]), "dict of fields"),
        (lambda b, _: b.choose(MOBILE, []), "no actions"),
        (lambda b, _: b.choose(MOBILE, "sale"), "list of names"),
        (lambda b, _: b.choose(MOBILE, [""]), "action's name"),
        (lambda b, _: b.choose(MOBILE, [{"name": "x", "price": 1}]), "schema lists none"),
        (lambda b, _: b.choose(MOBILE, range(1001)), "limit"),
        (lambda b, _: b.choose(MOBILE, range(10**12)), "limit"),
        (lambda b, _: b.choose(MOBILE, top=0), "top"),
        (lambda b, _: b.choose_many([MOBILE, {"temp": "x"}]), "position 1: field 'temp'"),
        (lambda b, _: b.choose_many(pd.DataFrame({"temp": np.zeros(100_001)})), "max_pending"),
        (lambda b, d: b.observe(d, np.nan), "finite"),
        (lambda b, d: b.observe(d, 1, {"tmp": 1}), "did you mean 'temp'"),
        (lambda b, d: b.observe(d, 1, {"temp": "cold"}), "must be a number"),
        (lambda b, d: b.observe(d, 1, {"temp": Forecast.point(1)}), "what came of 'temp'"),
        (lambda b, _: b.warm_start([MOBILE], ["sale", "new"], [1]), "1 rows, but 2 actions"),
        (lambda b, _: b.warm_start([MOBILE], ["sale"], [np.nan]), "finite"),
        (lambda b, _: Bandit("offers.toml"), "Schema"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, cause):
    bandit = Bandit(SCHEMA)
    play(bandit, 5)
    choice = bandit.choose({"temp": Forecast.normal(0, 1)})
    before = bandit.status(), bandit.predict(MOBILE)
    with pytest.raises(InputError, match=cause):
        call(bandit, choice.id)
    assert (bandit.status(), bandit.predict(MOBILE)) == before
    bandit.observe(choice.id, 1, {"temp": 0})
    with pytest.raises(UnknownDecisionError):
        bandit.observe(choice.id, 1)


def test_a_log_is_lined_up_by_its_labels():
    log = play(Bandit(SCHEMA, seed=0), 80)
    frame = pd.DataFrame([row | {"action": a, "reward": y} for row, a, y in log])
    first, second = Bandit(SCHEMA), Bandit(SCHEMA)
    first.warm_start(*zip(*log, strict=True))
    second.warm_start(frame[["temp", "device"]].sort_values("temp"), frame.action, frame.reward)
    assert second.predict(MOBILE) == pytest.approx(first.predict(MOBILE))
    assert second.predict(MOBILE)["sale"] == pytest.approx(1, abs=0.1)
    third = Bandit(SCHEMA)
    third.warm_start([row for row, _, _ in log], frame.action, frame.reward.sort_values())
    assert third.predict(MOBILE) == pytest.approx(first.predict(MOBILE))


def test_a_restart_and_a_file_change_no_decision(tmp_path):
    whole = Bandit(SCHEMA, seed=0)
    for part in range(3):
        with Bandit(SCHEMA, state_dir=tmp_path / "state", seed=0) as bandit:
            assert play(bandit, 70, part, noise=1) == play(whole, 70, part, noise=1)
    bandit.save(tmp_path / "model.json")
    Bandit.load(tmp_path / "model.json", state_dir=tmp_path / "moved").close()
    for again in (
        Bandit.load(tmp_path / "model.json"),
        Bandit(SCHEMA, state_dir=tmp_path / "moved"),
    ):
        assert again.probabilities(MOBILE) == pytest.approx(whole.probabilities(MOBILE))
        assert again.predict(MOBILE) == pytest.approx(whole.predict(MOBILE))
        assert (again.schema, again.status().observations) == (SCHEMA, 210)
    with pytest.raises(InputError, match="holds a model already"):
        Bandit.load(tmp_path / "model.json", state_dir=tmp_path / "state")
    with pytest.raises(InputError, match="folder has a schema with size = 8, not 4"):
        Bandit(Schema.infer(rows(100), ACTIONS, size=4), state_dir=tmp_path / "state")
    with pytest.raises(InputError, match="needs a Bandit"):
        Agent(Settings(3), state_dir=tmp_path / "state")


@pytest.mark.parametrize("settings", [Settings.tuned(2), Settings.auto(2, half_life=1e9)])
def test_an_agent_is_saved_and_loaded_too(tmp_path, settings):
    agent, rng = Agent(settings), np.random.default_rng(0)
    for value in rng.normal(size=30):
        agent.observe(agent.choose(rng.normal(size=(3, 2))).id, value)
        agent.record_outcome(Forecast.point(value), value + 3, "north")
    agent.save(tmp_path / "model.json")
    again = Agent.load(tmp_path / "model.json")
    assert again.settings == settings
    assert again.choose([[1, 2]]).width == pytest.approx(agent.choose([[1, 2]]).width)
    assert again.theta == pytest.approx(agent.theta)
    assert again.calibrate(Forecast.point(0), "north").values.mean() == pytest.approx(3, abs=0.2)
    with pytest.raises(InputError, match=r"use Agent\.load"):
        Bandit.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda m: m | {"format_version": 3}, "format 3"),
        (lambda m: [m], "not a saved banditfleet model"),
        (lambda m: m | {"sums": {}}, "damaged"),
        (lambda m: m | {"record": {"drift": {"mix": [1]}}}, "damaged"),
        (lambda m: m | {"schema": m["schema"].replace("size = 8", "size = 6")}, "damaged"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(bandit, tmp_path, damage, cause):
    bandit.save(path := tmp_path / "model.json")
    path.write_text(json.dumps(damage(json.loads(path.read_text()))))
    with pytest.raises(InputError, match=cause):
        Bandit.load(path)


def test_pickling_says_to_save():
    for thing in (Bandit(SCHEMA), Agent(Settings(1))):
        for call in (pickle.dumps, copy.deepcopy):
            with pytest.raises(TypeError, match=r"use save\(path\)"):
                call(thing)
    assert pickle.loads(pickle.dumps(SCHEMA)) == SCHEMA


def test_unanswered_decisions_earn_the_default():
    bandit = Bandit(SCHEMA, default_reward=-2, max_age=1e-9)
    bandit.choose_many([MOBILE, {"temp": Forecast.normal(0, 1)}], ["sale"])
    assert bandit.status().observations == 2
    assert bandit.predict(MOBILE)["sale"] == pytest.approx(-2)


@pytest.mark.parametrize("size", [1e-4, 1, 1e5])
def test_array_users_need_no_scales_either(size):
    agent, rng, regrets = Agent(Settings.auto(4), seed=0), np.random.default_rng(0), []
    for candidates in rng.normal(size=(200, 5, 4)):
        means, decision = 500 + 30 * candidates[:, 0], agent.choose(size * candidates)
        agent.observe(decision.id, means[decision.action] + rng.normal(0, 5))
        regrets.append(means.max() - means[decision.action])
    assert np.mean(regrets[100:]) < 0.5
    assert size * agent.theta == pytest.approx([30, 0, 0, 0], abs=2)
