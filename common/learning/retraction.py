"""The arithmetic of revising observations, and of taking them out of a site's totals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from banditfleet.common.learning.observation import Observation
from banditfleet.common.model.blocks import EXTRAS, extras_of
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Statistics
from banditfleet.common.model.totals import Totals
from banditfleet.common.model.widening import padded_rows

# Subtracting rewards that are this many times the size of the rest leaves too few digits of Σy².
_MAX_SIZE_RATIO = 1e5


class Correction(NamedTuple):
    """Observations whose rewards were wrong. All rewards here are given as they counted."""

    # Those to take out of the totals, and what some that have been revised already were before.
    removed: Sequence[Observation]
    replaced: Sequence[Observation]
    # The latest of the others, in order, and the index of the first that came after a wrong one.
    kept: Sequence[Observation]
    first_affected: int


def totals_of(spec: ModelSpec, observations: Sequence[Observation]) -> Totals:
    return spec.totals_of(
        [each.block for each in observations],
        padded_rows((each.features for each in observations), spec.width),
        np.array([each.reward for each in observations]),
        np.array([each.epoch for each in observations]),
    )


def revision(spec: ModelSpec, before: Observation, after: Observation) -> Totals:
    """What to add to totals that hold `before`, for them to hold `after` in its place."""
    old, new = (totals_of(spec, [each]).blocks[each.block] for each in (before, after))
    change = Statistics(spec.width, 1, new.values - old.values, surplus=1)
    return Totals({after.block: change}, after.epoch)


def removal(spec: ModelSpec, removed: Sequence[Observation]) -> Totals:
    """What to add to totals that hold these observations, to take them out."""
    taken = totals_of(spec, removed)
    negated = {
        key: replace(block.scaled(-1), surplus=2 * block.count)
        for key, block in taken.blocks.items()
    }
    return Totals(negated, taken.epoch)


def blocks_lost_to_rounding(wrong: Sequence[Observation], kept: Sequence[Observation]) -> set[str]:
    """The blocks in which subtracting the `wrong` rewards leaves little but rounding error."""
    usual: dict[str, float] = {}
    for each in kept:
        usual[each.block] = max(usual.get(each.block, 0.0), abs(each.reward))
    return {
        each.block
        for each in wrong
        if abs(each.reward) > _MAX_SIZE_RATIO * (usual.get(each.block) or 1.0)
    }


def made_anew(spec: ModelSpec, own: Totals, keys: set[str], kept: Sequence[Observation]) -> Totals:
    """`own`, with nothing but the `kept` observations in these blocks. Each one's count rises."""
    anew = totals_of(spec, [each for each in kept if each.block in keys]).at(own.epoch)
    blocks = dict(own.blocks)
    for key in keys:
        count = blocks[key].count + 1
        block = anew.blocks.get(key) or replace(blocks[key].scaled(0), count=0)
        blocks[key] = replace(block, count=count, surplus=count - block.count)
    return Totals(blocks, own.epoch)


def without_rounding_errors(totals: Totals) -> Totals:
    """After a subtraction, sums that should be zero may be a little below it."""
    if not totals.surplus:
        return totals
    blocks = dict(totals.blocks)
    for key, block in totals.blocks.items():
        if block.surplus == block.count:
            blocks[key] = block.scaled(0)
        elif block.surplus and min(extras_of(block)) < 0:
            values = block.values.copy()
            values[-EXTRAS:] = values[-EXTRAS:].clip(0)
            blocks[key] = replace(block, values=values)
    return Totals(blocks, totals.epoch)
