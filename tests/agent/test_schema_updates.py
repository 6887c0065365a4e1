"""A Bandit alone whose schema changes."""

import threading

import pytest
from support.changing import ACTIONS, FIRST, NUMBER, ROW, SECOND, regret, schema_with

from banditfleet.agent import Bandit, Forecast, InputError, Schema, StateError
from banditfleet.common.schema.features import features_of


def same(predictions):
    return pytest.approx(predictions, abs=1e-9)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("way", ["reopen", "call"])
def test_an_update_keeps_predictions_and_open_decisions(tmp_path, way, version):
    first = schema_with(format_version=version)
    second = schema_with(wind=NUMBER, user="id", region=["n", "s"], size=24, format_version=version)
    bandit = Bandit(first, state_dir=tmp_path / "state", seed=0)
    regret(bandit, 150)
    late, later = bandit.choose(ROW), bandit.choose(ROW | {"temp": Forecast.normal(0, 1)})
    before = bandit.predict(ROW)
    if way == "call":
        assert bandit.update_schema(second, dry_run=True)[-1] == "raise size from 16 to 24"
        assert bandit.schema == first
        assert len(bandit.update_schema(second)) == 4
        assert bandit.update_schema(second) == []
        assert bandit.predict(ROW) == same(before)
    bandit.close()
    with Bandit(second, state_dir=tmp_path / "state") as bandit:
        assert (bandit.schema, bandit.predict(ROW)) == (second, same(before))
        bandit.observe(late.id, 1.0)
    with Bandit(second, state_dir=tmp_path / "state") as bandit:
        bandit.observe(later.id, 1.0, {"temp": 0.5, "wind": 2.0})
        regret(bandit, 100)
        assert bandit.status().observations == 252
        bandit.save(tmp_path / "model.json")
        loaded, windy = Bandit.load(tmp_path / "model.json"), ROW | {"wind": 2.0}
        assert (loaded.schema, loaded.predict(windy)) == (second, same(bandit.predict(windy)))
        assert loaded.predict(windy)["a"] > loaded.predict(ROW)["a"] + 0.4


def test_an_older_file_undoes_nothing(tmp_path, caplog):
    latest = schema_with(wind=NUMBER, without=["junk"])
    with Bandit(FIRST, state_dir=tmp_path) as bandit:
        regret(bandit, 50)
        before = bandit.predict(ROW | {"junk": None})
        bandit.update_schema(latest)
        assert bandit.predict(ROW | {"junk": "any value"}) == same(before)
    with Bandit(FIRST, state_dir=tmp_path) as bandit:
        assert (bandit.schema, bandit.predict(ROW)) == (latest, same(before))
        assert "keeps its updates: add field 'wind' (number); drop field 'junk'" in caplog.text
        bandit.update_schema(FIRST)
        assert bandit.schema == FIRST


def test_a_wrong_schema_leaves_the_folder_as_it_was(tmp_path):
    with Bandit(FIRST, state_dir=tmp_path) as bandit:
        regret(bandit, 5)
    for wrong, cause in (
        (schema_with(temp="boolean", wind=NUMBER), "add the new definition under another name"),
        (Schema({"other": NUMBER}, ACTIONS, size=16), "has none of those fields"),
    ):
        with pytest.raises(InputError, match=cause):
            Bandit(wrong, state_dir=tmp_path)
    with Bandit(FIRST, state_dir=tmp_path) as bandit:
        assert (bandit.schema, bandit.status().observations) == (FIRST, 5)


def test_an_update_that_cannot_be_written_changes_nothing(tmp_path):
    with Bandit(FIRST, state_dir=tmp_path) as bandit:
        regret(bandit, 5)
        connection = bandit._memory._store.database._connection
        connection.execute("PRAGMA query_only = 1")
        with pytest.raises(StateError):
            bandit.update_schema(SECOND)
        connection.execute("PRAGMA query_only = 0")
        assert bandit.schema == FIRST
        regret(bandit, 5)
    with Bandit(FIRST, state_dir=tmp_path) as bandit:
        assert (bandit.schema, bandit.status().observations) == (FIRST, 10)


def test_an_inferred_schema_adds_its_further_fields(tmp_path):
    sample = [{"temp": n % 17 / 3, "device": ["mobile", "pc"][n % 2]} for n in range(100)]
    with Bandit(Schema.infer(sample, ACTIONS), state_dir=tmp_path) as bandit:
        regret(bandit, 40)
        before = bandit.predict(sample[3])
    for start in (20, 40):
        later = [row | {"wind": n % 11 / 4} for n, row in enumerate(sample[start:])]
        with Bandit(Schema.infer(later, ACTIONS), state_dir=tmp_path) as bandit:
            assert set(bandit.schema.fields) == {"temp", "device", "wind"}
            assert bandit.predict(sample[3]) == same(before)


def test_an_update_while_a_row_is_encoded_is_harmless():
    bandit, fields = Bandit(FIRST), {}

    def actions():
        fields[f"field{len(fields)}"] = NUMBER
        update = threading.Thread(target=bandit.update_schema, args=[schema_with(**fields)])
        update.start()
        update.join()
        yield from ACTIONS

    for choice in (bandit.choose(ROW, actions()), *bandit.choose_many([ROW] * 2, actions())):
        bandit.observe(choice.id, 1.0)
    assert bandit.predict(ROW, actions()) == same(bandit.predict(ROW))
    assert (len(bandit.schema.fields), bandit.status().observations) == (6, 3)


@pytest.mark.slow
def test_a_new_field_is_learned_as_fast_as_by_a_new_model():
    updated = fresh = 0
    for seed in range(4):
        bandit = Bandit(schema_with(format_version=2), seed=seed)
        regret(bandit, 3000, seed)
        bandit.update_schema(second := schema_with(wind=NUMBER, format_version=2))
        updated += regret(bandit, 1000, seed + 10)
        fresh += regret(Bandit(second, seed=seed), 1000, seed + 10)
    assert updated < fresh


@pytest.mark.slow
def test_dropping_an_irrelevant_field_costs_little():
    totals = [0, 0]
    for seed in range(6):
        for drops in (False, True):
            bandit = Bandit(FIRST, seed=seed)
            regret(bandit, 1000, seed, wind_effect=0)
            if drops:
                bandit.update_schema(schema_with(without=["junk"]))
            totals[drops] += regret(bandit, 1500, seed + 10, wind_effect=0)
    assert totals[True] < 1.05 * totals[False]


@pytest.mark.slow
def test_trees_go_on_after_an_update(tmp_path):
    pytest.importorskip("lightgbm")
    with Bandit(FIRST, state_dir=tmp_path, trees=True, seed=0) as bandit:
        regret(bandit, 500)
        before = bandit.predict(ROW)
        bandit.update_schema(SECOND)
        assert bandit.predict(ROW) == same(before)
        regret(bandit, 400)
        columns = bandit._memory.learner.trees.forest.columns.plain()["numbers"]
        assert features_of(FIRST).width in columns


def test_a_time_field_that_an_update_adds_warns_of_changing_offsets(caplog):
    bandit = Bandit(Schema({"member": "boolean"}, ["sale", "new"]))
    bandit.update_schema(Schema({"member": "boolean", "when": "time"}, ["sale", "new"]))
    for offset in ("+00:00", "+09:00", "-05:00"):
        bandit.choose({"when": f"2026-03-01T12:00{offset}"})
    assert caplog.text.count("has had times at both") == 1
