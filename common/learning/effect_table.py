"""The sums behind sparse effects, in bounded memory: a row for each token, a column for each block.

A cell holds two sums that add up across observations and across sites: the precision that the
data gives the effect, in units of the noise's, and the residuals weighted by that precision.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.model.statistics import Floats, Integers

# The most tokens, and the most cells, that a table holds. A cell takes 49 bytes.
MAX_TOKENS, MAX_CELLS = 2**18, 2**21
# However many actions there are, there is room for this many tokens.
_MIN_TOKENS = 2**13
_FIRST_CAPACITY = 64
# A full table forgets this share of its tokens, and multiplies the counts of the rest by this
# factor, so that tokens that were common long ago give way in the end.
_FORGOTTEN_SHARE, _AGEING = 1 / 16, 0.9
# Indices along the second axis of `own`, `total`, `released` and `received`.
PRECISION, RESIDUAL = 0, 1
# A stored row has this many numbers of its own, and this many for each column.
_ROW_HEADER, _PER_COLUMN = 3, 8


class StoredRow(NamedTuple):
    """One token's row, as a state folder or a saved model keeps it."""

    key: int
    # The moment, in half-lives, as of which the sums stand.
    epoch: float
    # Its count, its count when it was last released, and the table's ageings so far. Then, for each
    # column, the two sums of each of `own`, `total`, `released` and `received`.
    values: Floats

    def without_fleet(self) -> "StoredRow":
        """The row with only this site's data, for a site that moves to another model."""
        values = self.values.copy()
        sums = values[_ROW_HEADER:].reshape(-1, _PER_COLUMN // 2, 2)
        sums[:, 1], sums[:, 3] = sums[:, 0], 0
        return self._replace(values=values)


class TableChanges(NamedTuple):
    rows: Sequence[StoredRow] = ()
    forgotten: Sequence[int] = ()


class EffectTable:
    """`own` has this site's sums, and `total` adds the fleet's to them.

    Row 0 stays zero, and stands for every token that the table does not have.
    """

    def __init__(self, record: Mapping[str, Any], max_tokens: int = MAX_TOKENS) -> None:
        self._max_tokens = max_tokens
        # Each block's column, and each token's row.
        self.columns = {key: index for index, key in enumerate(record.get("columns", ()))}
        self.rows: dict[int, int] = {}
        self.keys = np.zeros(1, np.int64)
        self.own, self.total = np.zeros((2, 1, 2, len(self.columns)))
        # In a fleet: this site's sums as it last let them go, and the other sites' as they came,
        # before any discount. Both are rounded, so single precision holds them.
        self.released, self.received = np.zeros((2, 1, 2, len(self.columns)), np.float32)
        # The cells whose released sums the present stream has yet to carry.
        self.unsent = np.zeros((1, len(self.columns)), np.bool_)
        # How often this site has seen each token, less what ageing has taken off.
        self.counts, self.counts_at_release = np.zeros((2, 1))
        # Whether this process has lacked room for a token, and how often it has cleared the table.
        self.overflowed, self.clearings = False, 0
        # The product of all ageing so far is _AGEING to this power.
        self._ageings = int(record.get("ageings", 0))
        self.epoch = 0.0
        self._free: list[int] = []
        # Which rows differ from the stored ones, which are stored, and stored ones since forgotten.
        self._unsaved, self._stored = np.zeros((2, 1), np.bool_)
        self._forgotten: set[int] = set()

    def record(self) -> dict[str, Any]:
        return {"columns": list(self.columns), "ageings": self._ageings}

    def find(self, keys: Integers) -> Integers:
        """The row of each key, or 0."""
        get = self.rows.get
        return np.array([get(key, 0) for key in keys.tolist()], np.int64)

    def column_for(self, block: str) -> int:
        if block not in self.columns:
            wider = (np.pad(sums, ((0, 0), (0, 0), (0, 1))) for sums in self._sums())
            self.own, self.total, self.released, self.received = wider
            self.unsent = np.pad(self.unsent, ((0, 0), (0, 1)))
            self.columns[block] = len(self.columns)
            if len(self.keys) > 2 * self._capacity():
                self._shrink()
        return self.columns[block]

    def rows_for(self, keys: Integers) -> Integers:
        """The row of each key, which is added if it is new. The caller may change these rows."""
        rows = self.find(keys)
        if not rows.all():
            self._make_room(int((rows == 0).sum()), rows)
            for position in np.flatnonzero(rows == 0).tolist():
                if (key := keys.item(position)) not in self.rows:
                    row = self._free.pop()
                    self.keys[row], self.rows[key] = key, row
                rows[position] = self.rows[key]
        self._unsaved[rows] = True
        return rows

    def spare_rows_for(self, keys: Integers) -> Integers:
        """Like `rows_for` for distinct keys, but none is forgotten: one with no room gets row 0."""
        new = keys[self.find(keys) == 0]
        room = len(self._free) + max(self._capacity() - len(self.keys), 0)
        self.overflowed |= len(new) > room
        self.rows_for(new[:room])
        return self.find(keys)

    def mark_changed(self, rows: Integers) -> None:
        self._unsaved[rows] = True

    def fade_to(self, epoch: float) -> None:
        """Let the sums decay until this moment, counted in half-lives."""
        if epoch > self.epoch:
            for sums in self._sums():
                sums *= 2.0 ** (self.epoch - epoch)
            self.epoch = epoch

    def clear(self) -> None:
        self._forget(np.flatnonzero(self.keys))
        self.clearings += 1

    def drop_columns(self, blocks: Collection[str]) -> None:
        """Forget these blocks, and the tokens that no other block has seen."""
        kept = {block: column for block, column in self.columns.items() if block not in blocks}
        if len(kept) < len(self.columns):
            narrower = (sums.take(list(kept.values()), 2) for sums in self._sums())
            self.own, self.total, self.released, self.received = narrower
            self.unsent = self.unsent.take(list(kept.values()), 1)
            self.columns = {block: column for column, block in enumerate(kept)}
            in_use = self.total.any(axis=(1, 2)) | self.received.any(axis=(1, 2))
            self._forget(np.flatnonzero((self.keys != 0) & ~in_use))
            # Stored rows hold their columns by position.
            self._unsaved[:] = True

    def drop_tokens(self, keys: Collection[int]) -> None:
        self._forget(np.array([self.rows[key] for key in keys if key in self.rows], np.int64))

    def changes(self, *, everything: bool = False) -> TableChanges:
        """What has changed since `mark_saved`, or else all rows."""
        rows = np.flatnonzero((self.keys != 0) & (self._unsaved | everything))
        sums = np.concatenate([each[rows] for each in self._sums()], axis=1).swapaxes(1, 2)
        counts = self.counts[rows], self.counts_at_release[rows], np.full(len(rows), self._ageings)
        values = np.column_stack(
            [*counts, sums.reshape(len(rows), _PER_COLUMN * len(self.columns))]
        )
        keys = self.keys[rows].tolist()
        found = [StoredRow(key, self.epoch, row) for key, row in zip(keys, values, strict=True)]
        return TableChanges(found, sorted(self._forgotten))

    def mark_saved(self) -> None:
        self._stored, self._forgotten = self.keys != 0, set()
        self._unsaved[:] = False

    def mark_dropped(self, keys: Sequence[int]) -> None:
        """The store holds rows with these keys, which are to be deleted from it."""
        self._forgotten.update(keys)

    def restore(self, stored: Sequence[StoredRow]) -> None:
        """Take these rows into an empty table. They count as unsaved."""
        self._resize(len(stored) + 1)
        self.epoch = max([self.epoch, *(row.epoch for row in stored)])
        for key, epoch, values in stored:
            row = self._free.pop()
            self.keys[row], self.rows[key] = key, row
            aged = values[:2] * _AGEING ** (self._ageings - values[2])
            self.counts[row], self.counts_at_release[row] = aged
            sums = values[_ROW_HEADER:].reshape(-1, _PER_COLUMN).T * 2.0 ** (epoch - self.epoch)
            for array, pair in zip(self._sums(), sums.reshape(4, 2, -1), strict=True):
                array[row, :, : sums.shape[1]] = pair
        self._unsaved[:] = True

    def _sums(self) -> tuple[NDArray[Any], ...]:
        return self.own, self.total, self.released, self.received

    def _capacity(self) -> int:
        return min(max(MAX_CELLS // max(len(self.columns), 1), _MIN_TOKENS), self._max_tokens)

    def _make_room(self, count: int, keep: Integers) -> None:
        """Have `count` free rows, by growing or else by forgetting rows that are not in `keep`."""
        size = len(self.keys)
        if len(self._free) < count and size < self._capacity():
            self._resize(min(max(2 * size, size + count, _FIRST_CAPACITY), self._capacity()))
        if (lacking := count - len(self._free)) > 0:
            self._forget_rarest(max(lacking, int(size * _FORGOTTEN_SHARE)), keep)
            self.counts *= _AGEING
            self.counts_at_release *= _AGEING
            self._ageings += 1
        if (lacking := count - len(self._free)) > 0:  # One observation fills the whole table.
            self._resize(len(self.keys) + lacking)

    def _forget_rarest(self, count: int, keep: Integers) -> None:
        self.overflowed = True
        candidates = self.keys != 0
        candidates[keep] = False
        rows = np.flatnonzero(candidates)
        if count < len(rows):
            rows = rows[self.counts[rows].argpartition(count)[:count]]
        self._forget(rows)

    def _forget(self, rows: Integers) -> None:
        self._forgotten.update(self.keys[rows[self._stored[rows]]].tolist())
        for key in self.keys[rows].tolist():
            self.rows.pop(key, None)
        for name in _ARRAYS:
            getattr(self, name)[rows] = 0
        self._free += rows.tolist()

    def _resize(self, size: int) -> None:
        before = len(self.keys)
        grown = {}
        for name in _ARRAYS:
            array = getattr(self, name)
            grown[name] = np.zeros((size, *array.shape[1:]), array.dtype)
            grown[name][:before] = array
        vars(self).update(grown)
        self._free += reversed(range(before, size))

    def _shrink(self) -> None:
        """More actions leave room for fewer tokens: keep the commonest, in smaller arrays."""
        surplus = len(self.rows) + 1 - self._capacity()
        self._forget_rarest(max(surplus, 0), np.zeros(0, np.int64))
        kept = np.append(0, np.flatnonzero(self.keys))
        rows = {key: row for row, key in enumerate(self.keys[kept].tolist()) if row}
        vars(self).update(
            {name: getattr(self, name)[kept] for name in _ARRAYS}, rows=rows, _free=[]
        )


# The attributes of an EffectTable that have an entry for each row.
_ARRAYS = (
    "keys",
    "own",
    "total",
    "released",
    "received",
    "unsent",
    "counts",
    "counts_at_release",
    "_unsaved",
    "_stored",
)
