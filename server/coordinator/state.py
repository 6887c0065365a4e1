"""What the coordinator knows: models, their agents, and each agent's newest totals."""

from dataclasses import dataclass, field

from banditfleet.common.model.settings import Settings
from banditfleet.common.model.statistics import RunningSum, Statistics


@dataclass
class Counters:
    """An agent's record. Up is from the agent; down is to it."""

    last_seen: float = 0.0
    exchanges: int = 0
    payload_bytes_up: int = 0
    payload_bytes_down: int = 0
    wire_bytes_up: int = 0
    wire_bytes_down: int = 0


@dataclass
class Member:
    name: str
    counters: Counters = field(default_factory=Counters)
    # The newest totals of each incarnation.
    contributions: dict[int, Statistics] = field(default_factory=dict)
    open_connections: int = 0

    @property
    def observations(self) -> int:
        return sum(totals.count for totals in self.contributions.values())


class Model:
    def __init__(self, name: str, settings: Settings) -> None:
        self.name = name
        self.settings = settings
        self.members: dict[str, Member] = {}
        self.removed: set[str] = set()
        self.total = RunningSum(settings.dim)

    def replace(self, member: Member, incarnation: int, totals: Statistics) -> None:
        """Swap in newer totals, at a cost that does not depend on the number of agents."""
        # Algorithm 1, step 6: the coordinator adds what the agents uploaded.
        if old := member.contributions.get(incarnation):
            self.total.add(old, sign=-1)
        self.total.add(totals)
        member.contributions[incarnation] = totals

    def remove(self, name: str) -> None:
        """The sum is made anew, so that even enormous totals leave no rounding error behind."""
        del self.members[name]
        self.removed.add(name)
        self.total = RunningSum(self.settings.dim)
        for member in self.members.values():
            for totals in member.contributions.values():
                self.total.add(totals)
