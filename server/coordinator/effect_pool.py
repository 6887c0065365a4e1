"""One model's sparse effects at the coordinator: each incarnation's newest sums, and the total."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from banditfleet.common.model.cells import (
    NO_CELLS,
    BlockCells,
    Cells,
    count_cells,
    most_precise,
)
from banditfleet.common.pooling.screening import Source
from banditfleet.server.coordinator.store import EffectChanges, EffectKey, EffectSums

# The most cells that are held of one model, and of one incarnation. A cell takes 24 bytes, and at
# most as much again in the total.
MAX_MODEL_CELLS, MAX_SOURCE_CELLS = 2**21, 2**19
# The most cells that a site is told of. Its session remembers each, in 24 bytes.
MAX_VIEW_CELLS = 2**18
# At a limit, the least precise cells are dropped until this share of it is left.
_KEPT_SHARE = 7 / 8
_NEGLIGIBLE_PRECISION = 1e-6


class Update(NamedTuple):
    """New sums for some cells of some sources, as of `epoch`. Sums of zero delete a cell."""

    changes: Mapping[Source, BlockCells]
    epoch: float

    def records(self) -> EffectChanges:
        return [
            (EffectKey(*source, block, token), EffectSums(p, r, self.epoch) if p else None)
            for source, blocks in self.changes.items()
            for block, cells in blocks.items()
            for token, (p, r) in zip(cells.keys.tolist(), cells.sums.tolist(), strict=True)
        ]


class _Dated(NamedTuple):
    blocks: BlockCells
    epoch: float

    def at(self, epoch: float) -> dict[str, Cells]:
        """Sums decay as time goes on, and never grow back."""
        factor = 2.0 ** min(self.epoch - epoch, 0)
        return {block: cells.scaled(factor) for block, cells in self.blocks.items()}


_NOTHING = _Dated({}, 0.0)


class EffectPool:
    """A source's sums for a cell replace its earlier ones, so a repeat changes nothing."""

    def __init__(self) -> None:
        self._held: dict[Source, _Dated] = {}
        self._left_out: frozenset[Source] = frozenset()
        # Of the sources that are not left out. None until it is next needed.
        self._total: _Dated | None = None

    @property
    def size(self) -> int:
        """The number of cells that are held."""
        return sum(count_cells(held.blocks) for held in self._held.values())

    def held(self, source: Source, epoch: float) -> dict[str, Cells]:
        return self._held.get(source, _NOTHING).at(epoch)

    def restore(self, stored: Mapping[EffectKey, EffectSums]) -> None:
        epoch = max((sums.epoch for sums in stored.values()), default=0.0)
        found: dict[tuple[str, int, str], dict[int, EffectSums]] = defaultdict(dict)
        for (agent, incarnation, block, token), sums in stored.items():
            found[agent, incarnation, block][token] = sums
        changes: dict[Source, dict[str, Cells]] = defaultdict(dict)
        for (agent, incarnation, block), by_token in found.items():
            tokens = sorted(by_token)
            rows = np.array([by_token[token] for token in tokens])
            faded = rows[:, :2] * np.exp2(rows[:, 2:] - epoch)
            changes[agent, incarnation][block] = Cells(np.array(tokens, np.int64), faded)
        self.apply(Update(changes, epoch))

    def plan(self, source: Source, uploaded: BlockCells, epoch: float) -> Update:
        """What an upload changes, with the cells that must go to make room. Nothing changes yet."""
        held, changes = self.held(source, epoch), {}
        for block, cells in uploaded.items():
            differs = (held.get(block, NO_CELLS).sums_of(cells.keys) != cells.sums).any(axis=1)
            if differs.any():
                changes[block] = cells.where(differs)
        if not changes:
            return Update({}, epoch)
        planned, after = {source: changes}, {source: _replaced(held, changes)}
        _drop_weakest(after, MAX_SOURCE_CELLS, planned)
        if self.size - count_cells(held) + count_cells(after[source]) > MAX_MODEL_CELLS:
            others = {each: self.held(each, epoch) for each in self._held}
            _drop_weakest(others | after, MAX_MODEL_CELLS, planned)
        return Update(planned, epoch)

    def plan_dropping(self, blocks: Collection[str], epoch: float) -> Update:
        """The deletion of these blocks' cells from every source. Nothing changes yet."""
        changes = {
            source: {b: cells.scaled(0) for b, cells in held.blocks.items() if b in blocks}
            for source, held in self._held.items()
        }
        return Update({source: found for source, found in changes.items() if found}, epoch)

    def apply(self, update: Update) -> None:
        for source, changes in update.changes.items():
            epoch = max(update.epoch, self._held.get(source, _NOTHING).epoch)
            before, changes = self.held(source, epoch), _Dated(changes, update.epoch).at(epoch)
            self._held[source] = _Dated(_replaced(before, changes), epoch)
            if not self._held[source].blocks:
                del self._held[source]
            if self._total and source not in self._left_out:
                steps = {
                    block: Cells(keys, sums - before.get(block, NO_CELLS).sums_of(keys))
                    for block, (keys, sums) in changes.items()
                }
                self._total = _added(self._total, _Dated(steps, epoch))

    def remove(self, agent: str) -> None:
        """The total is made anew, so that even enormous sums leave no rounding error behind."""
        self._held = {source: held for source, held in self._held.items() if source[0] != agent}
        self._total = None

    def view(self, source: Source, left_out: Collection[Source], epoch: float) -> dict[str, Cells]:
        """The other sources' sums. A source that is left out neither gives nor gets any."""
        if source in left_out or not self._held:
            return {}
        if self._total is None or self._left_out != frozenset(left_out):
            self._total, self._left_out = _NOTHING, frozenset(left_out)
            for each in sorted(self._held.keys() - self._left_out):
                self._total = _added(self._total, self._held[each])
        epoch = max(epoch, self._total.epoch)
        view = self._total.at(epoch)
        for block, own in self.held(source, epoch).items():
            view[block] = view.get(block, NO_CELLS).plus(own.scaled(-1))
        if count_cells(view) > MAX_VIEW_CELLS:
            names = sorted(view)
            kept = most_precise([view[name] for name in names], MAX_VIEW_CELLS)
            view = {name: view[name].where(next(kept)) for name in names}
        return view


def _replaced(blocks: BlockCells, changes: BlockCells) -> dict[str, Cells]:
    changed = {block: blocks.get(block, NO_CELLS).replaced(new) for block, new in changes.items()}
    return {block: cells for block, cells in {**blocks, **changed}.items() if len(cells.keys)}


def _added(total: _Dated, term: _Dated) -> _Dated:
    epoch = max(total.epoch, term.epoch)
    blocks = total.at(epoch)
    for block, cells in term.at(epoch).items():
        summed = blocks.get(block, NO_CELLS).plus(cells)
        # What rounding error leaves of a deleted cell, or decay of an old one, takes no room.
        blocks[block] = summed.where(summed.sums[:, 0] > _NEGLIGIBLE_PRECISION)
    return _Dated({block: cells for block, cells in blocks.items() if len(cells.keys)}, epoch)


def _drop_weakest(
    holdings: dict[Source, dict[str, Cells]], limit: int, planned: dict[Source, dict[str, Cells]]
) -> None:
    """If `holdings` exceed the limit, drop cells from them, and add the deletions to `planned`."""
    if sum(map(count_cells, holdings.values())) <= limit:
        return
    places = sorted((source, block) for source, blocks in holdings.items() for block in blocks)
    parts = [holdings[source][block] for source, block in places]
    masks = most_precise(parts, int(limit * _KEPT_SHARE))
    for (source, block), cells, kept in zip(places, parts, masks, strict=True):
        if not kept.all():
            holdings[source][block] = cells.where(kept)
            earlier = planned.setdefault(source, {}).get(block, NO_CELLS)
            keys = np.union1d(earlier.keys, cells.keys[~kept])
            planned[source][block] = Cells(keys, holdings[source][block].sums_of(keys))
