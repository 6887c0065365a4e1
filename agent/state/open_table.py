"""Finds open decisions: in memory, or in a state folder, where any number take no memory."""

from abc import abstractmethod
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from banditfleet.agent.state.pending import Pending, read_pending
from banditfleet.agent.state.store import Change
from banditfleet.common.errors import StateError
from banditfleet.common.model.widening import padded
from banditfleet.common.storage.database import Database

# With a state folder, this many of the newest decisions are kept in memory too.
_CACHED = 10_000
# Stored decisions are read this many at a time.
_PAGE = 256


class OpenTable(Mapping[str, Pending]):
    """The open decisions by id, oldest first. It never writes.

    awaiting: kept up to date with the number of each action's decisions that have taught nothing.
    """

    def __init__(self, awaiting: Counter[str]) -> None:
        self.awaiting = awaiting
        self._held: OrderedDict[str, Pending] = OrderedDict()
        # How many there are, and how many of them have been learned provisionally.
        self._count = self.provisional = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self.oldest())

    @abstractmethod
    def oldest(self, stratum: int | None = None) -> Iterator[tuple[str, Pending]]:
        """All of them in order, or those of one stratum. Nothing may change meanwhile."""

    @abstractmethod
    def made_between(self, since: float, until: float, action: str | None) -> Iterator[str]:
        """The ids of those made in a span, of one action or all. They may be closed meanwhile."""

    @abstractmethod
    def recount(self) -> None:
        """Make the counts anew, after a change that was interrupted."""

    def add(self, key: str, decision: Pending) -> None:
        self._held[key] = decision
        self._count += 1
        self.awaiting[decision.action] += 1

    def apply(self, change: Change) -> None:
        """If it is repeated, call `recount` next."""
        for key, decision in change.closed.items():
            self._held.pop(key, None)
            self._count -= 1
            if decision.provisional:
                self.provisional -= 1
            else:
                self._end_wait(key, decision)
        for key, decision in change.provisional.items():
            self._end_wait(key, before := self._held.get(key, decision))
            self.provisional += 1
            if before is not decision:
                self._held[key] = decision
        for key, decision in change.opened.items():
            self.add(key, decision)

    def take_features(self, width: int, converted: Mapping[str, Pending]) -> None:
        """After an update of the schema: take these in place of the old ones, and pad the rest."""
        for key, decision in self._held.items():
            if key in converted:
                self._held[key] = converted[key]
            elif decision.features is not None:
                self._held[key] = decision._replace(features=padded(decision.features, width))

    def _end_wait(self, key: str, decision: Pending) -> None:
        if self.awaiting[decision.action] > 1:
            self.awaiting[decision.action] -= 1
        else:
            self.awaiting.pop(decision.action, None)


class TableInMemory(OpenTable):
    def __init__(self, awaiting: Counter[str]) -> None:
        super().__init__(awaiting)
        self._strata: defaultdict[int, OrderedDict[str, None]] = defaultdict(OrderedDict)

    def __len__(self) -> int:
        return len(self._held)

    def __getitem__(self, key: str) -> Pending:
        return self._held[key]

    def oldest(self, stratum: int | None = None) -> Iterator[tuple[str, Pending]]:
        keys = self._held if stratum is None else self._strata[stratum]
        return ((key, self._held[key]) for key in keys)

    def made_between(self, since: float, until: float, action: str | None) -> Iterator[str]:
        held = self._held.items()
        return iter([k for k, d in held if since <= d.made < until and action in (None, d.action)])

    def recount(self) -> None:
        self._strata.clear()
        self.awaiting.clear()
        for key, decision in self._held.items():
            self.awaiting.update(() if decision.provisional else (decision.action,))
            if decision.stratum is not None:
                self._strata[decision.stratum][key] = None
        self._count = len(self._held)
        self.provisional = self._count - self.awaiting.total()

    def add(self, key: str, decision: Pending) -> None:
        super().add(key, decision)
        if decision.stratum is not None:
            self._strata[decision.stratum][key] = None

    def _end_wait(self, key: str, decision: Pending) -> None:
        super()._end_wait(key, decision)
        if decision.stratum is not None:
            self._strata[decision.stratum].pop(key, None)


class TableInFolder(OpenTable):
    """`width` is the number of features, to which stored decisions are padded."""

    def __init__(self, awaiting: Counter[str], database: Database, width: int) -> None:
        super().__init__(awaiting)
        self._database, self._width = database, width
        self.recount()

    def __getitem__(self, key: str) -> Pending:
        if key in self._held or len(self._held) == self._count or not key.isprintable():
            return self._held[key]
        if not (row := self._database.one("SELECT * FROM pending WHERE id = ?", key)):
            raise KeyError(key)
        return self._read(row)[1]

    def oldest(self, stratum: int | None = None) -> Iterator[tuple[str, Pending]]:
        if stratum is None and len(self._held) == self._count:
            return iter(self._held.items())
        rows = self._rows("*", "1") if stratum is None else self._rows("*", "stratum = ?", stratum)
        return map(self._read, rows)

    def made_between(self, since: float, until: float, action: str | None) -> Iterator[str]:
        condition = "made >= ? AND made < ? AND coalesce(? = coalesce(action, block), 1)"
        return (key for _, key in self._rows("position, id", condition, since, until, action))

    def recount(self) -> None:
        self._held.clear()
        self.awaiting.clear()
        self._count = self.provisional = 0
        query = "SELECT coalesce(action, block), provisional IS NULL FROM pending"
        for action, awaits in self._database.rows(query):
            self._count += 1
            if awaits:
                self.awaiting[action] += 1
            else:
                self.provisional += 1

    def add(self, key: str, decision: Pending) -> None:
        super().add(key, decision)
        if len(self._held) > _CACHED:
            self._held.popitem(last=False)

    def take_features(self, width: int, converted: Mapping[str, Pending]) -> None:
        super().take_features(width, converted)
        self._width = width

    def _rows(self, columns: str, condition: str, *values: object) -> Iterator[Any]:
        """Most callers stop at the first row or the second, so the pages start small."""
        query = f"SELECT {columns} FROM pending WHERE {condition} AND position > ?"
        after, size = 0, 2
        while page := self._database.all(
            f"{query} ORDER BY position LIMIT ?", *values, after, size
        ):
            yield from page
            if len(page) < size:
                return
            after, size = page[-1][0], min(4 * size, _PAGE)

    def _read(self, row: Any) -> tuple[str, Pending]:
        try:
            return read_pending(row, self._width)
        except ValueError as error:
            raise StateError(f"the record of decision {row[1]!r} is damaged ({error})") from None
