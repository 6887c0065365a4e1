"""The service's state, as a page for people and as metrics for Prometheus."""

import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from banditfleet.agent import Bandit, Status
from banditfleet.common.pages.page import render
from banditfleet.common.pages.scales import Scale
from banditfleet.service.activity import Activity

_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def live_page(status: Status, activity: Activity, mode: str) -> str:
    age, (count, total) = max(time.time() - activity.started, 10), activity.totals()
    unit, seconds = next(pair for pair in _UNITS if age >= 3 * pair[1])
    means = [(moment / seconds, mean) for moment, mean in activity.means()]
    return render(
        __package__,
        "site.html",
        status=status,
        mode=mode,
        decisions=activity.decisions,
        mean=total / count if count else None,
        means=means,
        unit=unit,
        across=Scale.round([0, age / seconds], 80, 980),
        up=Scale.round([0, *(mean for _, mean in means)], 230, 10),
    )


def registry_for(bandit: Bandit, activity: Activity) -> CollectorRegistry:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Site(bandit, activity))
    ProcessCollector(registry=registry)
    return registry


class _Site(Collector):
    def __init__(self, bandit: Bandit, activity: Activity) -> None:
        self._bandit, self._activity = bandit, activity

    def collect(self) -> Iterator[Metric]:
        status, activity = self._bandit.status(), self._activity
        rewards, total = activity.totals()
        for name, label, text, counts in (
            ("decisions", "action", "Decisions made", activity.decisions.items()),
            ("http_answers", "status", "Requests answered", activity.answers.items()),
            ("unknown_fields", "field", "Unknown fields ignored", status.unknown_fields.items()),
        ):
            family = CounterMetricFamily(f"banditfleet_site_{name}", text, labels=[label])
            for value, count in counts:
                family.add_metric([str(value)], count)
            yield family
        for name, text, number in (
            ("rewards", "Rewards learned, default ones included", rewards),
            ("duplicates", "Repeated rewards, which did not count", activity.duplicates),
            ("expired", "Decisions closed with no reward", status.expired),
            ("exchanges", "Models received", status.exchanges),
            ("payload_bytes", "Protobuf bytes to and from the coordinator", status.payload_bytes),
        ):
            yield CounterMetricFamily(f"banditfleet_site_{name}", text, number)
        text = "1 for a field that is mostly missing, clipped, new or unknown in recent rows"
        drift = GaugeMetricFamily("banditfleet_site_schema_drift", text, labels=["field", "kind"])
        for finding in status.schema_drift.items():
            drift.add_metric(finding, 1)
        yield drift
        gauges = [
            ("drifted_fields", "Fields that no longer fit the schema", len(status.schema_drift)),
            ("reward_sum", "Sum of the rewards learned", total),
            ("pending", "Decisions that await a reward", status.pending),
            ("unsent", "Observations that the coordinator lacks", status.unsent),
            ("connected", "1 if connected to the coordinator", status.connected),
            ("refused", "1 if the coordinator refuses this site", status.refused),
            ("left_out", "1 if left out of the shared model", bool(status.left_out)),
            ("reliance", "Share of the model that came from other sites", status.reliance),
            ("tree_weight", "Share of a prediction that comes from trees", status.tree_weight),
        ]
        if lift := status.lift:
            gauges += [
                ("lift", "Mean reward beyond the holdout's", lift.value),
                ("lift_low", "Low end of the lift's 95% interval", lift.low),
                ("lift_high", "High end of the lift's 95% interval", lift.high),
            ]
        for name, text, number in gauges:
            yield GaugeMetricFamily(f"banditfleet_site_{name}", text, number)
