"""The span of time that `forget` takes, as HTTP and the command line give it and speak of it."""

import re
from datetime import UTC, datetime

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import LATEST_TIME
from banditfleet.common.schema.values import as_time

# Fewer digits would be before 1973, and are more likely a year or a date, as in 20260131.
_SECONDS_AS_TEXT = re.compile(r"0|\d{9,}(\.\d*)?", re.ASCII)


def seconds(name: str, given: float | str | None) -> float | None:
    """Since 1970, from that or from ISO 8601. A time with no zone counts as UTC."""
    if given is None:
        return None
    if isinstance(given, str):
        if moment := as_time(given.strip()):
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if not _SECONDS_AS_TEXT.fullmatch(given.strip()):
            raise InputError(
                f"{name} must be a time such as 2026-01-31T18:00:00Z, or seconds since 1970, "
                f"not {given!r:.60}"
            )
    if (number := checks.number(name, float(given))) > LATEST_TIME:
        raise InputError(f"{name} is {number:g}: give seconds since 1970, not milliseconds")
    return number


def written(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%FT%TZ}"


def beyond_journal(since: float | None, journal_since: float | None) -> str | None:
    """A warning, if the span begins before the oldest decision that can still be taken out."""
    if journal_since is None or (since is not None and since >= journal_since):
        return None
    return (
        "the span reaches beyond what is kept: decisions that were learned before "
        f"{written(journal_since)} stay in the model. Raise --journal-size to keep more, or "
        "rebuild the model from the decision log"
    )
