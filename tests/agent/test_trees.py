"""`trees=True`: what it learns, what it keeps, and how its fits get along with the caller."""

import json
import re
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from support.service import Service, get

from banditfleet.agent import Bandit, InputError, Schema
from banditfleet.agent.runtime import refits
from banditfleet.experiments import evaluate

FIELDS = {name: {"type": "number", "mean": 0, "sd": 1} for name in "xy"}
SCHEMA = Schema(FIELDS, ["a", "b"], size=0)
DESCRIBED = Schema(
    FIELDS,
    {"a": {"side": "left"}, "b": {"side": "right"}},
    attributes={"side": ["left", "right"]},
    size=0,
)
PROBES = [{"x": x, "y": y} for x in (-1.0, 1.0) for y in (-1.0, 1.0)]


def rows_of(count, seed=0):
    return [{"x": x, "y": y} for x, y in np.random.default_rng(seed).normal(size=(count, 2))]


def reward_of(row, action):
    """No linear model does better than chance at this."""
    return float((row["x"] * row["y"] > 0) == (action == "a"))


def play(bandit, count, seed=0):
    rewards = []
    for row in rows_of(count, seed):
        choice = bandit.choose(row)
        rewards.append(reward_of(row, choice.action))
        bandit.observe(choice.id, rewards[-1])
    return rewards


def warm(bandit, count=600):
    rows, actions = rows_of(count), ["a", "b"] * (count // 2)
    bandit.warm_start(rows, actions, list(map(reward_of, rows, actions)))
    return bandit


def predictions(bandit):
    return np.array([list(bandit.predict(row).values()) for row in PROBES])


def journal_in(folder):
    with closing(sqlite3.connect(folder / "agent.sqlite")) as database:
        return database.execute("SELECT position, id, block FROM journal").fetchall()


def run_script(body):
    done = subprocess.run([sys.executable, "-c", body], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_trees_learn_what_a_line_cannot_and_a_seed_repeats_it():
    first, second = (Bandit(SCHEMA, trees=True, seed=1) for _ in range(2))
    rewards = play(first, 600)
    assert play(second, 600) == rewards
    assert np.mean(rewards[-200:]) > 0.9
    assert first.status().tree_weight > 0.9


def test_trees_earn_little_where_a_line_is_right():
    bandit, rng = Bandit(SCHEMA, trees=True, seed=1), np.random.default_rng(1)
    for row in rows_of(800):
        choice = bandit.choose(row)
        bandit.observe(choice.id, row["x" if choice.action == "a" else "y"] + rng.normal())
    assert bandit.status().tree_weight < 0.2


@pytest.mark.parametrize("schema", [SCHEMA, DESCRIBED], ids=["named", "described"])
def test_after_a_warm_start_every_way_to_decide_uses_the_trees(schema, tmp_path):
    bandit = warm(Bandit(schema, trees=True, seed=1))
    expected = predictions(bandit)
    truth = [[reward_of(row, action) for action in "ab"] for row in PROBES]
    assert expected == pytest.approx(np.array(truth), abs=0.25)
    for choices in (bandit.choose_many(PROBES), map(bandit.choose, PROBES)):
        for row, choice in zip(PROBES, choices, strict=True):
            assert choice.predicted_reward == pytest.approx(bandit.predict(row)[choice.action])
            assert choice.probability == pytest.approx(bandit.probabilities(row)[choice.action])
    bandit.save(tmp_path / "model.json")
    assert predictions(Bandit.load(tmp_path / "model.json")) == pytest.approx(expected)


def test_evaluate_values_a_saved_model_with_its_trees(tmp_path):
    warm(Bandit(SCHEMA, trees=True)).save(model := tmp_path / "model.json")
    rows, actions = rows_of(400, seed=5), ["a", "b"] * 200
    rewards = list(map(reward_of, rows, actions))
    log = pd.DataFrame(rows).assign(action=actions, reward=rewards, probability=0.5)
    log.to_csv(tmp_path / "log.csv", index=False)
    found = evaluate(tmp_path / "log.csv", [str(model)])
    assert found["policies"][str(model)]["snips"]["value"] > 0.9


def test_a_restart_keeps_the_trees_their_weight_and_a_bounded_journal(tmp_path):
    options = {"trees": True, "journal_size": 300, "state_dir": tmp_path, "seed": 1}
    with warm(Bandit(SCHEMA, **options)) as bandit:
        play(bandit, 20, seed=1)
        last = bandit.choose(PROBES[0])
        bandit.observe(last.id, 1.0)
        expected, weight = predictions(bandit), bandit.status().tree_weight
    journal = journal_in(tmp_path)
    assert (len(journal), journal[-1]) == (300, (321, last.id, last.action))
    with Bandit(SCHEMA, **options) as bandit:
        assert bandit.status().tree_weight == pytest.approx(weight)
        assert predictions(bandit) == pytest.approx(expected)
    with Bandit(SCHEMA, state_dir=tmp_path) as bandit:
        assert bandit.status().tree_weight == 0
    with Bandit(SCHEMA, half_life=1e9, **options) as bandit:
        assert bandit.status().tree_weight == pytest.approx(weight)
    assert journal_in(tmp_path) == journal


def test_a_journal_of_no_size_keeps_nothing_and_serves_no_trees(tmp_path):
    warm(Bandit(SCHEMA, state_dir=tmp_path)).close()
    assert len(journal_in(tmp_path)) == 600
    with Bandit(SCHEMA, state_dir=tmp_path, journal_size=0) as bandit:
        play(bandit, 5)
    assert journal_in(tmp_path) == []
    with pytest.raises(InputError, match="with trees, journal_size must be at least 100, not 0"):
        Bandit(SCHEMA, trees=True, journal_size=0)


def test_loaded_trees_are_not_replaced_by_ones_from_fewer_rows(tmp_path):
    warm(Bandit(SCHEMA, trees=True)).save(path := tmp_path / "model.json")
    bandit = Bandit.load(path, trees=True, seed=1)
    loaded = json.loads(path.read_text())["forest"]
    for count, is_kept in ((590, True), (20, False)):
        play(bandit, count, seed=count)
        bandit.save(path)
        assert (json.loads(path.read_text())["forest"] == loaded) is is_kept


@pytest.mark.parametrize(
    ("damage", "message"),
    [({"format_version": 2}, "upgrade"), ({"leaves": [[0.0]]}, "damaged")],
)
def test_a_forest_that_cannot_be_read_is_refused(damage, message, tmp_path):
    warm(Bandit(SCHEMA, trees=True), 100).save(path := tmp_path / "model.json")
    content = json.loads(path.read_text())
    path.write_text(json.dumps(content | {"forest": content["forest"] | damage}))
    with pytest.raises(InputError, match=message):
        Bandit.load(path)


def test_without_lightgbm_saved_trees_decide_and_new_ones_are_refused(
    tmp_path, monkeypatch, caplog
):
    bandit = warm(Bandit(SCHEMA, trees=True))
    bandit.save(tmp_path / "model.json")
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    assert predictions(Bandit.load(tmp_path / "model.json")) == pytest.approx(predictions(bandit))
    assert "only trees=True refits them" in caplog.text
    with pytest.raises(InputError, match=r"banditfleet\[trees\]"):
        Bandit(SCHEMA, trees=True, state_dir=tmp_path / "state")
    assert not (tmp_path / "state").exists()


def test_a_live_site_does_not_wait_for_a_fit_and_closing_cancels_it(monkeypatch):
    gate, fit_forest, asked = threading.Event(), refits.fit_forest, []

    def gated(training, cancelled):
        gate.wait()
        asked.append(cancelled())
        return fit_forest(training, cancelled)

    monkeypatch.setattr(refits, "fit_forest", gated)
    try:
        with Bandit(SCHEMA, trees=True) as bandit:
            bandit.choose(PROBES[0])  # A decision that stays open marks the site as live.
            play(bandit, 300)
            (thread,) = (t for t in threading.enumerate() if t.name == "banditfleet-trees")
    finally:
        gate.set()
    thread.join()
    assert asked == [True]


def test_a_failed_fit_is_logged_and_the_site_goes_on(monkeypatch, caplog):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(refits, "fit_forest", fail)
    bandit = Bandit(SCHEMA, trees=True, seed=1)
    play(bandit, 120)
    assert "the trees were not refitted: MemoryError: no room" in caplog.text
    assert bandit.status().observations == 120


def test_default_rewards_enter_the_journal(tmp_path):
    with Bandit(SCHEMA, trees=True, state_dir=tmp_path, default_reward=0, max_age=1e-9) as bandit:
        choice = bandit.choose(PROBES[0])
        assert bandit.status().expired == 1
    assert journal_in(tmp_path) == [(1, choice.id, choice.action)]


def test_starting_afresh_in_another_model_drops_the_journal_and_the_trees(coordinator, tmp_path):
    options = {"trees": True, "state_dir": tmp_path, "timeout": 30}
    with warm(Bandit.connect(coordinator.address, SCHEMA, **options)) as bandit:
        assert bandit.status().tree_weight > 0.9
    options |= {"model": "other", "carry_over": False}
    Bandit.connect(coordinator.address, SCHEMA, **options).close()
    assert journal_in(tmp_path) == []
    with Bandit(SCHEMA, trees=True, state_dir=tmp_path) as bandit:
        bandit.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["forest"] is None


def test_a_site_that_drops_data_in_the_wrong_unit_drops_its_trees_too(coordinator, tmp_path):
    def connect(**options):
        return Bandit.connect(coordinator.address, SCHEMA, timeout=30, seed=1, **options)

    rows, actions = rows_of(200), ["a", "b"] * 100
    with connect() as first, connect() as second, connect(trees=True, state_dir=tmp_path) as site:
        site.warm_start(rows, actions, 100 * np.array([*map(reward_of, rows, actions)]))
        for each in (warm(first), warm(second), site) * 2:
            each.sync(30)
        assert site.status().left_out
        assert site.status().tree_weight > 0.5
        play(site, 60)
        assert (site.status().left_out, site.status().tree_weight) == (None, 0)
    assert 0 < len(journal_in(tmp_path)) < 60


@pytest.mark.slow
def test_the_service_has_trees_and_shows_their_weight(spawn, tmp_path):
    SCHEMA.save(path := tmp_path / "schema.toml")
    service = Service(spawn, "--trees", "--seed", "1", schema=path).start()
    for row in rows_of(200):
        choice = service.post("choose", context=row)
        service.post("observe", id=choice["id"], reward=reward_of(row, choice["action"]))
    shown = re.search(r"^banditfleet_site_tree_weight (.+)", get(service.address, "/metrics"), re.M)
    assert float(shown[1]) > 0.5


HOSTED = """
{before}
import os, random
from banditfleet.agent import Bandit, Schema
bandit = Bandit(Schema({fields}, ["a", "b"], size=0), trees=True, seed=1)
random.seed(0)

def play(count):
    for _ in range(count):
        x, y = random.gauss(), random.gauss()
        choice = bandit.choose(dict(x=x, y=y))
        bandit.observe(choice.id, float((x * y > 0) == (choice.action == "a")))

play(100)  # The first fit has just begun.
{then}
"""


@pytest.mark.slow
def test_a_fork_in_the_middle_of_a_fit_leaves_both_with_trees():
    then = "child = os.fork(); play(200); child and os.wait(); print(bandit.status().tree_weight)"
    done = run_script(HOSTED.format(before="", fields=FIELDS, then=then))
    in_child, in_parent = map(float, done.stdout.split())
    assert min(in_child, in_parent) > 0.5


@pytest.mark.slow
def test_trees_are_fitted_under_gevent():
    before = "from gevent import monkey; monkey.patch_all()"
    then = "play(200); print(bandit.status().tree_weight)"
    assert float(run_script(HOSTED.format(before=before, fields=FIELDS, then=then)).stdout) > 0.5
