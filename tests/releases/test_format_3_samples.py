"""State files of version 3, saved models of version 2 and schemas of format 2 open whole.

formats/v3/write.py says what is in the samples.
"""

import json
import shutil
import sqlite3
import tomllib
from contextlib import closing

import numpy as np
import pytest
from support.clock import Clock
from support.processes import FORMATS, Coordinator
from support.totals import totals_of

from banditfleet.agent import Bandit, Schema
from banditfleet.common.schema.history import parse_model_schema
from banditfleet.experiments import read_log

SAMPLES = FORMATS / "v3"
FROZEN = json.loads((SAMPLES / "features.json").read_text())
ROWS = FROZEN["rows"]
OPTIONS = {"max_age": 1e12, "ignore_unknown_fields": True}
TREES = {"trees": True, "journal_size": 100}
each_fleet = pytest.mark.parametrize("name", ["named", "described"])


def facts_of(name):
    return json.loads((SAMPLES / name / "facts.json").read_text())


def saved_by(bandit, folder):
    bandit.save(folder / "saved.json")
    return json.loads((folder / "saved.json").read_text())


def assert_encodes_as(bandit, frozen):
    for row, expected in zip(ROWS, frozen, strict=True):
        features, tokens, _ = bandit._rows.one(row, bandit._rows.offer(None))
        np.testing.assert_allclose(features, expected["features"], rtol=0, atol=1e-12)
        assert (tokens.keys.tolist() if tokens else []) == expected["keys"]
        np.testing.assert_allclose(tokens.weights if tokens else [], expected["weights"])


def own_totals(model):
    """By block: the count and the sums of all the site's observations, uploaded or not."""
    sums, found = model["sums"], {}
    for key, block in (*sums["own"]["blocks"].items(), *sums["fresh"]["blocks"].items()):
        found[key] = found.get(key, 0) + np.array([block["count"], *block["values"]])
    return found


def assert_holds_the_north(bandit, name, folder):
    facts, status, found = facts_of(name), bandit.status(), saved_by(bandit, folder)
    stored = json.loads((SAMPLES / name / "model.json").read_text())
    assert tomllib.loads(str(bandit.schema)) == tomllib.loads(facts["schema"])
    assert_encodes_as(bandit, facts["encoded"])
    assert (status.observations, status.retired) == (210, ("old",))
    assert found["forest"] == stored["forest"] is not None
    assert found["sums"]["shared"] == stored["sums"]["shared"]
    assert own_totals(found).keys() == own_totals(stored).keys()
    for key, expected in own_totals(stored).items():
        np.testing.assert_allclose(own_totals(found)[key], expected, atol=1e-9)
    effects, expected = ({key: row for key, _, row in m["effects"]} for m in (found, stored))
    assert effects.keys() == expected.keys() != set()
    for key in expected:
        np.testing.assert_allclose(effects[key], expected[key], atol=1e-9)
    assert status.tree_weight == pytest.approx(facts["tree_weight"], abs=1e-3)
    with Bandit.load(SAMPLES / name / "model.json", **OPTIONS) as saved:
        for row in ROWS:
            assert bandit.predict(row) == pytest.approx(saved.predict(row), abs=1e-2)


def test_the_samples_have_the_versions_that_they_stand_for(tmp_path):
    samples = shutil.copytree(SAMPLES, tmp_path / "samples")
    versions = []
    for path in samples.rglob("*.sqlite"):
        with closing(sqlite3.connect(path)) as database:
            versions += database.execute("PRAGMA user_version").fetchone()
    assert versions == [3, 3, 3, 3]
    models = [json.loads(path.read_text()) for path in samples.rglob("model.json")]
    assert [model["format_version"] for model in models] == [2, 2]
    assert {tomllib.loads(text)["format_version"] for text in FROZEN["schemas"].values()} == {2}


@pytest.mark.parametrize("name", FROZEN["schemas"])
def test_a_schema_keeps_its_text_its_features_and_its_tokens(name, tmp_path):
    (file := tmp_path / "schema.toml").write_text(FROZEN["schemas"][name])
    schema = Schema.load(file)
    assert tomllib.loads(str(schema)) == tomllib.loads(FROZEN["schemas"][name])
    assert_encodes_as(Bandit(schema, **OPTIONS), FROZEN["encoded"][name])


@each_fleet
def test_a_saved_model_opens_whole(name, tmp_path):
    with Bandit.load(SAMPLES / name / "model.json", **OPTIONS) as bandit:
        assert_holds_the_north(bandit, name, tmp_path)


@each_fleet
def test_a_folder_opens_whole_with_its_journal_and_its_decisions(name, tmp_path):
    facts = facts_of(name)
    folder = shutil.copytree(SAMPLES / name / "agent", tmp_path / "agent")
    schema = parse_model_schema(facts["schema"])
    with Bandit(schema, state_dir=folder, **OPTIONS, **TREES) as bandit:
        assert_holds_the_north(bandit, name, tmp_path)
        entries = bandit._memory.journal.entries
        assert len(entries) == 100
        assert all(entry.tokens is not None for entry in entries)
        assert bandit.status().pending == 3
        bandit.revise("in-parts", add=0.5, part="sale")
        assert (entry := bandit._memory.journal.find("in-parts")).reward == entry.observed + 0.5
        for key, action, probability in facts["open"]:
            again = bandit.choose({}, event_id=key)
            assert (again.action, again.probability) == (action, probability)
            bandit.observe(key, 1.0)
        status = bandit.status()
        assert (status.observations, status.pending, status.retired) == (213, 0, ("old",))


@each_fleet
def test_a_coordinator_opens_whole_and_goes_on_with_its_site(name, spawn, tmp_path):
    samples = shutil.copytree(SAMPLES, tmp_path / "samples")
    coordinator = Coordinator(spawn, "--state-dir", samples / "coordinator").start()

    def observations():
        return {key: agent.observations for key, agent in coordinator.agents(name).items()}

    assert observations() == {"north": 200, "south": 80}
    joining = OPTIONS | {"model": name, "timeout": 60}
    with Bandit.connect(coordinator.address, agent_id="east", **joining) as newcomer:
        assert tomllib.loads(str(newcomer.schema)) == tomllib.loads(facts_of(name)["schema"])
        assert newcomer.status().retired == ("old",)
        # Only the south's sparse effects tell Eve from a stranger.
        eve, stranger = (newcomer.predict(ROWS[0] | {"user": user}) for user in ("eve", "zoe"))
        assert eve["new"] > stranger["new"] + 0.5
    with Bandit.connect(
        coordinator.address, state_dir=samples / name / "agent", **joining
    ) as north:
        north.sync(60)
    assert observations() == {"north": 210, "south": 80, "east": 0}


def test_provisional_decisions_open_and_are_learned_once(tmp_path):
    folder = shutil.copytree(SAMPLES / "late" / "agent", tmp_path / "agent")
    options = {"default_reward": 0, "max_age": 1000, "holdout": 0.5, "baseline": "plain"}
    schema, clock = Schema.load(SAMPLES / "late" / "schema.toml"), Clock(40)
    with Bandit(schema, state_dir=folder, clock=clock, **options) as bandit:
        status = bandit.status()
        assert (status.observations, status.pending, status.model_observations) == (9, 27, 36)
        bandit.observe("1", 2)
        clock.now = 2000
        assert bandit.status().observations == 36
        assert sum(block[-1] for block in totals_of(bandit).values()) == 9 + 4 + 2


def test_a_decision_log_of_version_2_is_read_with_its_corrections():
    history = read_log(SAMPLES / "late" / "log", max_age=0)
    assert (len(history.rewards), sum(history.rewards)) == (36, 9 + 4)
