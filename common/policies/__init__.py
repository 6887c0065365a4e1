"""Policies: how an agent explores. Each is a file; docs/algorithm.md compares them."""

from banditfleet.common.policies import adaptive, auto, mixture, thompson, ucb
from banditfleet.common.policies._policy import Policy

__all__ = ["POLICIES", "Policy"]

POLICIES: dict[str, type[Policy]] = {
    "ucb": ucb.Ucb,
    "mixture": mixture.Mixture,
    "adaptive": adaptive.Adaptive,
    "thompson": thompson.Thompson,
    "auto": auto.Auto,
}
