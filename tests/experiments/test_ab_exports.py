"""Evaluating tables as experiments export them: no probabilities, later outcomes, any order."""

import json
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from support.offers import SCHEMA, rows, worth
from support.processes import cli, shared_data

from banditfleet.agent import Bandit, InputError, Schema
from banditfleet.experiments import evaluate, read_log
from banditfleet.experiments.evaluation.from_table import Roles, Spelling, read_frame
from banditfleet.experiments.evaluation.leakage import FALSE_ALARM_RATE, dependent_columns

ROLES = {"action": "variant", "reward": "spend"}
BOTH = ["always:mail", "always:none"]


def experiment(count=800, share=0.5, seed=0):
    """A mail makes a visit likelier, and only visitors spend."""
    rng = np.random.default_rng(seed)
    mailed = rng.random(count) < share
    visit = rng.random(count) < np.where(mailed, 0.5, 0.2)
    columns = {
        "recency": rng.integers(30, size=count),
        "channel": rng.choice(["web", "phone"], count),
        "variant": np.where(mailed, "mail", "none"),
        "visit": visit.astype(int),
        "spend": visit * rng.normal(50, 5, count).round(2),
    }
    return pd.DataFrame(columns)


def values(found, estimator):
    return [found["policies"][name][estimator]["value"] for name in BOTH]


def means(table):
    return table.groupby("variant").spend.mean().tolist()


@pytest.mark.parametrize(
    ("stated", "share", "words"),
    [
        *((half, 0.5, "constant 0.5") for half in (0.5, "0.5", "1/2", "50%", "0,5")),
        ("mail=0.8, none=0.2", 0.8, "constants that were given"),
        ({"mail": 0.8, "none": 0.2}, 0.8, "constants that were given"),
    ],
)
def test_probabilities_may_be_constants(stated, share, words):
    table = experiment(share=share).drop(columns="visit")
    found = evaluate(table, BOTH, probability=stated, **ROLES)
    totals = table.groupby("variant").spend.sum() / len(table)
    assert values(found, "ips") == pytest.approx((totals / [share, 1 - share]).tolist())
    assert (words in found["notes"][0], found["warnings"]) == (True, [])


def test_shares_are_estimated_on_request_and_contradict_a_wrong_constant():
    table = experiment(share=0.8).drop(columns="visit")
    found = evaluate(table, BOTH, probability="estimate", **ROLES)
    assert values(found, "ips") == pytest.approx(means(table))
    assert "estimated, as each action's share" in found["notes"][0]
    wrong = evaluate(table, "uniform", probability=0.5, **ROLES)
    assert "look wrong: 'mail' was played in" in wrong["warnings"][0]
    assert wrong["left_out"] == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "--probability 0.5.*--probability estimate"),
        ({"probability": 0}, "above 0 and at most 1"),
        ({"probability": "1.5"}, "above 0 and at most 1"),
        ({"probability": "chance"}, "no column 'chance'"),
        ({"probability": "mail=0.5"}, "no chance for the action 'none'"),
        ({"probability": 0.5, "keep": "visits"}, "did you mean 'visit'"),
        ({"probability": 0.5, "since": "2026-01-01"}, "name its column with --time"),
        ({"probability": 0.5, "since": "soon"}, "--since: 'soon' is not a date"),
        ({"probability": 0.5, "until": "01/02/2026"}, "give --date-order"),
        ({"probability": 0.5, "since": "2026-01-02", "until": "2026-01-02"}, "must be earlier"),
        ({"probability": 0.5, "model": "shop"}, "--model is for decision logs"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(experiment(20), **ROLES, **options)


def test_the_command_leaves_out_a_later_outcome_unless_told_to_keep_it(tmp_path):
    table = experiment()
    table.to_csv(tmp_path / "ab.csv", index=False)
    flags = ["--action", "variant", "--reward", "spend", "--probability", "0.5", "--json"]
    flags += [word for name in BOTH for word in ("--policy", name)]
    run = cli("evaluate", "ab.csv", *flags, "--out", "ab.html", cwd=tmp_path)
    found = json.loads(run.stdout)
    assert (found["left_out"], found["context"]) == (["visit"], ["recency", "channel"])
    assert values(found, "dr") == pytest.approx(means(table), abs=0.5)
    assert "warning: 'visit' depends on the action" in run.stderr
    assert "depends on the action" in (tmp_path / "ab.html").read_text()
    kept = evaluate(tmp_path / "ab.csv", BOTH, probability=0.5, keep="visit", **ROLES)
    assert "visit" in kept["context"]
    assert [w.startswith("The estimators disagree") for w in kept["warnings"]] == [True, True]


def test_a_probability_column_may_still_be_given_by_its_number(tmp_path):
    table = experiment(50)
    table.insert(0, "p", 0.25)
    table.to_csv(tmp_path / "ab.csv", index=False)
    found = evaluate(tmp_path / "ab.csv", BOTH, probability="1", **ROLES)
    assert sum(values(found, "ips")) == pytest.approx(4 * table.spend.mean())


def test_outcomes_of_every_type_are_found():
    table, rng = experiment(3000), np.random.default_rng(1)
    mailed, visited = table.variant == "mail", table.visit == 1
    outcomes = {
        "stage": np.where(visited, "visited", "gone"),
        "opened": mailed & (rng.random(3000) < 0.03),
        "minutes": rng.normal(size=3000) + 0.4 * mailed,
        "spread": rng.normal(size=3000) * (1 + mailed),
        "basket": pd.Series(rng.random(3000)).where(visited),
        "order": pd.Series([f"order {n}" for n in range(3000)]).where(visited),
        "visited_at": pd.Series(pd.date_range("2026", periods=3000, freq="min")).where(visited),
    }
    history = read_log(table.assign(**outcomes), probability="estimate", **ROLES)
    assert list(history.rows[0]) == ["recency", "channel"]


def test_a_schemas_field_is_left_out_too_but_a_policy_still_sees_it():
    table = experiment()
    schema = Schema.infer(table[["visit", "channel"]], ["mail", "none"])
    policies = {n: n for n in BOTH} | {"mine": lambda row, actions: actions[int(row["visit"])]}
    found = evaluate(table, policies, probability=0.5, schema=schema, **ROLES)
    assert found["context"] == ["channel"]
    assert values(found, "dr") == pytest.approx(means(table), abs=0.5)


def test_false_alarms_are_rare_where_context_explains_the_action():
    alarms, runs = 0, 200
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=400)
        chance = 1 / (1 + np.exp(-x * rng.choice([0, 2, 10])))
        played = rng.random(400) < chance
        columns = {"x": x, "sign": x > 0, "noise": rng.random(400), "action": played, "reward": x}
        table = pd.DataFrame(columns | {"probability": np.where(played, chance, 1 - chance)})
        log = read_frame(table, Roles(None, None, None, None, ()), Spelling())[0]
        alarms += bool(dependent_columns(log, log.context))
    assert alarms <= FALSE_ALARM_RATE * runs


def test_an_adaptive_bandits_context_is_not_taken_for_an_outcome():
    decisions = []
    with Bandit(SCHEMA, seed=0) as bandit:
        for row in rows(1000):
            choice = bandit.choose(row)
            bandit.observe(choice.id, reward := worth(row, choice.action))
            label = {"action": choice.action, "probability": choice.probability, "reward": reward}
            decisions.append(row | label)
    table = pd.DataFrame(decisions)
    assert ((table.action == "sale") == (table.device == "mobile")).mean() > 0.9
    assert evaluate(table, "uniform")["left_out"] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bts.csv", "random.csv"])
def test_the_open_bandit_dataset_has_no_later_outcome(name):
    found = evaluate(shared_data("open-bandit") / name, "uniform")
    assert (found["left_out"], found["warnings"]) == ([], [])


@pytest.mark.parametrize("probability", [0.5, "p"])
def test_a_table_that_is_sorted_by_variant_is_valued_rightly(probability):
    table = experiment().drop(columns="visit").sort_values("variant").assign(p=0.5)
    found = evaluate(table, BOTH, probability=probability, **ROLES)
    assert values(found, "dr") == pytest.approx(means(table), abs=0.6)


TIMES = pd.Series(pd.date_range("2026-03-10", periods=40, freq="6h"))
UNIX = (TIMES - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
SPELLINGS = {
    "naive": {"timestamp": TIMES},
    "zoned": {"sent_at": TIMES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")},
    "day first": {"Exposure Date": TIMES.dt.strftime("%d/%m/%Y %H:%M")},
    "two columns": {"date": TIMES.dt.strftime("%b %d, %Y"), "time": TIMES.dt.strftime("%H:%M")},
    "seconds": {"ts": UNIX},
    "milliseconds": {"event_time": UNIX * 1000},
    "spreadsheet": {"date": UNIX / 86_400 + 25_569},
    "packed": {"time": TIMES.dt.strftime("%y%m%d%H").astype(int)},
    "any name": {"moment": TIMES, "signup_date": TIMES[::-1].to_numpy()},
}


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_rows_are_ordered_and_selected_by_time(spelling, as_file, tmp_path):
    table = pd.DataFrame(SPELLINGS[spelling]).assign(action="a", reward=range(40))
    log = table.sample(frac=1, random_state=0)
    if as_file:
        log.to_csv(log := tmp_path / "log.csv", index=False)
    assert read_log(log).rewards == list(range(40))
    assert read_log(log, since="2026-03-11", until="12 Mar 2026").rewards == [4, 5, 6, 7]


def test_the_ends_of_a_period_may_be_any_kind_of_time():
    table = pd.DataFrame(
        {"at": TIMES, "step": range(40, 0, -1), "action": "a", "reward": range(40)}
    )
    tokyo = datetime(2026, 3, 19, 9, tzinfo=timezone(timedelta(hours=9)))
    for since in (date(2026, 3, 19), tokyo, str(tokyo), np.datetime64("2026-03-19"), UNIX[36]):
        assert read_log(table, since=since).rewards == [36, 37, 38, 39]
    assert read_log(table, time="step").rewards == list(range(39, -1, -1))
    with pytest.raises(InputError, match="the log runs from 2026-03-10 to 2026-03-19 18:00"):
        read_log(table, since="2027-01-01")


def test_rewards_may_be_yes_and_no(tmp_path):
    table = pd.DataFrame({"variant": ["a", "b"], "converted": ["Yes", "no"]})
    table.to_csv(tmp_path / "ab.csv", index=False)
    assert read_log(table).rewards == read_log(tmp_path / "ab.csv").rewards == [1, 0]
    with pytest.raises(InputError, match="No such file"):
        read_log(tmp_path / "ab.jsonl", reward="converted")


def test_the_logged_policy_differs_from_itself_by_exactly_nothing():
    found = evaluate(experiment(), "uniform", probability=0.5, **ROLES)
    assert found["difference"]["logged"] == {"value": 0, "low": 0, "high": 0}
