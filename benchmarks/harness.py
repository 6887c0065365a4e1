"""What the benchmarks share. Import it first: it limits BLAS to one thread."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "banditfleet.cli"]


def show(rows):
    """Print records as a Markdown table."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    print("\n| " + " | ".join(rows[0]) + " |\n|" + "---|" * len(rows[0]))
    for row in rows:
        print("| " + " | ".join(map(cell, row.values())) + " |", flush=True)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


@contextlib.contextmanager
def coordinator(*flags):
    """A coordinator process, its agent address and its admin address."""
    ports = "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"
    with tempfile.NamedTemporaryFile("r") as log:
        process = subprocess.Popen([*COMMAND, "coordinator", *ports, *map(str, flags)], stderr=log)
        try:
            while not (found := re.search(r"on (\S+), admin on (\S+)", Path(log.name).read_text())):
                assert process.poll() is None, Path(log.name).read_text()
                time.sleep(0.05)
            yield process, *found.groups()
        finally:
            process.terminate()
            process.wait()
