"""The referee of a run with no coordinator, which is the clock of its hops too."""

import time
from collections import defaultdict
from collections.abc import Callable

from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.server.environment.referee import Referee
from banditfleet.worlds.resolved import ResolvedExperiment

Send = Callable[[int, pb.PlayResponse], None]


def referee_for(resolved: ResolvedExperiment, send: Send) -> Referee:
    return (HopReferee if resolved.graph else Referee)(resolved, send)


class HopReferee(Referee):
    """Each move says who was sent a batch. Those move again, until a hop passes in silence."""

    def __init__(self, resolved: ResolvedExperiment, send: Send) -> None:
        super().__init__(resolved, send)
        self._hop = 0
        self._senders: dict[int, list[int]] = defaultdict(list)
        self._hop_turns: dict[int, pb.PlayResponse] = {}

    def repeat(self, agent: int) -> None:
        super().repeat(agent)
        if agent in self._hop_turns:
            self._send(agent, self._hop_turns[agent])

    def _take(self, agent: int, move: pb.Move) -> None:
        if move.hop == self._hop and agent not in self._moves:
            self._moves[agent] = move.actions[:]
            self.ledger.count_edges(agent, move.edges)
            for other in move.sent_to:
                self._senders[other].append(agent)
            self._advance()

    def _advance(self) -> None:
        if len(self._moves) < len(self._seats):
            return
        senders, self._senders = self._senders, defaultdict(list)
        self._hop, self._hop_turns = self._hop + 1, {}
        for agent in sorted(senders.keys() & self._seats.keys()):
            seat = self._seats[agent]
            turn = pb.Turn(round=seat.round, hop=self._hop, senders=sorted(senders[agent]))
            self._hop_turns[agent], seat.asked = pb.PlayResponse(turn=turn), time.monotonic()
            del self._moves[agent]
        for agent, message in self._hop_turns.items():
            self._send(agent, message)
        if not self._hop_turns:
            self._hop = 0
            super()._advance()
