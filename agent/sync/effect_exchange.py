"""A site's side of the exchange of sparse effects, with no I/O. It needs the learner's lock."""

from typing import Any

import numpy as np

from banditfleet.common.learning.effect_table import PRECISION, EffectTable
from banditfleet.common.learning.fleet_effects import add_received
from banditfleet.common.learning.learner import Learner
from banditfleet.common.model.cells import BlockCells, Cells, count_cells, first_cells
from banditfleet.common.schema.tokens import LOCAL
from banditfleet.common.wire.effect_codec import (
    MAX_MESSAGE_CELLS,
    PAGE_CELLS,
    EffectCodec,
    rounded,
    worth_sending,
)
from banditfleet.proto.v1 import sync_pb2 as pb

# A token stays at its site until it has been in this many of the site's observations.
MIN_SIGHTINGS = 3


def count_recurring(table: EffectTable, min_upload: int) -> int:
    """The number of tokens that this site has seen often enough for them to leave it."""
    recurring = table.counts >= max(MIN_SIGHTINGS, min_upload)
    return int(np.count_nonzero(recurring & (table.keys & LOCAL == 0)))


class EffectExchange:
    """Sums are first released, which the table saves, and only released sums are ever sent.

    So a new stream, which sends all of them again, reveals nothing that the last one did not.
    """

    def __init__(self, learner: Learner[Any], min_upload: int) -> None:
        self._learner = learner
        self._min_upload = min_upload
        self._codec = EffectCodec()
        self._agreed = self._lockstep = self._refilled = False
        # Whether the next answer replaces all that was received before it.
        self._answer_replaces = True
        self._clearings = 0
        self._more_to_send = self._more_to_receive = False

    @property
    def unfinished(self) -> bool:
        """Whether the last exchange left cells waiting, which another should fetch at once."""
        return (self._more_to_send or self._more_to_receive) and not self._lockstep

    def offer(self, join: pb.Join) -> None:
        """Begin a stream. A lockstep refill gets the effects that go with its totals."""
        table, spec = self._learner.effects.table, self._learner.spec
        join.effects = spec.schema is not None
        self._lockstep, self._refilled = join.HasField("lockstep"), join.lockstep.HasField("refill")
        self._codec, self._clearings = EffectCodec(), table.clearings
        self._answer_replaces = not self._refilled
        self._more_to_send = self._more_to_receive = False
        table.unsent[:] = table.released[:, PRECISION] > 0
        if self._refilled and (
            message := self.next_message(spec.epoch(join.lockstep.refill.clock))
        ):
            join.lockstep.refill.effects.CopyFrom(message)

    def welcomed(self, welcome: pb.Welcome) -> None:
        self._agreed = welcome.effects

    def release(self, *, exact: bool) -> None:
        """Let go of the sums that may leave the site, and that have changed enough."""
        table = self._learner.effects.table
        if not self._agreed or not table.rows:
            return
        table.fade_to(self._learner.epoch)
        allowed = (table.keys & LOCAL == 0) & (
            (table.counts >= MIN_SIGHTINGS) | (table.counts_at_release > 0)
        )
        if self._min_upload > 1:
            allowed &= table.counts - table.counts_at_release >= self._min_upload
        rows = np.flatnonzero(allowed)
        own, released = (
            sums[rows].swapaxes(1, 2).reshape(-1, 2).astype(np.float64)
            for sums in (table.own, table.released)
        )
        # Only cells that have data, which in a model of many actions are few.
        used = np.flatnonzero(own[:, PRECISION] + released[:, PRECISION])
        due = used[worth_sending(released[used], own[used], exact=exact and not self._lockstep)]
        places, columns = np.divmod(due, len(table.columns))
        rows = rows[places]
        table.released[rows, :, columns] = rounded(own[due])
        table.unsent[rows, columns] = True
        table.counts_at_release[rows] = table.counts[rows]
        table.mark_changed(rows)

    def next_message(self, epoch: float) -> pb.Effects | None:
        """Released sums that this stream has not carried, as they stand at `epoch`."""
        if not self._agreed:
            return None
        table = self._learner.effects.table
        waiting = {}
        for block, column in table.columns.items() if table.unsent.any() else ():
            rows = np.flatnonzero(table.unsent[:, column])
            rows = rows[table.keys[rows].argsort()]
            sums = table.released[rows, :, column].astype(np.float64)
            waiting[block] = Cells(table.keys[rows], sums).scaled(2.0 ** (table.epoch - epoch))
        page = first_cells(waiting, MAX_MESSAGE_CELLS if self._lockstep else PAGE_CELLS)
        for block, cells in page.items():
            table.unsent[table.find(cells.keys), table.columns[block]] = False
        message = self._codec.encode(page)
        message.more = self._more_to_send = count_cells(page) < count_cells(waiting)
        message.full = bool(page) and table.overflowed
        message.afresh, self._clearings = self._clearings != table.clearings, table.clearings
        self._answer_replaces |= message.afresh
        return message if message.ByteSize() else None

    def receive(self, message: pb.Effects, epoch: float) -> None:
        """Take the effects of an answer, which stand as of `epoch`, after its totals."""
        if not self._agreed:
            return
        learner, table = self._learner, self._learner.effects.table
        blocks = learner.shared.blocks.keys() | learner.own.blocks.keys() | table.columns.keys()
        news = {
            block: cells.scaled(2.0 ** min(epoch - table.epoch, 0))
            for block, cells in self._codec.decode(message).items()
            if block in blocks
        }
        if self._refilled:
            news = self._as_on_an_unbroken_stream(news)
        # Adding a column may move the rows, so the columns come first.
        columns = [table.column_for(block) for block in news]
        changed = np.zeros(0, np.int64)
        if self._answer_replaces:
            changed = np.flatnonzero(table.received[:, PRECISION].any(axis=1))
            table.received[changed] = 0
        for column, cells in zip(columns, news.values(), strict=True):
            rows = table.spare_rows_for(cells.keys)
            table.received[rows[rows > 0], :, column] = cells.sums[rows > 0]
            changed = np.append(changed, rows[rows > 0])
        self._answer_replaces, self._more_to_receive = False, message.more
        # Even with no news, since this site's own new data may change the discount.
        add_received(learner.effects, changed)

    def _as_on_an_unbroken_stream(self, news: BlockCells) -> dict[str, Cells]:
        """After a lockstep reconnect the coordinator sends every change. Skip the small ones."""
        table, kept = self._learner.effects.table, {}
        for block, cells in news.items():
            held = np.zeros_like(cells.sums)
            if block in table.columns:
                held[:] = table.received[table.find(cells.keys), :, table.columns[block]]
            if (due := worth_sending(held, cells.sums, exact=False)).any():
                kept[block] = cells.where(due)
        return kept
