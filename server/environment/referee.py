"""The clock and the referee: the environment's side of the protocol, with no I/O."""

import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.server.environment.ledger import Ledger
from banditfleet.worlds.instance import Case, doubles
from banditfleet.worlds.resolved import ResolvedExperiment

_CERTAIN = doubles(np.ones(1))


class _Seat:
    def __init__(self) -> None:
        self.round = 0
        self.cases: Sequence[Case] = ()
        self.step = pb.PlayResponse()
        self.asked = 0.0
        # Outcomes, each with the round whose Step delivers it.
        self.owed: deque[tuple[int, int, float, bytes]] = deque()


class Referee:
    """Round T + 1 has no tasks. It delivers the last outcomes, so round T can end in a sync."""

    def __init__(
        self, resolved: ResolvedExperiment, send: Callable[[int, pb.PlayResponse], None]
    ) -> None:
        self.ledger = Ledger(resolved)
        self._world = resolved.world
        self._experiment = resolved.experiment
        self._collective = resolved.rule.collective
        self._send = send
        self._seats = {agent: _Seat() for agent in range(resolved.world.agents)}
        self._moves: dict[int, Sequence[int]] = {}
        self._synced_round = 0
        self._want_turn: set[int] = set()
        self._turns: deque[int] = deque()
        self._furthest = 0

    @property
    def finished(self) -> bool:
        return not self._seats

    @property
    def rounds_played(self) -> int:
        return min((seat.round - 1 for seat in self._seats.values()), default=self._furthest)

    def is_playing(self, agent: int) -> bool:
        return agent in self._seats

    def start(self) -> None:
        for agent in list(self._seats):
            self._open(agent)

    def move(self, agent: int, move: pb.Move) -> None:
        seat = self._seats.get(agent)
        if seat is None or not seat.round or move.round != seat.round:
            return
        actions = move.actions
        if not move.wants_turn and (
            len(actions) != len(seat.cases) or max(actions, default=0) >= self._world.table.shape[1]
        ):
            raise InputError(f"agent {agent} played {actions!r:.60} in round {move.round}")
        self.ledger.communicate(agent, move.traffic, move.synced_round, move.round - 1)
        self._take(agent, move)

    def repeat(self, agent: int) -> None:
        """Send again what a reconnected agent may have missed."""
        if (seat := self._seats.get(agent)) and seat.round:
            self._send(agent, seat.step)
            if self._turns and self._turns[0] == agent:
                self._give_turn()

    def overdue(self) -> list[int]:
        """Agents whose move has been awaited for longer than the deadline."""
        awaited = [self._turns[0]] if self._turns else self._seats.keys() - self._want_turn
        limit = time.monotonic() - self._experiment.deadline
        return sorted(a for a in awaited if a not in self._moves and self._seats[a].asked < limit)

    def drop(self, agent: int, cause: str) -> None:
        self.note_loss(agent, cause)
        del self._seats[agent]
        self._moves.pop(agent, None)
        self._want_turn.discard(agent)
        if not self._experiment.free_running and any(s.round for s in self._seats.values()):
            for seat in self._seats.values():
                seat.asked = time.monotonic()
            self._advance()

    def note_loss(self, agent: int, cause: str) -> None:
        self.ledger.lose(agent, self._seats[agent].round, cause)

    def _take(self, agent: int, move: pb.Move) -> None:
        actions = move.actions[:]
        if self._experiment.free_running:
            self._settle(agent, actions)
            return
        if self._collective and move.synced_round != self._synced_round:
            if move.synced_round < self._synced_round:
                return
            # A sync ended the last round after all. The moves so far were made on the old model.
            self._synced_round = move.synced_round
            self._moves.clear()
        if move.wants_turn:
            self._want_turn.add(agent)
        else:
            self._moves[agent] = actions
            self._want_turn.discard(agent)
        self._advance()

    def _advance(self) -> None:
        if len(self._moves) + len(self._want_turn) < len(self._seats):
            return
        if self._turns and self._turns[0] in self._want_turn:
            return
        self._turns = self._turns or deque(sorted(self._want_turn))
        while self._turns and self._turns[0] not in self._want_turn:
            self._turns.popleft()
        if self._turns:
            self._give_turn()
            return
        moves, self._moves = self._moves, {}
        for agent in list(self._seats):
            self._settle(agent, moves[agent])

    def _give_turn(self) -> None:
        seat = self._seats[self._turns[0]]
        seat.asked = time.monotonic()
        self._send(self._turns[0], pb.PlayResponse(turn=pb.Turn(round=seat.round)))

    def _settle(self, agent: int, actions: Sequence[int]) -> None:
        seat, experiment = self._seats[agent], self._experiment
        if seat.round > self._world.rounds:
            del self._seats[agent]
            return
        self._furthest = max(self._furthest, seat.round)
        for case, action in zip(seat.cases, actions, strict=True):
            reward = case.actual.item(action) + self._world.noise(seat.round, agent)
            self.ledger.decide(seat.round, agent, case, action, reward)
            realised = None if experiment.context == "hidden" else case.realised
            shown = b"" if realised is None else doubles(realised[action])
            seat.owed.append((seat.round + 1 + experiment.delay, action, reward, shown))
        self._open(agent)

    def _open(self, agent: int) -> None:
        seat = self._seats[agent]
        seat.round += 1
        seat.cases = (
            self._world.cases(seat.round, agent) if seat.round <= self._world.rounds else ()
        )
        seat.step = pb.PlayResponse()
        step = seat.step.step
        step.round = seat.round
        if self._experiment.topology:
            step.dropped.extend(loss["agent"] for loss in self.ledger.dropped)
        while seat.owed and seat.owed[0][0] <= seat.round:
            _, action, reward, shown = seat.owed.popleft()
            step.outcomes.add(action=action, reward=reward, features=shown)
        for case in seat.cases:
            if self._experiment.context == "exact" and case.realised is not None:
                step.tasks.add(weights=_CERTAIN, features=doubles(case.realised))
            else:
                step.tasks.append(case.forecast)
        seat.asked = time.monotonic()
        self._send(agent, seat.step)
