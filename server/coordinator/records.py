"""Turns the coordinator's live objects into a store's plain records, and back."""

from banditfleet.common.errors import StateError
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.retirements import Retirements, from_plain
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.server.coordinator.state import Counters, Member, Model
from banditfleet.server.coordinator.store import AgentRecord, ModelRecord, StoredModel, TotalsRecord


def model_record(model: Model) -> ModelRecord:
    return ModelRecord(model.name, model.spec.plain())


def agent_record(model: Model, member: Member) -> AgentRecord:
    # A copy, because the counters go on changing while another thread writes the record.
    return AgentRecord(model.name, member.name, dict(vars(member.counters)))


def totals_record(model: Model, incarnation: int, totals: Totals) -> TotalsRecord:
    return TotalsRecord(incarnation, totals.count, model.spec.to_bytes(totals), totals.epoch)


def restored_model(stored: StoredModel, clock: Clock | None) -> Model:
    name = stored.record.name
    try:
        model = Model(name, ModelSpec.from_plain(dict(stored.record.settings)), clock)
        model.retirements = Retirements(from_plain(stored.retirements))
        for agent in stored.agents.values():
            model.add(Member(agent.name, model.traffic, Counters(**agent.counters)))
        for (agent_name, incarnation), record in stored.totals.items():
            totals = model.spec.from_earlier_bytes(record.count, record.data).stamped(record.epoch)
            model.replace(model.members[agent_name], incarnation, totals)
        model.effects.restore(stored.effects)
    except (ValueError, TypeError, LookupError) as error:
        raise StateError(f"cannot read the stored model {name!r}: {error}") from error
    for agent_name in stored.removed:
        model.bar(agent_name)
    for agent_name in stored.admitted:
        model.admit(agent_name)
    return model
