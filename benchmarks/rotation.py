"""Time, memory, folder size and bytes while 20,000 named actions pass by, ten at a time.

Each site has a state folder, and syncs with a real coordinator after each tenth of the names.
"""

from harness import show  # isort: skip

import argparse
import random
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from banditfleet.agent import Bandit, Schema

FIELDS = {"device": ["mobile", "pc"], "age": {"type": "number", "low": 18, "high": 70}}
LIVE, STEP, READINGS = 10, 5, 10


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def play(sites, firsts, decisions, rng):
    """Returns the CPU seconds of a decision with its reward, on the caller's thread."""
    started = time.thread_time()
    for first in firsts:
        live = [f"ad{n}" for n in range(first, first + LIVE)]
        for site in sites * decisions:
            row = {"device": rng.choice(FIELDS["device"]), "age": rng.uniform(18, 70)}
            site.observe(site.choose(row, live).id, float(rng.random() < 0.1))
    return (time.thread_time() - started) / (len(firsts) * len(sites) * decisions)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", type=int, default=20_000)
    parser.add_argument("--decisions", type=int, default=12, help=f"for each {STEP} new names")
    parser.add_argument("--sites", type=int, default=1)
    arguments = parser.parse_args()

    rng, records, address = random.Random(0), [], free_address()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        command = "coordinator", "--listen", address, "--admin", free_address()
        hub = subprocess.Popen([sys.executable, "-m", "banditfleet.cli", *command])
        stack.enter_context(hub)
        stack.callback(hub.terminate)
        schema, sites = Schema(FIELDS, ["ad0"]), []
        for seed in range(arguments.sites):
            site = Bandit.connect(address, schema, state_dir=folder / str(seed), seed=seed)
            sites.append(stack.enter_context(site))
            site.sync(120)
        for reading in range(READINGS):
            start, stop = (arguments.names * n // READINGS for n in (reading, reading + 1))
            seconds = play(sites, range(start, stop, STEP), arguments.decisions, rng)
            for site in sites:
                site.sync(120)
            before = sites[0].status().payload_bytes
            play(sites[:1], [stop], 1, rng)
            sites[0].sync(120)
            stored = sum(file.stat().st_size for file in (folder / "0").iterdir())
            records.append(
                {
                    "names": stop,
                    "µs a decision": round(seconds * 1e6),
                    "sites MB": round(psutil.Process().memory_info().rss / 1e6),
                    "coordinator MB": round(psutil.Process(hub.pid).memory_info().rss / 1e6),
                    "folder MB": f"{stored / 1e6:.1f}",
                    "exact sync MB": f"{(sites[0].status().payload_bytes - before) / 1e6:.1f}",
                }
            )
    show(records)


if __name__ == "__main__":
    main()
