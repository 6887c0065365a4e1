"""The service's process: its port, and an orderly end."""

import logging
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import uvicorn

from banditfleet.common.runtime import stopping
from banditfleet.server.guard import Guard
from banditfleet.service.app import app_for, max_body
from banditfleet.service.gate import Gate
from banditfleet.service.models import Models
from banditfleet.service.reloading import Reloader
from banditfleet.service.upgrades import DecliningUpgrades

_log = logging.getLogger("banditfleet")
_DRAIN = 4
# Longer than the usual minute of a proxy in front, so that it is the one to close.
_KEEP_ALIVE = 75
_TICKS_BETWEEN_UPKEEP = 10


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, models: Models, reloader: Reloader | None) -> None:
        super().__init__(config)
        self._models, self._reloader = models, reloader

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """This process has its own handlers, which also cover start-up and the last sync."""
        yield

    async def on_tick(self, counter: int) -> bool:
        if not counter % _TICKS_BETWEEN_UPKEEP:
            self._models.tend()
        if self._reloader:
            self._reloader.start_if_asked()
        return await super().on_tick(counter) or stopping.requested()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # Closing TLS in order waits for an answer, which an idle client never gives.
        for connection in list(self.server_state.connections) if self.config.ssl else ():
            cycle, transport = getattr(connection, "cycle", None), connection.transport
            if (not cycle or cycle.response_complete) and not transport.get_write_buffer_size():
                transport.abort()
        await super().shutdown(sockets)
        if self._reloader:
            await self._reloader.finish()


def serve(
    models: Models, listeners: list[socket.socket], guard: Guard, reloader: Reloader | None
) -> None:
    """Until SIGTERM or Ctrl-C. Requests that have begun are then answered."""
    answers: Counter[int] = Counter()
    for listener in listeners:
        # Accepted sockets inherit it. asyncio sets it only on those that it has made itself.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        Gate(app_for(models, answers), guard, answers, partial(max_body, models)),
        http=DecliningUpgrades,
        interface="asgi3",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE,
        timeout_graceful_shutdown=_DRAIN,
    )
    config.load()
    config.ssl = guard.tls_context
    guard.warn_if_expired()
    _Server(config, models, reloader).run(listeners)
    _log.info("stopping")
