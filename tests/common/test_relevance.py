"""The evidence decides which parts of the features matter."""

import numpy as np
import pytest

from banditfleet.agent import Bandit, Forecast, Schema
from banditfleet.common.learning.relevance import Evidence, Penalties
from banditfleet.common.schema.features import Features, Part, PartKind

PARTS = [Part(PartKind.CONSTANT, 1), *[Part(PartKind.NUMBER, 2)] * 3]


def observed(thetas, count, rng):
    """Each action's rows and rewards, and their augmented matrices."""
    rows = rng.normal(size=(len(thetas), count, 7))
    rows[..., 0] = 1
    rewards = (rows @ thetas[..., None])[..., 0] + rng.normal(size=rows.shape[:2])
    augmented = np.concatenate([rows, rewards[..., None]], axis=2)
    return rows, rewards, augmented.swapaxes(1, 2) @ augmented


def test_separate_regressions_with_the_prior_give_the_joint_posterior():
    rng = np.random.default_rng(0)
    rows, rewards, matrices = observed(rng.normal(size=(3, 7)), 3000, rng)
    penalties = Penalties.initial(PARTS, 0.3)
    penalties.of_parts[:] = [[0.3, 2, 50, 7], [0.3, 40, 0.5, 7]]
    prior, _ = Evidence(PARTS, matrices, np.full(3, 3000), 0.3, 0, None).settled(penalties, 0)

    on_contrasts, on_mean = (np.diag(np.repeat(row, [1, 2, 2, 2])) for row in penalties.of_parts)
    averaging = np.full((3, 3), 1 / 3)
    precision = np.kron(np.eye(3) - averaging, on_contrasts) + np.kron(averaging, on_mean)
    for action, own in enumerate(rows):
        precision[7 * action : 7 * action + 7, 7 * action : 7 * action + 7] += own.T @ own
    moments = (rewards[:, None] @ rows)[:, 0] / prior.scales[:, None]
    joint = np.linalg.solve(precision, moments.ravel()).reshape(3, 7)

    for own, moment, expected in zip(rows, moments, joint, strict=True):
        gram = own.T @ own + np.diag(prior.penalties)
        separate = np.linalg.solve(gram, moment + prior.penalties * prior.mean)
        np.testing.assert_allclose(separate, expected, atol=1e-10)


def test_a_part_is_penalised_where_it_has_no_effect():
    """The first part tells actions apart, the second shifts them all, and the third is noise."""
    rng, thetas = np.random.default_rng(1), np.zeros((6, 7))
    thetas[:, 1:3] = rng.normal(size=(6, 2))
    thetas[:, 1:3] -= thetas[:, 1:3].mean(axis=0)
    thetas[:, 3:5] = 1
    parts = [PARTS[0], PARTS[1], Part(PartKind.CATEGORY, 2), Part(PartKind.CURVE, 2)]
    evidence = Evidence(parts, observed(thetas, 5000, rng)[2], np.full(6, 5000), 0.3, 0, 1e9)
    _, found = evidence.settled(Penalties.initial(parts, 0.3), 10)
    assert (found.of_parts[:, 1:] > 1000).tolist() == [[False, True, True], [True, False, True]]
    assert found.of_parts[0, 1] == pytest.approx(10 / (thetas[:, 1:3] ** 2).sum(), rel=0.1)


def numbers(count, seed, fields=8):
    values = np.random.default_rng(seed).uniform(-2, 2, (count, fields)).tolist()
    return [{f"x{index}": value for index, value in enumerate(row)} for row in values]


def test_with_no_signal_each_action_is_predicted_by_its_mean():
    rows, rng = numbers(20_000, 0), np.random.default_rng(0)
    bandit = Bandit(Schema.infer(rows[:200], ["a", "b"]))
    bandit.warm_start(rows, ["a", "b"] * 10_000, rng.random(20_000) < [0.02, 0.04] * 10_000)
    predicted = np.array([[*bandit.predict(row).values()] for row in numbers(200, 1)])
    assert predicted.mean(axis=0) == pytest.approx([0.02, 0.04], abs=0.004)
    # With a fixed penalty, the 97 features would scatter the predictions by 0.017.
    assert predicted.std(axis=0).max() < 0.004


def test_a_new_action_starts_from_the_effect_that_the_others_have_in_common():
    rows, rng = numbers(3000, 0), np.random.default_rng(0)
    bandit = Bandit(Schema.infer(rows[:200], list("abc")))
    bandit.warm_start(rows, list("abc") * 1000, [row["x0"] + rng.normal() for row in rows])
    low, high = (bandit.predict({"x0": x}, ["new"])["new"] for x in (-1.5, 1.5))
    assert high - low == pytest.approx(3, abs=0.3)


def test_a_curve_follows_a_bend_along_one_of_many_numbers():
    rows = numbers(1000, 0)
    bandit = Bandit(Schema.infer(rows[:200], ["a"]))
    bandit.warm_start(rows, ["a"] * 1000, [abs(row["x3"]) for row in rows])
    errors = [bandit.predict(row)["a"] - abs(row["x3"]) for row in numbers(200, 1)]
    # A straight line would miss by 0.58.
    assert np.std(errors) < 0.08


def test_a_forecast_has_the_mean_of_its_members_features():
    features = Features(Schema.infer(numbers(200, 0, fields=2), ["a"]))
    assert PartKind.CURVE in {part.kind for part in features.parts}
    assert sum(part.width for part in features.parts) == features.width
    mean = features.numbers({"x1": 0.5}).copy()
    spreads = features.row.overwrite(mean, {"x0": Forecast.ensemble([-1.5, 0.2, 1], [1, 2, 1])})
    each = [features.of(features.numbers({"x0": x, "x1": 0.5})) for x in (-1.5, 0.2, 0.2, 1)]
    np.testing.assert_allclose(features.of(mean, spreads), np.mean(each, axis=0), atol=1e-9)


def test_a_prediction_stays_near_the_most_that_its_action_can_pay():
    rows = numbers(300, 0, fields=1)
    bandit = Bandit(Schema({"x0": {"type": "number", "low": -2, "high": 2}}, ["a"], size=0))
    bandit.warm_start(rows, ["a"] * 300, [10.0 * (row["x0"] > -1) for row in rows])
    # The straight line reaches 13 there.
    assert 10 < bandit.predict({"x0": 2})["a"] < 10.5


@pytest.mark.parametrize("seed", range(5))
def test_a_safe_action_does_not_lock_out_a_better_one_that_failed_at_first(seed):
    rng, rows, picks = np.random.default_rng(seed), numbers(3000, seed, fields=3), []
    bandit = Bandit(Schema.infer(rows[:200], ["safe", "risky"], size=16), seed=seed)
    bandit.warm_start(rows[:23], ["risky"] * 3 + ["safe"] * 20, [0] * 3 + [1] * 20)
    for row in rows:
        picks.append((choice := bandit.choose(row)).action)
        bandit.observe(choice.id, 1 if choice.action == "safe" else 4 * (rng.random() < 0.5))
    assert picks[-1000:].count("risky") > 950
