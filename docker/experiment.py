"""Runs the environment for docker-compose.yml.

It gives each run a new folder that belongs to the owner of the checkout, and stops the coordinator
afterwards, however the run ends, so that `docker compose up` returns.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from banditfleet.common.runtime import stopping

PROJECT, RESULTS, CHOSEN_RESULTS = Path("/project"), Path("/results"), Path("/chosen-results")
IMAGE_USER = 10001


def inputs() -> dict[str, str]:
    """Settings that name files, as this container sees them. An unset mount is /dev/null."""
    mounts = {"BANDITFLEET_DATA": "/input/data", "BANDITFLEET_PROBLEM": "/input/problem.py"}
    found = {name: path for name, path in mounts.items() if not Path(path).is_char_device()}
    for name in ("BANDITFLEET_WORLD", "BANDITFLEET_SYNC"):
        if os.environ.get(name, "").endswith(".py"):
            found[name] = str(PROJECT / os.environ[name])
    return found


def play() -> int:
    owner = PROJECT.stat()
    results = RESULTS if CHOSEN_RESULTS.is_char_device() else CHOSEN_RESULTS
    # Docker creates a missing mount point as root.
    for folder in (RESULTS, results):
        if folder.stat().st_uid == 0 and not any(folder.iterdir()):
            os.chown(folder, owner.st_uid, owner.st_gid)
    out = Path(tempfile.mkdtemp(prefix=time.strftime("compose-%Y%m%d-%H%M%S-"), dir=results))
    user, group = owner.st_uid or IMAGE_USER, owner.st_gid or IMAGE_USER
    os.chown(out, user, group)
    out.chmod(0o755)
    try:
        options = shlex.split(os.environ.get("OPTIONS", ""))
        child = subprocess.Popen(
            ["banditfleet", "environment", *sys.argv[1:], *options, "--out", out],
            env=os.environ | inputs() | {"HOME": "/tmp"},
            user=user,
            group=group,
            extra_groups=[],
        )
        while child.poll() is None and not stopping.requested():
            time.sleep(0.1)
        child.terminate()
        status = child.wait()
        return status if status >= 0 else 128 - status
    finally:
        for path in (out, *out.iterdir()):
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
        if not any(out.iterdir()):
            out.rmdir()


def stop_coordinator() -> None:
    """After a bad setting, it may not be up yet. After SIGTERM, it may be gone already."""
    # Imported late: a container's first process loses the signals that come before it listens.
    from banditfleet.common.errors import BanditfleetError
    from banditfleet.common.wire.address import Address
    from banditfleet.common.wire.transport import Endpoint
    from banditfleet.server.coordinator.client import AdminClient

    address = Address.parse(os.environ["BANDITFLEET_COORDINATOR_ADMIN"])
    give_up = time.monotonic() + 5
    while time.monotonic() < give_up:
        try:
            return AdminClient(Endpoint("coordinator", address), timeout=1).stop()
        except BanditfleetError:
            time.sleep(0.2)
    return None


if __name__ == "__main__":
    stopping.listen()
    try:
        sys.exit(play())
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    finally:
        stop_coordinator()
