"""Every field type keeps its features, and folders and models keep all that they held.

formats/v2/every-field/write.py says what is in the samples.
"""

import json
import shutil
import tomllib

import numpy as np
import pytest
from support.processes import FORMATS, Coordinator

from banditfleet.agent import Bandit, Schema, UnknownDecisionError
from banditfleet.common.forecasts.forecast import with_forecasts

SAMPLES = FORMATS / "v2" / "every-field"
FROZEN = json.loads((SAMPLES / "features.json").read_text())
ROWS = list(map(with_forecasts, FROZEN["rows"]))
each_site = pytest.mark.parametrize("name", ["named", "described"])


def schema_of(name, folder):
    (folder / "schema.toml").write_text(FROZEN["schemas"][name])
    return Schema.load(folder / "schema.toml")


def facts_of(name):
    return json.loads((SAMPLES / name / "facts.json").read_text())


def options_for(schema):
    return {"half_life": 1e11, "holdout": 0.3, "max_age": 1e12, "baseline": schema.actions[0]}


def features_of(schema, row):
    reader = Bandit(schema)._rows
    return reader.one(row, reader.offer(None))[0]


def own_totals(bandit, folder):
    """By block: the count and the sums of all this site's observations, as `save` writes them."""
    bandit.save(folder / "saved.json")
    return totals_in(folder / "saved.json")


def totals_in(path):
    sums, found = json.loads(path.read_text())["sums"], {}
    for key, block in (*sums["own"]["blocks"].items(), *sums["fresh"]["blocks"].items()):
        found[key] = found.get(key, 0) + np.array([block["count"], *block["values"]])
    return found


def assert_same_totals(found, expected):
    assert found.keys() == expected.keys()
    for key in expected:
        # The half-life is 3,000 years, so the sums fade by a little each day.
        fading = found[key][1] / expected[key][1]
        assert found[key][0] == expected[key][0]
        assert 0.9 < fading < 1 + 1e-6
        np.testing.assert_allclose(found[key][1:], fading * expected[key][1:], atol=1e-6)


@pytest.mark.parametrize("name", FROZEN["schemas"])
def test_a_released_schema_keeps_its_text_and_its_features(name, tmp_path):
    schema = schema_of(name, tmp_path)
    assert tomllib.loads(str(schema)) == tomllib.loads(FROZEN["schemas"][name])
    for row, expected in zip(
        ROWS if schema.fields else [{}], FROZEN["features"][name], strict=True
    ):
        np.testing.assert_allclose(features_of(schema, row), expected, rtol=0, atol=1e-12)


@each_site
def test_a_saved_model_keeps_its_totals_and_its_calibration(name, tmp_path):
    path = SAMPLES / name / "model.json"
    bandit = Bandit.load(path)
    assert_same_totals(own_totals(bandit, tmp_path), totals_in(path))
    saved, stored = (json.loads(file.read_text()) for file in (tmp_path / "saved.json", path))
    assert saved["calibration"] == stored["calibration"] != {}
    assert saved["settings"]["half_life"] == 1e11
    for row, predicted in zip(ROWS, facts_of(name)["predicted"], strict=True):
        assert bandit.predict(row) == pytest.approx(predicted, abs=1e-3)


@each_site
def test_a_folder_keeps_its_totals_its_lift_and_its_decisions(name, tmp_path):
    schema, facts = schema_of(name, tmp_path), facts_of(name)
    folder = shutil.copytree(SAMPLES / name / "agent", tmp_path / "agent")
    with Bandit(schema, state_dir=folder, **options_for(schema)) as bandit:
        status = bandit.status()
        assert (status.observations, status.pending) == (len(facts["observed"]), 3)
        assert vars(status.lift) == pytest.approx(facts["lift"])
        assert_same_totals(own_totals(bandit, tmp_path), totals_in(SAMPLES / name / "model.json"))

        assert bandit.choose({}, event_id="event-5").action == facts["observed"][5][1]
        with pytest.raises(UnknownDecisionError, match="already observed"):
            bandit.observe("event-5", 1)
        again = bandit.choose({}, event_id="open")
        assert [again.id, again.action, again.probability] == facts["open"][1]

        plain, named, on_a_forecast = (key for key, *_ in facts["open"])
        bandit.observe(plain, 2)
        bandit.observe(named, 3)
        bandit.observe(on_a_forecast, 4, {"temp": 6})
        lift = bandit.status().lift
        assert lift.bandit_rewards + lift.holdout_rewards == len(facts["observed"]) + 3

        rows = ROWS[0], ROWS[3], ROWS[5] | {"temp": 6}
        late = zip(rows, (action for _, action, _ in facts["open"]), (2, 3, 4), strict=True)
        from_scratch = Bandit(schema)
        from_scratch.warm_start(*zip(*facts["observed"], *late, strict=True))
        found, expected = own_totals(bandit, tmp_path), own_totals(from_scratch, tmp_path)
        for key in expected:
            np.testing.assert_allclose(found[key], expected[key], rtol=1e-2, atol=1e-2)


@each_site
def test_a_folder_and_its_coordinator_go_on_together(name, spawn, tmp_path):
    samples = shutil.copytree(SAMPLES, tmp_path / "samples")
    coordinator = Coordinator(spawn, "--state-dir", samples / "coordinator").start()
    assert coordinator.observations(name) == 90
    folder = samples / name / "agent"
    with Bandit.connect(coordinator.address, model=name, state_dir=folder, max_age=1e12) as north:
        north.sync(30)
        assert (north.status().agent_id, north.status().pending) == ("north", 3)
    with Bandit.connect(coordinator.address, model=name, timeout=30) as newcomer:
        assert newcomer.schema == schema_of(name, tmp_path)
        assert newcomer.status().model_observations == len(facts_of(name)["observed"])
