"""The arithmetic of revising observations, and of taking them out of a site's totals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from banditfleet.common.learning.observation import Observation
from banditfleet.common.model.blocks import EXTRAS, extras_of
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats, Statistics
from banditfleet.common.model.totals import Totals
from banditfleet.common.model.widening import padded

# Subtracting rewards that are this many times the size of the rest leaves too few digits of Σy².
_MAX_SIZE_RATIO = 1e5


def rows_of(observations: Sequence[Observation], width: int) -> Floats:
    """Their features as a matrix. Those from before an update of the schema are padded."""
    return np.array([padded(each.features, width) for each in observations]).reshape(-1, width)


def totals_of(spec: ModelSpec, observations: Sequence[Observation]) -> Totals:
    return spec.totals_of(
        [each.block for each in observations],
        rows_of(observations, spec.width),
        np.array([each.reward for each in observations]),
        np.array([each.epoch for each in observations]),
    )


def revision(spec: ModelSpec, before: Observation, after: Observation) -> Totals:
    """What to add to totals that hold `before`, for them to hold `after` in its place."""
    old, new = (totals_of(spec, [each]).blocks[each.block] for each in (before, after))
    change = Statistics(spec.width, 1, new.values - old.values, surplus=1)
    return Totals({after.block: change}, after.epoch)


def removal(
    spec: ModelSpec, own: Totals, removed: Sequence[Observation], kept: Sequence[Observation]
) -> tuple[Totals, Totals]:
    """`own` without these observations, and the change that this is.

    A block from which vast rewards are taken is made anew from the `kept` observations instead.
    """
    taken = totals_of(spec, removed)
    change = Totals(
        {
            key: replace(block.scaled(-1), surplus=2 * block.count)
            for key, block in taken.blocks.items()
        },
        taken.epoch,
    )
    left = own + change
    blocks = dict(left.blocks)
    usual = max((abs(each.reward) for each in kept), default=0.0) or 1.0
    for key in {each.block for each in removed if abs(each.reward) > _MAX_SIZE_RATIO * usual}:
        lost = _MAX_SIZE_RATIO**2 * extras_of(blocks[key]).sum_of_squares
        if lost < extras_of(taken.at(left.epoch).blocks[key]).sum_of_squares:
            anew = totals_of(spec, [each for each in kept if each.block == key]).at(left.epoch)
            block = anew.blocks.get(key) or replace(blocks[key].scaled(0), count=0)
            count = blocks[key].count
            blocks[key] = replace(block, count=count, surplus=count - block.count)
    return without_rounding_errors(Totals(blocks, left.epoch)), change


def without_rounding_errors(totals: Totals) -> Totals:
    """After a subtraction, sums that should be zero may be a little below it."""
    blocks = dict(totals.blocks)
    for key, block in totals.blocks.items():
        if block.surplus == block.count:
            blocks[key] = block.scaled(0)
        elif block.surplus and min(extras_of(block)) < 0:
            values = block.values.copy()
            values[-EXTRAS:] = values[-EXTRAS:].clip(0)
            blocks[key] = replace(block, values=values)
    return Totals(blocks, totals.epoch)
