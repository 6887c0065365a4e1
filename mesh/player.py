"""An agent in an experiment with no coordinator. No I/O."""

from collections.abc import Callable

from banditfleet.agent.play.player import Player
from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY
from banditfleet.common.rules import Rule
from banditfleet.mesh.edge import Edge
from banditfleet.mesh.relays import Flood, PatientTree, Tree
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.proto.v1.mesh_pb2 import Greeting, PassRequest


class MeshPlayer(Player):
    """The environment is the clock of hops as of rounds: a Turn says whose batches are under way.

    So an agent knows when nothing more will come, as in a synchronous network, and the order in
    which messages arrive changes no action.
    """

    def __init__(
        self, setup: pb.Setup, table: Floats, rule: Rule, send_move: Callable[[pb.Move], None]
    ) -> None:
        super().__init__(setup, table, rule, send_move)
        place, spec = setup.place, self._learner.spec
        if place.relay not in ("tree", "flood"):
            raise InputError(f"this release cannot relay by {place.relay!r}")
        self.edges = {other: Edge(spec, other, setup.agents) for other in place.neighbours}
        # Neighbours that the run has gone on without.
        self.dropped: set[int] = set()
        kind = Flood if place.relay == "flood" else Tree if place.hops else PatientTree
        self._relay = kind(setup.index, spec.width, self.edges)
        self._hop = self._signal = self._syncs = 0
        # The senders of this hop, until all of their batches are in.
        self._senders: list[int] | None = None

    @property
    def traffic(self) -> pb.Traffic:
        counts = [edge.traffic for edge in self.edges.values()]
        return pb.Traffic(
            exchanges=self._syncs,
            scalars_up=sum(each.scalars for each in counts),
            payload_bytes_up=sum(each.payload_bytes for each in counts),
        )

    @property
    def stamp(self) -> tuple[int, int]:
        return self._round, self._hop

    def greeting_to(self, other: int) -> PassRequest:
        setup, last = self._setup, self.edges[other].last
        return PassRequest(greeting=Greeting(model=setup.model, index=setup.index, last=last))

    def awaited(self) -> list[Edge]:
        edges = (self.edges[other] for other in self._senders or () if other in self.edges)
        return [edge for edge in edges if edge.is_awaited(self.stamp)]

    def farewell(self) -> pb.Goodbye:
        goodbye, learner = super().farewell(), self._learner
        goodbye.edges.extend(edge.traffic for edge in self.edges.values())
        goodbye.model_count = learner.shared.count
        goodbye.theta.extend(learner.spec.theta(learner.shared)[ONLY].tolist())
        return goodbye

    def step(self, step: pb.Step) -> None:
        if step.round > self._round:
            self._learn_and_look(step)
            self._hop, self._senders = 0, None
            for other in self.edges.keys() & step.dropped:
                self.dropped.add(other)
                self.edges[other].close()
            self._act(self._round - 1 if self._rule_is_due() else 0)

    def turn(self, turn: pb.Turn) -> None:
        if turn.round == self._round and turn.hop > self._hop:
            self._hop, self._senders = turn.hop, list(turn.senders)
            self.proceed()

    def proceed(self) -> None:
        """Call this when a batch has come or an edge has closed."""
        if self._senders is not None and not self.awaited():
            self._senders = None
            self._act(0)

    def _act(self, signal: int) -> None:
        learner, relay, news = self._learner, self._relay, False
        for edge in self.edges.values():
            for arrival in edge.take(self.stamp):
                signal = max(signal, arrival.signal)
                for origin, totals in arrival.totals.items():
                    news |= relay.take(edge, origin, totals)
        if joins := signal > self._signal:
            self._signal, self.synced_round, self._syncs = signal, self._round - 1, self._syncs + 1
            learner.mark_for_upload()
            relay.publish(learner.own)
        if news or joins:
            learner.adopt(relay.total())
        limit = self._setup.place.hops
        sent_to = self._pass_on() if self._signal and not 0 < limit <= self._hop else []
        counts = [edge.traffic for edge in self.edges.values() if sent_to or self._hop]
        self._move(hop=self._hop, sent_to=sent_to, edges=counts)

    def _pass_on(self) -> list[int]:
        sent_to = []
        for other, edge in self.edges.items():
            if edge.is_open:
                shares = self._relay.owed(edge, self._signal)
                if shares or (edge.signal < self._signal and not self._rule.scheduled):
                    edge.send((self._round, self._hop + 1), self._signal, shares)
                    sent_to.append(other)
        return sent_to
