"""Where an agent on a graph listens. The rest is loaded only if its run has a graph."""

import threading
from dataclasses import dataclass, field

from banditfleet.agent.play.connection import Connection, Send
from banditfleet.common.model.statistics import Floats
from banditfleet.common.rules import Rule
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import Credentials
from banditfleet.proto.v1.environment_pb2 import Setup
from banditfleet.server.guard import Guard


@dataclass(frozen=True)
class Port:
    listen: Address
    # The address that neighbours should call, if not that one.
    advertise: Address | None = None
    guard: Guard = field(default_factory=Guard)
    # For calling them.
    credentials: Credentials = field(default_factory=Credentials)
    use_proxy: bool = False

    def connect(
        self, setup: Setup, table: Floats, rule: Rule, send: Send, events: threading.Condition
    ) -> Connection:
        from banditfleet.mesh.network import Network

        return Network(self, setup, table, rule, send, events)
