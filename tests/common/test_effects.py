"""Sparse effects: their posterior, their priors, their keys, and their bounded table."""

import numpy as np
import pytest

from banditfleet.agent import Schema
from banditfleet.common.learning.effect_table import EffectTable
from banditfleet.common.learning.effects import Effects
from banditfleet.common.schema.tokens import GROUP_SHIFT, LOCAL, Hasher, Tokens

FIELDS = {"user": "id", "shop": {"type": "id", "local": True}, "query": "text", "tags": "tags"}
HASHER = Hasher(Schema(FIELDS, ["a"]))


def user(number):
    return HASHER.of_row({"user": number})


def test_one_id_gets_the_exact_gaussian_posterior():
    group = int(user(1).keys[0] >> GROUP_SHIFT)
    effects = Effects({"priors": [[group, 4.0, 0.5]]})
    errors = {"a": [1.0, 2.0, 0.5], "b": [-1.0], "c": []}
    effects.learn(user(2), "c", 0.0)
    for action, values in errors.items():
        for error in values:
            effects.learn(user(1), action, error)
    averaging = np.full((3, 3), 1 / 3)
    precision = 4.0 * (np.eye(3) - averaging) + 0.5 * averaging + np.diag([3, 1, 0])
    expected = np.linalg.solve(precision, [3.5, -1, 0])
    trust, trust_in_mean = effects._trust_in_contrasts.of(group), effects._trust_in_means.of(group)
    expected = trust_in_mean * expected.mean() + trust * (expected - expected.mean())
    assert effects.of_named(user(1), "abc")[0] == pytest.approx(expected)
    assert effects.of_named(user(3), "abc") == ([0] * 3, [0] * 3)


def test_the_evidence_finds_each_fields_prior_variances():
    """Users have tastes and shops have none, but shops shift all rewards."""
    rng, effects = np.random.default_rng(0), Effects({})
    tastes, levels = rng.normal(0, 2, (100, 2)), rng.normal(0, 1, 100)
    tastes -= tastes.mean(axis=1, keepdims=True)
    for who, action in rng.integers((100, 2), size=(3000, 2)).tolist():
        effects.learn(user(who), "ab"[action], tastes[who, action] + rng.normal())
        effects.learn(HASHER.of_row({"shop": who}), "ab"[action], levels[who] + rng.normal())
    for _ in range(5):
        effects.reestimate()
    found = {group: (1 / a, 1 / b) for group, a, b in effects.record()["priors"]}
    of_users, of_shops = (
        found[HASHER.of_row({f: 1}).keys[0] >> GROUP_SHIFT] for f in ("user", "shop")
    )
    assert of_users[0] == pytest.approx((tastes**2).sum() / 100, rel=0.15)
    assert of_shops[1] == pytest.approx(2 * (levels**2).mean(), rel=0.15)
    assert max(of_users[1], of_shops[0]) < 0.1


def test_many_words_that_always_come_together_do_not_overshoot():
    effects = Effects({})
    tokens = HASHER.of_row({"query": " ".join(map(str, range(200)))})
    surprises = [effects.learn(tokens, "a", 1.0) for _ in range(50)]
    assert min(surprises) > -0.05
    assert abs(surprises[-1]) < 0.01


def test_keys_are_frozen_and_tell_fields_apart():
    row = {"user": "u1", "shop": "u1", "query": "Red shoes", "tags": ["b", "a"]}
    tokens = HASHER.of_row(row)
    assert [f"{key:x}" for key in tokens.keys] == [
        "403307acef5c9cbd",
        "2036a855b1ab084",
        "9ff4a6b4dd17ce",
        "26ff0a554943c4f9",
        "26ff15689ceefa4d",
        "2bff316f8c72c76d",
        "2ac8dc6cb3a445d9",
        "2ac8c45beaead3b5",
    ]
    assert [bool(key & LOCAL) for key in tokens.keys] == [True] + [False] * 7
    assert tokens.weights.tolist() == [1, 1, 1, 2**-0.25, 2**-0.25, 1, 2**-0.25, 2**-0.25]
    again = Tokens.from_bytes(tokens.to_bytes())
    assert (again.keys.tolist(), again.weights.tolist()) == (
        tokens.keys.tolist(),
        tokens.weights.tolist(),
    )


def test_a_correction_replaces_only_its_own_fields_tokens():
    before = HASHER.of_row({"user": 1, "query": "red shoes", "tags": ["a"]})
    after = HASHER.corrected(before, {"query": "hat", "tags": None})
    assert sorted(after.keys) == sorted(HASHER.of_row({"user": 1, "query": "hat"}).keys)


def test_a_full_table_forgets_the_rarest_tokens_first_and_stops_growing():
    effects = Effects({})
    effects.table = table = EffectTable({}, max_tokens=256)
    for step in range(5000):
        effects.learn(user(f"once-{step}"), "a", 0.0)
        if step % 50 < 10:
            effects.learn(user(f"regular-{step % 50}"), "a", 1.0)
    assert len(table.rows) < len(table.keys) == 256
    assert min(effects.of_named(user(f"regular-{n}"), "a")[0][0] for n in range(10)) > 0.97
    assert table.find(np.concatenate([user("once-0").keys, user("once-4999").keys])).nonzero()[
        0
    ].tolist() == [1]


def test_tokens_that_were_common_long_ago_give_way():
    effects = Effects({})
    effects.table = table = EffectTable({}, max_tokens=64)
    for generation in range(3):
        for step in range(3000):
            effects.learn(user(f"{generation}-{step % 50}"), "a", 1.0)
    assert all(table.find(user(f"2-{number}").keys)[0] for number in range(50))
