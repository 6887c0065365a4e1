"""The coordinator's live page."""

import time
from collections.abc import Mapping
from typing import Any

from banditfleet.common.pages.page import render
from banditfleet.common.version import shown_version
from banditfleet.proto.v1.admin_pb2 import AgentStatus, GetStatusResponse
from banditfleet.server.coordinator.state import Counters

LISTED = 200


def fleet_page(status: GetStatusResponse, traffic: Mapping[str, Counters]) -> str:
    models = [(m, traffic[m.name], list(map(_row, m.agents))) for m in status.models]
    return render(
        __package__, "fleet.html", models=models, durable=status.durable, version=status.version
    )


def _row(agent: AgentStatus) -> dict[str, Any]:
    age = max(time.time() - agent.last_seen, 0)
    units = ("d", 86_400), ("h", 3600), ("min", 60)
    unit, seconds = next((pair for pair in units if age >= 2 * pair[1]), ("s", 1))
    return {
        "site": agent.name,
        "state": "left out" if agent.left_out else "connected" if agent.connected else "away",
        "last seen": f"{age / seconds:.0f} {unit} ago" if agent.last_seen else None,
        "observations": agent.observations,
        "exchanges": agent.exchanges,
        "bytes up": agent.wire_bytes_up,
        "bytes down": agent.wire_bytes_down,
        "version": shown_version(agent.version) if agent.HasField("version") else None,
    }
