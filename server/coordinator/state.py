"""What the coordinator knows: models, their agents, and each agent's newest totals."""

from dataclasses import dataclass

from banditfleet.common.kinds import kind_of
from banditfleet.common.model.clock import Clock, steady_clock
from banditfleet.common.model.retirements import Retirements
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.common.model.widening import widened
from banditfleet.server.coordinator.effect_pool import EffectPool
from banditfleet.server.coordinator.shared_names import SharedNames


@dataclass
class Counters:
    """Traffic. Up is from an agent; down is to it."""

    last_seen: float = 0.0
    exchanges: int = 0
    payload_bytes_up: int = 0
    payload_bytes_down: int = 0
    wire_bytes_up: int = 0
    wire_bytes_down: int = 0

    def see(self, now: float) -> None:
        self.last_seen = now

    def add_exchange(self) -> None:
        self.exchanges += 1

    def add_payload(self, up: int, down: int) -> None:
        self.payload_bytes_up += up
        self.payload_bytes_down += down

    def add_wire(self, up: int, down: int) -> None:
        self.wire_bytes_up += up
        self.wire_bytes_down += down


class Member:
    """An agent. What it counts goes on its own stored record, and on its model's `traffic`."""

    def __init__(self, name: str, traffic: Counters, counters: Counters | None = None) -> None:
        self.name = name
        self.counters = counters or Counters()
        self._traffic = traffic
        # The newest totals of each incarnation.
        self.contributions: dict[int, Totals] = {}
        self.open_connections = 0
        # From its latest Join: empty if it sent none, and None if unknown. It is not stored.
        self.version: str | None = None

    def see(self, now: float) -> None:
        self.counters.see(now)

    def count_exchange(self) -> None:
        self.counters.add_exchange()
        self._traffic.add_exchange()

    def count_payload(self, up: int, down: int) -> None:
        self.counters.add_payload(up, down)
        self._traffic.add_payload(up, down)

    def count_wire(self, up: int, down: int) -> None:
        self.counters.add_wire(up, down)
        self._traffic.add_wire(up, down)

    def count_connections(self, change: int) -> None:
        self.open_connections += change

    def hold(self, incarnation: int, totals: Totals) -> None:
        self.contributions[incarnation] = totals

    @property
    def observations(self) -> int:
        return sum(totals.observations for totals in self.contributions.values())


class Model:
    def __init__(
        self, name: str, spec: ModelSpec, clock: Clock | None, traffic: Counters | None = None
    ) -> None:
        self.name = name
        self.spec = spec
        # Since this process started. It is never stored, and removing an agent takes nothing off.
        self.traffic = traffic or Counters()
        self.members: dict[str, Member] = {}
        self.removed: set[str] = set()
        # Agents whose data is used whatever its scale, on the operator's word.
        self.admitted: set[str] = set()
        self.pooling = kind_of(spec).pooling(spec)
        self.effects = EffectPool()
        self.retirements = Retirements()
        self._shared = SharedNames(spec)
        self._latest = 0.0
        self._clock = clock

    def epoch(self, stated: float | None = None) -> float:
        """Now, in half-lives. `stated` is the round, in an experiment."""
        if self.spec.in_rounds:
            return self._latest if stated is None else self.spec.epoch(stated)
        # Begun when first needed, and so after the stored totals are in.
        self._clock = self._clock or steady_clock(
            self._latest * (self.spec.settings.half_life or 0)
        )
        return self.spec.epoch(self._clock())

    def add(self, member: Member) -> None:
        self.members[member.name] = member

    def bar(self, name: str) -> None:
        self.removed.add(name)

    def replace(self, member: Member, incarnation: int, totals: Totals) -> None:
        old = member.contributions.get(incarnation, Totals())
        member.hold(incarnation, totals)
        if changed := self._shared.update(old, totals):
            self._pool_again(changed)
        self._pool(member, incarnation)
        self._latest = max(self._latest, totals.epoch)

    def admit(self, name: str) -> None:
        self.admitted.add(name)
        self.pooling.admit(name)

    def left_out(self) -> dict[str, str]:
        """Why, by agent."""
        return {agent: verdict.reason for (agent, _), verdict in self.pooling.left_out().items()}

    def remove(self, name: str) -> None:
        """The sums are made anew, so that even enormous totals leave no rounding error behind."""
        del self.members[name]
        self.effects.remove(name)
        self.removed.add(name)
        self._pool_anew()

    def revise(self, spec: ModelSpec) -> None:
        """Go on under a later revision of the schema. Every site's totals are padded to fit it."""
        self.spec = spec
        for member in self.members.values():
            for incarnation, totals in member.contributions.items():
                member.hold(incarnation, widened(totals, spec.width))
        self._pool_anew()

    def _pool_anew(self) -> None:
        self.pooling, self._shared = kind_of(self.spec).pooling(self.spec), SharedNames(self.spec)
        for member in self.members.values():
            for totals in member.contributions.values():
                self._shared.update(Totals(), totals)
        self._pool_again()
        for agent in self.admitted:
            self.pooling.admit(agent)

    def live_actions(self) -> set[str]:
        """The schema's actions and those that any site has observed, unless they are retired."""
        listed = self.spec.schema.actions if self.spec.schema else ()
        return {*listed, *self._shared.held_names()} - self.retirements.retired

    def _pool_again(self, names: set[str] | None = None) -> None:
        """Pool the contributions that have any of these names, or else all of them."""
        for member in self.members.values():
            for incarnation, totals in member.contributions.items():
                if names is None or not names.isdisjoint(totals.blocks):
                    self._pool(member, incarnation)

    def _pool(self, member: Member, incarnation: int) -> None:
        shared = self._shared.shared_of(member.contributions[incarnation])
        self.pooling.put((member.name, incarnation), shared.without_surplus())
