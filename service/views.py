"""The service's state, as pages for people."""

import time
from collections.abc import Mapping

from banditfleet.agent import Status
from banditfleet.common.pages.page import render
from banditfleet.common.pages.scales import Scale
from banditfleet.service.activity import Activity
from banditfleet.service.spans import written

_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def live_page(status: Status, activity: Activity, mode: str) -> str:
    age = max(time.time() - activity.started, 10)
    unit, seconds = next(pair for pair in _UNITS if age >= 3 * pair[1])
    means = [(moment / seconds, mean) for moment, mean in activity.means()]
    return render(
        __package__,
        "site.html",
        status=status,
        mode=mode,
        decisions=activity.decisions,
        mean=activity.mean(),
        means=means,
        journal_since=None if status.journal_since is None else written(status.journal_since),
        unit=unit,
        across=Scale.round([0, age / seconds], 80, 980),
        up=Scale.round([0, *(mean for _, mean in means)], 230, 10),
    )


def models_page(statuses: Mapping[str, Status]) -> str:
    return render(__package__, "models.html", statuses=statuses)
