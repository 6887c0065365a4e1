"""A Bandit learns from ids, text, tags, embeddings and items' names, and keeps what it learned."""

import random
import time

import numpy as np
import pandas as pd
import pytest

from banditfleet.agent import Bandit, InputError, Schema

ACTIONS = ["a", "b", "c"]
USERS = Schema({"user": "id"}, ACTIONS)


def late_hit_rate(bandit, cases, last=500):
    """Plays (row, right action) pairs for a reward of 1 or 0."""
    hits = []
    for row, right in cases:
        choice = bandit.choose(row)
        hits.append(choice.action == right)
        bandit.observe(choice.id, hits[-1])
    return np.mean(hits[-last:])


def visits(count, users=60, seed=0):
    rng = random.Random(seed)
    return [({"user": f"u{n}"}, ACTIONS[n % 3]) for n in rng.choices(range(users), k=count)]


def predictions(bandit):
    return np.array([[*bandit.predict({"user": f"u{n}"}).values()] for n in range(60)])


def test_every_returning_user_is_learned():
    cases = [({"user_id": row["user"]}, right) for row, right in visits(2500, users=150)]
    bandit = Bandit(Schema.infer([row for row, _ in cases[:1000]], ACTIONS), seed=0)
    assert late_hit_rate(bandit, cases) > 0.97


def test_a_category_that_comes_after_launch_earns_its_own_effect():
    """The schema has format 1, as a released one does."""
    rng, likes = random.Random(0), {"fr": "a", "de": "b", "jp": "a", "br": "c"}
    bandit = Bandit(Schema({"market": ["de", "fr"]}, ACTIONS), seed=0)
    markets = rng.choices(["fr", "de"], k=1000) + rng.choices(list(likes), k=1200)
    assert late_hit_rate(bandit, [({"market": m}, likes[m]) for m in markets]) > 0.97


@pytest.mark.parametrize(
    ("kind", "topics", "filler", "join"),
    [
        (
            "text",
            ["refund", "delivery", "password"],
            ["my", "the", "is", "please", "help", "now"],
            " ".join,
        ),
        (
            "text",
            ["返金", "配達", "暗証番号"],
            ["私の", "お願い", "今すぐ", "です", "教えて"],
            "".join,
        ),
        ("tags", ["golf", "jazz", "chess"], list("klmnopqrst"), list),
    ],
)
def test_the_word_that_matters_is_found_in_texts_that_never_repeat(kind, topics, filler, join):
    rng, cases = random.Random(0), []
    for number in range(1000):
        words = [topics[number % 3], *rng.choices(filler, k=4), str(rng.randrange(10**6))]
        cases.append(({"said": join(rng.sample(words, 6))}, ACTIONS[number % 3]))
    rng.shuffle(cases)
    schema = Schema.infer([row for row, _ in cases[:200]], ACTIONS)
    assert f'type = "{kind}"' in str(schema)
    assert late_hit_rate(Bandit(schema, seed=0), cases) > 0.96


def test_an_embedding_is_learned_beyond_its_dense_projection():
    rng = np.random.default_rng(0)
    vectors, directions = rng.normal(size=(4500, 384)) / 384**0.5, rng.normal(size=(3, 384))
    bandit = Bandit(Schema({"v": {"type": "vector", "length": 384}}, ACTIONS), seed=0)
    means, played = vectors @ directions.T, rng.integers(3, size=4000)
    rewards = means[range(4000), played] + rng.normal(0, 0.3, 4000)
    bandit.warm_start([{"v": v} for v in vectors[:4000]], [ACTIONS[a] for a in played], rewards)
    picks = [
        ACTIONS.index(c.action) for c in bandit.choose_many([{"v": v} for v in vectors[4000:]])
    ]
    # The projection to 64 numbers could reach 0.41 at best.
    assert means[range(4000, 4500), picks].sum() / means[4000:].max(axis=1).sum() > 0.8


@pytest.mark.parametrize("seed", range(2))
def test_an_item_earns_an_effect_by_its_name(seed):
    rng, picks = random.Random(seed), []
    ads = [{"name": f"ad{k}", "format": ("video", "banner")[k % 2]} for k in range(10)]
    bandit = Bandit(Schema.infer([{"device": d} for d in "mp" * 20], ads, size=8), seed=seed)
    for _ in range(2000):
        picks.append((choice := bandit.choose({"device": rng.choice("mp")})).action)
        bandit.observe(choice.id, rng.random() < (0.3 if choice.action == "ad4" else 0.03))
    assert picks[-500:].count("ad4") > 450


def test_words_and_users_tastes_carry_over_to_items_that_are_new():
    rng, hits = random.Random(0), []
    attributes = {"title": "text", "genre": ["jazz", "rock"]}
    bandit = Bandit(Schema({"user": "id"}, {"first": {}}, attributes=attributes, size=0), seed=0)
    for step in range(1200):
        user = rng.randrange(20)
        items = {
            f"item-{step}-{genre}-{word}": {"genre": genre, "title": f"{word} album {step}"}
            for genre in ("jazz", "rock")
            for word in rng.sample(["free", "dull"], 2)
        }
        choice = bandit.choose({"user": user}, items)
        reward = (("jazz", "rock")[user % 2] in choice.action) + ("free" in choice.action)
        bandit.observe(choice.id, reward + rng.gauss(0, 0.3))
        hits.append(reward == 2)
    assert np.mean(hits[-300:]) > 0.95


def test_a_warm_start_and_a_batch_use_the_effects():
    frame = pd.DataFrame({"user": [f"u{n // 3 % 60}" for n in range(900)]})
    bandit = Bandit(USERS, seed=0)
    bandit.warm_start(frame, ACTIONS * 300, [float(n % 3 == n // 3 % 3) for n in range(900)])
    np.testing.assert_allclose(predictions(bandit), np.eye(3)[np.arange(60) % 3], atol=0.15)
    choices = bandit.choose_many(frame[:180:3])
    assert [choice.action for choice in choices] == ACTIONS * 20
    assert [c.predicted_reward for c in choices] == pytest.approx(predictions(bandit).max(axis=1))


@pytest.mark.parametrize("snapshot", [False, True])
def test_effects_and_open_decisions_survive_a_restart(tmp_path, snapshot):
    steady = Bandit(USERS, seed=0)
    with Bandit(USERS, seed=0, state_dir=tmp_path) as bandit:
        for each in (steady, bandit):
            late_hit_rate(each, visits(300))
            if snapshot:
                each.warm_start([{"user": "u1"}], ["b"], [1])
            each.choose({"user": "u7"}, event_id="open")
    with Bandit(USERS, seed=0, state_dir=tmp_path) as bandit:
        for each in (steady, bandit):
            each.observe("open", 5)
        expected = predictions(steady)
    for _ in range(2):
        with Bandit(USERS, state_dir=tmp_path) as bandit:
            np.testing.assert_allclose(predictions(bandit), expected, atol=1e-6)


def test_a_saved_model_keeps_its_effects(tmp_path):
    bandit = Bandit(USERS, seed=0)
    late_hit_rate(bandit, visits(300))
    bandit.save(tmp_path / "model.json")
    Bandit.load(tmp_path / "model.json", state_dir=tmp_path / "state").close()
    with Bandit(USERS, state_dir=tmp_path / "state") as loaded:
        np.testing.assert_allclose(predictions(loaded), predictions(bandit), atol=1e-9)


def test_effects_fade_with_the_half_life(monkeypatch):
    bandit = Bandit(USERS, half_life=1000, seed=0)
    late_hit_rate(bandit, visits(600))
    assert np.ptp(predictions(bandit)[:, 0]) > 0.5
    monotonic = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 20_000)
    assert np.ptp(predictions(bandit)[:, 0]) < 0.01


def test_observe_may_correct_an_id():
    bandit = Bandit(USERS, seed=0)
    late_hit_rate(bandit, visits(300))
    for _ in range(10):
        bandit.observe(bandit.choose({"user": "guest"}, ["a"]).id, 3, {"user": "member"})
    guest, member, stranger = (bandit.predict({"user": u})["a"] for u in ("guest", "member", "x"))
    assert guest == stranger < member - 1.5


@pytest.mark.parametrize("row", [{"user": 1.5}, {"said": 7}, {"v": [1, 2]}])
def test_a_wrong_value_is_named_and_changes_nothing(row):
    fields = {"user": "id", "said": "text", "v": {"type": "vector", "length": 100}}
    bandit, (name,) = Bandit(Schema(fields, ACTIONS)), row
    for call in (
        lambda: bandit.choose(row),
        lambda: bandit.choose_many([{}, row]),
        lambda: bandit.warm_start([row], ["a"], [1]),
    ):
        with pytest.raises(InputError, match=f"field '{name}'"):
            call()
    assert (bandit.status().pending, bandit.status().observations) == (0, 0)


def test_words_that_do_not_matter_do_not_drown_rare_clicks():
    rng = random.Random(0)
    rows = [{"said": " ".join(map(str, rng.sample(range(40), 5)))} for _ in range(4200)]
    bandit = Bandit(Schema({"said": "text"}, ["a", "b"]), seed=0)
    clicks = [rng.random() < rate for rate in (0.02, 0.04) * 2000]
    bandit.warm_start(rows[:4000], ["a", "b"] * 2000, clicks)
    gaps = [np.diff([*bandit.predict(row).values()]) for row in rows[4000:]]
    assert np.std(gaps) < 0.005 < np.min(gaps)
