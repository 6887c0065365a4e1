"""What the coordinator knows: models, their agents, and each agent's newest totals."""

from dataclasses import dataclass

from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import RunningSum, Statistics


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
        self.contributions: dict[int, Statistics] = {}
        self.open_connections = 0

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

    def hold(self, incarnation: int, totals: Statistics) -> None:
        self.contributions[incarnation] = totals

    @property
    def observations(self) -> int:
        return sum(totals.count for totals in self.contributions.values())


class Model:
    def __init__(self, name: str, settings: Settings, traffic: Counters | None = None) -> None:
        self.name = name
        self.settings = settings
        # Since this process started. It is never stored, and removing an agent takes nothing off.
        self.traffic = traffic or Counters()
        self.members: dict[str, Member] = {}
        self.removed: set[str] = set()
        self.total = RunningSum(settings.dim)

    def add(self, member: Member) -> None:
        self.members[member.name] = member

    def bar(self, name: str) -> None:
        self.removed.add(name)

    def replace(self, member: Member, incarnation: int, totals: Statistics) -> None:
        """Swap in newer totals, at a cost that does not depend on the number of agents."""
        # Algorithm 1, step 6: the coordinator adds what the agents uploaded.
        if old := member.contributions.get(incarnation):
            self.total.add(old, sign=-1)
        self.total.add(totals)
        member.hold(incarnation, totals)

    def remove(self, name: str) -> None:
        """The sum is made anew, so that even enormous totals leave no rounding error behind."""
        del self.members[name]
        self.bar(name)
        self.total = RunningSum(self.settings.dim)
        for member in self.members.values():
            for totals in member.contributions.values():
                self.total.add(totals)
