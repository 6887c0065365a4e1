"""Trees as plain data predict what LightGBM does."""

import json

import lightgbm
import numpy as np
import pytest

from banditfleet.agent import Schema
from banditfleet.common.learning import boosting
from banditfleet.common.learning.forest import Forest
from banditfleet.common.learning.learner import Logged
from banditfleet.common.learning.tree_blend import StackingWeight
from banditfleet.common.schema.features import features_of


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1, 1e9)])
def test_a_forest_predicts_what_lightgbm_does_in_any_unit(unit, offset):
    rng = np.random.default_rng(0)
    numbers, colours, users = rng.normal(size=600), *rng.integers(9, size=(2, 600))
    rows = [
        {"x": x, "colour": f"c{colour}", "user": f"u{user}"}
        for x, colour, user in zip(numbers, colours, users, strict=True)
    ]
    fields = {"x": {"type": "number", "mean": 0, "sd": 1}, "user": "id"}
    schema = Schema(fields | {"colour": [f"c{i}" for i in range(9)]}, ["a", "b"])
    encoder = features_of(schema)
    features = np.array([encoder.of(encoder.numbers(row)) for row in rows])
    tokens = list(map(encoder.hasher.of_row, rows))
    truth = (numbers > 0) * (colours % 2) + (users % 3 == 0)
    rewards = offset + unit * (truth + rng.normal(0, 0.1, 600))
    log = Logged(["a", "b"] * 300, features, rewards, tokens)

    fitted = boosting.fit_forest(boosting.Training(schema, log, np.ones(600), 600))
    forest = Forest(json.loads(fitted.json))
    table = forest.columns.of(features, tokens)
    predicted = forest.predict(table)[:, :, 0]
    for action in range(2):
        targets = ((rewards - rewards.mean()) / rewards.std())[action::2]
        data = lightgbm.Dataset(table[action::2], targets, categorical_feature=[1, 2])
        expected = lightgbm.train(boosting._PARAMETERS, data, 40).predict(table, num_threads=1)
        found = (predicted[:, action] - rewards.mean()) / rewards.std()
        assert found == pytest.approx(expected, abs=1e-6)
        assert np.array_equal(forest.predict(table, action)[:, 0, 0], predicted[:, action])
    assert np.mean(((predicted - offset) / unit - truth[:, None]) ** 2) < 0.02


@pytest.mark.parametrize(("share", "expected"), [(-1, 0), (0.3, 0.3), (2, 1)])
def test_a_weight_is_the_least_squares_one_between_0_and_1(share, expected):
    weight = StackingWeight()
    for difference in np.random.default_rng(0).normal(size=1000):
        weight.learn(5, 5 + difference, 5 + share * difference)
    # The errors of 0.3 count as noise, so a standard error of 0.012 comes off.
    assert expected - 0.013 < weight.value <= expected
