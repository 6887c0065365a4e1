"""The clocks by which decisions age and a model forgets."""

import time
from collections.abc import Callable

Clock = Callable[[], float]


def time_of_day() -> float:
    """Seconds since 1970."""
    return time.time()


def steady_clock(not_before: float = 0.0) -> Clock:
    """Seconds, from the time of day now, that ignore every later change to the time of day.

    The time of day is needed to count the time for which a process was down. `not_before` is the
    latest reading that was stored, in case it has been set back since.
    """
    offset = max(time.time(), not_before) - time.monotonic()
    return lambda: offset + time.monotonic()
