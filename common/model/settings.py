"""What an agent assumes and how it behaves."""

import math
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

from google.protobuf.message import Message

from banditfleet.common import checks
from banditfleet.common.limits import MAX_DIM
from banditfleet.common.options import checked, option
from banditfleet.common.policies import POLICIES
from banditfleet.common.rules import RULES
from banditfleet.proto.v1 import sync_pb2

# The auto preset syncs when an agent's observations have multiplied by this. That is more often
# than in other presets, because sites that differ have more to tell each other.
AUTO_GROWTH = 1.5
_LIBRARY_RULES = tuple(name for name, rule in RULES.items() if not rule.needs_lockstep)


@dataclass(frozen=True)
class Settings:
    """Settings of an agent. All agents of a model must agree on the first four and the last.

    dim: number of features (d).
    noise_scale: standard deviation of a reward around its mean, or a bound on it (σ).
    theta_bound: bound on the norm of the true parameter (S).
    regularization: ridge penalty (λ).
    delta: probability that the confidence set ever misses the true parameter (δ).
    policy: "ucb" (the paper's radius), "mixture" (a tighter valid radius), "adaptive" (explores
        what is neglected, and estimates the noise; no guarantee), "thompson", or "auto" (see
        `Settings.auto`).
    radius_scale: factor on the radius. Below 1 there is no guarantee.
    sync: when to exchange: "async", "growth", "always" or "never" (only when asked).
    sync_threshold: for "async", the rise in log det V that starts an exchange; for "growth", the
        factor by which the agent's observations multiply between exchanges.
    messages: "exact", or "compact" for rounded background exchanges.
    half_life: seconds after which an observation counts half, for the whole fleet.
    """

    dim: int = option(int, "Number of features, d", high=MAX_DIM)
    noise_scale: float = option(float, "The noise that agents assume, σ", 0.1, low=0)
    theta_bound: float = option(float, "The bound on ‖θ‖ that agents assume, S", 1.0)
    regularization: float = option(float, "Ridge penalty, λ", 1.0)
    _: KW_ONLY
    delta: float = option(float, "Chance that the confidence set ever fails, δ", 0.01, high=1)
    policy: str = option(str, "How agents explore", "ucb", choices=POLICIES)
    radius_scale: float = option(float, "Factor on the confidence radius", 1.0, low=0)
    sync: str = option(str, "The sync rule", "async", choices=_LIBRARY_RULES)
    sync_threshold: float | None = option(float, "The sync rule's threshold, B", None, low=0)
    messages: str = option(str, "How totals are encoded", "exact", choices=("exact", "compact"))
    half_life: float | None = option(float, "Rounds after which data counts half", None, low=1e-3)

    def __post_init__(self) -> None:
        for setting in fields(self):
            name, value = setting.name, getattr(self, setting.name)
            if value is not None or setting.default is not None:
                object.__setattr__(self, name, checked(name, setting.metadata, value))
        if self.sync_threshold is not None:
            checks.number("sync_threshold", self.sync_threshold, RULES[self.sync].least_threshold)

    @classmethod
    def tuned(
        cls, dim: int, noise_scale: float = 0.1, theta_bound: float = 1.0, **changes: Any
    ) -> Self:
        """The tuned preset: less regret and fewer bytes, without the formal guarantee."""
        plain = cls(dim, noise_scale, theta_bound)
        # The floor keeps V well conditioned.
        ratio = max(plain.noise_scale / plain.theta_bound, 1e-4)
        preset: dict[str, Any] = {
            # σ²/S² suits a θ with all its norm in one feature, and d times that one spread evenly.
            "regularization": math.sqrt(plain.dim) * ratio**2,
            "policy": "adaptive",
            "sync": "growth",
            "messages": "compact",
        }
        return cls(dim, noise_scale, theta_bound, **(preset | changes))

    @classmethod
    def auto(cls, dim: int, **changes: Any) -> Self:
        """The self-tuning preset: it is told no scale, lets sites differ, and follows drift.

        It adds a constant to the features. `noise_scale` and `theta_bound` are not used.
        """
        preset: dict[str, Any] = {
            "regularization": 0.3,
            "policy": "auto",
            "sync": "growth",
            "sync_threshold": AUTO_GROWTH if changes.get("sync", "growth") == "growth" else None,
            "messages": "compact",
        }
        return cls(dim, **(preset | changes))


def carried_by(kind: type[Message], source: Settings | Message) -> dict[str, Any]:
    """The settings for which a `kind` of message has a field, with their values in `source`.

    The settings that ModelSettings carries belong to the model: all its agents must agree on them.
    """
    carried = kind.DESCRIPTOR.fields_by_name
    values = {s.name: getattr(source, s.name) for s in fields(Settings) if s.name in carried}
    if isinstance(source, Settings):
        return values
    unset = (name for name in values if carried[name].has_presence and not source.HasField(name))
    return values | dict.fromkeys(unset)


def model_settings(settings: Settings) -> sync_pb2.ModelSettings:
    return sync_pb2.ModelSettings(**model_fields(settings))


def model_fields(settings: Settings | sync_pb2.ModelSettings) -> dict[str, Any]:
    return carried_by(sync_pb2.ModelSettings, settings)


def model_differences(held: Settings, given: Settings) -> list[str]:
    return [
        f"{name} = {value}, not {getattr(given, name)}"
        for name, value in model_fields(held).items()
        if not math.isclose(value, getattr(given, name), rel_tol=1e-12)
    ]
