"""The compact codec beside the released one, by process time. It needs the git history."""

import harness  # isort: skip

import subprocess
import threading
import time
import types

import numpy as np

from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import Statistics
from banditfleet.common.wire.compact import CompactCodec

RELEASE = "bf4e433"


def released(name):
    command = "git", "-C", harness.ROOT, "show", f"{RELEASE}:common/{name}.py"
    source = subprocess.check_output(command, text=True)
    source = source.replace("from banditfleet.common import golomb", "")
    for moved in ("settings", "statistics"):
        source = source.replace(f"common.{moved}", f"common.model.{moved}")
    module = types.ModuleType(name)
    exec(source, vars(module))
    return module


def history(dim, rows, messages):
    rng, totals = np.random.default_rng(dim), Statistics.zero(dim)
    for _ in range(messages):
        features = rng.normal(size=(rows, dim)) / dim**0.5
        totals += Statistics.from_rows(features, features[:, 0] + rng.normal(0, 0.1, rows))
        yield totals


def stream(make, series):
    """Seconds for each send and unpack, the messages, and the last totals decoded."""
    settings = Settings.tuned(series[0].dim)
    sender, receiver, messages = make(settings), make(settings), []
    start = time.process_time()
    for totals in series:
        messages.append(sender.send(totals)[0])
        decoded = receiver.unpack(messages[-1], totals.count)
    return (time.process_time() - start) / len(series), messages, decoded.values


def longest_wait(make, series):
    """The most processor time that the codec takes while another thread wants the GIL."""
    worker = threading.Thread(target=stream, args=(make, series))
    worker.start()
    worst = 0.0
    while worker.is_alive():
        start = time.process_time()
        time.sleep(0.0002)
        worst = max(worst, time.process_time() - start)
    return worst


def main():
    old = released("compact")
    old.golomb = released("golomb")
    table = []
    for dim in (20, 32, 64, 128, 512):
        for kind, rows in ("uploads", 2), ("uploads", 2 * dim), ("models", 2), ("models", 2 * dim):
            series = list(history(dim, rows, 2 if dim > 128 else 5))
            makers = [getattr(codec, f"for_{kind}") for codec in (old.Mirror, CompactCodec)]
            runs = [[stream(make, series) for make in makers] for _ in range(1 if dim > 128 else 5)]
            before, after = (min(run[side][0] for run in runs) for side in (0, 1))
            (_, messages, values), (_, new_messages, new_values) = runs[0]
            table.append(
                {
                    "d": dim,
                    "direction": kind,
                    "rows a message": rows,
                    "released, ms": 1000 * before,
                    "now, ms": 1000 * after,
                    "ratio": before / after,
                    "same bytes": str(messages == new_messages),
                    "totals differ by": np.abs(values - new_values).max() / np.abs(values).max(),
                }
            )
    harness.show(table)
    # A busy machine adds to some runs. A stretch that holds the GIL shows in all of them.
    series = list(history(512, 100, 2))
    waits = sorted(longest_wait(CompactCodec.for_uploads, series) for _ in range(5))
    shown = ", ".join(f"{1000 * wait:.1f}" for wait in waits)
    print(f"\nLongest wait of another thread at d = 512, in each of five runs: {shown} ms")


if __name__ == "__main__":
    main()
