"""The service's state, as metrics for Prometheus."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from banditfleet.agent import Limit, Status
from banditfleet.service.activity import Activity
from banditfleet.service.models import Models

_PREFIX = "banditfleet_site_"
_ALERT_KINDS = "level", "scale", "silence"


class _Family(NamedTuple):
    """One model's samples of a metric: a number for each tuple of values of `labels`."""

    kind: type[CounterMetricFamily] | type[GaugeMetricFamily]
    name: str
    text: str
    labels: tuple[str, ...]
    samples: Iterable[tuple[tuple[str, ...], float]]


def registry_for(models: Models, answers: Counter[int]) -> CollectorRegistry:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Service(models, answers))
    ProcessCollector(registry=registry)
    return registry


class _Service(Collector):
    def __init__(self, models: Models, answers: Counter[int]) -> None:
        self._models, self._answers = models, answers

    def collect(self) -> Iterator[Metric]:
        """The models of a file are told apart by the label `model`."""
        merged: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for model, status in self._models.statuses().items():
            activity = self._models.sites[model].activity
            owner = {} if self._models.only else {"model": model}
            for kind, name, text, labels, samples in _families(status, activity):
                if name not in merged:
                    merged[name] = kind(_PREFIX + name, text, labels=[*owner, *labels])
                for values, number in samples:
                    merged[name].add_metric([*owner.values(), *values], number)
        yield from merged.values()
        text = "Requests answered"
        answers = CounterMetricFamily(f"{_PREFIX}http_answers", text, labels=["status"])
        for code, count in self._answers.items():
            answers.add_metric([str(code)], count)
        yield answers
        if not self._models.only:
            text = "1 if the last reload of the file of models failed"
            yield GaugeMetricFamily(f"{_PREFIX}reload_failed", text, self._models.reload_failed)


def _families(status: Status, activity: Activity) -> Iterator[_Family]:
    for name, label, text, counts in (
        ("decisions", "action", "Decisions made", activity.decisions),
        ("unknown_fields", "field", "Unknown fields ignored", status.unknown_fields),
    ):
        samples = [((value,), count) for value, count in counts.items()]
        yield _Family(CounterMetricFamily, name, text, (label,), samples)
    for name, text, number in (
        ("rewards", "Rewards learned, default ones included", activity.rewards),
        ("duplicates", "Repeated rewards, which did not count", activity.duplicates),
        ("expired", "Decisions closed with no reward", status.expired),
        ("cut_short", "Decisions closed early by --max-pending", status.cut_short),
        ("conflicting_rewards", "Repeats with another amount", status.conflicting_rewards),
        ("discounted", "Observations taken out as passing bursts", status.discounted),
        ("forgotten", "Decisions taken out by forget", activity.forgotten),
        ("exchanges", "Models received", status.exchanges),
        ("payload_bytes", "Protobuf bytes to and from the coordinator", status.payload_bytes),
    ):
        yield _Family(CounterMetricFamily, name, text, (), [((), number)])
    text = "1 for a field that is mostly missing, clipped, new or unknown in recent rows"
    findings = [(finding, 1) for finding in status.schema_drift.items()]
    yield _Family(GaugeMetricFamily, "schema_drift", text, ("field", "kind"), findings)
    text = "1 while the rewards have changed suddenly in level or scale, or have ceased"
    alerts = [((kind,), kind in status.reward_alerts) for kind in _ALERT_KINDS]
    yield _Family(GaugeMetricFamily, "reward_alert", text, ("kind",), alerts)
    yield from _limit_families(status.limits)
    text = "How much a slot of a list is seen, relative to the first"
    weights = [((str(slot),), weight) for slot, weight in enumerate(status.slot_weights)]
    yield _Family(GaugeMetricFamily, "slot_weight", text, ("slot",), weights)
    gauges: list[tuple[str, str, float]] = [
        ("drifted_fields", "Fields that no longer fit the schema", len(status.schema_drift)),
        ("reward_sum", "Sum of the rewards learned, as revised", activity.reward_sum),
        ("pending", "Decisions that await a reward", status.pending),
        ("unsent", "Observations that the coordinator lacks", status.unsent),
        ("connected", "1 if connected to the coordinator", status.connected),
        ("refused", "1 if the coordinator refuses this site", status.refused),
        ("left_out", "1 if left out of the shared model", bool(status.left_out)),
        ("reliance", "Share of the model that came from other sites", status.reliance),
        ("tree_weight", "Share of a prediction that comes from trees", status.tree_weight),
    ]
    if status.journal_since is not None:
        text = "Unix time back to which decisions can be revised or forgotten"
        gauges.append(("journal_since_seconds", text, status.journal_since))
    if lift := status.lift:
        gauges += [
            ("lift", "Mean reward beyond the holdout's", lift.value),
            ("lift_low", "Low end of the lift's 95% interval", lift.low),
            ("lift_high", "High end of the lift's 95% interval", lift.high),
        ]
    for name, text, level in gauges:
        yield _Family(GaugeMetricFamily, name, text, (), [((), level)])


def _limit_families(limits: Sequence[Limit]) -> Iterator[_Family]:
    """The budget concerns no one action, so its label `action` is empty."""
    labels = [(each.kind, each.action or "") for each in limits]
    for name, text, numbers in (
        ("limit", "A least or greatest share, or the budget", [each.limit for each in limits]),
        ("limit_use", "The recent share, or mean cost", [each.use for each in limits]),
        ("limit_price", "Reward per play, or per unit of cost", [each.price for each in limits]),
        ("limit_problem", "1 if the limit cannot be kept", [bool(each.problem) for each in limits]),
    ):
        pairs = zip(labels, numbers, strict=True)
        samples = [(values, number) for values, number in pairs if number is not None]
        yield _Family(GaugeMetricFamily, name, text, ("kind", "action"), samples)
