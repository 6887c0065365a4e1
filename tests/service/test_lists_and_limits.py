"""Lists, shares and a budget through real processes: over HTTP, in the client and as flags."""

import html
import random
import time
from collections import Counter
from dataclasses import asdict

import pytest
from many_models import ManyModels
from prometheus_client.parser import text_string_to_metric_families
from support.offers import MOBILE
from support.processes import refusal, succeed
from support.service import SCHEMA_FILE, Service, get

from banditfleet.agent import Bandit, Schema
from banditfleet.client import Client

pytestmark = pytest.mark.slow

RELEASED_KEYS = {"id", "action", "probability", "predicted_reward", "ranking", "suggested"}
RELEASED_KEYS |= {"held_out"}
REWARDS = {"sale": 3.0, "new": 2.0, "plain": 1.0}


def samples(service, name):
    """A metric's values, by the values of its labels in the order of their names."""
    families = text_string_to_metric_families(get(service.address, "/metrics"))
    return {
        tuple(value for _, value in sorted(sample.labels.items())): sample.value
        for family in families
        for sample in family.samples
        if sample.name == f"banditfleet_site_{name}"
    }


def play(client, count, rewards=REWARDS, costs=None):
    """Each action's share of `count` decisions."""
    played, rng = Counter(), random.Random(0)
    for _ in range(count):
        choice = client.choose(MOBILE)
        cost = costs and costs[choice.action]
        client.observe(choice.id, rng.gauss(rewards[choice.action], 0.3), cost=cost)
        played[choice.action] += 1 / count
    return played


def test_lists_are_those_of_a_bandit_and_outlive_a_kill(spawn, tmp_path):
    service = Service(spawn, "--state-dir", tmp_path / "state", "--seed", 0).start()
    client = Client(service.url, timeout=30)
    bandit = Bandit(Schema.load(SCHEMA_FILE), seed=0, state_dir=tmp_path / "reference")
    layouts = [{}, {"pinned": {"plain": 0}}, {"barred": {"sale": 0, "new": [1]}}]
    for n in range(90):
        given = {"event_id": f"page-{n}", **layouts[n % 3]}
        choices, expected = (each.choose_list(MOBILE, 2, **given) for each in (client, bandit))
        assert list(map(asdict, choices)) == [asdict(c) | {"fallback": False} for c in expected]
        for choice in choices:
            for each in (client, bandit):
                each.observe(choice.id, REWARDS[choice.action] / (1 + choice.slot))

    weights = service.status()["slot_weights"]
    assert weights == pytest.approx(bandit.status().slot_weights)
    assert samples(service, "slot_weight") == {("0",): weights[0], ("1",): weights[1]}
    assert f"<td>{weights[1]:.1%}</td>" in get(service.address, "/").partition("Slot 1")[2]
    bandit.close()

    last = client.choose_list(MOBILE, event_id="last")
    assert client.choose_list(MOBILE, event_id="last") == last
    assert sum(samples(service, "decisions_total").values()) == 2 * 90 + 3
    service.process.crash()
    service.start()
    assert client.choose_list(MOBILE, event_id="last") == last
    assert [client.observe("last/2", 0.3) for _ in range(2)] == [True, False]
    client.revise("last/2", reward=0.4)
    assert service.status()["pending"] == 2


def test_only_a_list_has_slots_and_its_rewards_count_once(shared):
    assert shared.post("choose", context=MOBILE).keys() == RELEASED_KEYS
    assert shared.post("choose-many", contexts=[MOBILE])["decisions"][0].keys() == RELEASED_KEYS
    slots = shared.post("choose-list", context=MOBILE, barred={"sale": 0})["decisions"]
    assert [each.keys() for each in slots] == [RELEASED_KEYS | {"slot"}] * 3
    assert slots[0]["action"] != "sale"
    answers = [shared.post("observe", id=slots[1]["id"], reward=1, cost=2) for _ in range(2)]
    assert [answer["duplicate"] for answer in answers] == [False, True]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"slots": 0}, "slots"),
        ({"pinned": {"sale": 3}}, "pinned"),
        ({"pinned": {"sale": -1}}, "pinned"),
        ({"pinned": {"sael": 0}}, "sael"),
        ({"pinned": {"sale": 0, "new": 0}}, "pinned"),
        ({"barred": {"sale": "top"}}, "barred.sale"),
        ({"barred": {"sale": 0, "new": 0, "plain": 0}}, "barred"),
        ({"own": "sale"}, "own"),
        ({"event_id": "e" * 128}, "event_id"),
    ],
)
def test_a_wrong_list_is_refused_and_opens_no_decision(shared, body, cause):
    before = shared.status()["pending"]
    assert cause in shared.post("choose-list", 422, context=MOBILE, **body)["error"]
    assert shared.status()["pending"] == before


def test_shadow_mode_shows_the_callers_list(spawn):
    client = Client(Service(spawn, "--shadow").start().url, timeout=30)
    choices = client.choose_list(MOBILE, 2, own=("plain", "new"))
    assert [(each.action, each.probability) for each in choices] == [("plain", 1), ("new", 1)]


def test_shares_hold_and_outlive_a_restart_and_forget(spawn, tmp_path):
    odd, schema, state = '<b>"a=b"', tmp_path / "schema.toml", tmp_path / "state"
    schema.write_text(SCHEMA_FILE.read_text().replace('"plain"', f"'{odd}'"))
    flags = "--min-share", f"{odd}=0.2", "--max-share", "sale=0.3", "--max-share", "new=0.9"
    flags += "--budget", 5, "--seed", 0
    service = Service(spawn, *flags, "--state-dir", state, schema=schema).start()
    assert samples(service, "limit_use") == {}
    assert "Budget for a decision" in get(service.address, "/")
    rewards = REWARDS | {odd: 1.0}
    played = play(Client(service.url, timeout=30), 800, rewards, dict.fromkeys(rewards, 2))
    assert played == pytest.approx({"sale": 0.3, "new": 0.5, odd: 0.2}, abs=0.05)

    recent = time.time()
    play(Client(service.url, timeout=30), 2, rewards)
    limits = service.status()["limits"]
    by_labels = {(each["action"] or "", each["kind"]): each for each in limits}
    assert samples(service, "limit") == {
        (odd, "min_share"): 0.2,
        ("sale", "max_share"): 0.3,
        ("new", "max_share"): 0.9,
        ("", "budget"): 5,
    }
    for key in ("use", "price"):
        assert samples(service, f"limit_{key}") == {k: v[key] for k, v in by_labels.items()}
    # Each play that the cap takes from "sale" goes to "new", which earns 1 less.
    prices = [by_labels[action, "max_share"]["price"] for action in ("sale", "new")]
    assert prices == pytest.approx([1, 0], abs=0.5)
    page = get(service.address, "/")
    assert odd not in page
    assert f"Minimum share of {odd}</td><td>20.0%" in html.unescape(page)

    service.process.terminate()
    service.process.finish()
    assert "Forgot 2" in succeed("forget", state, "--since", recent)
    restored = service.start().status()["limits"]
    assert restored == [each | {"price": pytest.approx(each["price"], rel=0.01)} for each in limits]


def test_a_budget_holds_and_one_too_low_is_reported(spawn, tmp_path):
    costs = {"sale": 0.001, "new": 0.0004, "plain": 0.0001}
    model = {"state_dir": "state", "budget": 0.0003, "max_share": {"sale": 0.5}, "seed": 0}
    service = ManyModels(spawn, tmp_path, {"default": model}).start()
    client = service.client("default")
    played = play(client, 800, costs=costs)
    assert sum(played[name] * costs[name] for name in costs) == pytest.approx(0.0003, rel=0.15)
    assert not any(samples(service, "limit_problem").values())

    assert "min_share" in service.reload({"default": model | {"min_share": {"sale": 0.6}}})
    assert service.reload({"default": model | {"budget": 0.00005}}).endswith("changed 'default'")
    play(client, 300, costs=costs)
    (problem,) = filter(None, (each["problem"] for each in service.status()["limits"]))
    assert samples(service, "limit_problem")["", "budget", "default"] == 1
    assert problem[1:] in html.unescape(get(service.address, "/v1/models/default/"))

    choice = client.choose(MOBILE)
    assert "cost" in service.post("observe", 422, id=choice.id, reward=1, cost=-1)["error"]
    assert client.observe(choice.id, 1, cost=0)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--min-share 0.05", "--min-share takes ACTION=SHARE, such as plain=0.05, not '0.05'"),
        ("--max-share sale=20%", "--max-share takes ACTION=SHARE"),
        ("--max-share sale=0.1 --max-share sale=0.2", "--max-share names 'sale' twice"),
        ("--min-share sale=0.5 --max-share sale=0.2", "'sale'"),
    ],
)
def test_a_wrong_limit_is_named(flags, cause):
    command = "serve", "--listen", "127.0.0.1:0", "--schema", SCHEMA_FILE, *flags.split()
    assert cause in refusal(*command, timeout=60)
