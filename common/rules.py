"""Sync rules: when an agent decides that sharing is worth its bytes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from banditfleet.common.plugins import Plugin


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


def _paper(now: Progress) -> bool:
    """Algorithm 1 of Lin and Moothedath. Its threshold B needs the horizon and the fleet's size."""
    return now.gain * (now.round - now.last_sync) >= now.threshold


def _async(now: Progress) -> bool:
    """The idea of FedLinUCB and Async-LinUCB: exchange when the unsent data says enough."""
    return now.unsent > 0 and now.gain > now.threshold


def _growth(now: Progress) -> bool:
    """Sync each time experience has multiplied: often early on, when sharing is worth most."""
    done, last = now.round - now.delay, max(now.last_sync - now.delay, 0)
    return done > last and done >= now.threshold * last


RULES = {
    "paper": Rule(_paper, collective=True),
    "async": Rule(_async, collective=False),
    "growth": Rule(_growth, collective=True, scheduled=True),
    "always": Rule(lambda now: now.round > now.last_sync, collective=True, scheduled=True),
    "never": Rule(lambda now: False, collective=False),
}


def rule_from(plugin: Plugin) -> Rule:
    should_sync = plugin.value("should_sync")

    def is_due(now: Progress) -> bool:
        if (answer := should_sync(now)) is None:
            raise TypeError("should_sync must return True or False, not None")
        return bool(answer)

    return Rule(plugin.guard(is_due), collective=bool(plugin.optional("COLLECTIVE", True)))
