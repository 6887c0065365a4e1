"""The product's own agents and referee on a graph, wired together in memory."""

import random
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from typing import Any

from banditfleet.common.storage.results import Result
from banditfleet.mesh.player import MeshPlayer
from banditfleet.proto.v1.mesh_pb2 import Batch, PassRequest, PassResponse
from banditfleet.server.environment.hops import referee_for
from banditfleet.worlds.resolved import ResolvedExperiment, default_name

_ENVIRONMENT = -1


class MeshSimulation:
    """Each stream delivers in order. Streams take turns, or with `shuffle` go at random."""

    def __init__(self, resolved: ResolvedExperiment, shuffle: random.Random | None = None) -> None:
        self._resolved, self._random = resolved, shuffle
        self._streams: dict[tuple[int, int], deque[Any]] = defaultdict(deque)
        self._mail: deque[tuple[int, int]] = deque()
        self.referee = referee_for(resolved, partial(self._post, _ENVIRONMENT))
        setups = (resolved.setup(n, default_name(n)) for n in range(resolved.world.agents))
        self.players = [
            MeshPlayer(s, resolved.world.table, resolved.rule, partial(self.referee.move, s.index))
            for s in setups
        ]
        for listener, player in enumerate(self.players):
            for caller in (other for other in player.edges if other > listener):
                self.connect(listener, caller)

    def connect(self, listener: int, caller: int) -> None:
        def send(sender: int, receiver: int, batch: Batch) -> int:
            self._post(sender, receiver, batch)
            return (PassRequest if sender == caller else PassResponse)(batch=batch).ByteSize()

        near, far = self.players[listener].edges[caller], self.players[caller].edges[listener]
        near.open(partial(send, listener, caller), far.last)
        far.open(partial(send, caller, listener), near.last)
        far.count_sent(self.players[caller].greeting_to(listener).ByteSize())

    def cut(self, a: int, b: int) -> None:
        """What is under way is lost."""
        for here, there in ((a, b), (b, a)):
            self._streams[here, there].clear()
            self.players[here].edges[there].close()
        for here in (a, b):
            self.players[here].proceed()

    def play(self, after_each: Callable[[], None] = lambda: None) -> Result:
        self.referee.start()
        while self._mail:
            if self._random:
                self._mail.rotate(self._random.randrange(len(self._mail)))
            self._deliver(*self._mail.popleft())
            after_each()
        if not self.referee.finished:
            raise AssertionError("the simulated fleet is deadlocked")
        ledger, rounds = self.referee.ledger, self._resolved.world.rounds
        for index, player in enumerate(self.players):
            ledger.take_leave(index, player.farewell(), rounds)
        return ledger.result(rounds, None)

    def _post(self, sender: int, receiver: int, message: Any) -> None:
        self._streams[sender, receiver].append(message)
        self._mail.append((sender, receiver))

    def _deliver(self, sender: int, receiver: int) -> None:
        stream, player = self._streams[sender, receiver], self.players[receiver]
        if not stream:
            return
        message = stream.popleft()
        if sender != _ENVIRONMENT:
            player.edges[sender].receive(message)
            player.proceed()
        elif message.HasField("step"):
            player.step(message.step)
        else:
            player.turn(message.turn)
