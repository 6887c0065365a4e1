"""When a library agent exchanges, and how it keeps its promise. No threads, no network."""

import math
import secrets
from collections.abc import Callable

from banditfleet.agent._site import Site
from banditfleet.common.rules import RULES, Progress
from banditfleet.common.settings import sync_threshold
from banditfleet.proto.v1 import sync_pb2 as pb

# A model that has shrunk may mean that the coordinator is still being refilled. The agent then
# asks again after 1, 2, 4, ... seconds, until it has its old size or this wait is reached.
_MAX_RECHECK = 64.0


class Courier:
    """Decides what a site sends, and files what it receives."""

    def __init__(self, site: Site, max_staleness: float | None, clock: Callable[[], float]) -> None:
        settings = site.replica.settings
        self._site = site
        self._replica = site.replica
        self._rule = RULES[settings.sync]
        self._threshold = sync_threshold(settings)
        self._compact = settings.messages == "compact"
        self._max_staleness = max_staleness or math.inf
        self._clock = clock
        self._process = secrets.randbits(31) + 1
        self._refresh_at = math.inf
        self._recheck = 1.0
        self._expected_count = 0
        self._nudged = False
        self._uploading = 0
        self._requested = 0
        self.completed = 0
        self.exchanges = 0
        self.payload_bytes = 0
        self.last_exchange: float | None = None

    def request_exact(self) -> int:
        """Ask for an exact exchange. It is done when `completed` reaches the number returned."""
        self._requested += 1
        return self._requested

    def rule_is_due(self) -> bool:
        replica, learner = self._replica, self._site.learner
        if replica.waiting or not replica.welcomed:
            return False
        sent, unsent = replica.own.count, learner.unsent
        return self._rule.is_due(
            Progress(sent + unsent, sent, learner.gain, unsent, self._threshold)
        )

    def connected(self) -> pb.SyncRequest:
        site = self._site
        if site.observations or not self._compact:
            self.request_exact()
        self._nudged = True
        self._expected_count = max(self._expected_count, site.learner.shared.count)
        self._recheck = 1.0
        return self._counted(self._replica.join(site.model, site.agent, self._process))

    def disconnected(self) -> None:
        self._replica.disconnect()

    def poll(self) -> pb.SyncRequest | None:
        if self._replica.waiting or not self._replica.welcomed:
            return None
        exact = self._requested > self.completed
        if not (exact or self._nudged or self._clock() >= self._refresh_at or self.rule_is_due()):
            return None
        self._uploading, self._nudged = self._requested, False
        request = self._replica.upload(compact=self._compact and not exact)
        # Were totals sent and then lost here, later ones would replace them with less.
        self._site.save(durable=True)
        return self._counted(request)

    def receive(self, message: pb.SyncResponse) -> None:
        self.payload_bytes += message.ByteSize()
        if message.HasField("welcome"):
            self._replica.welcome(message.welcome)
        elif message.HasField("collect"):
            self._nudged = True
        elif self._replica.answer(message.model):
            self._site.save(durable=False)
            self.completed = self._uploading
            self.exchanges += 1
            self.last_exchange = now = self._clock()
            self._refresh_at = now + self._max_staleness
            if message.model.count < self._expected_count and self._recheck <= _MAX_RECHECK:
                self._refresh_at = min(self._refresh_at, now + self._recheck)
                self._recheck *= 2
            else:
                self._expected_count = 0

    def _counted(self, request: pb.SyncRequest) -> pb.SyncRequest:
        self.payload_bytes += request.ByteSize()
        return request
