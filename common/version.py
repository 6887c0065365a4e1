"""The package's version, which pyproject.toml reads from here, and how a peer's is shown."""

import re

VERSION = "1.2.0"

# The characters of a Python package's version (PEP 440), and a length to spare.
_WELL_FORMED = re.compile(r"[0-9][0-9A-Za-z.!+_-]{0,31}")


def checked_version(claimed: str) -> str:
    """A peer may send any text as its version. This is short, and safe to print."""
    return claimed if not claimed or _WELL_FORMED.fullmatch(claimed) else "invalid"


def shown_version(claimed: str) -> str:
    """For people to read. Releases before 1.2 send no version."""
    return checked_version(claimed) or "before 1.2"
