"""Opens a file, or a folder or archive of files, as one table."""

from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path, PurePath
from urllib.parse import unquote

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.tables.column import LINES_IN_A_FILE, Column, Spelling, plain_name
from banditfleet.common.tables.sources import Source, Unpacker, holds_a_table
from banditfleet.common.tables.table import NoRowsError, Table
from banditfleet.common.tables.text import read_bytes

# The name that Hive, Spark and Arrow give to the folder of rows whose key is null.
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def table_files(path: Path, beside: Collection[Path] = ()) -> list[Path]:
    """`beside` are other inputs, which may lie in the same folder."""
    if not path.is_dir():
        return [path]
    others = {other.resolve() for other in beside}
    found = [
        file
        for file in sorted(path.rglob("*"))
        if holds_a_table(file.relative_to(path))
        and file.is_file()
        and others.isdisjoint([file.resolve(), *file.resolve().parents])
    ]
    if not found:
        raise InputError(f"{path} holds no CSV, Parquet or Excel file")
    return found


def open_table(
    paths: Sequence[Path],
    spelling: Spelling,
    lay_out: Callable[[Source], Table],
    beside: Collection[Path] = (),
) -> Table:
    unpacker = Unpacker(spelling)
    parts = [
        lay_out(source)
        for path in paths
        for file in table_files(path, beside)
        for source in unpacker.sources(str(file), read_bytes(file))
    ]
    if len(parts) == 1 and not paths[0].is_dir():
        return parts[0]
    return Stack(", ".join(map(str, paths)), parts)


class Stack(Table):
    """Files one after another, with their columns matched by name.

    A file's path adds columns that only their exact names find: `file`, `folder`, and `key` for a
    folder named key=value. Forecast hubs give the model's name nowhere else.
    """

    def __init__(self, name: str, parts: Sequence[Table]) -> None:
        first = next((part for part in parts if part.header), parts[0])
        vars(self).update(vars(first), file=name)
        self._parts = parts
        # A decimal comma is likelier if any of them has semicolons.
        self.separator = ";" if any(part.separator == ";" for part in parts) else first.separator
        self._labels = [_labels(PurePath(part.file)) for part in parts]
        self._added = list(dict.fromkeys(key for labels in self._labels for key in labels))

    @property
    def stores_types(self) -> bool:
        return all(part.stores_types for part in self._parts)

    def name_of(self, index: int) -> str:
        return self._added[~index] if index < 0 else super().name_of(index)

    def columns(self, indices: Iterable[int]) -> dict[int, Column]:
        wanted = list(dict.fromkeys(indices))
        seen: dict[int, dict[str, int]] = {index: {} for index in wanted}
        codes: dict[int, list[np.ndarray]] = {index: [] for index in wanted}
        places = []
        for number, (part, labels) in enumerate(zip(self._parts, self._labels, strict=True)):
            own = {index: self._index_in(part, index) for index in wanted if index >= 0}
            try:
                found = part.columns(own.values() or [0])
            except NoRowsError:
                continue
            lines = next(iter(found.values())).places
            places.append(lines + number * LINES_IN_A_FILE)
            for index, known in seen.items():
                cells, rows = (
                    (found[own[index]].cells, found[own[index]].codes)
                    if index >= 0
                    else ([labels.get(self.name_of(index), "")], np.zeros_like(lines))
                )
                codes[index].append(
                    np.array([known.setdefault(c, len(known)) for c in cells])[rows]
                )
        if not places:
            raise NoRowsError(f"{self.file} has no rows of data")
        files, stacked = [part.file for part in self._parts], np.concatenate(places)
        unit = "row" if self.stores_types else "line"
        return {
            i: Column(files, self.name_of(i), [*seen[i]], np.concatenate(codes[i]), stacked, unit)
            for i in wanted
        }

    def _match(self, pattern: str) -> list[int]:
        added = [~i for i, name in enumerate(self._added) if name == pattern]
        return super()._match(pattern) or added

    def _index_in(self, part: Table, index: int) -> int:
        if part.header == self.header:
            return index
        names, name = part.header or [], self.name_of(index)
        found = [i for i, other in enumerate(names) if plain_name(other) == plain_name(name)]
        if len(found) != 1:
            raise InputError(f"{part.file} needs one column {name!r}, like the files beside it")
        return found[0]


def _labels(path: PurePath) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in path.parts[:-1] if "=" in part)
    # Partitions' names are percent-encoded, as in city=New%20York.
    keyed = {unquote(k): "" if value == _NULL_PARTITION else unquote(value) for k, value in pairs}
    return {"file": path.name.partition(".")[0], "folder": path.parent.name} | keyed
