"""What a sync rule is, and what it sees."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from banditfleet.common.runtime.plugins import Plugin


@dataclass(slots=True)
class Progress:
    """What a sync rule sees at the end of a round.

    round: the round that is ending (t). A library agent counts its observations instead.
    last_sync: the round that the last sync ended (t_last), or 0.
    gain: the rise in log det V that the agent's unsent data has caused.
    unsent: observations since the last sync.
    threshold: the value of the sync_threshold setting.
    delay: rounds that an outcome takes to arrive.
    """

    round: int
    last_sync: int
    gain: float
    unsent: int
    threshold: float
    delay: int = 0


class Rule(NamedTuple):
    is_due: Callable[[Progress], bool]
    # In lockstep, one agent's signal makes all agents sync. Otherwise it exchanges alone.
    collective: bool
    # The rule looks at rounds only, so all agents signal together and nobody has to be told.
    scheduled: bool = False
    needs_lockstep: bool = False
    # The agent exchanges only when it is asked to.
    silent: bool = False
    threshold: float = 1.0
    least_threshold: float = 0.0
    # Replaces `threshold` in an experiment, whose agents, rounds and features are known.
    sized_threshold: Callable[[int, int, int], float] | None = None

    def threshold_for(self, agents: int, rounds: int, dim: int) -> float:
        return self.sized_threshold(agents, rounds, dim) if self.sized_threshold else self.threshold


def rule_from(plugin: Plugin) -> Rule:
    should_sync = plugin.value("should_sync")

    def is_due(now: Progress) -> bool:
        if (answer := should_sync(now)) is None:
            raise TypeError("should_sync must return True or False, not None")
        return bool(answer)

    return Rule(plugin.guard(is_due), collective=bool(plugin.optional("COLLECTIVE", True)))
