"""Internal: the banditfleet command. It parses and prints; the other packages do the work."""

import gc
import io
import os
import sys

from banditfleet.common.runtime import stopping


def main() -> None:
    stopping.listen()
    gc.disable()  # Until a command starts: see `app._root`.
    # Before gRPC loads: its own log lines only repeat our errors, less clearly.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if sys.argv[1:2] == ["serve"]:
        # Before NumPy loads: its threads would spin between requests, for no gain at these sizes.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from banditfleet.cli.app import execute

        sys.exit(execute())
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        stopping.ignore()
