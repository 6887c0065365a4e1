"""Bandits, services and clients of the last release and of today's code work together."""

import json
import sys

import pytest
from support.processes import Coordinator, succeed
from support.service import Service

from banditfleet.agent import Bandit, RefusedError, Schema

pytestmark = pytest.mark.slow

TODAY = {"program": [sys.executable]}
SCHEMA = """
format_version = 1
size = 8
actions = ["sale", "new"]

[fields]
device = ["mobile", "pc"]
temp = { type = "number", low = -10, high = 30 }
"""
# A sale pays on mobiles, and news elsewhere. It prints the observations behind its model, and the
# best action for each device: when it has joined, and when it has played.
SITE = """
import json, random, sys
from banditfleet.agent import Bandit, Schema

address, source, folder, rounds = sys.argv[1:]
rng = random.Random(0)
row = lambda device: {"device": device, "temp": rng.uniform(-10, 30)}
if source == "inferred":
    schema = Schema.infer([row(device) for device in ["mobile", "pc"] * 50], ["sale", "new"])
else:
    schema = None if source == "fetched" else Schema.load(source)

def knowledge():
    predicted = [bandit.predict(row(device)) for device in ("mobile", "pc")]
    return [bandit.status().model_observations, *(max(p, key=p.get) for p in predicted)]

with Bandit.connect(address, schema, state_dir=folder, timeout=60) as bandit:
    joined = knowledge()
    for device in ["mobile", "pc"] * (int(rounds) // 2):
        choice = bandit.choose(row(device))
        bandit.observe(choice.id, rng.gauss((choice.action == "sale") == (device == "mobile"), 0.1))
    bandit.sync(60)
    print(json.dumps([joined, knowledge()]))
"""
CALLER = """
import json, sys
from banditfleet.client import Client

with Client(sys.argv[1], timeout=60) as client:
    for step, device in enumerate(["mobile", "pc"] * 50):
        row = {"device": device, "temp": {"mean": 5, "sd": 2}}
        choice = client.choose(row, top=2, event_id=f"visit-{step}")
        assert client.choose(row, event_id=choice.id) == choice
        assert sorted(choice.ranking) == ["new", "sale"]
        reward = float((choice.action == "sale") == (device == "mobile"))
        assert client.observe(choice.id, reward, {"temp": 4})
        assert not client.observe(choice.id, reward)
    print(client.choose({"device": "pc"}).id)
"""


@pytest.fixture
def schema(tmp_path):
    (tmp_path / "schema.toml").write_text(SCHEMA)
    return tmp_path / "schema.toml"


def site(python, coordinator, source, folder, rounds):
    return json.loads(succeed("-c", SITE, coordinator.address, source, folder, rounds, **python))


@pytest.mark.parametrize("hub", ["old", "new"])
@pytest.mark.parametrize("founder", ["old", "new"])
def test_sites_of_both_releases_share_a_model(spawn, last_release, schema, tmp_path, hub, founder):
    coordinator = Coordinator(spawn, **(last_release.command if hub == "old" else {})).start()
    first, second = (last_release.python, TODAY)[:: 1 if founder == "old" else -1]
    assert site(first, coordinator, schema, tmp_path / "north", 200)[1] == [200, "sale", "new"]
    found = site(second, coordinator, "fetched", tmp_path / "south", 100)
    assert found == [[200, "sale", "new"], [300, "sale", "new"]]
    assert site(first, coordinator, schema, tmp_path / "north", 0)[1] == [300, "sale", "new"]
    assert coordinator.observations() == 300


@pytest.mark.parametrize("hub", ["old", "new"])
def test_a_program_that_infers_its_schema_survives_an_upgrade(spawn, last_release, tmp_path, hub):
    coordinator = Coordinator(spawn, **(last_release.command if hub == "old" else {})).start()
    site(last_release.python, coordinator, "inferred", tmp_path / "north", 200)
    assert site(TODAY, coordinator, "inferred", tmp_path / "north", 50)[1] == [250, "sale", "new"]
    assert site(TODAY, coordinator, "inferred", tmp_path / "south", 0)[0] == [250, "sale", "new"]


# Today's inference differs from the last release's on each of these columns.
SAMPLE = [
    {"device": ["mobile", "Mobile", "pc"][n % 3], "temp": 99999 if n == 7 else n % 37 / 2}
    | {"userid": n * 7919 % 1009, "session": f"s{n}", "query": f"item number {n % 70}"}
    for n in range(200)
]
INFERRING_SITE = """
import json, sys
from banditfleet.agent import Bandit, RefusedError, Schema

sample = json.loads(sys.argv[2])
try:
    with Bandit.connect(sys.argv[1], Schema.infer(sample, ["a", "b"]), timeout=60) as bandit:
        bandit.observe(bandit.choose(sample[0]).id, 1.0)
        bandit.sync(60)
        print(bandit.status().model_observations)
except RefusedError as error:
    print(error)
"""


def released_site(last_release, coordinator):
    arguments = "-c", INFERRING_SITE, coordinator.address, json.dumps(SAMPLE)
    return succeed(*arguments, **last_release.python).strip()


def todays_site(coordinator, **options):
    with Bandit.connect(coordinator.address, Schema.infer(SAMPLE, ["a", "b"]), **options) as bandit:
        bandit.observe(bandit.choose(SAMPLE[0]).id, 1.0)
        bandit.sync(60)
        return bandit.status().model_observations


def test_an_inferred_schema_falls_back_for_an_old_coordinator(
    spawn, last_release, tmp_path, caplog
):
    coordinator = Coordinator(spawn, **last_release.command).start()
    with pytest.raises(RefusedError, match="upgrade"):
        Bandit.connect(coordinator.address, Schema({"user": "id"}, ["a"]), timeout=60)
    assert todays_site(coordinator, state_dir=tmp_path / "north", timeout=60) == 1
    assert caplog.text.count("Upgrade the coordinator") == 1
    assert released_site(last_release, coordinator) == "2"
    assert todays_site(coordinator, state_dir=tmp_path / "north", timeout=60) == 3


@pytest.mark.parametrize("hub", ["old", "new"])
def test_a_site_that_starts_in_an_outage_joins_its_old_model(spawn, last_release, tmp_path, hub):
    command = last_release.command if hub == "old" else {}
    coordinator = Coordinator(spawn, "--state-dir", tmp_path / "hub", **command).start()
    assert released_site(last_release, coordinator) == "1"
    coordinator.process.crash()
    with Bandit.connect(coordinator.address, Schema.infer(SAMPLE, ["a", "b"])) as bandit:
        bandit.observe(bandit.choose(SAMPLE[0]).id, 1.0)
        coordinator.start()
        bandit.sync(60)
        assert bandit.status().model_observations == 2


def test_an_old_site_is_told_to_upgrade_for_a_new_model(spawn, last_release):
    coordinator = Coordinator(spawn).start()
    assert todays_site(coordinator, timeout=60) == 1
    assert "must upgrade" in released_site(last_release, coordinator)


@pytest.mark.parametrize("server", ["old", "new"])
def test_a_service_serves_the_other_client_and_coordinator(spawn, last_release, schema, server):
    old_server = server == "old"
    ours, others = (last_release.command, {})[:: 1 if old_server else -1]
    coordinator = Coordinator(spawn, **others).start()
    service = Service(spawn, "--coordinator", coordinator.address, schema=schema, **ours).start()
    succeed("-c", CALLER, service.url, **(TODAY if old_server else last_release.python))
    assert (service.status()["observations"], service.status()["pending"]) == (100, 1)
    service.process.terminate()
    service.process.finish()
    assert coordinator.observations() == 100


def test_a_service_takes_over_the_last_releases_folder(spawn, last_release, schema, tmp_path):
    flags = "--state-dir", tmp_path / "state", "--holdout", 0.2, "--baseline", "new"
    old = Service(spawn, *flags, schema=schema, **last_release.command).start()
    still_open = succeed("-c", CALLER, old.url, **last_release.python).strip()
    old.process.crash()
    new = Service(spawn, *flags, schema=schema).start()
    assert new.post("observe", id="visit-3", reward=1)["duplicate"]
    assert not new.post("observe", id=still_open, reward=1)["duplicate"]
    assert (new.status()["observations"], new.status()["pending"]) == (101, 0)
    rewards = new.post("predict", context={"device": "mobile", "temp": 4})["rewards"]
    assert rewards["sale"] > rewards["new"] + 0.5


def test_each_release_evaluates_the_others_decision_log(last_release, schema, tmp_path):
    writer = (
        "import sys; from banditfleet.agent import Bandit, Schema\n"
        "with Bandit(Schema.load(sys.argv[1]), decision_log=sys.argv[2]) as bandit:\n"
        "    for reward in range(5): bandit.observe(bandit.choose({'device': 'pc'}).id, reward)\n"
    )
    for python in (last_release.python, TODAY):
        succeed("-c", writer, schema, tmp_path / "log", **python)
    for command in (last_release.command, {}):
        printed = succeed("evaluate", tmp_path / "log", "--json", **command)
        found = json.JSONDecoder().raw_decode(printed, printed.index("{"))[0]
        assert (found["decisions"], found["policies"]["logged"]["ips"]["value"]) == (10, 2)


def test_a_released_coordinator_cannot_retire_but_lets_names_make_room(spawn, last_release):
    coordinator = Coordinator(spawn, **last_release.command).start()
    with Bandit.connect(coordinator.address, Schema({}, ["a", "b"], size=0), timeout=60) as bandit:
        with pytest.raises(RefusedError, match="upgrade"):
            bandit.retire("a")
        with pytest.raises(RefusedError, match="upgrade"):
            coordinator.admin.retire_action("default", "a")
        for n in range(1100):
            bandit.observe(bandit.choose({}, [f"ad{n}"]).id, n % 3)
        bandit.sync(60)
        assert bandit.status().retired == ()
        with Bandit.connect(coordinator.address, timeout=60) as newcomer:
            assert 0 < newcomer.status().model_observations < 300
    assert coordinator.observations() == 1100


def test_a_released_site_keeps_a_retired_action_to_itself(spawn, last_release, schema, tmp_path):
    coordinator = Coordinator(spawn).start()
    site(last_release.python, coordinator, schema, tmp_path / "old", 200)
    coordinator.admin.retire_action("default", "sale")
    found = site(last_release.python, coordinator, schema, tmp_path / "old", 100)
    assert found[1] == [300, "sale", "new"]
    assert sum(agent.observations for agent in coordinator.agents().values()) == 300
    with Bandit.connect(coordinator.address, timeout=60) as bandit:
        assert list(bandit.predict({})) == ["new"]
        assert 0 < bandit.status().model_observations == coordinator.observations() < 200
