"""What a coordinator keeps across restarts, and the contract that every back end must meet.

tests/server/test_store_contract.py checks the contract. Add a new back end to its `BACK_ENDS`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


@dataclass(frozen=True)
class ModelRecord:
    name: str
    # As `ModelSpec.plain` gives them: JSON's types only.
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class AgentRecord:
    model: str
    name: str
    # The fields of `Counters`, by name. Earlier releases take any other key for damage.
    counters: Mapping[str, Any]


@dataclass(frozen=True)
class TotalsRecord:
    """The sufficient statistics of one incarnation, which is one history of an agent's data."""

    # Any unsigned 64-bit number.
    incarnation: int
    # How many observations they cover.
    count: int
    # As `ModelSpec.to_bytes` gives them.
    data: bytes
    # The time, in half-lives, up to which they are discounted. 0 if the model does not forget.
    epoch: float = 0.0


class EffectKey(NamedTuple):
    """Names what one incarnation has seen of one token's sparse effect on one block."""

    agent: str
    incarnation: int
    block: str
    # Any number from 0 to 2⁶³ − 1.
    token: int


class EffectSums(NamedTuple):
    precision: float
    residual: float
    # As in TotalsRecord.
    epoch: float


# New sums for some of a model's effects, of any of its agents. None deletes them, if there are any.
EffectChanges = Sequence[tuple[EffectKey, EffectSums | None]]


@dataclass
class StoredModel:
    """All that a store holds of one model."""

    record: ModelRecord
    # By name.
    agents: dict[str, AgentRecord] = field(default_factory=dict)
    # By the agent's name and incarnation, in the order in which they were last written.
    totals: dict[tuple[str, int], TotalsRecord] = field(default_factory=dict)
    # Names that may not join again.
    removed: set[str] = field(default_factory=set)
    # Agents whose data is used whatever its scale.
    admitted: set[str] = field(default_factory=set)
    # By action: when it was last retired and revived.
    retirements: Mapping[str, Sequence[int]] = field(default_factory=dict)
    effects: dict[EffectKey, EffectSums] = field(default_factory=dict)


class Store(ABC):
    """Keeps plain records. It does not interpret settings, counters or totals.

    Atomicity: each method is one transaction. If it cannot be done, the method raises StateError
    and has changed nothing, and the store can be used again once the cause is gone.

    Durability: in a `durable` store, a write that has returned survives a killed process. It
    survives a power cut too, unless its method says otherwise.

    Threads: methods may block, so a server calls them off its event loop. Calls may come from any
    thread, but only one at a time. A store has one coordinator, which makes each agent's writes
    in order, and names only models and agents that it has added and not removed.

    Values: a caller changes no record that it has given or got. Names are any printable text, and
    are compared exactly. Numbers and bytes come back exactly as they were given.
    """

    # Whether the records outlive this process.
    durable: bool

    @abstractmethod
    def load(self) -> dict[str, StoredModel]:
        """Every model, by name. Later writes do not alter what was returned."""

    @abstractmethod
    def add_agent(
        self,
        model: ModelRecord,
        agent: AgentRecord,
        totals: TotalsRecord | None = None,
        effects: EffectChanges = (),
    ) -> None:
        """Add an agent, with any totals and effects that it brings, and its model if that is new.

        A model that exists keeps its settings. If the model exists and there are no totals, a
        power cut may undo this write: the agent is then added again when it next joins.
        """

    @abstractmethod
    def put_model(self, model: ModelRecord) -> None:
        """Replace the settings of a model that exists, and keep all else that is held of it."""

    @abstractmethod
    def put_totals(
        self, agent: AgentRecord, totals: TotalsRecord, effects: EffectChanges = ()
    ) -> None:
        """Replace one incarnation's totals, the agent's counters, and these effects, in order.

        A repeat changes nothing.
        """

    @abstractmethod
    def put_counters(self, agents: Sequence[AgentRecord]) -> None:
        """Replace these agents' counters. A power cut may undo this write."""

    @abstractmethod
    def put_retirements(
        self,
        model: str,
        retirements: Mapping[str, Sequence[int]],
        totals: Sequence[tuple[AgentRecord, TotalsRecord]],
        effects: EffectChanges = (),
    ) -> None:
        """Replace the model's retirements, and these totals and effects as `put_totals` does."""

    @abstractmethod
    def admit_agent(self, model: str, agent: str) -> None:
        """Add the name to the model's `admitted`. A repeat changes nothing."""

    @abstractmethod
    def remove_agent(self, model: str, agent: str) -> None:
        """Delete an agent with all its totals and effects, and add it to `removed`."""

    @abstractmethod
    def delete_model(self, model: str) -> None:
        """Delete all that is held of a model, so that its name can start afresh."""

    @abstractmethod
    def close(self) -> None:
        """Let go of files and connections. Only `close` may be called after this."""
