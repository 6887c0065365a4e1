"""An agent in an experiment: it plays the environment's rounds and syncs by its rule. No I/O."""

from collections import deque
from collections.abc import Callable

import numpy as np

from banditfleet.agent._inputs import expected_features
from banditfleet.agent._replica import LockstepReplica, Replica
from banditfleet.common.errors import InputError
from banditfleet.common.plugins import Plugin, is_plugin
from banditfleet.common.rules import RULES, Progress, Rule, rule_from
from banditfleet.common.settings import Settings, model_fields
from banditfleet.common.statistics import Floats, packed_size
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


class Player:
    """A Step delivers the last round's outcomes and the next round's forecasts at once.

    An agent with no reason to sync answers with its actions straight away. If another agent
    signals, the coordinator collects from this one too, which then chooses again on the new model.
    Choosing changes nothing, so only the last choice counts, and a round costs one round trip.

    Towards the coordinator this is a link's Party. Moves go to `send_move`.
    """

    def __init__(
        self, setup: pb.Setup, table: Floats, rule: Rule, send_move: Callable[[pb.Move], None]
    ) -> None:
        self._setup = setup
        self._table = table
        self._rule = rule
        self._send_move = send_move
        self._settings = settings = Settings(
            **model_fields(setup.settings),
            delta=setup.delta,
            policy=setup.policy,
            radius_scale=setup.radius_scale,
            messages=setup.messages,
        )
        # The model is new for each run and an agent never restarts, so any labels will do.
        incarnation = setup.index + 1
        place = sync_pb2.Lockstep(agents=setup.agents, index=setup.index, scheduled=rule.scheduled)
        self._replica = (
            Replica(settings, incarnation)
            if setup.free_running
            else LockstepReplica(settings, incarnation, place)
        )
        self.learner = self._replica.learner
        self.traffic = pb.Traffic()
        self.synced_round = 0
        self._round = 0
        self._candidates: list[Floats] = []
        self._awaiting_outcome: deque[Floats] = deque()
        self._next_step: pb.Step | None = None
        # The round whose sync is under way, and the latest that the coordinator has asked for.
        self._syncing = 0
        self._collect = 0
        self._wants_turn = False
        self._refill = False

    @property
    def busy(self) -> bool:
        return bool(self._syncing)

    def step(self, step: pb.Step) -> None:
        if step.round <= self._round:
            return
        if self._syncing and not self._setup.free_running:
            self._next_step = step
            return
        for outcome in step.outcomes:
            expected = self._awaiting_outcome.popleft()
            shown = outcome.features
            features = np.frombuffer(shown, "<f8") if shown else expected[outcome.action]
            self.learner.update(features, outcome.reward)
        self._round = step.round
        self._candidates = [self._expected(task) for task in step.tasks]
        self._awaiting_outcome += self._candidates

        ended = step.round - 1
        if ended and not self._syncing and self._rule_is_due(ended):
            if self._rule.collective or self._setup.free_running:
                self._syncing = ended
            else:
                self._wants_turn = True
        self._proceed()

    def turn(self, turn: pb.Turn) -> None:
        if self._wants_turn and turn.round == self._round:
            self._wants_turn = False
            self._syncing = self._round - 1

    def connected(self) -> sync_pb2.SyncRequest:
        self._refill = self._setup.free_running and self._replica.own.count > 0
        return self._sent(self._replica.join(self._setup.model, self._setup.name, 0))

    def disconnected(self) -> None:
        self._replica.disconnect()

    def poll(self) -> sync_pb2.SyncRequest | None:
        replica = self._replica
        if not (self._syncing or self._refill) or replica.waiting or not replica.welcomed:
            return None
        if isinstance(replica, LockstepReplica):
            return self._sent(replica.sync(self._syncing, collective=self._rule.collective))
        exact, self._refill = self._refill or self._settings.messages == "exact", False
        self._syncing = max(self._round - 1, 1)
        return self._sent(replica.upload(compact=not exact))

    def receive(self, message: sync_pb2.SyncResponse) -> None:
        self.traffic.payload_bytes_down += message.ByteSize()
        if message.HasField("welcome"):
            self._replica.welcome(message.welcome)
            if not self._round:
                self._send_move(pb.Move())
        elif message.HasField("collect"):
            self._collect = max(self._collect, message.collect.round)
            self._answer_collect()
        elif self._replica.answer(message.model):
            self.traffic.exchanges += 1
            self.traffic.scalars_down += packed_size(self._settings.dim) * bool(message.model.count)
            self.synced_round, self._syncing = self._syncing, 0
            step, self._next_step = self._next_step, None
            if step:
                self.step(step)
            elif not self._setup.free_running:
                self._proceed()

    def _rule_is_due(self, ended: int) -> bool:
        setup, learner = self._setup, self.learner
        progress = Progress(
            ended,
            self.synced_round,
            learner.gain,
            learner.unsent,
            setup.sync_threshold,
            setup.delay,
        )
        return self._rule.is_due(progress)

    def _answer_collect(self) -> None:
        # A Collect can overtake the Step that holds its round's outcomes.
        if not self._syncing and self.synced_round < self._collect < self._round:
            self._syncing = self._collect

    def _proceed(self) -> None:
        self._answer_collect()
        if self._syncing and not self._setup.free_running:
            return
        move = pb.Move(round=self._round, synced_round=self.synced_round, traffic=self.traffic)
        if self._wants_turn:
            move.wants_turn = True
        else:
            for task, candidates in enumerate(self._candidates):
                seed = self._setup.seed, self._setup.index, self._round, task
                move.actions.append(self.learner.choose(candidates, seed)[0])
        self._send_move(move)

    def _expected(self, task: pb.Task) -> Floats:
        weights = np.frombuffer(task.weights, "<f8")
        if features := task.features:
            scenarios = np.frombuffer(features, "<f8").reshape(len(weights), -1, self._settings.dim)
        else:
            rows = task.rows
            scenarios = self._table[np.frombuffer(rows, "<i4")] if rows else self._table
        return expected_features(scenarios, weights)

    def _sent(self, request: sync_pb2.SyncRequest) -> sync_pb2.SyncRequest:
        self.traffic.payload_bytes_up += request.ByteSize()
        if request.upload.exact or request.upload.compact or request.join.lockstep.refill.exact:
            self.traffic.scalars_up += packed_size(self._settings.dim)
        return request
