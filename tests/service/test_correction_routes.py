"""`revise` and `forget` through real processes: over HTTP, in the client and as a command."""

import html
import json
import math
import re
import time
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from support.offers import MOBILE
from support.processes import cli, refusal, succeed, wait_for
from support.service import SCHEMA_FILE, Service, call, get

from banditfleet.agent import Bandit, Schema
from banditfleet.client import Client, InputError, UnknownDecisionError
from banditfleet.common.model.spec import ModelSpec

pytestmark = pytest.mark.slow


def reward(client, amounts, action="sale"):
    """Returns the decisions' ids."""
    ids = []
    for amount in amounts:
        ids.append(client.choose(MOBILE, [action]).id)
        client.observe(ids[-1], amount)
    return ids


def metric(service, name):
    pattern = rf"^banditfleet_site_{re.escape(name)} (\S+)"
    return float(re.findall(pattern, get(service.address, "/metrics"), re.MULTILINE)[0])


def mean_on_page(service):
    return float(re.findall(r"<b>([^<]*)</b>mean reward", get(service.address, "/"))[0])


def reward_sums(coordinator):
    model = coordinator.admin.export("default")
    totals = ModelSpec.from_message(model).from_bytes(model.count, model.totals)
    return {name: round(float(block.moment[0]), 6) for name, block in totals.blocks.items()}


def test_parts_add_up_and_count_once_through_a_kill(spawn, tmp_path, caplog):
    service = Service(spawn, "--state-dir", tmp_path / "state").start()
    client, right = Client(service.url, timeout=30), Bandit(Schema.load(SCHEMA_FILE))
    first, second = reward(client, [1, 1])
    assert "warning" not in service.post("observe", id=first, reward=1)
    repeat = service.post("observe", id=first, reward=20)
    assert (repeat["reward"], repeat["duplicate"]) == (1, True)
    assert "/v1/revise" in repeat["warning"]
    assert [client.observe(first, 20) for _ in range(2)] == [False, False]
    assert caplog.text.count("use revise") == 1
    assert (
        service.status()["conflicting_rewards"] == metric(service, "conflicting_rewards_total") == 3
    )
    assert "3 repeated rewards had another amount" in get(service.address, "/")

    for _ in range(2):
        client.revise(first, add=np.float32(20), part="sale")
        client.revise(second, add=2)
    early = client.choose(MOBILE, ["sale"]).id
    client.revise(early, add=3, part="sale")
    assert client.observe(early, 1)
    assert (metric(service, "rewards_total"), metric(service, "reward_sum")) == (3, 30)
    assert mean_on_page(service) == 10
    service.process.crash()
    service.start()
    client.revise(first, add=20, part="sale")
    client.revise(second, 0)
    client.revise("", add=1)  # A fallback's id.
    reward(right, [21, 0, 4])
    learned = service.post("predict", context=MOBILE)["rewards"]["sale"]
    assert learned == pytest.approx(right.predict(MOBILE)["sale"], rel=0.05)
    with pytest.raises(UnknownDecisionError, match="never"):
        client.revise("never", 1)
    with pytest.raises(InputError, match="reward"):
        client.revise(first, math.nan, add=1)


def test_forgetting_reaches_the_fleet_and_the_page(spawn, coordinator):
    service = Service(spawn, "--coordinator", coordinator.address, "--default-reward", 5).start()
    client = Client(service.url, timeout=30)
    reward(client, [1, 3])
    start = time.time()
    reward(client, [7, 9])
    reward(client, [8], "new")
    unanswered = client.choose(MOBILE, ["sale"]).id
    end = time.time()
    reward(client, [2])
    in_tokyo = datetime.fromtimestamp(start, timezone(timedelta(hours=9))).isoformat()
    in_utc = datetime.fromtimestamp(end, UTC).replace(tzinfo=None).isoformat()
    answer = service.post("forget", since=in_tokyo, until=in_utc, action="sale")
    assert answer == {"forgotten": 3, "journal_since": None, "warnings": []}
    wait_for(lambda: reward_sums(coordinator) == {"sale": 6, "new": 8})
    assert (mean_on_page(service), metric(service, "forgotten_total")) == (3.5, 3)
    service.post("observe", 404, id=unanswered, reward=1)

    coordinator.process.crash()
    wait_for(lambda: not service.status()["connected"])
    done = cli("forget", service.url, "--since", start, "--until", in_utc)
    assert (done.stdout, "next connects" in done.stderr) == ("Forgot 1 decision\n", True)
    assert mean_on_page(service) == 2


def test_a_span_beyond_the_journal_is_warned_of(spawn, tmp_path, caplog):
    folder, env = tmp_path / "state", {"BANDITFLEET_TOKEN": "key"}
    service = Service(spawn, "--journal-size", 4, "--state-dir", folder, env=env).start()
    client = Client(service.url, timeout=30, token="key")
    reward(client, [1] * 9)
    start = datetime.now()
    reward(client, [1])
    for name in ("forget", "revise"):
        assert call(service.address, "POST", f"/v1/{name}", {"since": 0})[0] == 401
    with pytest.raises(InputError, match="since must be a time"):
        client.forget(math.nan, time.time())
    assert (client.forget(start), caplog.text) == (1, "")
    assert client.forget(until=start, action="new") == 0
    assert "beyond what is kept" in caplog.text
    assert "token is required" in refusal("forget", service.url, "--since", 0)
    assert "give the service's URL" in refusal("forget", folder, "--since", 0)
    done = cli("forget", service.url, "--since", "2001-01-01", env=env)
    assert (done.stdout, "beyond what is kept" in done.stderr) == ("Forgot 3 decisions\n", True)
    service.process.terminate()
    service.process.finish()
    assert "beyond what is kept" in cli("forget", folder, "--since", 0).stderr


def test_a_stopped_member_keeps_all_but_the_span(spawn, coordinator, tmp_path):
    folder, log, year = tmp_path / "state", tmp_path / "log", 365 * 86_400
    clock = [time.time() - year / 2]
    options = {"holdout": 0.5, "baseline": "plain", "max_age": year, "default_reward": 0.0}
    options |= {"state_dir": folder, "decision_log": log, "clock": lambda: clock[0]}
    with Bandit.connect(coordinator.address, Schema.load(SCHEMA_FILE), **options) as site:
        # It is older than the default max_age, and takes no part in the holdout.
        waiting = site.choose(MOBILE, ["gift"]).id
        for n in range(100):
            site.observe(site.choose(MOBILE).id, n % 3)
        site.update_schema(Schema({"device": ["mobile", "desktop"]}, ["sale", "new", "plain"]))
        site.sync()
        before, right = site.status(), reward_sums(coordinator)
        clock[0] += 10
        for _ in range(20):
            site.observe(site.choose(MOBILE).id, 5)
    assert reward_sums(coordinator) != right

    output = succeed("forget", folder, "--since", clock[0] - 1, "--decision-log", log)
    assert output.startswith("Forgot 20 decisions\nModel 'default' of the fleet follows")
    noted = json.loads(max(log.iterdir()).read_text())
    assert (noted["type"], noted["model"], noted["site"]) == ("forget", "default", before.agent_id)
    with Bandit.connect(coordinator.address, **options) as site:
        site.sync()
        after = site.status()
        # By now the open decision may have been learned provisionally.
        assert {"gift": 0} | reward_sums(coordinator) == {"gift": 0} | right
        assert list(coordinator.agents()) == [before.agent_id]
        assert (after.observations, after.pending, after.journal_since) == (100, 1, None)
        for name in ("value", "holdout_mean", "holdout_rewards", "bandit_rewards"):
            assert getattr(after.lift, name) == pytest.approx(getattr(before.lift, name))
        site.observe(waiting, 1)


def test_the_mean_reward_allows_for_open_decisions(spawn):
    service = Service(
        spawn, "--default-reward", 0, "--max-age", 86_400, "--max-pending", 900
    ).start()
    client = Client(service.url, timeout=30)
    for _ in range(50):
        made = service.post("choose-many", contexts=[MOBILE] * 20)["decisions"]
        for choice in made[:2]:
            client.observe(choice["id"], 1)
    wait_for(lambda: metric(service, "rewards_total") > 700)
    assert metric(service, "rewards_total") <= 1000
    assert (metric(service, "reward_sum"), 0.1 <= mean_on_page(service) < 0.15) == (100, True)
    service.post("choose-many", contexts=[MOBILE] * 50)
    assert service.status()["cut_short"] == metric(service, "cut_short_total") == 50
    assert "50 decisions closed early" in get(service.address, "/")


def test_a_change_in_the_rewards_shows_everywhere(spawn):
    service, rng = Service(spawn).start(), np.random.default_rng(0)
    client = Client(service.url, timeout=30)
    reward(client, rng.normal(1, 0.1, 600))
    assert metric(service, 'reward_alert{kind="level"}') == 0
    reward(client, rng.normal(100, 10, 200))
    alerts = service.status()["reward_alerts"]
    assert alerts
    for kind, sentence in alerts.items():
        assert metric(service, f'reward_alert{{kind="{kind}"}}') == 1
        assert sentence[1:] in html.unescape(get(service.address, "/"))


def test_mistakes_on_the_command_line(tmp_path):
    for arguments, cause in (
        ((), "give --since, --until or both"),
        (("--since", "2026"), "--since must be a time such as"),
        (("--since", "2026-01-31"), "not a site's state folder"),
    ):
        assert cause in refusal("forget", tmp_path / "none", *arguments)
    assert not (tmp_path / "none").exists()
