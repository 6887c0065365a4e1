"""Actions are retired and revived, and idle names make room."""

import json

import numpy as np
import pytest
from support.offers import MOBILE, SCHEMA, play, rows
from support.processes import Coordinator, refusal, succeed, wait_for
from support.service import Service

from banditfleet.agent import Bandit, InputError, Schema
from banditfleet.client import Client
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Statistics
from banditfleet.common.model.totals import Totals
from banditfleet.experiments import read_log
from banditfleet.server.coordinator.client import exported
from banditfleet.server.coordinator.sqlite_store import SqliteStore
from banditfleet.server.coordinator.state import Member, Model

USERS = Schema({"user": "id"}, ["sale", "new", "plain"], size=0)


def saved(bandit, folder):
    bandit.save(folder / "model.json")
    return json.loads((folder / "model.json").read_text())


def names_with_data(bandit, folder):
    return {name for totals in saved(bandit, folder)["sums"].values() for name in totals["blocks"]}


def teach(bandit, action, reward, count=1):
    for _ in range(count):
        bandit.observe(bandit.choose({}, [action]).id, reward)


def test_a_retired_action_leaves_the_offer_the_model_and_the_folder(tmp_path):
    with Bandit(USERS, state_dir=tmp_path / "state", seed=0) as bandit:
        for n in range(200):
            choice = bandit.choose({"user": n % 4}, [USERS.actions[n % 3]])
            bandit.observe(choice.id, float(choice.action == "plain" and n % 4 == 1))
        late = bandit.choose({"user": 1}, ["sale"])
        bandit.retire("sale")
        bandit.retire("sale")
        bandit.observe(late.id, 1000.0)
        bandit.warm_start([{}, {}], ["sale", "new"], [1000.0, 0.0])
        before = bandit.predict({"user": 1})
        assert before == pytest.approx({"new": 0, "plain": 1}, abs=0.15)
    with Bandit(USERS, state_dir=tmp_path / "state") as bandit:
        assert bandit.predict({"user": 1}) == pytest.approx(before)
        status = bandit.status()
        assert (status.retired, status.observations) == (("sale",), 203)
        assert status.model_observations == 203 - 69
        content = saved(bandit, tmp_path)
    del content["schema"], content["record"]["roster"]["retirements"]
    assert "sale" not in json.dumps(content)
    assert Bandit.load(tmp_path / "model.json").status().retired == ("sale",)


def test_offering_it_by_name_revives_it_with_nothing_learned(tmp_path):
    with Bandit(SCHEMA, state_dir=tmp_path) as bandit:
        teach(bandit, "sale", 50.0, 20)
        bandit.retire("sale")
        bandit.predict({}, ["sale"])
        assert list(bandit.predict({})) == ["new", "plain"]
        teach(bandit, "sale", 2.0, 5)
    with Bandit(SCHEMA, state_dir=tmp_path) as bandit:
        assert bandit.predict({})["sale"] == pytest.approx(2)


def test_what_cannot_be_retired():
    bandit = Bandit(SCHEMA, holdout=0.1, baseline="plain")
    for name, cause in (("sael", "no action 'sael'.*'sale'"), ("plain", "baseline"), ("", "name")):
        with pytest.raises(InputError, match=cause):
            bandit.retire(name)
    with pytest.raises(InputError, match="no action may be called"):
        bandit.choose({}, ["(dropped actions)"])
    bandit = Bandit(Schema({}, ["only"]))
    with pytest.raises(InputError, match="last action"):
        bandit.retire("only")
    bandit.choose({}, ["other"])
    bandit.retire("only")
    with pytest.raises(InputError, match="say which are on offer"):
        bandit.choose({})


def test_a_described_item_is_retired_and_revived():
    items = {"tea": {"hot": True}, "juice": {"hot": False}}
    bandit = Bandit(Schema({}, items, attributes={"hot": "boolean"}))
    teach(bandit, "tea", 1.0, 5)
    bandit.retire("tea")
    assert bandit.probabilities({}) == {"juice": 1}
    bandit.choose({}, ["tea"])
    assert list(bandit.predict({})) == ["tea", "juice"]


@pytest.mark.slow
def test_the_trees_of_the_other_actions_stay(tmp_path):
    with Bandit(SCHEMA, trees=True, seed=0, state_dir=tmp_path / "state") as bandit:
        given = rows(300)
        rewards = [float(n % 3 == 1 and row["temp"] % 8 > 4) for n, row in enumerate(given)]
        bandit.warm_start(given, SCHEMA.actions * 100, rewards)
        forest = bandit._memory.learner.trees.forest
        bandit.retire("plain")
    with Bandit(SCHEMA, trees=True, seed=0, state_dir=tmp_path / "state") as bandit:
        smaller = bandit._memory.learner.trees.forest
        entries = bandit._memory.journal.entries
    assert {entry.block for entry in entries} == smaller.actions.keys() == {"sale", "new"}
    table = forest.columns.of(np.array([entry.features for entry in entries]), [])
    for name, index in smaller.actions.items():
        assert (smaller.predict(table, index) == forest.predict(table, forest.actions[name])).all()


@pytest.mark.slow
def test_names_that_come_and_go_make_room_and_a_seasonal_one_stays(tmp_path):
    bandit, rng = Bandit(Schema({"user": "id"}, ["ad0"], size=0), seed=0), np.random.default_rng(0)
    teach(bandit, "winter", 5.0, 30)
    overdue = bandit.choose({}, ["ad1"])
    for first in range(0, 1500, 5):
        live = [f"ad{n}" for n in range(first, first + 10)]
        for _ in range(8):
            bandit.observe(bandit.choose({"user": 1}, live).id, rng.normal())
    bandit.observe(overdue.id, 0.0)
    record = saved(bandit, tmp_path)["record"]
    for names in (
        names_with_data(bandit, tmp_path),
        record["ceilings"],
        record["drift"]["blocks"],
        record["effects"]["columns"],
        record["roster"]["offered"],
    ):
        assert len(names) < 220
    assert bandit.status().observations == 31 + 300 * 8
    assert bandit.predict({}, ["winter"])["winter"] == pytest.approx(5, abs=0.5)


def test_a_large_catalogue_that_is_offered_in_small_parts_is_kept():
    bandit, rng = Bandit(Schema({}, ["ad0"], size=0), seed=0), np.random.default_rng(0)
    for _ in range(4000):
        teach(bandit, f"ad{rng.integers(300)}", rng.normal())
    assert bandit.status().model_observations > 0.93 * 4000


def test_a_full_model_makes_room_at_once(tmp_path):
    bandit = Bandit(Schema({}, ["ad0"], size=0))
    for first in (0, 900, 1800):
        names = [f"ad{n}" for n in range(first, first + 900)]
        bandit.warm_start([{}] * 1800, names * 2, np.arange(1800))
        assert set(names) <= names_with_data(bandit, tmp_path)
        assert len(names_with_data(bandit, tmp_path)) <= 1000


def test_at_the_coordinator_the_stalest_names_make_room():
    spec = ModelSpec.for_schema(Schema({}, ["ad0"], size=0))
    model, block = Model("m", spec, None), Statistics.of(np.eye(2), np.ones(2), 1, [2, 1, 1])

    def upload(site, names, count=1):
        model.add(member := model.members.get(site) or Member(site, model.traffic))
        model.replace(member, 1, Totals(dict.fromkeys(names, sum([block] * (count - 1), block))))
        return model.pooling.total()

    early, late = ([f"{word}{n}" for n in range(600)] for word in ("early", "late"))
    upload("gone", early)
    shared = upload("live", late).blocks
    assert len(shared) <= 1000
    assert shared.keys() >= set(late)
    assert "early0" not in shared
    assert upload("third", ["early0"], 2).count_of("early0") == 3


def connect(coordinator, **options):
    return Bandit.connect(coordinator.address, SCHEMA, timeout=60, **options)


def shared_actions(coordinator):
    return set(exported("default", coordinator.admin.export("default"))["actions"])


@pytest.mark.slow
def test_a_fleet_hears_of_it_whoever_is_away_or_lost(spawn, tmp_path):
    coordinator = Coordinator(spawn).start()
    with connect(coordinator, state_dir=tmp_path / "away") as away:
        play(away, 100)
    with connect(coordinator) as one, connect(coordinator) as other:
        play(one, 100, 1)
        one.retire("sale")
        assert shared_actions(coordinator) == {"new", "plain"}
        wait_for(lambda: other.status().retired)
        coordinator.restart()  # It has no folder.
        one.sync(60)
        for options in ({}, {"state_dir": tmp_path / "away"}):
            with connect(coordinator, **options) as site:
                assert list(site.probabilities(MOBILE)) == ["new", "plain"]
        assert sum(agent.observations for agent in coordinator.agents().values()) == 200
        other.choose(MOBILE, ["sale"])
        wait_for(lambda: not one.status().retired)
        assert shared_actions(coordinator) == {"new", "plain"}


@pytest.mark.slow
def test_the_command(spawn, tmp_path):
    coordinator = Coordinator(spawn, "--state-dir", tmp_path).start()
    command = "retire-action", "--admin", coordinator.admin_address, "default"
    with connect(coordinator, holdout=0.1, baseline="plain") as site:
        play(site, 50)
        assert "baseline" in refusal(*command, "plain")
        assert "no action 'sael'" in refusal(*command, "sael")
        succeed(*command, "sale")
        wait_for(lambda: site.status().retired)
    coordinator.restart()
    with connect(coordinator) as site:
        assert site.status().retired == ("sale",)


@pytest.mark.slow
def test_a_retirement_during_an_outage_is_passed_on_later(spawn, caplog):
    coordinator = Coordinator(spawn)
    with Bandit.connect(coordinator.address, SCHEMA, timeout=0) as site:
        site.retire("sale", 0.1)
        assert "not yet at the others" in caplog.text
        coordinator.start()
        site.sync(60)
    with connect(coordinator) as site:
        assert site.status().retired == ("sale",)


@pytest.mark.slow
def test_over_http(spawn):
    service = Service(spawn).start()
    first, *others = service.post("predict", context={})["rewards"]
    with Client(service.url, timeout=60) as client:
        client.retire(first)
        with pytest.raises(InputError, match="no action"):
            client.retire("nothing")
    assert list(service.post("predict", context={})["rewards"]) == others
    assert service.status()["retired"] == [first]


@pytest.mark.slow
def test_shared_effects_go_with_their_action(spawn, tmp_path):
    hub = Coordinator(spawn, "--state-dir", tmp_path / "hub").start()

    def shared_columns():
        return set(saved(other, tmp_path)["record"]["effects"]["columns"])

    with (
        Bandit.connect(hub.address, USERS, timeout=60) as one,
        Bandit.connect(hub.address, USERS, timeout=60) as other,
    ):
        users = [{"user": n % 2} for n in range(120)]
        one.warm_start(users, ["sale", "new", "passing"] * 40, [0, 1] * 60)
        one.sync(60)
        other.sync(60)
        assert shared_columns() == {"sale", "new", "passing"}
        hub.admin.retire_action("default", "sale")
        for n in range(400):  # These have more data each, so "passing" is the first to go.
            one.warm_start([{}] * 50, [f"ad{n}"] * 50, [0, 1] * 25)
            if n > 100 and "passing" not in one._roster.last_offered:
                break
        one.sync(60)
        other.sync(60)
        assert shared_columns() == {"new"}
    hub.process.crash()
    store = SqliteStore.open(tmp_path / "hub")
    assert {key.block for key in store.load()["default"].effects} == {"new"}
    store.close()


ITEMS = Schema({}, {"sale": {"c": 1}, "new": {"c": 2}, "plain": {"c": 3}}, attributes={"c": "id"})
THIRDS = dict.fromkeys(["sale", "new", "plain"], 1 / 3)


@pytest.mark.parametrize("schema", [USERS, ITEMS])
def test_shadow_mode_plays_a_retired_own_action_but_never_suggests_or_revives_it(schema, tmp_path):
    with Bandit(schema, shadow=True, decision_log=tmp_path, seed=0) as bandit:
        bandit.retire("sale")
        choices = [bandit.choose({}, own="sale", own_probability=THIRDS) for _ in range(30)]
        choices += bandit.choose_many(
            [{}] * 30, own=["sale", "new"] * 15, own_probabilities=[THIRDS] * 30, top=3
        )
        choices.append(bandit.choose({}, own="new", own_probability=THIRDS))
        for choice in choices:
            bandit.observe(choice.id, 1.0)
        assert [c.action for c in choices] == ["sale"] * 30 + ["sale", "new"] * 15 + ["new"]
        assert {c.probability for c in choices} == {1 / 3}
        assert {c.suggested for c in choices} == {"new", "plain"}
        assert not any("sale" in c.ranking[1:] for c in choices)
        assert bandit.status().retired == ("sale",)
    assert read_log(tmp_path).rewards == pytest.approx([1.0] * 61)


def test_a_holdout_leaves_out_decisions_whose_own_action_is_retired():
    bandit = Bandit(USERS, holdout=0.5, seed=0)
    bandit.retire("sale")
    choices = [bandit.choose({}, own="sale", own_probability=THIRDS) for _ in range(20)]
    choices += bandit.choose_many([{}] * 20, own=["sale"] * 20)
    assert {(c.action, c.held_out) for c in choices} == {("new", False), ("plain", False)}

    chances = bandit.probabilities({})
    choice = bandit.choose({}, own="new", own_probability={"sale": 0.6, "new": 0.3, "plain": 0.1})
    if_held_out = {"new": 0.75, "plain": 0.25}
    assert choice.probability == pytest.approx(
        (chances[choice.action] + if_held_out[choice.action]) / 2
    )
    with pytest.raises(InputError, match="not on offer"):
        bandit.choose({}, own="gift")


def test_a_folder_opens_after_two_retirements_with_no_save_between_them(tmp_path):
    """The first stores the effect of a user whom only "b" has met. The second must delete it."""
    schema = Schema({"user": "id"}, ["a", "b", "c"], size=0)
    with Bandit(schema, state_dir=tmp_path) as bandit:
        for step in range(30):
            action = "abc"[step % 3]
            bandit.observe(bandit.choose({"user": f"fan of {action}"}, [action]).id, step % 2)
        bandit.retire("c")
        bandit.retire("b")
    with Bandit(schema, state_dir=tmp_path) as bandit:
        assert (bandit.status().observations, bandit.status().retired) == (30, ("b", "c"))
        assert len(bandit._memory.learner.effects.table.rows) == 1
