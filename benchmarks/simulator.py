"""The simulator's time against M·T, and the time of `banditfleet paper`. Pass a ratings file."""

from harness import COMMAND, show, timed  # isort: skip

import subprocess
import sys
import tempfile

from banditfleet.experiments import Experiment, simulate

if __name__ == "__main__":
    rows = []
    for agents, rounds in ((3, 500), (3, 5000), (30, 500), (30, 5000), (1000, 100)):
        seconds = min(
            timed(simulate, Experiment(agents=agents, rounds=rounds))[0] for _ in range(3)
        )
        rows.append(
            {
                "M": agents,
                "T": rounds,
                "seconds": seconds,
                "µs per decision": 1e6 * seconds / agents / rounds,
            }
        )
    show(rows)

    rows = []
    for label, flag in (
        ("three figures and the bound", "--no-wire"),
        ("with wire bytes", "--wire"),
    ):
        with tempfile.TemporaryDirectory() as out:
            command = [*COMMAND, "paper", "--out", out, "--data", sys.argv[1], flag]
            rows.append({"paper": label, "seconds": timed(subprocess.check_output, command)[0]})
    show(rows)
