"""The product's own agents, coordinator and referee, wired together in memory."""

import math
import random
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from banditfleet.agent.play.coordinated import seat
from banditfleet.common.errors import BanditfleetError
from banditfleet.common.storage.results import Result
from banditfleet.experiments.runners.mesh_simulator import MeshSimulation
from banditfleet.proto.v1 import environment_pb2, sync_pb2
from banditfleet.server.coordinator.core import Coordinator, Limits
from banditfleet.server.environment.referee import Referee
from banditfleet.worlds.experiment import Experiment
from banditfleet.worlds.resolved import ResolvedExperiment, default_name


def simulate(experiment: Experiment) -> Result:
    """Run an experiment in this process. In lockstep, its decisions are exactly those of `run`."""
    resolved = ResolvedExperiment(experiment)
    return (MeshSimulation if resolved.graph else Simulation)(resolved).play()


class Simulation:
    """Each agent's messages are delivered in order. Agents take turns, or go at random."""

    def __init__(self, resolved: ResolvedExperiment, *, shuffle: bool = False) -> None:
        self._resolved = resolved
        self._mail: deque[int] = deque()
        shuffle = shuffle or resolved.experiment.free_running
        self._random = random.Random(resolved.experiment.seed) if shuffle else None
        self.coordinator = Coordinator(limits=Limits(rate=math.inf))
        self.referee = Referee(resolved, lambda agent, message: self.nodes[agent].post(message))
        self.nodes = [Node(self, resolved, index) for index in range(resolved.world.agents)]

    def play(self, after_each: Callable[[], None] = lambda: None) -> Result:
        self._deliver(after_each)
        self.referee.start()
        self._deliver(after_each)
        if not self.referee.finished:
            raise AssertionError("the simulated fleet is deadlocked")
        ledger, rounds = self.referee.ledger, self._resolved.world.rounds
        for index, node in enumerate(self.nodes):
            ledger.take_leave(index, node.player.farewell(), rounds)
        return ledger.result(rounds, self.coordinator.export(self._resolved.model))

    def notify(self, agent: int) -> None:
        self._mail.append(agent)

    def _deliver(self, after_each: Callable[[], None]) -> None:
        mail = self._mail
        while mail:
            if self._random:
                mail.rotate(self._random.randrange(len(mail)))
            self.nodes[mail.popleft()].handle_next()
            after_each()


class Node:
    """One agent, and the coordinator's way back to it."""

    def __init__(self, simulation: Simulation, resolved: ResolvedExperiment, index: int) -> None:
        self._simulation = simulation
        self._index = index
        self.inbox: deque[Any] = deque()
        setup, move = (
            resolved.setup(index, default_name(index)),
            partial(simulation.referee.move, index),
        )
        self.player = seat(setup, resolved.world.table, resolved.rule, move)
        self.connect()

    def connect(self) -> None:
        self._session = self._simulation.coordinator.join(self, self.player.client.connected())

    def post(self, message: environment_pb2.PlayResponse | sync_pb2.SyncResponse) -> None:
        self.inbox.append(message)
        self._simulation.notify(self._index)

    send = post

    def close(self, error: BanditfleetError) -> None:
        raise error

    def handle_next(self) -> None:
        message, player = self.inbox.popleft(), self.player
        if isinstance(message, sync_pb2.SyncResponse):
            player.client.receive(message)
        elif message.HasField("step"):
            player.step(message.step)
        else:
            player.turn(message.turn)
        if request := player.client.poll():
            self._simulation.coordinator.upload(self._session, request)
