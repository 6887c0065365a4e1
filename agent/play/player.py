"""An agent in an experiment: it plays the environment's rounds and syncs by its rule. No I/O."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from banditfleet.agent.inputs.arrays import expected_features
from banditfleet.common.errors import InputError
from banditfleet.common.kinds import SELF_TUNING, kind_of
from banditfleet.common.learning.learner import Sums
from banditfleet.common.learning.seeded_draws import draw
from banditfleet.common.model.settings import Settings, carried_by, model_fields
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.rules import RULES, Progress, Rule, rule_from
from banditfleet.common.runtime.plugins import Plugin, is_plugin
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.schema import parse_schema
from banditfleet.common.schema.tokens import Tokens
from banditfleet.proto.v1 import environment_pb2 as pb


def find_rule(setup: pb.Setup, plugin: Plugin | None) -> Rule:
    if not is_plugin(setup.sync):
        if setup.sync not in RULES:
            raise InputError(f"this release has no sync rule {setup.sync!r}")
        return RULES[setup.sync]
    if plugin is None or plugin.digest != setup.sync_digest:
        raise InputError(f"the run uses the rule in {setup.sync}: pass that same file as --sync")
    return rule_from(plugin)


class Player(ABC):
    """Moves go to `send_move`. A subclass says how it syncs.

    A Step delivers the last round's outcomes and the next round's forecasts at once.
    """

    def __init__(
        self,
        setup: pb.Setup,
        table: Floats,
        rule: Rule,
        send_move: Callable[[pb.Move], None],
    ) -> None:
        self._setup = setup
        self._table = table
        self._rule = rule
        self._send_move = send_move
        given = model_fields(setup.settings) | carried_by(pb.Setup, setup)
        # The rule comes ready-made, since it may be one that library agents cannot use.
        given.update(sync="never", sync_threshold=None)
        settings = Settings(**given)
        schema = parse_schema(setup.schema) if setup.schema else None
        # With a schema, a task is one row, and each action is a block.
        self._features = features_of(schema) if schema else None
        self._actions = schema.actions if schema else ()
        self._round = 0
        spec = ModelSpec(settings, schema, in_rounds=True)
        self._encoder = spec.encoder
        start = spec, Sums(), dict[str, Any](), lambda: max(self._round - 1, 0)
        # Only a self-tuning learner takes a schema, and decides between named actions.
        self._row_learner = SELF_TUNING.learner(*start) if schema else None
        self._learner = self._row_learner or kind_of(spec).learner(*start)
        self.synced_round = 0
        self._candidates: list[Floats] = []
        self._tokens: list[Tokens | None] = []
        self._awaiting_outcome: deque[tuple[Floats, Tokens | None]] = deque()
        # The round whose sync is under way, or 0.
        self._syncing = 0

    @property
    def busy(self) -> bool:
        return bool(self._syncing)

    @property
    @abstractmethod
    def traffic(self) -> pb.Traffic: ...

    @abstractmethod
    def step(self, step: pb.Step) -> None: ...

    def turn(self, turn: pb.Turn) -> None:
        """The environment gives leave to exchange."""

    def farewell(self) -> pb.Goodbye:
        return pb.Goodbye(traffic=self.traffic, synced_round=self.synced_round)

    def _learn_and_look(self, step: pb.Step) -> None:
        self._round, learner = step.round, self._learner
        for outcome in step.outcomes:
            (expected, tokens), action = self._awaiting_outcome.popleft(), outcome.action
            if self._features:
                learner.update(expected, outcome.reward, self._actions[action], tokens=tokens)
            elif shown := outcome.features:
                learner.update(self._encoder.encode(np.frombuffer(shown, "<f8")), outcome.reward)
            else:
                learner.update(expected[action], outcome.reward)
        learner.age()
        self._candidates = [self._expected(task) for task in step.tasks]
        self._tokens = [Tokens.from_bytes(t.tokens) if t.tokens else None for t in step.tasks]
        self._awaiting_outcome += zip(self._candidates, self._tokens, strict=True)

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

    def _move(self, **more: Any) -> None:
        move = pb.Move(
            round=self._round, synced_round=self.synced_round, traffic=self.traffic, **more
        )
        for task, candidates in enumerate(() if move.wants_turn else self._candidates):
            seed = self._setup.seed, self._setup.index, self._round, task
            if self._row_learner:
                assessment = self._row_learner.scorer.assess_named(
                    candidates, self._actions, self._tokens[task]
                )
                action = draw(assessment.probabilities, seed)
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
        return self._encoder.encode(expected_features(scenarios, weights))
