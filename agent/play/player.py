"""An agent in an experiment: it plays the environment's rounds and syncs by its rule. No I/O."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import cast

import numpy as np

from banditfleet.agent._inputs import expected_features, with_constant
from banditfleet.agent.learning import learner_for
from banditfleet.agent.learning.learner import Sums
from banditfleet.agent.learning.self_tuning import SelfTuningLearner, draw
from banditfleet.agent.sync.client import Membership, SyncClient
from banditfleet.agent.sync.encoding import Exchange, LockstepEncoding
from banditfleet.common.errors import InputError
from banditfleet.common.model.settings import Settings, carried_by, model_fields
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.rules import RULES, Progress, Rule, rule_from
from banditfleet.common.runtime.plugins import Plugin, is_plugin
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.schema import parse_schema
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.proto.v1 import sync_pb2


def find_rule(setup: pb.Setup, plugin: Plugin | None) -> Rule:
    if not is_plugin(setup.sync):
        if setup.sync not in RULES:
            raise InputError(f"this release has no sync rule {setup.sync!r}")
        return RULES[setup.sync]
    if plugin is None or plugin.digest != setup.sync_digest:
        raise InputError(f"the run uses the rule in {setup.sync}: pass that same file as --sync")
    return rule_from(plugin)


class Player(ABC):
    """The sync client's Schedule in an experiment. Moves go to `send_move`.

    A Step delivers the last round's outcomes and the next round's forecasts at once.
    """

    def __init__(
        self,
        setup: pb.Setup,
        table: Floats,
        rule: Rule,
        send_move: Callable[[pb.Move], None],
        place: sync_pb2.Lockstep | None,
    ) -> None:
        self._setup = setup
        self._table = table
        self._rule = rule
        self._send_move = send_move
        given = model_fields(setup.settings) | carried_by(pb.Setup, setup)
        # The rule comes ready-made, since it may be one that library agents cannot use.
        given.update(sync="never", sync_threshold=None)
        settings = Settings(**given)
        self._compact = settings.messages == "compact"
        schema = parse_schema(setup.schema) if setup.schema else None
        # With a schema, a task is one row, and each action is a block.
        self._features = features_of(schema) if schema else None
        self._actions = schema.actions if schema else ()
        self._round = 0
        spec = ModelSpec(settings, schema, in_rounds=True)
        self._learner = learner_for(spec, Sums(), {}, lambda: max(self._round - 1, 0))
        # The model is new for each run and an agent never restarts, so any labels will do.
        membership = Membership(setup.model, setup.name, incarnation=setup.index + 1)
        encoding = LockstepEncoding(spec, place) if place else None
        self.client = SyncClient(self._learner, membership, self, encoding=encoding)
        self.synced_round = 0
        self._candidates: list[Floats] = []
        self._awaiting_outcome: deque[Floats] = deque()
        # The round whose sync is under way, or 0.
        self._syncing = 0

    @property
    def busy(self) -> bool:
        return bool(self._syncing)

    @abstractmethod
    def step(self, step: pb.Step) -> None: ...

    def turn(self, turn: pb.Turn) -> None:
        """The environment gives leave to exchange."""

    def joining(self) -> None:
        """A new stream opens."""

    def welcomed(self) -> None:
        if not self._round:
            self._send_move(pb.Move())

    def collected(self, round_: int) -> None:
        """The coordinator asks for an upload."""

    @abstractmethod
    def due(self) -> Exchange | None: ...

    def sending(self) -> None:
        """A player has nothing to save."""

    def answered(self, verdict: sync_pb2.Verdict | None) -> None:
        self.synced_round, self._syncing = self._syncing, 0

    def _learn_and_look(self, step: pb.Step) -> None:
        self._round, learner = step.round, self._learner
        for outcome in step.outcomes:
            expected, action = self._awaiting_outcome.popleft(), outcome.action
            if self._features:
                learner.update(expected, outcome.reward, self._actions[action])
            elif shown := outcome.features:
                learner.update(self._as_learned(np.frombuffer(shown, "<f8")), outcome.reward)
            else:
                learner.update(expected[action], outcome.reward)
        learner.age()
        self._candidates = [self._expected(task) for task in step.tasks]
        self._awaiting_outcome += self._candidates

    def _rule_is_due(self) -> bool:
        setup, learner, ended = self._setup, self._learner, self._round - 1
        if self._syncing or not ended:
            return False
        return self._rule.is_due(
            Progress(
                ended,
                self.synced_round,
                learner.gain,
                learner.unsent,
                setup.sync_threshold,
                setup.delay,
            )
        )

    def _move(self, *, wants_turn: bool = False) -> None:
        move = pb.Move(
            round=self._round,
            synced_round=self.synced_round,
            traffic=self.client.traffic,
            wants_turn=wants_turn,
        )
        for task, candidates in enumerate(() if wants_turn else self._candidates):
            seed = self._setup.seed, self._setup.index, self._round, task
            if self._features:
                learner = cast(SelfTuningLearner, self._learner)
                action = draw(learner.assess_named(candidates, self._actions).chances, seed)
            else:
                action = self._learner.choose(candidates, seed)[0]
            move.actions.append(action)
        self._send_move(move)

    def _expected(self, task: pb.Task) -> Floats:
        if self._features:
            return self._features.of(np.frombuffer(task.numbers, "<f8"))
        weights, dim = np.frombuffer(task.weights, "<f8"), self._table.shape[-1]
        if features := task.features:
            scenarios = np.frombuffer(features, "<f8").reshape(len(weights), -1, dim)
        else:
            rows = task.rows
            scenarios = self._table[np.frombuffer(rows, "<i4")] if rows else self._table
        return self._as_learned(expected_features(scenarios, weights))

    def _as_learned(self, features: Floats) -> Floats:
        return with_constant(features) if self._learner.spec.self_tuning else features


class FreeRunningPlayer(Player):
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


class LockstepPlayer(Player):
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
) -> Player:
    if setup.free_running:
        return FreeRunningPlayer(setup, table, rule, send_move, None)
    place = sync_pb2.Lockstep(agents=setup.agents, index=setup.index, scheduled=rule.scheduled)
    return LockstepPlayer(setup, table, rule, send_move, place)
