"""What an update of a schema does to sites and coordinators of the last release."""

import pytest
from support.changing import FIRST, ROW, SECOND, regret
from support.processes import Coordinator, refusal, wait_for

from banditfleet.agent import Bandit, RefusedError

pytestmark = pytest.mark.slow

# It uploads 10 observations, waits to be refused, observes 5 more, and tries to fetch the model.
RELEASED_SITE = f"""
import sys, time
from banditfleet.agent import Bandit, RefusedError, Schema

address, file, folder = sys.argv[1:]
def play(count):
    for _ in range(count):
        bandit.observe(bandit.choose({ROW}).id, 1.0)

options = dict(agent_id="old", state_dir=folder, timeout=60)
with Bandit.connect(address, Schema.load(file), **options) as bandit:
    play(10)
    bandit.sync(60)
    print("uploaded", flush=True)
    while not bandit.status().error:
        time.sleep(0.05)
    print("live:", bandit.status().error)
    play(5)
for schema in (Schema.load(file), None):
    try:
        Bandit.connect(address, schema, timeout=60)
    except RefusedError as error:
        print("later:", error)
"""


def test_a_released_site_must_upgrade_and_loses_nothing(spawn, last_release, coordinator, tmp_path):
    FIRST.save(file := tmp_path / "schema.toml")
    folder = tmp_path / "old"
    old = spawn("-c", RELEASED_SITE, coordinator.address, file, folder, **last_release.python)
    wait_for(lambda: "uploaded" in old.output)
    result = coordinator.admin.update_schema("default", str(SECOND), dry_run=False)
    assert result.must_upgrade == ["old"]
    old.finish()
    told = [line for line in old.output.splitlines() if line.startswith(("live:", "later:"))]
    assert ["upgrade banditfleet at the site" in line for line in told] == [True] * 3
    assert coordinator.observations() == 10
    with Bandit.connect(coordinator.address, FIRST, state_dir=folder, timeout=60) as upgraded:
        assert (upgraded.schema, coordinator.observations()) == (SECOND, 15)


def test_a_released_coordinator_must_upgrade(spawn, last_release, tmp_path):
    coordinator = Coordinator(spawn, **last_release.command).start()
    with Bandit.connect(coordinator.address, FIRST, timeout=60) as site:
        with pytest.raises(RefusedError, match="cannot update a schema: upgrade it"):
            site.update_schema(SECOND, timeout=60)
        assert site.schema == FIRST
    SECOND.save(file := tmp_path / "schema.toml")
    command = "update-schema", "default", file, "--admin", coordinator.admin_address
    assert "upgrade it" in refusal(*command)
    with Bandit(FIRST, state_dir=tmp_path / "site") as site:
        regret(site, 5)
        site.update_schema(SECOND)
    with pytest.raises(RefusedError, match="upgrade it"):
        Bandit.connect(coordinator.address, SECOND, state_dir=tmp_path / "site", timeout=60)
