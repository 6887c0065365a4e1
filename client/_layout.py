"""A list's slots, and the actions that are pinned to them or barred from them.

The service checks these too. The client does so first, so that a mistake raises in an outage as it
does at other times, and never shapes a fallback list.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from banditfleet.client._values import action_name, plain
from banditfleet.common.errors import InputError

# As in a Bandit, which the client cannot import without NumPy.
_MAX_SLOTS = 100


class Layout(NamedTuple):
    slots: int
    pinned: dict[str, int]
    barred: dict[str, list[int]]

    @classmethod
    def read(cls, slots: Any, pinned: Any, barred: Any) -> Self:
        """From the arguments of `choose_list`."""
        layout = cls(_whole_number("slots", slots, 1, _MAX_SLOTS), {}, {})
        for action, given in _by_action("barred", barred).items():
            layout.barred[action] = [
                _whole_number(f"a slot barred to {action!r:.60}", slot, 0, _MAX_SLOTS - 1)
                for slot in (given if isinstance(given, list) else [given])
            ]
        for action, given in _by_action("pinned", pinned).items():
            slot = _whole_number(f"the slot of pinned {action!r:.60}", given, 0, layout.slots - 1)
            if slot in layout.pinned.values():
                raise InputError(f"two actions are pinned to slot {slot}")
            if not layout.allows(action, slot):
                raise InputError(f"{action!r:.60} is both pinned to slot {slot} and barred from it")
            layout.pinned[action] = slot
        return layout

    def check_offer(self, offered: list[str], own: list[str]) -> None:
        if self.slots > len(offered):
            raise InputError(
                f"{self.slots} slots need as many actions, and {len(offered)} are on offer"
            )
        for argument, actions in (("pinned", self.pinned), ("own", own)):
            for action in actions:
                if action not in offered:
                    raise InputError(f"{argument} has {action!r:.60}, which is not on offer")

    def allows(self, action: str, slot: int) -> bool:
        return self.pinned.get(action, slot) == slot and slot not in self.barred.get(action, ())


def _by_action(name: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict such as {{'ad': 0}}, not {given!r:.60}")
    return {action_name(action): plain(slots) for action, slots in given.items()}


def _whole_number(name: str, given: Any, low: int, high: int) -> int:
    if type(number := plain(given)) is not int or not low <= number <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {given!r:.60}")
    return number
