"""One end of an edge: what its stream has carried, and what awaits its hop. No I/O."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from banditfleet.agent.sync.encoding import Encoding, Exchange
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.kinds import kind_of
from banditfleet.common.limits import MAX_COUNT
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.common.wire.codecs import Codec, uploaded
from banditfleet.proto.v1.environment_pb2 import EdgeTraffic
from banditfleet.proto.v1.mesh_pb2 import Batch

# A round, and a hop within it.
Stamp = tuple[int, int]


class Arrival(NamedTuple):
    stamp: Stamp
    signal: int
    # By origin. It may be empty while `has_shares` is set: then nothing has changed.
    totals: dict[int, Totals]
    has_shares: bool


class Edge:
    def __init__(self, spec: ModelSpec, neighbour: int, agents: int) -> None:
        self._spec, self._agents = spec, agents
        self.neighbour = neighbour
        self.traffic = EdgeTraffic(neighbour=neighbour)
        # The latest signal with which the neighbour has sent shares.
        self.answered = 0
        # The stamp of the last batch sent, on any stream.
        self.last: Batch | None = None
        self._arrivals: deque[Arrival] = deque()
        self._latest: Stamp = 0, 0
        self._send: Callable[[Batch], int] | None = None
        self.close()

    @property
    def is_open(self) -> bool:
        return self._send is not None

    def open(self, send: Callable[[Batch], int], last: Batch | None) -> None:
        """`send` gives the size of the message that it makes. `last` is the other end's."""
        self.close()
        self._latest = (last.round, last.hop) if last else (0, 0)
        self._send = send

    def close(self) -> None:
        """What was under way may be lost, so a new stream starts from nothing."""
        self._send = None
        self._encodings: dict[int, Encoding] = {}
        self._codecs: dict[int, Codec] = {}
        # What the neighbour is known to have: a count for each origin, and a signal. And the latest
        # signal with which it was sent shares.
        self.counts: dict[int, int] = {}
        self.signal = self.supplied = 0

    def count_sent(self, size: int) -> None:
        self.traffic.payload_bytes += size

    def send(self, stamp: Stamp, signal: int, shares: Mapping[int, Totals]) -> None:
        batch = Batch(round=stamp[0], hop=stamp[1], signal=signal)
        self.last = Batch(round=stamp[0], hop=stamp[1])
        exchange = Exchange(compact=self._spec.settings.messages == "compact")
        for origin, totals in shares.items():
            if origin not in self._encodings:
                self._encodings[origin] = Encoding(self._spec)
            upload = self._encodings[origin].upload(totals, exchange, 0)
            batch.shares.add(origin=origin, totals=upload)
            self.counts[origin], self.supplied = totals.count, signal
            self.traffic.scalars += self._spec.block_size * bool(upload.exact or upload.compact)
        self.signal = signal
        if self._send:
            self.count_sent(self._send(batch))

    def receive(self, batch: Batch) -> None:
        """It is decoded now, and takes effect in its hop. If this raises, end the stream."""
        if batch.signal >= batch.round:
            raise InputError("a sync cannot be signalled before its round has ended")
        totals = {}
        for share in batch.shares:
            origin = checks.integer("an origin", share.origin, 0, self._agents - 1)
            checks.integer("a count", share.totals.count, 0, MAX_COUNT)
            if origin not in self._codecs:
                self._codecs[origin] = kind_of(self._spec).codec(self._spec, uploads=True)
            if found := uploaded(self._spec, self._codecs[origin], share.totals):
                totals[origin] = found
        self._latest = batch.round, batch.hop
        self._arrivals.append(Arrival(self._latest, batch.signal, totals, bool(batch.shares)))

    def is_awaited(self, stamp: Stamp) -> bool:
        return self.is_open and self._latest < stamp

    def take(self, stamp: Stamp) -> Iterator[Arrival]:
        """What has arrived for this hop, or too late for an earlier one."""
        while self._arrivals and self._arrivals[0].stamp <= stamp:
            arrival = self._arrivals.popleft()
            self.signal = max(self.signal, arrival.signal)
            self.answered = arrival.signal if arrival.has_shares else self.answered
            yield arrival

    def note_known(self, origin: int, count: int) -> None:
        self.counts[origin] = max(self.counts.get(origin, 0), count)
