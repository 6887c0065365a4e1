"""What a policy would have put in each slot of a logged list, and what the log says of that.

A slot's reward is taken to depend on its own row, action and position only. So each slot has an
importance weight of its own (Li et al. 2018, the item-position model).

A decision log has each probability given the slots above, and an action that was shown above had
none. Its reward up there stands in, scaled by the slots' weights in the position-based model. That
is Des Raj's estimator for sampling without replacement (1956).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.experiments.evaluation.logs import OFFER, PLAYED, SUGGESTED, Batch, Log
from banditfleet.experiments.evaluation.policies import Policy, uniform

# An estimated weight of a slot stays above this, since rewards are divided by it.
_LEAST_SLOT_WEIGHT = 0.01


class Placement(NamedTuple):
    """A policy's chances (K, N) in each decision's slot."""

    chances: Floats
    # Where its action is the logged one by definition, which needs no importance weight.
    as_logged: NDArray[np.bool_]


class SlotWeights:
    """How much each slot is seen, relative to the first: as stated, or from the log so far."""

    def __init__(self, log: Log, stated: Sequence[float] | None) -> None:
        count = 1 if log.slots is None else int(log.slots.max()) + 1
        self._earned, self._predicted = np.zeros((2, count))
        self.is_stated, self.values = stated is not None, np.ones(count)
        if stated is None:
            return
        if log.slots is None:
            raise InputError(
                "--slot-weights is for lists, and this log has none. "
                "For a table, name its column of slots with --position"
            )
        given = checks.finite("slot_weights", stated, 1)
        if len(given) < count or (given <= 0).any():
            raise InputError(f"--slot-weights needs a number above 0 for each of {count} slots")
        self.values = given[:count] / given[0]

    def learn(self, slots: Integers, rewards: Floats, predicted: Floats) -> None:
        """`predicted` is what the same actions would have earned in the first slot."""
        if self.is_stated:
            return
        self._earned += np.bincount(slots, rewards, len(self.values))
        self._predicted += np.bincount(slots, predicted, len(self.values))
        earned, expected = self._earned * self._predicted[0], self._predicted * self._earned[0]
        ratios = np.divide(earned, expected, out=np.ones(len(earned)), where=expected != 0)
        self.values = ratios.clip(_LEAST_SLOT_WEIGHT, 1)


def with_known_slots_above(log: Log) -> Log:
    """A list may begin in a file that was not given. Its probabilities then mean nothing."""
    if log.above is None or log.slots is None:
        return log
    known = (log.above[:, :, PLAYED] >= 0).sum(axis=1) == log.slots
    if known.all():
        return log
    note = f"{(~known).sum():,} slots lack the line of a slot above them, and are left out."
    return replace(log.take(known), notes=[*log.notes, note])


def rewards_above(log: Log) -> Floats:
    """For each decision, the reward of each slot of its list but the last. NaN if it has none."""
    if log.above is None or log.lists is None:
        return np.empty((len(log), 0))
    by_list = np.full((log.lists.max() + 1, log.above.shape[1] + 1), np.nan)
    by_list[log.lists, log.slots] = log.rewards
    return by_list[log.lists, :-1]


def played_above(log: Log, batch: Batch) -> Integers:
    """For each decision and slot above it, a position in the batch's actions. Otherwise -1."""
    if log.above is None:
        return np.empty((len(batch.played), 0), np.int64)
    return batch.positions(log.above[batch.rows, :, PLAYED])


def placement(
    policy: Policy, log: Log, batch: Batch, scores: Floats, rng: np.random.Generator
) -> Placement:
    """The policy fills a list from the top, each slot from the actions that it has not used.

    Its slots above a decision's are drawn, which adds a little noise and no bias.
    """
    if log.slots is None or (policy is uniform and log.above is None):
        chances = policy(batch, scores)
        return Placement(chances, np.asarray(~chances.any(axis=0)))
    slots, shape = log.slots[batch.rows], batch.offered.shape
    found = Placement(np.zeros(shape), np.zeros(len(slots), np.bool_))
    # In the slots so far: what the policy has used, and what the log showed and had on offer.
    used, shown, was_offered = np.zeros((3, *shape), np.bool_)
    for slot in range(slots.max() + 1):
        rows = np.flatnonzero(slots >= slot)
        logged, columns = _at_slot(log, batch, rows, slot), np.arange(len(rows))
        is_pinned = (logged.offered.sum(axis=0) == 1) & ~was_offered[logged.played, rows]
        eligible = (logged.offered | (shown[:, rows] & ~is_pinned)) & ~used[:, rows]
        eligible |= logged.offered & ~eligible.any(axis=0)
        chances = policy(logged._replace(offered=eligible), scores[:, rows]) * eligible
        as_logged = ~chances.any(axis=0)
        if log.above is not None:
            # If the policy has moved the logged action up, the one that it displaced goes here.
            displaced = shown[:, rows] & ~used[:, rows]
            swaps = as_logged & used[logged.played, rows] & displaced.any(axis=0)
            chances[displaced.argmax(axis=0)[swaps], columns[swaps]] = 1
            as_logged &= ~swaps
            shown[logged.played, rows] = True
            was_offered[:, rows] |= logged.offered
            used[logged.played[as_logged], rows[as_logged]] = True
        ends = slots[rows] == slot
        found.chances[:, rows[ends]] = chances[:, ends]
        found.as_logged[rows[ends]] = as_logged[ends]
        cumulative = chances.cumsum(axis=0)
        drawn = (cumulative > rng.random(len(rows)) * cumulative[-1]).argmax(axis=0)
        used[drawn[~as_logged], rows[~as_logged]] = True
    return found


def _at_slot(log: Log, batch: Batch, rows: Integers, slot: int) -> Batch:
    """These decisions of the batch, as they were logged in this slot of their lists."""
    part = batch.take(rows)
    if log.above is None or slot == log.above.shape[1]:
        return part
    above = log.above[batch.rows][rows, slot]
    lower = above[:, PLAYED] >= 0
    offers, which = np.unique(above[lower, OFFER], return_inverse=True)
    offered = np.zeros((len(batch.actions), len(offers)), np.bool_)
    for column, offer in enumerate(offers):
        offered[batch.positions(log.offers[offer]), column] = True
    part.offered[:, lower] = offered[:, which]
    part.played[lower] = batch.positions(above[lower, PLAYED])
    part.suggested[lower] = batch.positions(above[lower, SUGGESTED])
    return part
