"""What an agent assumes and how it behaves."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_DIM
from banditfleet.proto.v1 import sync_pb2

POLICIES = ("ucb", "mixture", "adaptive", "thompson")
MESSAGES = ("exact", "compact")
DEFAULT_THRESHOLDS = {"async": 1.0, "growth": 3.0, "always": 0.0, "never": 0.0}
MODEL_FIELDS = ("dim", "noise_scale", "theta_bound", "regularization")


@dataclass(frozen=True)
class Settings:
    """Settings of an agent. All agents of a model must agree on the first four.

    dim: number of features (d).
    noise_scale: standard deviation of a reward around its mean, or a bound on it (σ).
    theta_bound: bound on the norm of the true parameter (S).
    regularization: ridge penalty (λ).
    delta: probability that the confidence set ever misses the true parameter (δ).
    policy: "ucb" (the paper's radius), "mixture" (a tighter valid radius), "adaptive" (explores
        what is neglected, and estimates the noise; no guarantee) or "thompson".
    radius_scale: factor on the radius. Below 1 there is no guarantee.
    sync: when to exchange: "async", "growth", "always" or "never" (only when asked).
    sync_threshold: for "async", the rise in log det V that starts an exchange; for "growth", the
        factor by which the agent's observations multiply between exchanges.
    messages: "exact", or "compact" for rounded background exchanges.
    """

    dim: int
    noise_scale: float = 0.1
    theta_bound: float = 1.0
    regularization: float = 1.0
    _: KW_ONLY
    delta: float = 0.01
    policy: str = "ucb"
    radius_scale: float = 1.0
    sync: str = "async"
    sync_threshold: float | None = None
    messages: str = "exact"

    def __post_init__(self) -> None:
        clean = {
            "dim": checks.integer("dim", self.dim, 1, MAX_DIM),
            "noise_scale": checks.number("noise_scale", self.noise_scale, 0),
            "theta_bound": checks.positive("theta_bound", self.theta_bound),
            "regularization": checks.positive("regularization", self.regularization),
            "delta": checks.number("delta", checks.positive("delta", self.delta), 0, 1),
            "radius_scale": checks.number("radius_scale", self.radius_scale, 0),
        }
        checks.one_of("policy", self.policy, POLICIES)
        checks.one_of("sync", self.sync, DEFAULT_THRESHOLDS)
        checks.one_of("messages", self.messages, MESSAGES)
        if self.sync_threshold is not None:
            least = 1 if self.sync == "growth" else 0
            clean["sync_threshold"] = checks.number("sync_threshold", self.sync_threshold, least)
        for name, value in clean.items():
            object.__setattr__(self, name, value)

    @classmethod
    def tuned(
        cls, dim: int, noise_scale: float = 0.1, theta_bound: float = 1.0, **changes: Any
    ) -> Self:
        """The tuned preset: far less regret and fewer bytes, without the formal guarantee."""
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


def model_settings(settings: Settings) -> sync_pb2.ModelSettings:
    return sync_pb2.ModelSettings(**model_fields(settings))


def model_fields(settings: Settings | sync_pb2.ModelSettings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in MODEL_FIELDS}


def require_same_model(holder: str, held: Settings, given: Settings) -> None:
    differences = [
        f"{name} = {value}, not {getattr(given, name)}"
        for name, value in model_fields(held).items()
        if not math.isclose(value, getattr(given, name), rel_tol=1e-12)
    ]
    if differences:
        raise InputError(f"{holder} has {'; '.join(differences)}")


def sync_threshold(settings: Settings) -> float:
    given = settings.sync_threshold
    return DEFAULT_THRESHOLDS[settings.sync] if given is None else given
