"""The environment's gRPC servicer: it seats agents and carries messages to and from the referee."""

import asyncio
import logging
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from banditfleet.common import checks
from banditfleet.common.errors import BanditfleetError, InputError, Reason, RefusedError, one_line
from banditfleet.common.wire.address import Address
from banditfleet.proto.v1 import environment_pb2 as pb
from banditfleet.server.environment.hops import referee_for
from banditfleet.server.guard import Guard
from banditfleet.server.streams import Stream, abort
from banditfleet.worlds.instance import doubles
from banditfleet.worlds.resolved import ResolvedExperiment, default_name

_log = logging.getLogger("banditfleet.environment")
_CHUNK_BYTES = 2**20


@dataclass
class _Guest:
    ticket: int
    stream: Stream | None = None
    ready: bool = False
    left: bool = False
    # On a graph: its host as seen from here, and where it listens.
    host: str = ""
    address: Address | None = None


class EnvironmentService:
    def __init__(self, resolved: ResolvedExperiment, guard: Guard) -> None:
        self._resolved = resolved
        self._guard = guard
        self._guests: dict[int, _Guest] = {}
        self._finish: pb.PlayResponse | None = None
        table = doubles(resolved.world.table)
        self._chunks = [
            pb.PlayResponse(table_chunk=table[start : start + _CHUNK_BYTES])
            for start in range(0, len(table), _CHUNK_BYTES)
        ]
        self.referee = referee_for(resolved, self._send)
        self.started = False
        # Why one left before the start, if any did.
        self.first_to_leave = ""
        self.payload_bytes = 0
        # For the loop that runs the experiment: agents that quit, a failure of the world itself,
        # and a signal that something needs its attention.
        self.quitters: dict[int, str] = {}
        self.failure: BanditfleetError | None = None
        self.news = asyncio.Event()

    def start(self) -> None:
        self.referee.start()
        self.started = True

    def not_ready(self) -> list[int]:
        ready = {index for index, guest in self._guests.items() if guest.ready}
        return [index for index in range(self._resolved.world.agents) if index not in ready]

    def all_left(self) -> bool:
        return all(guest.left or not guest.stream for guest in self._guests.values())

    def vanished(self) -> list[int]:
        return [i for i, guest in self._guests.items() if not (guest.stream or guest.left)]

    def dismiss(self, index: int, cause: str) -> None:
        if (guest := self._guests.get(index)) and guest.stream:
            self._send(index, pb.PlayResponse(finish=pb.Finish(error=cause)))
            guest.left = True

    def finish(self, error: str | None) -> None:
        self._finish = pb.PlayResponse(finish=pb.Finish(error=error or ""))
        for index, guest in self._guests.items():
            if not guest.left:
                self._send(index, self._finish)

    async def Play(self, _requests: Any, context: Any) -> None:
        stream = Stream(context, backlog=len(self._chunks) + 16)
        index: int | None = None

        def receive(request: pb.PlayRequest) -> None:
            nonlocal index
            self.payload_bytes += request.ByteSize()
            if index is None:
                index = self._seat(stream, request, certified)
                peer = unquote(context.peer()).partition(":")[2]
                self._guests[index].host = peer.rpartition(":")[0].strip("[]")
            elif self._guests[index].stream is stream:
                self._hear(index, request)

        def ended() -> None:
            if index is not None and (guest := self._guests[index]).stream is stream:
                guest.stream, guest.ready = None, False
                self.news.set()

        try:
            certified = self._guard.admit(context)
        except BanditfleetError as error:
            await abort(context, error)
        await stream.serve(receive, ended)

    def _seat(self, stream: Stream, request: pb.PlayRequest, certified: str | None) -> int:
        hello, names = request.hello, self.referee.ledger.names
        if not hello.ticket:
            raise InputError("the first message must be a Hello")
        if certified is not None and hello.name != certified:
            raise RefusedError(f"the certificate is for {certified!r}", Reason.FORBIDDEN)
        if self._resolved.graph and not hello.relays:
            raise RefusedError("this run has a topology, which needs a newer agent: upgrade it")
        index = next((i for i, g in self._guests.items() if g.ticket == hello.ticket), None)
        if index is None:
            index = self._free_seat(hello)
            self.referee.ledger.name(index, hello.name or default_name(index))
            self._guests[index] = _Guest(hello.ticket)
            _log.info("%r is agent %d of %d", names[index], index, len(names))
        elif any(loss["agent"] == index for loss in self.referee.ledger.dropped):
            raise RefusedError("the run went on without this agent", Reason.FORBIDDEN)

        guest = self._guests[index]
        if guest.stream:
            guest.stream.close(RefusedError("the agent has reconnected", Reason.RETRY))
        guest.stream = stream
        self._send(index, pb.PlayResponse(setup=self._resolved.setup(index, names[index])))
        for chunk in () if hello.resuming else self._chunks:
            self._send(index, chunk)
        if self._finish:
            self._send(index, self._finish)
        else:
            self.referee.repeat(index)
        return index

    def _free_seat(self, hello: pb.Hello) -> int:
        """Until the run starts, the seat of an agent that has gone is free again."""
        names = self.referee.ledger.names
        if hello.resuming:
            raise RefusedError("this is another run than the agent was in", Reason.NOT_FOUND)
        taken = {index for index, guest in self._guests.items() if guest.stream and not guest.left}
        if hello.name and checks.label("name", hello.name) in {names[index] for index in taken}:
            raise RefusedError(f"agent {hello.name!r} is already here", Reason.FORBIDDEN)
        if self.started or len(taken) == len(names):
            raise RefusedError(f"the run is full: it has its {len(names)} agents", Reason.LIMIT)
        free = (index for index in range(len(names)) if index not in taken)
        return min(free, key=lambda index: index in self._guests)

    def _hear(self, index: int, request: pb.PlayRequest) -> None:
        guest = self._guests[index]
        if request.HasField("goodbye"):
            goodbye, played = request.goodbye, self.referee.rounds_played
            guest.left, guest.ready = True, False
            if self.started:
                self.referee.ledger.take_leave(index, goodbye, played)
            if goodbye.error and not self._finish:
                _log.warning("agent %d left: %.300s", index, one_line(goodbye.error))
                if self.started:
                    self.quitters[index] = f"it left: {one_line(goodbye.error):.300}"
                elif not self.first_to_leave:
                    self.first_to_leave = f"agent {index} left: {one_line(goodbye.error):.300}"
        elif request.HasField("listening"):
            self._introduce(index, Address.parse(request.listening))
        elif not request.move.round:
            guest.ready = True
        elif not (self._finish or self.failure):
            try:
                self.referee.move(index, request.move)
            except BanditfleetError as error:
                self.failure = error
            if not (self.referee.finished or self.failure):
                return
        self.news.set()

    def _introduce(self, index: int, address: Address) -> None:
        """Tell it and its neighbours where theirs are, as soon as all of those are known."""
        graph, guests, names = self._resolved.used_graph, self._guests, self.referee.ledger.names
        wildcard = address.host in ("0.0.0.0", "::")
        guests[index].address = address._replace(host=guests[index].host) if wildcard else address
        for agent in (index, *graph.neighbours[index]) if graph else ():
            around = graph.neighbours[agent] if graph else []
            if all(other in guests and guests[other].address for other in (agent, *around)):
                found = (
                    pb.Neighbour(index=n, name=names[n], address=str(guests[n].address))
                    for n in around
                )
                self._send(agent, pb.PlayResponse(neighbours=pb.Neighbours(neighbours=found)))

    def _send(self, index: int, message: pb.PlayResponse) -> None:
        if (guest := self._guests.get(index)) and guest.stream:
            self.payload_bytes += message.ByteSize()
            guest.stream.send(message)
