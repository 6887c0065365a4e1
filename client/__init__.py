"""A client of `banditfleet serve`. It loads neither gRPC nor NumPy."""

from banditfleet.client._client import Choice, Client
from banditfleet.common.errors import (
    BanditfleetError,
    InputError,
    RefusedError,
    UnknownDecisionError,
    UnreachableError,
)

__all__ = [
    "BanditfleetError",
    "Choice",
    "Client",
    "InputError",
    "RefusedError",
    "UnknownDecisionError",
    "UnreachableError",
]
