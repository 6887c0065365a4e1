"""Sparse effects in a fleet of format 1, which has a site or a coordinator of the last release.

Such a schema has no ids, but its unlisted category values and its items' names are tokens.
"""

import json

import pytest
from support.processes import Coordinator, succeed

from banditfleet.agent import Bandit, Schema

pytestmark = pytest.mark.slow

CITIES = {"city": ["rome", "oslo"]}
NAMED = Schema(CITIES, ["a", "b"], size=0, format_version=1)
# The items have the same attributes, so only their names tell them apart.
ITEMS = {name: {"kind": "tea"} for name in "ab"}
DESCRIBED = Schema(CITIES, ITEMS, attributes={"kind": ["tea", "juice"]}, size=0, format_version=1)
LIMA, PUNE = {"city": "lima"}, {"city": "pune"}
each_schema = pytest.mark.parametrize("schema", [NAMED, DESCRIBED], ids=["values", "items"])

# It observes 20 rewards, and prints the observations behind its model and its predictions.
RELEASED_SITE = f"""
import json, sys
from banditfleet.agent import Bandit

with Bandit.connect(sys.argv[1], agent_id="old", state_dir=sys.argv[2], timeout=60) as bandit:
    for step in range(20):
        bandit.observe(bandit.choose({LIMA}).id, step % 2)
    bandit.sync(60)
    print(json.dumps([bandit.status().model_observations, bandit.predict({LIMA})]))
"""


def teach(bandit, schema):
    """In Lima "a" pays 1 and "b" nothing. For named actions it is the other way round in Pune."""
    for step in range(200):
        row, action = (LIMA, PUNE)[step % 2], "ab"[step // 2 % 2]
        pays = "b" if schema is NAMED and row is PUNE else "a"
        offer = [action] if schema is NAMED else [{"name": action} | ITEMS[action]]
        bandit.observe(bandit.choose(row, offer).id, (action == pays) + 0.1 * (step % 3 - 1))
    bandit.sync(60)


def lead_of_a(predicted):
    return predicted["a"] - predicted["b"]


def released_site(last_release, coordinator, folder):
    arguments = "-c", RELEASED_SITE, coordinator.address, folder
    return json.loads(succeed(*arguments, **last_release.python))


@each_schema
def test_new_sites_share_effects_beside_a_released_one(last_release, coordinator, tmp_path, schema):
    with (
        Bandit.connect(coordinator.address, schema, timeout=60) as teacher,
        Bandit.connect(coordinator.address, schema, timeout=60) as listener,
    ):
        assert released_site(last_release, coordinator, tmp_path / "old")[0] == 20
        teach(teacher, schema)
        observations, predicted = released_site(last_release, coordinator, tmp_path / "old")
        assert observations == 240
        assert abs(lead_of_a(predicted)) < 0.2
        listener.sync(60)
        assert lead_of_a(listener.predict(LIMA)) > 0.7
    with Bandit.connect(coordinator.address, state_dir=tmp_path / "old", timeout=60) as upgraded:
        assert lead_of_a(upgraded.predict(LIMA)) > 0.7
    assert coordinator.observations() == 240


@each_schema
def test_sites_keep_their_effects_until_the_coordinator_is_upgraded(
    spawn, last_release, tmp_path, schema
):
    def connect(name):
        return Bandit.connect(coordinator.address, schema, state_dir=tmp_path / name, timeout=60)

    flags = "--state-dir", tmp_path / "hub"
    coordinator = Coordinator(spawn, *flags, **last_release.command).start()
    with connect("teacher") as teacher, connect("listener") as listener:
        teach(teacher, schema)
        listener.sync(60)
        assert listener.status().model_observations == 200
        assert lead_of_a(teacher.predict(LIMA)) > 0.7
        assert abs(lead_of_a(listener.predict(LIMA))) < 0.2
    coordinator.process.crash()

    coordinator = Coordinator(spawn, *flags).start()
    with connect("teacher") as teacher, connect("listener") as listener:
        teacher.sync(60)
        listener.sync(60)
        assert lead_of_a(listener.predict(LIMA)) > 0.7
    assert coordinator.observations() == 200
