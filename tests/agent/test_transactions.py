"""A call whose write fails has changed nothing, so that a retry counts once.

A trigger makes SQLite refuse one statement, so a call that commits twice is caught in between.
"""

import json
import sqlite3
from contextlib import closing, contextmanager

import numpy as np
import pandas as pd
import pytest

from banditfleet.agent import Agent, Bandit, Forecast, Schema, Settings, StateError
from banditfleet.proto.v1.sync_pb2 import Verdict

ROWS = [{"temp": degrees} for degrees in np.random.default_rng(0).normal(10, 5, 20).tolist()]
SCHEMA = Schema.infer(ROWS, actions=["heat", "wait"])


@contextmanager
def failing(folder, statement):
    """Within it, `statement` fails. The block must raise, and leave the file as it was."""
    with closing(sqlite3.connect(folder / "agent.sqlite", isolation_level=None)) as sql:
        sql.execute(f"CREATE TRIGGER fault BEFORE {statement} BEGIN SELECT RAISE(ABORT, 'no'); END")
        before = list(sql.iterdump())
        with pytest.raises(StateError, match="cannot write"):
            yield
        assert list(sql.iterdump()) == before
        sql.execute("DROP TRIGGER fault")


def saved(agent, tmp_path):
    agent.save(tmp_path / "model.json")
    return json.loads((tmp_path / "model.json").read_text())


@pytest.mark.parametrize("statement", ["INSERT ON log", "DELETE ON pending", "INSERT ON facts"])
def test_a_retried_reward_teaches_calibration_once(tmp_path, statement):
    with Bandit(SCHEMA, state_dir=tmp_path) as bandit:
        choice = bandit.choose({"temp": Forecast.point(3)})
        before = saved(bandit, tmp_path)
        with failing(tmp_path, statement):
            bandit.observe(choice.id, 1, {"temp": 5})
        assert saved(bandit, tmp_path) == before
        bandit.observe(choice.id, 1, {"temp": 5})
        in_memory = saved(bandit, tmp_path)["calibration"]
    assert in_memory["field:temp"][0]["outcomes"] == 1
    with Bandit(SCHEMA, state_dir=tmp_path) as bandit:
        assert saved(bandit, tmp_path)["calibration"] == in_memory
        assert bandit.status().observations == 1


def test_a_failed_warm_start_does_not_widen_the_range_of_rewards(tmp_path, caplog):
    with Bandit(SCHEMA, state_dir=tmp_path) as bandit:
        bandit.warm_start(ROWS * 5, ["heat"] * 100, [0, 1] * 50)
        before = saved(bandit, tmp_path)
        with failing(tmp_path, "INSERT ON sums"):
            bandit.warm_start(ROWS[:1], ["heat"], [1e9])
        assert saved(bandit, tmp_path) == before
        bandit.warm_start(ROWS[:1], ["heat"], [1e9])
        assert saved(bandit, tmp_path)["record"]["range"][:3] == [101, 0, 11]
    assert caplog.text.count("counts as 11") == 1
    with Bandit(SCHEMA, state_dir=tmp_path) as bandit:
        assert saved(bandit, tmp_path)["record"]["range"][:3] == [101, 0, 11]


@pytest.mark.parametrize(
    "choose", [lambda b: b.choose(ROWS[0]), lambda b: b.choose_many(ROWS[:2])[0]]
)
def test_a_failed_choice_pushes_no_decision_out_and_uses_up_no_draw(tmp_path, choose):
    twin = Bandit(SCHEMA, max_pending=2, seed=1)
    with Bandit(SCHEMA, state_dir=tmp_path, max_pending=2, seed=1) as bandit:
        for each in (bandit, twin):
            each.choose_many(ROWS[:2])
        with failing(tmp_path, "INSERT ON pending"):
            choose(bandit)
        assert (bandit.status().pending, bandit.status().expired) == (2, 0)
        assert [choose(bandit).action for _ in range(30)] == [
            choose(twin).action for _ in range(30)
        ]


def test_a_failed_call_fixes_no_order_of_columns(tmp_path):
    frame = pd.DataFrame({"b": [1.0], "a": [0.0]})
    with Agent(Settings(2), state_dir=tmp_path) as agent:
        decision = agent.choose(np.ones((1, 1, 2)))
        with failing(tmp_path, "INSERT ON pending"):
            agent.choose(frame)
        with failing(tmp_path, "INSERT ON log"):
            agent.observe(decision.id, 1, frame.iloc[0])
        with failing(tmp_path, "INSERT ON sums"):
            agent.warm_start(frame, [1])
        agent.choose(frame[["a", "b"]])
    with Agent(Settings(2), state_dir=tmp_path) as agent:
        assert saved(agent, tmp_path)["feature_names"] == ["a", "b"]


def test_starting_over_happens_with_its_reward_or_not_at_all(tmp_path):
    with Bandit(SCHEMA, state_dir=tmp_path, seed=0) as bandit:
        bandit.warm_start(ROWS, ["heat"] * 20, [1000.0, 2000.0] * 10)
        bandit._memory.judged(Verdict(measure="rewards", typical=1.5, reason="too large"))
        rewards = 0
        while bandit.status().left_out and rewards < 100:
            rewards += 1
            choice, before = bandit.choose(ROWS[0], ["heat"]), saved(bandit, tmp_path)
            with failing(tmp_path, "DELETE ON pending"):
                bandit.observe(choice.id, 1 + rewards % 2)
            assert (saved(bandit, tmp_path), bandit.status().left_out) == (before, "too large")
            bandit.observe(choice.id, 1 + rewards % 2)
        assert rewards == 20
        predicted = bandit.predict(ROWS[0])
    assert predicted["heat"] == pytest.approx(1, abs=0.1)
    with Bandit(SCHEMA, state_dir=tmp_path) as bandit:
        assert (bandit.status().observations, bandit.status().pending) == (40, 0)
        assert bandit.predict(ROWS[0]) == pytest.approx(predicted)
