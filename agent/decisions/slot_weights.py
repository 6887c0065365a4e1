"""How much each slot of a list is seen, relative to the first.

Under the position-based model (Craswell et al. 2008), the expected reward of an action in a slot is
the slot's weight times the action's value. So a weight is estimated by the ratio of the slot's
rewards to the values that were predicted for its actions, over the same ratio for the first slot.

While each action keeps to one slot, any weights fit the data: a poor action in a good slot looks
like a good one in a poor slot. So only lists whose order was drawn at random are counted.
"""

import math
from typing import Any, NamedTuple

# A slot's sums forget by this factor at each of its observations, so that a new layout is followed.
_DECAY = 1 - 1 / 20_000
# The first guess, 1/√(slot + 1), counts as this many rewards of the usual size.
_PRIOR_REWARDS = 5
_MIN_WEIGHT, _MAX_WEIGHT = 0.02, 3.0
# Half of the lists are shuffled when those so far have had this many rewards in the first slot.
_HALF_SHUFFLED = 100
_MIN_SHUFFLED, _MAX_SHUFFLED = 0.005, 0.8
# So many decisions count as one reward at least, since rewards of both signs may cancel.
_MAX_RARITY = 100


class Slot(NamedTuple):
    """What an open decision in a shuffled list remembers."""

    number: int
    # The predicted reward of its action, had that stood first.
    value: float


class _Sums(NamedTuple):
    rewards: float = 0.0
    squared_rewards: float = 0.0
    values: float = 0.0
    decisions: float = 0.0


class SlotWeights(NamedTuple):
    sums: tuple[_Sums, ...] = ()

    @staticmethod
    def from_plain(plain: Any) -> "SlotWeights":
        return SlotWeights(tuple(_Sums(*each) for each in plain[0]) if plain else ())

    def after(self, slot: Slot, before: float | None, reward: float) -> "SlotWeights":
        """Once a decision's reward is `reward`. `before` is the one that it had, if any."""
        number, value = slot
        sums = [*self.sums, *[_Sums()] * (number + 1 - len(self.sums))]
        rewards, squares, values, decisions = sums[number]
        if before is None:
            rewards, squares, values, decisions = (_DECAY * each for each in sums[number])
            before, values, decisions = 0.0, values + max(value, 0.0), decisions + 1
        sums[number] = _Sums(
            rewards + reward - before, squares + reward**2 - before**2, values, decisions
        )
        return SlotWeights(tuple(sums))

    def shuffled_share(self, slots: int) -> float:
        """The share of lists to shuffle. It falls as the least known slot's weight becomes sure."""
        if slots == 1:
            return 0.0
        if len(self.sums) < slots or self.sums[0].squared_rewards <= 0:
            return _MAX_SHUFFLED
        first, fewest = self.sums[0], min(each.decisions for each in self.sums[:slots])
        # For clicks this is their number. It allows for rewards of unequal sizes.
        rewards = max(first.rewards**2 / first.squared_rewards, first.decisions / _MAX_RARITY)
        share = 1 / (1 + (rewards * fewest / first.decisions / _HALF_SHUFFLED) ** 2)
        return min(max(share, _MIN_SHUFFLED), _MAX_SHUFFLED)

    def of(self, number: int) -> float:
        first, guess = self.sums[0] if self.sums else _Sums(), 1 / math.sqrt(number + 1)
        if not number or first.rewards < 0:  # Being unseen is no explanation for a loss.
            return 1.0
        if number >= len(self.sums) or min(first) <= 0:
            return guess
        own, prior = self.sums[number], _PRIOR_REWARDS * first.squared_rewards / first.rewards
        expected = own.values * first.rewards / first.values
        return min(
            max((own.rewards + prior * guess) / (expected + prior), _MIN_WEIGHT), _MAX_WEIGHT
        )
