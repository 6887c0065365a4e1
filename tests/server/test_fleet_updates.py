"""A fleet whose schema changes, through a real coordinator."""

from contextlib import ExitStack

import pytest
from support.changing import FIRST, NUMBER, ROW, SECOND, regret, schema_with
from support.processes import free_address, refusal, succeed, wait_for
from support.service import Service

from banditfleet.agent import Bandit, InputError, RefusedError, UnreachableError
from banditfleet.client import Client

WINDY = ROW | {"wind": 2.0}


@pytest.fixture
def connect(tmp_path):
    def open_site(hub, name, schema=FIRST, **options):
        options = {"timeout": 30, "agent_id": name, "state_dir": tmp_path / name} | options
        return stack.enter_context(Bandit.connect(hub.address, schema, **options))

    with ExitStack() as stack:
        yield open_site


def test_an_update_reaches_every_site_and_counts_old_totals_once(
    durable_coordinator, connect, tmp_path
):
    hub = durable_coordinator
    north, south, away = (connect(hub, name) for name in ("north", "south", "away"))
    for seed, site in enumerate((north, south, away)):
        regret(site, 60, seed)
    open_decisions = [(site, site.choose(ROW).id) for site in (north, south)]
    away.close()
    with Bandit(FIRST, state_dir=tmp_path / "away") as offline:
        regret(offline, 20)

    assert north.update_schema(SECOND, dry_run=True) == ["add field 'wind' (number)"]
    assert north.schema == FIRST
    assert north.update_schema(SECOND, timeout=30) == ["add field 'wind' (number)"]
    assert north.schema == SECOND
    wait_for(lambda: south.schema == SECOND)
    for site, decision in open_decisions:
        site.observe(decision, 0.0)
    regret(south, 200)
    hub.restart()
    for site in (south, north):
        site.sync(30)
    # One returns with the older file, and others are new: with either file, or with none.
    returned = connect(hub, "away")
    returned.sync(30)
    newcomers = [connect(hub, f"new-{n}", each) for n, each in enumerate((FIRST, SECOND, None))]
    assert hub.observations() == 402
    for site in (returned, *newcomers):
        assert (site.schema, site.status().model_observations) == (SECOND, 402)
        assert site.predict(WINDY)["a"] > site.predict(ROW)["a"] + 0.4


@pytest.mark.slow
def test_a_site_with_the_newer_file_waits_for_the_command(coordinator, connect, tmp_path, caplog):
    newer = schema_with(wind=NUMBER, without=["junk"], actions=["a", "b", "c", "d"])
    newer.save(file := tmp_path / "newer.toml")
    early, other = connect(coordinator, "early"), connect(coordinator, "other")
    particular = connect(coordinator, "particular", schema_with(actions=["a"]))
    regret(early, 30)
    early.close()
    early, stateless = connect(coordinator, "early", newer), connect(coordinator, "new", SECOND)
    for site in (early, stateless):
        assert site.schema.fields == FIRST.fields
        assert site.predict(WINDY) == site.predict(ROW)
    assert caplog.text.count("until update_schema makes these changes: add field 'wind'") == 2

    command = "update-schema", "default", file, "--admin", coordinator.admin_address
    changes = "revision 1:\n  add field 'wind' (number)\n  drop field 'junk'\n  add actions 'd'\n"
    assert succeed(*command, "--dry-run").endswith(changes)
    assert succeed(*command) == f"Updated model 'default' to {changes}"
    assert "has this schema already" in succeed(*command)
    wait_for(lambda: early.schema == other.schema == newer)
    wait_for(lambda: particular.schema.fields == stateless.schema.fields == newer.fields)
    assert particular.schema.actions == ("a",)
    assert other.predict(ROW) == other.predict(ROW | {"junk": None})
    schema_with(temp="boolean").save(file)
    assert "add the new definition under another name" in refusal(*command)


def test_of_two_conflicting_updates_one_is_refused(coordinator, connect):
    north, south = connect(coordinator, "north"), connect(coordinator, "south")
    north.update_schema(SECOND, timeout=30)
    for rival, difference in (
        (schema_with(wind="boolean"), "field 'wind' with type = 'number', not 'boolean'"),
        (schema_with(rain=NUMBER), "an update that this schema lacks: add field 'wind'"),
    ):
        with pytest.raises(RefusedError, match=difference):
            south.update_schema(rival, timeout=30)
    assert south.update_schema(SECOND, timeout=30) == []
    assert len(south.update_schema(schema_with(rain=NUMBER), timeout=30)) == 2


def test_a_coordinator_that_lost_an_update_gets_it_back(coordinator, connect):
    stale, ahead = connect(coordinator, "stale"), connect(coordinator, "ahead")
    regret(stale, 10)
    stale.close()
    ahead.update_schema(SECOND, timeout=30)
    regret(ahead, 20)
    ahead.close()
    coordinator.restart()
    stale = connect(coordinator, "stale")
    assert stale.schema == FIRST
    connect(coordinator, "ahead", SECOND)
    stale.sync(30)
    assert (stale.schema, stale.status().model_observations) == (SECOND, 30)


def test_without_its_coordinator_a_site_changes_nothing():
    with Bandit.connect(free_address(), FIRST, timeout=0) as site:
        with pytest.raises(UnreachableError):
            site.update_schema(SECOND, timeout=0.2)
        assert site.schema == FIRST


def test_a_new_site_that_began_offline_converts_its_data(durable_coordinator, connect, tmp_path):
    hub, later = durable_coordinator, schema_with(wind=NUMBER, device=["mobile", "pc", "tv"])
    connect(hub, "first").update_schema(later, timeout=30)
    with Bandit(later, state_dir=tmp_path / "offline", seed=0) as site:
        regret(site, 300)
        before, decision = site.predict(WINDY), site.choose(WINDY).id
    with connect(hub, "offline", later) as site:
        assert site.predict(WINDY)["a"] == pytest.approx(before["a"], abs=0.15)
    site = connect(hub, "offline", later)
    site.observe(decision, 1.0, {"temp": 0.5})
    site.sync(30)
    assert hub.observations() == 301


def test_the_service_updates_its_fleet(coordinator, connect, spawn, tmp_path):
    other = connect(coordinator, "other")
    service = Service(spawn, "--coordinator", coordinator.address, schema=None).start()
    SECOND.save(tmp_path / "second.toml")
    with Client(service.url, timeout=60) as client:
        decision = client.choose(ROW).id
        assert client.update_schema(SECOND, dry_run=True) == ["add field 'wind' (number)"]
        assert client.update_schema(tmp_path / "second.toml") == ["add field 'wind' (number)"]
        assert client.observe(decision, 1.0)
        assert client.choose(ROW | {"wind": {"mean": 1, "sd": 2}}).action in SECOND.actions
        for wrong, cause in (
            (schema_with(wind="boolean"), "another name"),
            ("[", "not valid TOML"),
        ):
            with pytest.raises(InputError, match=cause):
                client.update_schema(wrong)
    wait_for(lambda: other.schema == SECOND)


def test_a_lost_model_that_was_made_anew_from_the_latest_file_is_joined(coordinator, connect):
    with connect(coordinator, "veteran") as site:
        regret(site, 20)
        site.update_schema(SECOND, timeout=30)
        regret(site, 200)
    coordinator.restart()
    founder = connect(coordinator, "founder", SECOND)
    assert connect(coordinator, "veteran").schema == SECOND
    founder.sync(30)
    assert founder.status().model_observations == 220
    assert founder.predict(WINDY)["a"] > founder.predict(ROW)["a"] + 0.4
