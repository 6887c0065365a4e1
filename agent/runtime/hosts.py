"""Fits an agent into the process that hosts it: gevent, and the ways in which a process ends."""

import atexit
import sys
import threading
from collections.abc import Callable
from functools import cache


def cooperate_with_gevent() -> None:
    """Once threads are greenlets, gRPC's blocking calls freeze them all unless it is told."""
    if _threads_are_greenlets():
        _tell_grpc()


def start_native_thread(work: Callable[[], None], name: str) -> Callable[[], object]:
    """Do `work` on a real thread, under gevent too. Returns a function that waits for its end."""
    if _threads_are_greenlets():
        wait: Callable[[], object] = sys.modules["gevent"].get_hub().threadpool.spawn(work).wait
        return wait
    # Not a daemon, which the interpreter's exit could catch in the middle of native code.
    thread = threading.Thread(target=work, name=name, daemon=False)
    thread.start()
    return thread.join


def _threads_are_greenlets() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return bool(monkey and monkey.is_module_patched("threading"))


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
