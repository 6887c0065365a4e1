"""What a client plays while the service does not answer."""

from typing import Any

from banditfleet.client._layout import Layout
from banditfleet.client._values import action_name, action_names, plain
from banditfleet.common.errors import InputError


def fallback_actions(given: Any) -> list[str]:
    """The argument `fallback` of a Client: an action, or a list of them."""
    if not isinstance(named := plain(given), list):
        return [action_name(given)]
    if not named:
        raise InputError("fallback must have an action, or be None")
    return action_names("fallback", named)


def candidates(preferred: list[str], offered: list[str] | None) -> list[str]:
    """Distinct actions, best first. With an offer: those preferred that it has, then its others."""
    if offered:
        on_offer = set(offered)
        preferred = [action for action in preferred if action in on_offer] + offered
    return list(dict.fromkeys(preferred))


def fill(layout: Layout, ranked: list[str]) -> list[str]:
    """An action for each slot: the one pinned to it, or else the best that is left and allowed.

    The list ends before a slot that cannot be filled, so that an action's index is its slot.
    """
    pinned = {slot: action for action, slot in layout.pinned.items()}
    left = [action for action in ranked if action not in layout.pinned]
    filled: list[str] = []
    for slot in range(layout.slots):
        if slot in pinned:
            filled.append(pinned[slot])
        elif not _fill_next(layout, filled, left):
            break
    return filled


def _fill_next(layout: Layout, filled: list[str], left: list[str]) -> bool:
    """Moves an action from `left` to `filled`, and says whether one could be.

    If all that are left are barred from the next slot, one takes the place of an action above.
    """
    slot = len(filled)
    for place in range(slot, -1, -1):
        if place < slot and not layout.allows(filled[place], slot):
            continue
        for action in left:
            if layout.allows(action, place):
                left.remove(action)
                filled.append(action)
                filled[place], filled[slot] = filled[slot], filled[place]
                return True
    return False
