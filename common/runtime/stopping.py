"""SIGTERM and Ctrl-C, for the processes that banditfleet owns. Library calls leave signals alone.

A signal may come at any moment, and often comes twice. So it is only noted, for the work to look
up, except in the stretches that are marked as safe to interrupt.
"""

import contextlib
import signal
import sys
from collections.abc import Iterator

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_requested = False
_raising = False


def listen() -> None:
    for number in _SIGNALS:
        signal.signal(number, _on_signal)


def ignore() -> None:
    """Call this last. On its way out, Python drops its handlers, so a signal would kill it."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def requested() -> bool:
    return _requested


@contextlib.contextmanager
def interruptible(allowed: bool = True) -> Iterator[None]:
    """In this block a signal, also an earlier one, raises KeyboardInterrupt. False: it does not."""
    global _raising
    before = _raising
    try:
        _raising = allowed
        if allowed and _requested:
            raise KeyboardInterrupt
        yield
    finally:
        _raising = before


def _on_signal(*_: object) -> None:
    global _requested
    _requested = True
    # A second signal must not break off the clean-up that the first began.
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    if _raising and not error:
        raise KeyboardInterrupt
