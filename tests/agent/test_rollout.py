"""The decision log, event ids, shadow mode and the holdout."""

import json
import multiprocessing
import resource
import signal
from collections import Counter
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from support.clock import Clock
from support.offers import ACTIONS, MOBILE, SCHEMA, play, rows, worth
from support.processes import wait_for

from banditfleet.agent import Bandit, Forecast, InputError, Schema, StateError, UnknownDecisionError
from banditfleet.agent.decisions.lift import Comparison


def logged(folder):
    return pd.concat(pd.read_json(file, lines=True) for file in sorted(folder.iterdir()))


def test_the_log_holds_each_decision_and_its_reward(tmp_path):
    fields = {"when": "time", "temp": {"type": "number", "mean": 0, "sd": 5}, "new": "boolean"}
    schema = Schema(fields, ['=a"', "b"], ignore=["note"])
    row = {"when": datetime(2024, 1, 2), "temp": Forecast.ensemble([1, 3]), "new": np.True_}
    with Bandit(schema, decision_log=tmp_path) as bandit:
        choice = bandit.choose(row | {"note": "two\nlines"})
        bandit.observe(choice.id, np.float32(1.5), {"temp": np.int64(2)})
        many = bandit.choose_many(pd.DataFrame({"temp": [np.nan, 4], "when": pd.NaT}), ["b", "c"])
    first, reward, *others = logged(tmp_path).to_dict("records")
    assert first["context"] == {
        "when": "2024-01-02T00:00:00",
        "temp": {"members": [1, 3], "weights": [0.5, 0.5]},
        "new": True,
        "note": "two\nlines",
    }
    assert (first["id"], first["actions"], first["action"]) == (
        choice.id,
        ['=a"', "b"],
        choice.action,
    )
    assert (first["format_version"], first["probability"]) == (1, choice.probability)
    assert abs(pd.Timestamp(first["time"]) - pd.Timestamp.now("UTC")) < pd.Timedelta(minutes=5)
    assert [reward[k] for k in ("type", "id", "reward", "context")] == [
        "reward",
        choice.id,
        1.5,
        {"temp": 2},
    ]
    assert [(each["id"], each["context"]) for each in others] == [
        (many[0].id, {"temp": None, "when": None}),
        (many[1].id, {"temp": 4, "when": None}),
    ]


def test_files_are_rotated_and_half_a_line_spoils_nothing(tmp_path):
    with Bandit(SCHEMA, decision_log=tmp_path, log_bytes=2000) as bandit:
        play(bandit, 30)
    files = sorted(tmp_path.iterdir())
    assert len(files) > 4
    assert max(file.stat().st_size for file in files) <= 2000
    files[-1].write_bytes(files[-1].read_bytes()[:-9])
    with Bandit(SCHEMA, decision_log=tmp_path, default_reward=0, max_age=1e-3) as bandit:
        bandit.choose(MOBILE)
        wait_for(lambda: bandit.status().expired)
    found = logged(tmp_path)
    assert Counter(found.type) == {"decision": 31, "reward": 30}
    assert found.iloc[-1][["reward", "default"]].tolist() == [0, True]


def _fill_the_disk(folder):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500))
    with Bandit(SCHEMA, decision_log=folder) as bandit:
        play(bandit, 20)
        assert bandit.status().observations == 20


def test_a_full_disk_stops_no_decision_and_leaves_whole_lines(tmp_path):
    worker = multiprocessing.get_context("spawn").Process(target=_fill_the_disk, args=[tmp_path])
    worker.start()
    worker.join()
    assert worker.exitcode == 0
    assert 4 < len(logged(tmp_path)) < 40
    with pytest.raises(StateError, match="cannot keep a decision log"):
        Bandit(SCHEMA, decision_log=next(tmp_path.iterdir()))


@pytest.mark.parametrize("options", [{}, {"holdout": 0.3, "baseline": "plain"}])
def test_stated_probabilities_are_the_frequencies(options):
    bandit = Bandit(SCHEMA, seed=1, max_age=1, clock=(clock := Clock()), **options)

    def choose_alone(bandit, row):
        clock.now += 2  # The last decision expires, so that it does not lower its action's bonus.
        return bandit.choose(row)

    play(bandit, 12, reward=lambda *_: 0, noise=1)
    for row in rows(200):
        if sorted((stated := bandit.probabilities(row)).values())[1] > 0.1:
            break
    choices = [choose_alone(bandit, row) for _ in range(4000)]
    assert {choice.action: choice.probability for choice in choices}.items() <= stated.items()
    for action, chance in stated.items():
        seen = sum(choice.action == action for choice in choices)
        assert abs(seen - 4000 * chance) < 4 * (4000 * chance * (1 - chance)) ** 0.5 + 2
    # In a batch the chances change from row to row, but each action's weights average 1.
    batch = bandit.choose_many([row] * 4000)[500:]
    action = Counter(choice.action for choice in batch[2000:]).most_common()[0][0]
    assert np.mean([(c.action == action) / c.probability for c in batch]) == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("stated", [0.5, dict.fromkeys(ACTIONS, 1 / 3)], ids=["two", "all"])
def test_a_holdout_drawn_at_random_gives_each_action_its_whole_chance(stated, many):
    bandit, rng = Bandit(SCHEMA, seed=0, holdout=0.5), np.random.default_rng(0)
    log = play(Bandit(SCHEMA, seed=0), 300)
    bandit.warm_start(*zip(*log, strict=True))
    offered = ACTIONS[:2] if stated == 0.5 else ACTIONS
    own = rng.choice(offered, 2000).tolist()
    if many:
        made = bandit.choose_many(
            [MOBILE] * 2000, offered, own=own, own_probabilities=[stated] * 2000
        )
    else:
        made = [bandit.choose(MOBILE, offered, own=o, own_probability=stated) for o in own]
    for action in offered:
        weights = [(choice.action == action) / choice.probability for choice in made]
        assert np.mean(weights) == pytest.approx(1, abs=0.15)
    with pytest.raises(InputError, match=r"adds up to 0\.5 over the actions on offer"):
        bandit.choose(MOBILE, own="sale", own_probability={"sale": 0.5, "news": 0.5})


def test_shadow_mode_learns_from_the_callers_choice(tmp_path):
    rng = np.random.default_rng(0)
    with Bandit(SCHEMA, shadow=True, decision_log=tmp_path) as bandit:
        with pytest.raises(InputError, match="shadow mode needs own"):
            bandit.choose(MOBILE)
        with pytest.raises(InputError, match="did you mean 'sale'"):
            bandit.choose(MOBILE, own="sales")
        for row in rows(200):
            own = ACTIONS[rng.integers(3)]
            choice = bandit.choose(row, own=own, own_probability=1 / 3)
            assert (choice.action, choice.probability) == (own, 1 / 3)
            bandit.observe(choice.id, worth(row, own))
        (choice,) = bandit.choose_many([MOBILE], own=["plain"], top=2)
        assert (choice.ranking, choice.suggested) == (("plain", "sale"), "sale")
        assert bandit.predict(MOBILE)["sale"] == pytest.approx(1, abs=0.1)
    assert logged(tmp_path).iloc[-1][["action", "suggested"]].tolist() == ["plain", "sale"]


def test_the_holdout_measures_the_lift_across_a_restart(tmp_path):
    options = {"state_dir": tmp_path, "holdout": 0.2, "baseline": "sale", "seed": 0}
    with Bandit(SCHEMA, **options) as bandit:
        play(bandit, 50)
        assert bandit.status().lift is None
        late = bandit.choose_many(waiting := rows(100, 5))
        play(bandit, 700, 1)
    with Bandit(SCHEMA, **options) as bandit:
        for row, choice in zip(waiting, late, strict=True):
            assert choice.action == ("sale" if choice.held_out else choice.suggested)
            bandit.observe(choice.id, worth(row, choice.action))
        lift = bandit.status().lift
        assert not bandit.choose(MOBILE, ["new", "plain"]).held_out
    assert lift.holdout_rewards + lift.bandit_rewards == 850
    assert lift.holdout_rewards == pytest.approx(170, abs=40)
    assert 0.3 < lift.low < 0.48 < lift.high < 0.7
    with Bandit(SCHEMA, **options | {"holdout": 0.5}) as bandit:
        assert bandit.status().lift is None


@pytest.mark.parametrize("rate", [0.02, 0.5])
def test_the_lifts_interval_may_be_looked_at_all_the_time(rate):
    wrong = 0
    for seed in range(60):
        rng, comparison = np.random.default_rng(seed), Comparison("t")
        for held_out, click in (rng.random((2000, 2)) < [0.2, rate]).tolist():
            comparison = comparison.after("t", held_out, None, click)
            if (lift := comparison.lift()) and not lift.low <= 0 <= lift.high:
                wrong += 1
                break
    assert wrong <= 0.05 * 60  # It is a 95% interval.


@pytest.mark.parametrize("durable", [False, True])
def test_an_event_id_makes_retries_safe(tmp_path, durable):
    options = {"state_dir": tmp_path if durable else None, "max_pending": 3, "journal_size": 3}
    bandit = Bandit(SCHEMA, **options)
    first = bandit.choose(MOBILE, event_id="order 1", top=2)
    again, new = bandit.choose_many([MOBILE] * 2, event_ids=["order 1", "order 2"])
    assert (again, first.id, new.id) == (first, "order 1", "order 2")
    bandit.observe("order 1", 4)
    if durable:
        bandit.close()
        bandit = Bandit(SCHEMA, **options)
    assert [bandit.choose(MOBILE, event_id=each.id) for each in (first, new)] == [first, new]
    with pytest.raises(UnknownDecisionError, match="already observed, with the reward 4"):
        bandit.observe("order 1", 5)
    assert (bandit.status().observations, bandit.status().pending) == (1, 1)
    for number in range(3):
        bandit.observe(bandit.choose(MOBILE, event_id=str(number)).id, 0)
    with pytest.raises(UnknownDecisionError, match="is not pending"):
        bandit.observe("order 1", 5)
    bandit.close()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"holdout": 1.5}, "holdout must be between"),
        ({"baseline": "sale"}, "goes with holdout"),
        ({"holdout": 0.1, "baseline": "sail"}, "did you mean 'sale'"),
        ({"holdout": 0.1, "shadow": True}, "has no holdout"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        Bandit(SCHEMA, **options)


def test_the_log_is_plain_json(tmp_path):
    with Bandit(SCHEMA, decision_log=tmp_path) as bandit:
        bandit.choose({"temp": float("nan"), "device": "é"})
        bandit.choose({"temp": 10**25, "device": "\ud800"})
    lines = next(tmp_path.iterdir()).read_bytes().splitlines()
    assert [json.loads(line, parse_constant=pytest.fail)["context"] for line in lines] == [
        {"temp": None, "device": "é"},
        {"temp": 1e25, "device": "?"},
    ]
