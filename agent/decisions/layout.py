"""Which actions may stand in which slots of a list."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_SLOTS
from banditfleet.common.schema.values import as_text


class Layout:
    """`names` are the actions on offer. It raises InputError unless all slots can be filled."""

    def __init__(self, names: Sequence[str], slots: Any, pinned: Any, barred: Any) -> None:
        self._names, self.slots = names, checks.integer("slots", slots, 1, MAX_SLOTS)
        if self.slots > len(names):
            raise InputError(
                f"{self.slots} slots need as many actions, and {len(names)} are on offer"
            )
        self._pinned: dict[int, str] = {}
        for name, slot in self._entries("pinned", pinned):
            if name not in names:
                hint = checks.suggestion(name, names)
                raise InputError(f"pinned has {name!r:.60}, which is not on offer{hint}")
            number = self._slot("pinned", name, slot)
            if self._pinned.setdefault(number, name) != name:
                raise InputError(
                    f"{self._pinned[number]!r} and {name!r} are both pinned to slot {number}"
                )
        # An action that is not on offer may be barred, so that one rule serves every offer.
        self._barred: dict[str, set[int]] = {}
        for name, given in self._entries("barred", barred):
            several = isinstance(given, Iterable) and not isinstance(given, str)
            self._barred[name] = {
                self._slot("barred", name, s) for s in (given if several else [given])
            }
        for number, name in self._pinned.items():
            if number in self._barred.get(name, ()):
                raise InputError(f"{name!r} is both pinned to slot {number} and barred from it")
        if not self._can_fill(0, set()):
            raise InputError("too many actions are barred: not every slot can be filled")

    def best(self, ranked: Iterable[str]) -> set[str]:
        """The first of these actions that are not pinned: as many as there are free slots."""
        free = [name for name in ranked if name not in self._pinned.values()]
        return set(free[: self.slots - len(self._pinned)])

    def eligible(self, slot: int, above: Sequence[str]) -> list[str]:
        """The actions that may stand in a slot, given those above, and leave the rest fillable."""
        taken = set(above)
        allowed = self._allowed(slot, taken)
        # With this many actions to spare, no choice here can leave a later slot empty.
        if len(self._names) >= self.slots + len(self._barred):
            return allowed
        return [name for name in allowed if self._can_fill(slot + 1, taken | {name})]

    def _allowed(self, slot: int, taken: set[str]) -> list[str]:
        if slot in self._pinned:
            return [self._pinned[slot]] if self._pinned[slot] not in taken else []
        unavailable = taken.union(self._pinned.values())
        barred = self._barred
        return [n for n in self._names if n not in unavailable and slot not in barred.get(n, ())]

    def _can_fill(self, first: int, taken: set[str]) -> bool:
        """Whether the slots from `first` on have a matching, by Kuhn's augmenting paths."""
        if len(self._names) >= self.slots + len(self._barred):
            return True
        slot_of: dict[str, int] = {}

        def place(slot: int, tried: set[str]) -> bool:
            for name in self._allowed(slot, taken):
                if name not in tried:
                    tried.add(name)
                    if name not in slot_of or place(slot_of[name], tried):
                        slot_of[name] = slot
                        return True
            return False

        return all(place(slot, set()) for slot in range(first, self.slots))

    def _slot(self, argument: str, name: str, slot: Any) -> int:
        most = self.slots if argument == "pinned" else MAX_SLOTS
        return checks.integer(f"the slot of {name!r:.60} in {argument}", slot, 0, most - 1)

    @staticmethod
    def _entries(argument: str, given: Any) -> list[tuple[str, Any]]:
        if given is None:
            return []
        if not isinstance(given, Mapping):
            raise InputError(f"{argument} must map actions to slots, not be {given!r:.60}")
        return [(checks.label(f"an action in {argument}", as_text(k)), v) for k, v in given.items()]
