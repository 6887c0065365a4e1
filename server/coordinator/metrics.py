"""Prometheus metrics and the live page, on a port of their own."""

import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Metric,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from banditfleet.common.errors import RefusedError
from banditfleet.common.pages.origins import as_bearer
from banditfleet.common.pages.page import PAGE_HEADERS
from banditfleet.proto.v1.admin_pb2 import GetStatusResponse
from banditfleet.server.coordinator.page import LISTED, fleet_page
from banditfleet.server.coordinator.state import Counters
from banditfleet.server.guard import Guard


class Snapshot(NamedTuple):
    status: GetStatusResponse
    traffic: dict[str, Counters]
    refusals: Counter[str]
    stray_bytes: int


class _Fleet(Collector):
    """Labels name no agent but those left out: a series for each would swamp Prometheus."""

    def __init__(self, snapshot: Callable[[int], Snapshot]) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        status, traffic, refusals, stray = self._snapshot(0)
        by_model, by_direction = ["model"], ["model", "direction"]
        known = GaugeMetricFamily("banditfleet_agents", "Agents known", labels=by_model)
        live = GaugeMetricFamily("banditfleet_connected_agents", "Agents online", labels=by_model)
        held = GaugeMetricFamily("banditfleet_observations", "Observations held", labels=by_model)
        exchanges = CounterMetricFamily("banditfleet_exchanges", "Models sent", labels=by_model)
        sizes = {
            kind: CounterMetricFamily(f"banditfleet_{kind}", text, labels=by_direction)
            for kind, text in (("payload_bytes", "Protobuf bytes"), ("wire_bytes", "TCP bytes"))
        }
        out = GaugeMetricFamily(
            "banditfleet_left_out", "An agent whose data is out of scale", labels=["model", "agent"]
        )
        for model in status.models:
            for agent in sorted(model.left_out):
                out.add_metric([model.name, agent], 1)
            known.add_metric([model.name], model.agent_count)
            live.add_metric([model.name], model.connected_count)
            held.add_metric([model.name], model.observations)
        for name, counters in traffic.items():
            exchanges.add_metric([name], counters.exchanges)
            for kind, family in sizes.items():
                for direction in ("up", "down"):
                    family.add_metric([name, direction], getattr(counters, f"{kind}_{direction}"))
        refused = CounterMetricFamily("banditfleet_refusals", "Streams refused", labels=["reason"])
        for reason, count in refusals.items():
            refused.add_metric([reason], count)
        yield from (known, live, held, out, exchanges, *sizes.values(), refused)
        yield CounterMetricFamily("banditfleet_stray_bytes", "TCP bytes that never joined", stray)


def serve_metrics(
    listener: socket.socket, guard: Guard, snapshot: Callable[[int], Snapshot]
) -> None:
    """Serve on a daemon thread, with the admin port's certificate and token.

    `snapshot` is told how many agents of each model to list.
    """
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Fleet(snapshot))
    ProcessCollector(registry=registry)

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            try:
                guard.check_token(as_bearer(self.headers.get("Authorization", "")))
            except RefusedError as error:
                challenge = {"WWW-Authenticate": 'Basic realm="banditfleet"'}
                self._answer(HTTPStatus.UNAUTHORIZED, str(error).encode(), "text/plain", challenge)
                return
            # Scrapers may use any path, and none of them asks for HTML.
            if self.path == "/metrics" or "text/html" not in self.headers.get("Accept", ""):
                self._answer(HTTPStatus.OK, generate_latest(registry), CONTENT_TYPE_LATEST, {})
            elif not guard.knows_host(self.headers.get("Host", "")):
                cause = b"this page does not go by that host name: see --allow-host"
                self._answer(HTTPStatus.FORBIDDEN, cause, "text/plain", {})
            else:
                page = fleet_page(*snapshot(LISTED)[:2]).encode()
                self._answer(HTTPStatus.OK, page, "text/html; charset=utf-8", PAGE_HEADERS)

        def do_HEAD(self) -> None:
            self.do_GET()

        def _answer(self, status: HTTPStatus, body: bytes, kind: str, more: dict[str, str]) -> None:
            self.send_response(status)
            for header in ({"Content-Type": kind} | more).items():
                self.send_header(*header)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Scrapes are not worth a log line."""

    class Server(ThreadingHTTPServer):
        def handle_error(self, request: Any, client_address: Any) -> None:
            """A client that fails its handshake or hangs up sees that for itself."""

    server = Server(("", 0), Handler, bind_and_activate=False)
    server.socket.close()
    server.socket = listener
    if context := guard.tls_context:
        # Handshakes then happen on each request's thread, where a silent client blocks nobody.
        server.socket = context.wrap_socket(listener, True, do_handshake_on_connect=False)
    threading.Thread(target=server.serve_forever, daemon=True).start()
