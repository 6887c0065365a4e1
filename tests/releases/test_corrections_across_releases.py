"""Corrected totals and logs reach coordinators, sites and commands of the last release."""

import json

import pytest
from support.processes import Coordinator, refusal, succeed

from banditfleet.agent import Bandit, Schema
from banditfleet.common.model.spec import ModelSpec

pytestmark = pytest.mark.slow

SCHEMA = Schema({"device": ["mobile", "pc"]}, ["a", "b", "c"], size=0, format_version=1)
ROW, START, MAX_AGE = {"device": "pc"}, 1_800_000_000, 1000
# It plays ten rounds, syncs, and prints what it predicts.
RELEASED_SITE = """
import json, sys
from banditfleet.agent import Bandit

with Bandit.connect(sys.argv[1], state_dir=sys.argv[2], timeout=60) as bandit:
    for reward in [0.0, 1.0] * 5:
        bandit.observe(bandit.choose({"device": "pc"}, ["a"]).id, reward)
    bandit.sync(60)
    print(json.dumps(bandit.predict({"device": "pc"})))
"""


def sums_at(coordinator):
    """By action: the weight of the observations, and the sum of their rewards."""
    export, spec = coordinator.admin.export("default"), ModelSpec.for_schema(SCHEMA)
    blocks = spec.from_bytes(export.count, export.totals).blocks
    first_moment = spec.width * (spec.width + 1) // 2
    found = {key: tuple(each.values[[0, first_moment]].round(9)) for key, each in blocks.items()}
    return {key: sums for key, sums in found.items() if any(sums)}


@pytest.mark.parametrize("hub", ["old", "new"])
def test_a_released_site_gets_the_corrected_totals(spawn, last_release, tmp_path, hub):
    coordinator = Coordinator(spawn, **(last_release.command if hub == "old" else {})).start()
    now = START

    def released_site():
        arguments = "-c", RELEASED_SITE, coordinator.address, tmp_path / "old"
        return json.loads(succeed(*arguments, **last_release.python))

    def decide(action):
        nonlocal now
        now += 1
        return bandit.choose(ROW, [action]).id

    options = {"default_reward": 0, "max_age": MAX_AGE, "clock": lambda: now, "timeout": 60}
    with Bandit.connect(coordinator.address, SCHEMA, **options) as bandit:
        # Of these, a third are reported wrongly, a third convert late, and a third never do.
        keys = []
        for step in range(90):
            keys.append(decide("b"))
            if step % 3 == 0:
                bandit.observe(keys[-1], 3.0)
        for action in "bc" * 20:
            bandit.observe(decide(action), 2.0)
        bandit.sync(60)
        assert released_site()["b"] > 1

        for wrong, late in zip(keys[::3], keys[1::3], strict=True):
            bandit.revise(wrong, 0.5)
            bandit.observe(late, 1.0)
        assert bandit.forget(since=START + 91, timeout=60) == 40
        now += MAX_AGE + 1
        assert bandit.status().pending == 0
        bandit.sync(60)
        assert sums_at(coordinator) == {"a": (10, 5), "b": (90, 45)}

        coordinator.restart()  # It has no folder, so it loses all.
        bandit.sync(60)
        assert released_site() == pytest.approx(dict.fromkeys("abc", 0.5), abs=0.01)
        assert sums_at(coordinator) == {"a": (20, 10), "b": (90, 45)}
        bandit.sync(60)
        assert bandit.predict(ROW) == pytest.approx(dict.fromkeys("abc", 0.5), abs=0.01)


def test_the_last_release_reads_a_log_until_it_is_corrected(last_release, tmp_path):
    with Bandit(SCHEMA, decision_log=tmp_path, default_reward=0) as bandit:
        keys = [bandit.choose(ROW).id for _ in range(4)]
        for key in keys:
            bandit.observe(key, 1)
        assert '"decisions": 4' in succeed("evaluate", tmp_path, "--json", **last_release.command)
        bandit.revise(keys[0], 5)
    assert "has format 2" in refusal("evaluate", tmp_path, "--json", **last_release.command)
