"""A model is learned anew from decision logs, under another schema."""

import time

import numpy as np
import pytest
from support.processes import Coordinator, succeed

from banditfleet.agent import Bandit, Forecast, InputError, Schema
from banditfleet.cli import rebuild as command

TEMP = {"type": "number", "low": -10, "high": 30}
OLD = Schema({"temp": TEMP}, ["sale", "plain"], ignore=["user", "note"], size=0)
NEW = Schema({"temp": TEMP, "user": "id"}, ["sale", "plain"], size=0)


def rebuild(folder, schema, **options):
    schema.save(folder / "schema.toml")
    command.rebuild([folder / "log"], folder / "schema.toml", **options)


def rebuilt(folder, schema, **options):
    rebuild(folder, schema, out=folder / "model.json", overwrite=True, **options)
    return Bandit.load(folder / "model.json")


def log_users(folder, users):
    """A sale pays with even users, which the old schema cannot see."""
    rng = np.random.default_rng(0)
    with Bandit(OLD, decision_log=folder / "log", seed=0) as bandit:
        for user in rng.choice(users, 300).tolist():
            action = ["sale", "plain"][rng.integers(2)]
            choice = bandit.choose({"temp": rng.normal(10), "user": user, "note": "x"}, [action])
            bandit.observe(choice.id, float((action == "sale") == (user % 2 == 0)))


def knows(bandit, users):
    gains = [bandit.predict({"temp": 10, "user": user}) for user in users]
    return all(
        (gain["sale"] - gain["plain"]) * (-1) ** user > 0.5
        for user, gain in zip(users, gains, strict=True)
    )


def test_a_schema_of_format_1_gains_an_id(tmp_path):
    log_users(tmp_path, range(10))
    NEW.save(tmp_path / "new.toml")
    flags = "--schema", tmp_path / "new.toml", "--state-dir", tmp_path / "state"
    assert "300 decisions" in succeed("rebuild", tmp_path / "log", *flags)
    with Bandit(NEW, state_dir=tmp_path / "state") as bandit:
        assert bandit.status().observations == 300
        assert knows(bandit, range(10))
    with pytest.raises(InputError, match="holds a model already"):
        rebuild(tmp_path, NEW, state_dir=tmp_path / "state", overwrite=True)


def test_each_site_of_a_fleet_rebuilds_its_own(tmp_path, spawn):
    coordinator = Coordinator(spawn).start()
    for site in (tmp_path / "a", tmp_path / "b"):
        log_users(site, range(10))
        rebuild(site, NEW, state_dir=site / "state")
        with Bandit.connect(coordinator.address, NEW, model="new", state_dir=site / "state") as b:
            b.sync(60)
            status = b.status()
            assert knows(b, range(10))
    assert (status.observations, status.model_observations) == (300, 600)


def test_corrections_come_through(tmp_path):
    with Bandit(OLD, decision_log=tmp_path / "log") as bandit:
        for temp in [0, 20] * 50:
            bandit.observe(bandit.choose({}, ["sale"]).id, temp, {"temp": temp})
    assert rebuilt(tmp_path, NEW).predict({"temp": 20})["sale"] == pytest.approx(20, abs=0.2)


def test_forecasts_are_calibrated_as_they_were(tmp_path):
    def forecast(temp):
        return {"temp": Forecast.ensemble([temp + 4.0, temp + 5.0, temp + 6.0])}

    with Bandit(NEW, decision_log=tmp_path / "log") as bandit:
        for n, temp in enumerate(np.random.default_rng(0).uniform(0, 20, 100).tolist()):
            outcome = {"temp": temp} if n % 5 else None
            bandit.observe(bandit.choose(forecast(temp)).id, temp, outcome)
        expected = bandit.predict(forecast(10))
    assert rebuilt(tmp_path, NEW).predict(forecast(10)) == pytest.approx(expected)


def test_default_rewards_come_through(tmp_path):
    with Bandit(OLD, decision_log=tmp_path / "log", default_reward=3, max_age=0.01) as bandit:
        bandit.choose_many([{"temp": 1}] * 20)
        while bandit.status().pending:
            time.sleep(0.01)
    with Bandit(OLD, decision_log=tmp_path / "log") as bandit:
        bandit.choose_many([{"temp": 1}] * 5)
    assert rebuilt(tmp_path, NEW).predict({"temp": 1})["sale"] == pytest.approx(3)
    assert rebuilt(tmp_path, NEW).status().observations == 20
    assert rebuilt(tmp_path, NEW, default_reward=3).status().observations == 25


def test_described_actions_come_through_with_or_without_attributes(tmp_path):
    items = {"tea": {"hot": True, "cup": "s"}, "juice": {"hot": False, "cup": "l"}}
    schema = Schema({}, items, attributes={"hot": "boolean", "cup": ["s", "l"]})
    with Bandit(schema, decision_log=tmp_path / "log") as bandit:
        for name in [*items] * 50:
            bandit.observe(bandit.choose({}, [name]).id, float(name == "tea"))
    fewer = Schema({}, {"cocoa": {"hot": True}}, attributes={"hot": "boolean"})
    offer = {"cocoa": {"hot": True}, "cola": {"hot": False}}
    assert rebuilt(tmp_path, fewer).predict({}, offer) == pytest.approx(
        {"cocoa": 1, "cola": 0}, abs=0.1
    )
    assert rebuilt(tmp_path, Schema({}, list(items))).predict({}) == pytest.approx(
        {"tea": 1, "juice": 0}, abs=0.1
    )


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"other": "id"}, "none of the schema's fields"), ({"note": TEMP}, "'note' must be a number")],
)
def test_a_schema_that_cannot_read_the_logs_writes_nothing(tmp_path, fields, cause):
    log_users(tmp_path, range(10))
    with pytest.raises(InputError, match=cause):
        rebuild(tmp_path, Schema(fields, ["sale"]), state_dir=tmp_path / "state")
    assert not (tmp_path / "state").exists()
