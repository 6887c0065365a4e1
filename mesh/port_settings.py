"""Where an agent on a graph listens, and how it calls its neighbours."""

from dataclasses import dataclass, field

from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import Credentials
from banditfleet.server.guard import Guard


@dataclass(frozen=True)
class PortSettings:
    listen: Address
    # The address that neighbours should call, if not `listen`.
    advertise: Address | None = None
    guard: Guard = field(default_factory=Guard)
    # For calling the neighbours.
    credentials: Credentials = field(default_factory=Credentials)
    use_proxy: bool = False
