"""The limit on open files, and how many agents fit in it."""

import contextlib
import resource

# One at the relay's front and two behind it.
_PER_CONNECTION = 3
# For the state folder, gRPC itself, admin calls, scrapes, and connections that are closing.
_RESERVED = 64
# macOS reports no hard limit, but refuses more than kern.maxfilesperproc, or 10,240 on old systems.
_FINITE_LIMITS = 1_048_576, 245_760, 122_880, 61_440, 49_152, 24_576, 10_240


def raise_file_limit() -> int:
    """Take as many descriptors as the system gives, and return that number."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return _FINITE_LIMITS[0]
    finite = hard != resource.RLIM_INFINITY
    for wanted in (hard, *_FINITE_LIMITS) if finite else _FINITE_LIMITS:
        if wanted > soft:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft


def connections_within(limit: int) -> int:
    return max((limit - _RESERVED) // _PER_CONNECTION, 1)
