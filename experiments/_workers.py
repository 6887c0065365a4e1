"""Spreads jobs over this machine's cores."""

import logging
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from banditfleet.common import checks
from banditfleet.common.errors import RunError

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
    while left:
        batch = [min(left)] if alone else list(left)
        pool = loky.ProcessPoolExecutor(
            min(cores, len(batch)), timeout=_IDLE, initializer=_prepare_worker, env=ONE_THREAD
        )
        try:
            futures = {pool.submit(function, left[number]): number for number in batch}
            for future in as_completed(futures):
                number, error = futures.pop(future), future.exception()
                if isinstance(error, BrokenProcessPool):
                    if not alone:
                        continue
                    error = RunError("the worker process died")
                del left[number]
                yield number, error or future.result()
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
    # The parent handles Ctrl-C. Notes on the data are in each summary, not once for each job.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("banditfleet").setLevel(logging.ERROR)
