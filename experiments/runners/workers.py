"""Spreads jobs over this machine's cores."""

import logging
import queue
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import cache
from logging.handlers import QueueHandler
from typing import Any, TypeVar

from banditfleet.common import checks
from banditfleet.common.errors import RunError

_log = logging.getLogger("banditfleet")
# One process to a core is quicker than threads inside small matrix products.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Workers whose parent was killed leave after this many idle seconds.
_IDLE = 10

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


def outcomes(
    function: Callable[[Job], Outcome], jobs: Sequence[Job], workers: int | None = None
) -> Iterator[tuple[int, Outcome | BaseException]]:
    """Each job's number, with its result or its error, as they finish.

    A job that kills its process breaks the whole pool. The oldest unfinished job then runs alone,
    so that only the guilty one fails.
    """
    import loky  # Slow to import. Unlike multiprocessing, it needs no __main__ guard in scripts.

    cores = loky.cpu_count() if workers is None else checks.integer("workers", workers, 1)
    left, alone = dict(enumerate(jobs)), False
    warn_once = cache(lambda warning: _log.warning("%s", warning))
    while left:
        batch = [min(left)] if alone else list(left)
        pool = loky.ProcessPoolExecutor(
            min(cores, len(batch)), timeout=_IDLE, initializer=_prepare_worker, env=ONE_THREAD
        )
        try:
            futures = {pool.submit(_work, function, left[number]): number for number in batch}
            for future in as_completed(futures):
                number, error = futures.pop(future), future.exception()
                if isinstance(error, BrokenProcessPool):
                    if not alone:
                        continue
                    error = RunError("the worker process died")
                del left[number]
                outcome, warnings = (error, []) if error else future.result()
                for warning in warnings:
                    warn_once(warning)
                yield number, outcome
        except BrokenProcessPool:
            pass
        finally:
            pool.shutdown(kill_workers=bool(left))
        alone = not alone


def results(
    function: Callable[[Job], Outcome],
    jobs: Sequence[Job],
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[Outcome]:
    """The results in order. The first error is raised."""
    found: dict[int, Any] = {}
    for number, outcome in outcomes(function, jobs, workers):
        if isinstance(outcome, BaseException):
            raise outcome from None
        found[number] = outcome
        if progress:
            progress(len(found), len(jobs))
    return [found[number] for number in range(len(jobs))]


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.


def _work(function: Callable[[Job], Outcome], job: Job) -> tuple[Outcome, list[str]]:
    """Warnings go back with the result, so that the parent can give each one once."""
    records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    _log.handlers, _log.propagate = [QueueHandler(records)], False
    return function(job), [records.get().getMessage() for _ in range(records.qsize())]
