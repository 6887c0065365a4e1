"""The coordinator's side of the sync protocol. Its only I/O is the store that it is given."""

import heapq
import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

from banditfleet.common import checks
from banditfleet.common.errors import InputError, Reason, RefusedError
from banditfleet.common.limits import MAX_EXPERIMENT_AGENTS
from banditfleet.common.model import retirements
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.settings import model_settings
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.common.version import VERSION, checked_version
from banditfleet.proto.v1 import admin_pb2
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.server.coordinator import updates
from banditfleet.server.coordinator.barrier import Barrier
from banditfleet.server.coordinator.effect_pool import Update
from banditfleet.server.coordinator.memory_store import MemoryStore
from banditfleet.server.coordinator.news import News
from banditfleet.server.coordinator.records import (
    agent_record,
    model_record,
    restored_model,
    totals_record,
)
from banditfleet.server.coordinator.session import Peer, Session
from banditfleet.server.coordinator.state import Counters, Member, Model
from banditfleet.server.coordinator.store import EffectChanges, ModelRecord, Store

_log = logging.getLogger("banditfleet.coordinator")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Limits:
    models: int = 1000
    agents: int = MAX_EXPERIMENT_AGENTS  # in one model
    rate: float = 1000.0  # uploads a second from one agent, outside lockstep
    incarnations: int = 10_000  # of one agent: each start without a state folder adds one


@dataclass(frozen=True)
class Change(Generic[Result]):
    """A request that has passed its checks, in two steps.

    write: one transaction of the store, or None if there is nothing to keep. It touches no live
        object, so it may run on another thread.
    apply: brings the live state up to date and answers. Call it if and only if the write succeeded.
    """

    write: Callable[[], None] | None
    apply: Callable[[], Result]

    def make(self) -> Result:
        if self.write:
            self.write()
        return self.apply()


class Coordinator:
    """A method that raises has changed nothing. Totals are committed before they are answered.

    Whatever writes to the store is planned as a `Change`. The simulator makes each at once, through
    `join` and `upload`. A server leaves them to a `Writer`, which writes off the event loop.
    """

    def __init__(
        self,
        store: Store | None = None,
        limits: Limits | None = None,
        clock: Clock | None = None,
    ) -> None:
        """`clock` stands in for the time of day, and for the one by which models forget."""
        self._store = store or MemoryStore()
        self.durable = self._store.durable
        self._limits = limits or Limits()
        self._clock, self._model_clock = clock or time.time, clock
        self._started = self._clock()
        # Who is known to be left out of each model, so that the log says each change once.
        self._reported: dict[str, set[str]] = {}
        self._models = {
            name: restored_model(stored, clock) for name, stored in self._store.load().items()
        }
        self._sessions: dict[str, dict[str, Session]] = {name: {} for name in self._models}
        self._barriers: dict[str, Barrier[Session]] = {}
        self._news: dict[str, News] = {}
        # Deleted models stay here, so that their counts go on from where they were if they return.
        self._traffic = {name: model.traffic for name, model in self._models.items()}

    def join(self, peer: Peer, request: pb.SyncRequest, certified: str | None = None) -> Session:
        self.plan_catch_up(request.join, certified).make()
        return self.plan_join(peer, request, certified).make()

    def upload(self, session: Session, request: pb.SyncRequest) -> None:
        self.plan_retirements_in(session, request).make()
        self.plan_upload(session, request).make()

    def has_agent(self, name: str, agent: str) -> bool:
        return name in self._models and agent in self._models[name].members

    def plan_join(
        self, peer: Peer, request: pb.SyncRequest, certified: str | None
    ) -> Change[Session]:
        """`certified` is the name on the agent's certificate, if certificates are in use."""
        join = request.join
        if not request.HasField("join"):
            raise InputError("the first message must be a Join")
        model = self._model_for(join, certified)
        member = self._member_for(model, join)
        session = Session(peer, model, member, join)
        refill = session.decode(join.lockstep.refill) if join.lockstep.HasField("refill") else None
        effects = session.decode_effects(join.lockstep.refill, refill) if refill else None
        agent, records = agent_record(model, member), self._to_store(effects)
        totals = totals_record(model, session.incarnation, refill) if refill else None
        write = None
        if member.name not in model.members:
            write = partial(self._store.add_agent, model_record(model), agent, totals, records)
        elif totals:
            write = partial(self._store.put_totals, agent, totals, records)
        return Change(write, partial(self._welcome, session, request, refill, effects))

    def plan_catch_up(self, join: pb.Join, certified: str | None) -> Change[None]:
        """Before a join: take the updates of the schema that the site has and the model lacks."""
        model = self._models.get(join.model)
        if not (model and join.follows_updates and join.agent not in model.removed):
            return Change(None, lambda: None)
        _check_certified(join.agent, certified)
        spec = updates.after_catching_up(model, ModelSpec.from_join(join))
        if spec is None:
            return Change(None, lambda: None)
        return self._plan_revise(model, spec, f"agent {join.agent!r} brought later revisions", None)

    def plan_update_schema(
        self, request: pb.UpdateSchemaRequest
    ) -> Change[pb.UpdateSchemaResponse]:
        model = self._existing(request.model)
        spec, changes = updates.after_update(model, request)
        # Releases that cannot follow are also those that state no version.
        outdated = sorted(name for name, member in model.members.items() if member.version == "")
        response = pb.UpdateSchemaResponse(
            revision=spec.revision, changes=changes, must_upgrade=outdated if changes else ()
        )
        if request.dry_run or not changes:
            return Change(None, lambda: response)
        return self._plan_revise(model, spec, "; ".join(changes), response)

    def check_site(self, name: str, agent: str, certified: str | None) -> None:
        """Refuse a call on the agents' port that does not come from one of the model's sites."""
        _check_certified(agent, certified)
        _require_member(self._existing(name), agent)

    def plan_upload(self, session: Session, request: pb.SyncRequest) -> Change[None]:
        """If this or its write raises, the session must be ended."""
        if not session.open:
            return Change(None, lambda: None)
        self._heard(session, request)
        upload, model = request.upload, session.model
        if not request.HasField("upload"):
            raise InputError("every message after the first must be an Upload")
        if not session.begin(upload):
            return Change(None, lambda: None)
        if session.index is None:
            session.charge(self._clock(), self._limits.rate)
        write = None
        totals = session.decode(upload)
        effects = session.decode_effects(upload, totals)
        if totals or effects.changes:
            agent = agent_record(model, session.member)
            record = totals_record(model, session.incarnation, totals or session.held)
            write = partial(self._store.put_totals, agent, record, self._to_store(effects))
        return Change(write, partial(self._accept, session, upload, totals, effects))

    def leave(self, session: Session) -> None:
        if session.open:
            session.end()
            del self._sessions[session.model.name][session.member.name]
            session.member.see(self._clock())

    def plan_save_counters(self) -> Change[None]:
        agents = [
            agent_record(model, member)
            for model in self._models.values()
            for member in model.members.values()
        ]
        return Change(partial(self._store.put_counters, agents), lambda: None)

    def traffic(self) -> dict[str, Counters]:
        """Each model's counts since this process started. None of them ever falls."""
        return {name: replace(counters) for name, counters in self._traffic.items()}

    def status(
        self, only: str = "", limit: int | None = None, after: str = ""
    ) -> admin_pb2.GetStatusResponse:
        """Of each model's agents, the first `limit` whose names come after `after`."""
        status = admin_pb2.GetStatusResponse(
            started=self._started, durable=self.durable, version=VERSION
        )
        for name in sorted(self._models.keys() & {only} if only else self._models):
            model, barrier = self._models[name], self._barriers.get(name)
            later = [] if limit == 0 else [agent for agent in model.members if agent > after]
            listed = sorted(later) if limit is None else heapq.nsmallest(limit, later)
            left_out = model.left_out()
            entry = status.models.add(
                name=name,
                settings=model_settings(model.spec.settings),
                kind=model.spec.kind_message(),
                observations=model.pooling.count(),
                awaited=barrier.awaited() if barrier else [],
                left_out=left_out,
                agent_count=len(model.members),
                connected_count=len(self._sessions.get(name, ())),
                more_agents=len(later) > len(listed),
            )
            for agent in listed:
                member = model.members[agent]
                entry.agents.add(
                    name=agent,
                    connected=agent in self._sessions.get(name, ()),
                    observations=member.observations,
                    open_connections=member.open_connections,
                    left_out=left_out.get(agent, ""),
                    version=member.version,
                    **vars(member.counters),
                )
        return status

    def export(self, name: str) -> admin_pb2.ExportModelResponse:
        model = self._existing(name)
        total = model.pooling.total().at(model.epoch())
        return admin_pb2.ExportModelResponse(
            settings=model_settings(model.spec.settings),
            kind=model.spec.kind_message(),
            count=total.count,
            totals=model.spec.to_bytes(total),
        )

    def kind_of(self, name: str, *, follows_updates: bool = True) -> pb.GetModelKindResponse:
        spec = self._existing(name).spec
        if spec.revision and not follows_updates:
            raise updates.must_upgrade(name)
        return pb.GetModelKindResponse(
            settings=model_settings(spec.settings), kind=spec.kind_message()
        )

    def plan_admit_agent(self, name: str, agent: str) -> Change[None]:
        model = self._existing(name)
        _require_member(model, agent)

        def apply() -> None:
            model.admit(agent)
            self._report_left_out(model)

        return Change(partial(self._store.admit_agent, name, agent), apply)

    def plan_retire_action(self, name: str, action: str) -> Change[None]:
        model = self._existing(name)
        if not model.spec.schema:
            raise InputError(f"model {name!r} has no schema, so its actions have no names")
        if retirements.checked_name(action) in model.retirements.retired:
            return Change(None, lambda: None)
        baselines = {session.baseline for session in self._sessions.get(name, {}).values()}
        retirements.check_retirable(action, model.live_actions(), baselines)
        return self._plan_retirements(model, model.retirements.retiring(action, self._clock()))

    def plan_retirements_in(self, session: Session, request: pb.SyncRequest) -> Change[None]:
        """Make this before the upload's own change. It concerns all agents of the model."""
        if not (session.open and request.upload.retirements.actions):
            return Change(None, lambda: None)
        news = retirements.from_message(request.upload.retirements)
        session.briefing.heard(news)
        return self._plan_retirements(session.model, news, session)

    def plan_delete_model(self, name: str) -> Change[None]:
        self._existing(name)

        def apply() -> None:
            for session in list(self._sessions.get(name, {}).values()):
                self._expel(session, RefusedError(f"model {name!r} was deleted", Reason.NOT_FOUND))
            for registry in (self._models, self._sessions, self._barriers, self._reported):
                registry.pop(name, None)
            self._news.pop(name, None)
            _log.warning("model %r was deleted", name)

        return Change(partial(self._store.delete_model, name), apply)

    def plan_remove_agent(self, name: str, agent: str) -> Change[int]:
        """The result is the number of observations that were taken out."""
        model = self._existing(name)
        if agent in model.removed:
            return Change(None, lambda: 0)
        _require_member(model, agent)

        def apply() -> int:
            observations = model.members[agent].observations
            model.remove(agent)
            for session in list(self._sessions.get(name, {}).values()):
                if session.member.name == agent:
                    self._expel(session, _removed(agent, name))
                elif session.index is None:
                    session.collect(0)
            _log.warning("agent %r was removed from model %r", agent, name)
            return observations

        return Change(partial(self._store.remove_agent, name, agent), apply)

    def excuse(self, name: str, indices: Iterable[int]) -> None:
        if barrier := self._barriers.get(name):
            barrier.excuse(indices)
            self._answer(self._models[name], barrier.release())

    def _to_store(self, effects: Update | None) -> EffectChanges:
        """A store that ends with the process would only hold a second, far larger copy of them."""
        return effects.records() if effects and self.durable else ()

    def _plan_retirements(
        self, model: Model, news: retirements.News, source: Session | None = None
    ) -> Change[None]:
        if not model.spec.schema:
            raise InputError(f"model {model.name!r} has no schema, so it retires no actions")
        before = model.retirements
        if (after := before.merged(news, model.spec.schema.actions)) is before:
            return Change(None, lambda: None)
        void = after.retired_since(before)
        revived = ((before.retired | void) & after.dates.keys()) - after.retired
        changed = [
            (member, incarnation, totals.dropping(void))
            for member in model.members.values()
            for incarnation, totals in member.contributions.items()
            if not void.isdisjoint(totals.blocks)
        ]
        records = [(agent_record(model, m), totals_record(model, i, t)) for m, i, t in changed]
        effects = model.effects.plan_dropping(void, model.epoch())

        def apply() -> None:
            model.retirements = after
            model.effects.apply(effects)
            for each in changed:
                model.replace(*each)
            for session in list(self._sessions.get(model.name, {}).values()):
                # A stream carries only changes. If it has not yet carried an action's retirement,
                # its two ends would disagree on what the revived action still has.
                is_stale = revived & void if session is source else revived
                if session.index is None and is_stale:
                    rejoin = RefusedError("an action was revived, so sites join anew", Reason.RETRY)
                    self._expel(session, rejoin)
                elif session.index is None and session is not source:
                    session.collect(0)
            for action in sorted((before.retired ^ after.retired) & after.dates.keys()):
                fate = "retired" if action in after.retired else "revived"
                _log.info("action %r of model %r was %s", action, model.name, fate)

        stored = model.name, after.dates, records, self._to_store(effects)
        return Change(partial(self._store.put_retirements, *stored), apply)

    def _welcome(
        self,
        session: Session,
        request: pb.SyncRequest,
        refill: Totals | None,
        effects: Update | None,
    ) -> Session:
        join, model, member = request.join, session.model, session.member
        self._models[model.name] = model
        self._traffic[model.name] = model.traffic
        model.add(member)
        if refill:
            model.replace(member, session.incarnation, refill)
        if effects:
            model.effects.apply(effects)
        # An experiment's agents send no version, so as to add nothing to the bytes that it counts.
        member.version = checked_version(join.version) if session.index is None else None

        sessions = self._sessions.setdefault(model.name, {})
        if previous := sessions.get(member.name):
            self._expel(previous, RefusedError("the agent has reconnected", Reason.RETRY))
        # Only a model's first agent can have been told that it is alone.
        if len(sessions) == 1 and (first := next(iter(sessions.values()))).told_alone:
            first.announce_news()
        sessions[member.name] = session
        self._heard(session, request)

        welcome = pb.Welcome()
        if session.held.count > join.sent_count:
            welcome = pb.Welcome(
                held_count=session.held.count,
                held=model.spec.to_bytes(session.held.at(model.epoch())),
            )
        welcome.schema = updates.schema_to_take(model, join)
        welcome.effects = session.shares_effects
        if model.spec.schema and session.index is None:
            news = session.briefing.news_in(model.retirements)
            welcome.retirements.CopyFrom(news or pb.Retirements())
        session.send(pb.SyncResponse(welcome=welcome))
        if session.index is not None:
            if model.name not in self._barriers:
                self._barriers[model.name] = Barrier(join.lockstep.agents, join.lockstep.scheduled)
            barrier = self._barriers[model.name]
            barrier.reach(session.index, join.lockstep.refill.round)
            if owed := barrier.owed_by(session.index):
                session.collect(owed)
            self._answer(model, barrier.release())
        return session

    def _accept(
        self, session: Session, upload: pb.Upload, totals: Totals | None, effects: Update
    ) -> None:
        """The session may have ended during the write. Its totals count all the same."""
        model, before = session.model, session.held
        if totals:
            model.replace(session.member, session.incarnation, totals)
        model.effects.apply(effects)
        if session.index is None:
            self._answer(model, [session])
            others = self._sessions.get(model.name, {}).values()
            self._news.setdefault(model.name, News()).pass_on(session, before, others)
            if upload.exact and session.held.surplus > before.surplus:
                # A site has corrected its data, so the others may be deciding on wrong totals.
                for other in others:
                    if other is not session and other.knowledge is not None:
                        other.announce_news()
            return
        barrier = self._barriers[model.name]
        barrier.reach(session.index, upload.round)
        if barrier.wait(session, upload.round):
            # The signaller is told too, so that the bytes do not depend on who signalled first.
            for other in self._sessions[model.name].values():
                other.collect(upload.round)
        self._answer(model, barrier.release())

    def _plan_revise(
        self, model: Model, spec: ModelSpec, why: str, result: Result
    ) -> Change[Result]:
        """The stored totals stay as they are, and are padded whenever they are read."""

        def apply() -> Result:
            for session in list(self._sessions.get(model.name, {}).values()):
                rejoin = RefusedError("the schema was updated, so sites join anew", Reason.RETRY)
                follows = session.follows_updates
                self._expel(session, rejoin if follows else updates.must_upgrade(model.name))
            model.revise(spec)
            _log.warning("the schema of model %r was updated: %s", model.name, why)
            return result

        return Change(partial(self._store.put_model, ModelRecord(model.name, spec.plain())), apply)

    def _existing(self, name: str) -> Model:
        if name not in self._models:
            hint = checks.suggestion(name, self._models)
            raise RefusedError(f"there is no model {name!r:.130}{hint}", Reason.NOT_FOUND)
        return self._models[name]

    def _model_for(self, join: pb.Join, certified: str | None) -> Model:
        name, agent = checks.label("model", join.model), checks.label("agent", join.agent)
        _check_certified(agent, certified)
        spec = ModelSpec.from_join(join)
        if join.HasField("lockstep"):
            barrier, place = self._barriers.get(name), join.lockstep
            low, high = (barrier.size,) * 2 if barrier else (1, MAX_EXPERIMENT_AGENTS)
            checks.integer("the number of lockstep agents", place.agents, low, high)
            checks.integer("the lockstep index", place.index, 0, place.agents - 1)
        if name not in self._models:
            if len(self._models) >= self._limits.models:
                message = f"the limit of {self._limits.models} models is reached"
                raise RefusedError(message, Reason.LIMIT)
            return Model(name, spec, self._model_clock, self._traffic.get(name))
        updates.check_can_follow(self._models[name], join, spec)
        return self._models[name]

    def _member_for(self, model: Model, join: pb.Join) -> Member:
        agent, limits = join.agent, self._limits
        if agent in model.removed:
            raise _removed(agent, model.name)
        live = self._sessions.get(model.name, {}).get(agent)
        if live and (live.incarnation, live.process) != (join.incarnation, join.process):
            # If the other one's host is gone, writing to it is the quickest way to find out.
            live.collect(0)
            raise RefusedError(f"agent {agent!r} is already connected", Reason.DUPLICATE)
        member = model.members.get(agent)
        if member is None and len(model.members) >= limits.agents:
            message = f"model {model.name!r} has reached the limit of {limits.agents} agents"
            raise RefusedError(message, Reason.LIMIT)
        if member and len(member.contributions.keys() - {join.incarnation}) >= limits.incarnations:
            message = f"agent {agent!r} has reached the limit of {limits.incarnations} fresh starts"
            raise RefusedError(f"{message}: give it a state folder and a new name", Reason.LIMIT)
        return member or Member(agent, model.traffic)

    def _heard(self, session: Session, request: pb.SyncRequest) -> None:
        session.member.see(self._clock())
        session.member.count_payload(request.ByteSize(), 0)

    def _answer(self, model: Model, sessions: list[Session]) -> None:
        for session in sessions:
            if session.open:
                session.answer()
        if sessions:
            self._report_left_out(model)

    def _report_left_out(self, model: Model) -> None:
        now, before = model.left_out(), self._reported.get(model.name, set())
        self._reported[model.name] = set(now)
        for agent in sorted(now.keys() ^ before):
            change = (
                f"is left out of model {model.name!r}: {now[agent]}"
                if agent in now
                else f"is back in model {model.name!r}"
            )
            _log.warning("agent %r %s", agent, change)
            # Its verdict may have changed with another site's upload, or on the operator's word.
            session = self._sessions.get(model.name, {}).get(agent)
            if session and session.index is None and session.told_left_out != (agent in now):
                session.collect(0)

    def _expel(self, session: Session, error: RefusedError) -> None:
        self.leave(session)
        session.peer.close(error)


def _check_certified(agent: str, certified: str | None) -> None:
    if certified is not None and certified != agent:
        message = f"the certificate is for {certified!r}, not {agent!r}"
        raise RefusedError(message, Reason.FORBIDDEN)


def _require_member(model: Model, agent: str) -> None:
    if agent not in model.members:
        hint = checks.suggestion(agent, model.members)
        raise RefusedError(f"model {model.name!r} has no agent {agent!r}{hint}", Reason.NOT_FOUND)


def _removed(agent: str, model: str) -> RefusedError:
    return RefusedError(f"agent {agent!r} was removed from model {model!r}", Reason.FORBIDDEN)
