"""The coordinator's side of the exchange of sparse effects, for one agent's stream."""

from collections.abc import Collection

import numpy as np

from banditfleet.common.model.cells import NO_CELLS, Cells, count_cells, first_cells, locate
from banditfleet.common.model.statistics import Integers
from banditfleet.common.pooling.screening import Source
from banditfleet.common.wire.effect_codec import (
    MAX_MESSAGE_CELLS,
    PAGE_CELLS,
    EffectCodec,
    rounded,
    worth_sending,
)
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.server.coordinator.effect_pool import EffectPool, Update

# Stands for what a site was told of a cell that it may have lost. Any true sums differ from these.
_UNKNOWN_SUMS = 2.0**60, 0.0


class EffectStream:
    def __init__(self, pool: EffectPool, source: Source, join: pb.Join) -> None:
        self._pool, self._source = pool, source
        self._codec = EffectCodec()
        self._lockstep = join.HasField("lockstep")
        # A lockstep agent that has reconnected is sent every change. It alone knows what it was
        # told before, and so it picks the changes that are worth taking.
        self._refilled = join.lockstep.HasField("refill")
        # What the agent has been told of the others' sums, as of that epoch.
        self._told: dict[str, Cells] = {}
        self._told_at = 0.0
        # By block: tokens that are held from earlier streams, and that this one has not repeated.
        # They are deleted when the agent has sent all that it has. None before the first upload.
        self._unrepeated: dict[str, Integers] | None = None

    def plan(self, message: pb.Effects, blocks: Collection[str], epoch: float) -> Update:
        """Check an upload's effects. Only those of `blocks`, which have totals, are taken."""
        uploaded = {b: cells for b, cells in self._codec.decode(message).items() if b in blocks}
        if self._unrepeated is None or message.afresh:
            self._unrepeated = {b: c.keys for b, c in self._pool.held(self._source, epoch).items()}
            self._told = {}
        if message.full:
            self._tell_again(np.concatenate([NO_CELLS.keys, *(c.keys for c in uploaded.values())]))
        for block, keys in list(self._unrepeated.items()):
            cells = uploaded.get(block, NO_CELLS)
            if message.more and not message.afresh:
                self._unrepeated[block] = keys[~locate(cells.keys, keys)[1]]
            else:
                keys = np.union1d(self._unrepeated.pop(block), cells.keys)
                uploaded[block] = Cells(keys, cells.sums_of(keys))
        # An action that has made room at the site has no totals any more, and keeps no effects.
        for block, cells in self._pool.held(self._source, epoch).items():
            if block not in blocks:
                uploaded[block] = cells.scaled(0)
        return self._pool.plan(self._source, uploaded, epoch)

    def answer(
        self, left_out: Collection[Source], epoch: float, *, exact: bool
    ) -> pb.Effects | None:
        """The other agents' sums, for the cells where they have changed enough."""
        view = self._pool.view(self._source, left_out, epoch)
        decay, self._told_at = 2.0 ** min(self._told_at - epoch, 0), max(self._told_at, epoch)
        self._told = {
            block: cells.scaled(decay) for block, cells in self._told.items() if len(cells.keys)
        }
        waiting = {}
        for block in view.keys() | self._told.keys():
            current, told = view.get(block, NO_CELLS), self._told.get(block, NO_CELLS)
            keys = np.append(current.keys, told.keys[~locate(current.keys, told.keys)[1]])
            keys.sort(kind="stable")
            sums, before = current.sums_of(keys), told.sums_of(keys)
            if self._refilled:
                due = (rounded(sums) != before).any(axis=1)
            else:
                due = worth_sending(before, sums, exact=exact and not self._lockstep)
            waiting[block] = Cells(keys[due], rounded(sums[due]))
            # Cells that have decayed to nothing are forgotten at both ends without a word.
            self._told[block] = told.where(rounded(told.sums)[:, 0] > 0) if decay < 1 else told
        page = first_cells(waiting, MAX_MESSAGE_CELLS if self._lockstep else PAGE_CELLS)
        for block, cells in page.items():
            self._told[block] = self._told[block].replaced(cells)
        message = self._codec.encode(page)
        message.more = count_cells(page) < count_cells(waiting)
        return message if page else None

    def _tell_again(self, tokens: Integers) -> None:
        for told in self._told.values():
            told.sums[np.isin(told.keys, tokens)] = _UNKNOWN_SUMS
