"""Players that sync through a coordinator. No I/O."""

from abc import abstractmethod
from collections.abc import Callable

from banditfleet.agent.play.player import Player
from banditfleet.agent.sync.client import Membership, SyncClient
from banditfleet.agent.sync.encoding import Exchange, LockstepEncoding
from banditfleet.common.model.statistics import Floats
from banditfleet.common.rules import Rule
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.proto.v1 import sync_pb2


class CoordinatedPlayer(Player):
    """The sync client's Schedule in an experiment."""

    def __init__(
        self,
        setup: pb.Setup,
        table: Floats,
        rule: Rule,
        send_move: Callable[[pb.Move], None],
        place: sync_pb2.Lockstep | None,
    ) -> None:
        super().__init__(setup, table, rule, send_move)
        self._compact = self._learner.settings.messages == "compact"
        # The model is new for each run and an agent never restarts, so any labels will do.
        membership = Membership(setup.model, setup.name, incarnation=setup.index + 1)
        encoding = LockstepEncoding(self._learner.spec, place) if place else None
        self.client = SyncClient(self._learner, membership, self, encoding=encoding)

    @property
    def traffic(self) -> pb.Traffic:
        return self.client.traffic

    def joining(self) -> None:
        """A new stream opens."""

    def welcomed(self) -> None:
        if not self._round:
            self._send_move(pb.Move())

    def collected(self, round_: int) -> None:
        """The coordinator asks for an upload."""

    def is_alone(self) -> None:
        """An experiment keeps to its rule, even with one agent."""

    @abstractmethod
    def due(self) -> Exchange | None: ...

    def sending(self) -> None:
        """A player has nothing to save."""

    def answered(self, verdict: sync_pb2.Verdict | None) -> None:
        self.synced_round, self._syncing = self._syncing, 0


class FreeRunningPlayer(CoordinatedPlayer):
    """It answers every Step at once, and exchanges alone in the background."""

    _refill = False

    def step(self, step: pb.Step) -> None:
        if step.round > self._round:
            self._learn_and_look(step)
            if self._rule_is_due():
                self._syncing = self._round - 1
            self._move()

    def joining(self) -> None:
        self._refill = self._learner.own.count > 0

    def due(self) -> Exchange | None:
        if not (self._syncing or self._refill):
            return None
        exact, self._refill = self._refill, False
        self._syncing = max(self._round - 1, 1)
        return Exchange(compact=self._compact and not exact)


class LockstepPlayer(CoordinatedPlayer):
    """With no reason to sync, it answers a Step with its actions straight away.

    If another agent signals, the coordinator collects from this one too, which then chooses again
    on the new model. Choosing changes nothing, so only the last choice counts, and a round costs
    one round trip.
    """

    _deferred: pb.Step | None = None
    # The latest round that the coordinator has asked for.
    _collect = 0
    _wants_turn = False

    def step(self, step: pb.Step) -> None:
        if step.round <= self._round:
            return
        if self._syncing:
            self._deferred = step
            return
        self._learn_and_look(step)
        if self._rule_is_due():
            if self._rule.collective:
                self._syncing = self._round - 1
            else:
                self._wants_turn = True
        self._proceed()

    def turn(self, turn: pb.Turn) -> None:
        if self._wants_turn and turn.round == self._round:
            self._wants_turn = False
            self._syncing = self._round - 1

    def collected(self, round_: int) -> None:
        self._collect = max(self._collect, round_)
        self._answer_collect()

    def due(self) -> Exchange | None:
        if not self._syncing:
            return None
        return Exchange(self._compact, self._syncing, self._rule.collective)

    def answered(self, verdict: sync_pb2.Verdict | None) -> None:
        super().answered(verdict)
        step, self._deferred = self._deferred, None
        if step:
            self.step(step)
        else:
            self._proceed()

    def _answer_collect(self) -> None:
        # A Collect can overtake the Step that holds its round's outcomes.
        if not self._syncing and self.synced_round < self._collect < self._round:
            self._syncing = self._collect

    def _proceed(self) -> None:
        self._answer_collect()
        if not self._syncing:
            self._move(wants_turn=self._wants_turn)


def seat(
    setup: pb.Setup, table: Floats, rule: Rule, send_move: Callable[[pb.Move], None]
) -> CoordinatedPlayer:
    if setup.free_running:
        return FreeRunningPlayer(setup, table, rule, send_move, None)
    place = sync_pb2.Lockstep(agents=setup.agents, index=setup.index, scheduled=rule.scheduled)
    return LockstepPlayer(setup, table, rule, send_move, place)
