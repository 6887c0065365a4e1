"""pandas objects are lined up by their labels."""

import numpy as np
import pandas as pd
import pytest
from support.reference import ridge

from banditfleet.agent import Agent, Forecast, InputError, Settings

pytestmark = pytest.mark.filterwarnings("error")
LOG = pd.DataFrame(np.random.default_rng(0).random((50, 2)), columns=["quality", "price"])
REWARDS = LOG.quality - LOG.price
THETA = ridge(LOG, REWARDS)
OFFERS = pd.DataFrame({"price": [0.9, 0.1, 0.5], "quality": [0.1, 0.9, 0.5]})


@pytest.fixture
def agent():
    agent = Agent(Settings(2, radius_scale=0))
    agent.warm_start(LOG, REWARDS)
    return agent


@pytest.mark.parametrize(
    "candidates",
    [
        OFFERS,
        [row for _, row in OFFERS.iterrows()],
        [OFFERS, OFFERS[["quality", "price"]].iloc[[1, 2, 0]]],
        [[row for _, row in OFFERS.iterrows()]],
    ],
    ids=["frame", "rows", "scenarios", "rows of scenarios"],
)
def test_columns_in_another_order_mean_the_same(agent, candidates):
    decision = agent.choose(candidates)
    assert (decision.action, decision.predicted_reward) == (1, pytest.approx(THETA @ [0.9, 0.1]))
    agent.observe(decision.id, 0.8, OFFERS.iloc[1])
    np.testing.assert_allclose(agent.theta, ridge([*LOG.values, [0.9, 0.1]], [*REWARDS, 0.8]))


def test_rewards_follow_their_rows():
    agent = Agent(Settings(2))
    agent.warm_start(LOG.sort_values("price"), REWARDS)
    np.testing.assert_allclose(agent.theta, THETA)


def test_weights_follow_their_members():
    forecast = Forecast.ensemble(pd.Series({"a": 1, "b": 2}), pd.Series({"b": 3, "a": 1}))
    assert forecast.weights.tolist() == [0.25, 0.75]


def test_other_labels_count_by_position_with_one_warning(agent):
    renamed = OFFERS.set_axis(["q", "p"], axis=1)
    with pytest.warns(UserWarning, match="'q', 'p'.*'quality', 'price'.*by position") as caught:
        actions = [agent.choose(renamed).action for _ in range(3)]
    assert (actions, [warning.filename for warning in caught]) == ([0] * 3, [__file__])
    assert agent.choose(OFFERS).action == 1


@pytest.mark.parametrize("index", [range(100, 150), [0, 1] * 25], ids=["other", "repeated"])
def test_rows_that_cannot_be_matched_count_by_position(index):
    agent = Agent(Settings(2))
    with pytest.warns(UserWarning, match="row labels of rewards"):
        agent.warm_start(LOG.set_axis(index), REWARDS)
    np.testing.assert_allclose(agent.theta, THETA)


def test_the_order_survives_a_restart_and_bad_input_does_not_fix_it(tmp_path):
    with Agent(Settings(2), state_dir=tmp_path) as agent:
        with pytest.raises(InputError):
            agent.choose(OFFERS * np.nan)
        agent.warm_start(LOG, REWARDS)
    with Agent(Settings(2, radius_scale=0), state_dir=tmp_path) as agent:
        np.testing.assert_allclose(agent.theta, THETA)
        assert agent.choose(OFFERS).action == 1
