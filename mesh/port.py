"""Connects an agent to its neighbours. The network is loaded only if its run has a graph."""

import threading

from banditfleet.agent.play.connection import Connection, Send
from banditfleet.common.model.statistics import Floats
from banditfleet.common.rules import Rule
from banditfleet.mesh.port_settings import PortSettings
from banditfleet.proto.v1.environment_pb2 import Setup


class Port(PortSettings):
    def connect(
        self, setup: Setup, table: Floats, rule: Rule, send: Send, events: threading.Condition
    ) -> Connection:
        from banditfleet.mesh.network import Network

        return Network(self, setup, table, rule, send, events)
