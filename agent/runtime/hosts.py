"""Fits an agent into the process that hosts it: gevent, and the ways in which a process ends."""

import atexit
import sys
from collections.abc import Callable
from functools import cache


def cooperate_with_gevent() -> None:
    """Once threads are greenlets, gRPC's blocking calls freeze them all unless it is told."""
    monkey = sys.modules.get("gevent.monkey")
    if monkey and monkey.is_module_patched("threading"):
        _tell_grpc()


@cache
def _tell_grpc() -> None:
    from grpc.experimental import gevent

    gevent.init_gevent()


@cache
def call_at_exit(callback: Callable[[], None]) -> None:
    """Also in the workers of multiprocessing, which skip atexit. It may be called twice."""
    from multiprocessing import util

    def register(_: object = None) -> None:
        util.Finalize(None, callback, exitpriority=0)

    atexit.register(callback)
    register()
    # A worker begins by dropping the finalisers that it has inherited.
    util.register_after_fork(callback, register)
