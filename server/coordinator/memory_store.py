"""The store of a coordinator that has no state folder, and of the simulator."""

import copy
from collections.abc import Mapping, Sequence

from banditfleet.server.coordinator.store import (
    AgentRecord,
    EffectChanges,
    ModelRecord,
    Store,
    StoredModel,
    TotalsRecord,
)


class MemoryStore(Store):
    """It never blocks or fails, and its records end with the process."""

    durable = False

    def __init__(self) -> None:
        self._models: dict[str, StoredModel] = {}

    def load(self) -> dict[str, StoredModel]:
        return copy.deepcopy(self._models)

    def add_agent(
        self,
        model: ModelRecord,
        agent: AgentRecord,
        totals: TotalsRecord | None = None,
        effects: EffectChanges = (),
    ) -> None:
        self._models.setdefault(model.name, StoredModel(model)).agents[agent.name] = agent
        if totals:
            self.put_totals(agent, totals, effects)

    def put_model(self, model: ModelRecord) -> None:
        self._models[model.name].record = model

    def put_totals(
        self, agent: AgentRecord, totals: TotalsRecord, effects: EffectChanges = ()
    ) -> None:
        stored, key = self._models[agent.model], (agent.name, totals.incarnation)
        stored.agents[agent.name] = agent
        stored.totals.pop(key, None)  # So that the new ones come last.
        stored.totals[key] = totals
        _put_effects(stored, effects)

    def put_counters(self, agents: Sequence[AgentRecord]) -> None:
        for agent in agents:
            self._models[agent.model].agents[agent.name] = agent

    def put_retirements(
        self,
        model: str,
        retirements: Mapping[str, Sequence[int]],
        totals: Sequence[tuple[AgentRecord, TotalsRecord]],
        effects: EffectChanges = (),
    ) -> None:
        self._models[model].retirements = retirements
        for agent, record in totals:
            self.put_totals(agent, record)
        _put_effects(self._models[model], effects)

    def admit_agent(self, model: str, agent: str) -> None:
        self._models[model].admitted.add(agent)

    def remove_agent(self, model: str, agent: str) -> None:
        stored = self._models[model]
        del stored.agents[agent]
        stored.totals = {key: totals for key, totals in stored.totals.items() if key[0] != agent}
        stored.effects = {key: sums for key, sums in stored.effects.items() if key.agent != agent}
        stored.removed.add(agent)

    def delete_model(self, model: str) -> None:
        del self._models[model]

    def close(self) -> None:
        """There is nothing to let go of."""


def _put_effects(stored: StoredModel, effects: EffectChanges) -> None:
    for effect, sums in effects:
        if sums is None:
            stored.effects.pop(effect, None)
        else:
            stored.effects[effect] = sums
