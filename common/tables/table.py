"""Finds the separator, the header and the rows of a table."""

import csv
import fnmatch
import itertools
import logging
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.tables.column import Column, is_missing, looks_numeric, plain_name
from banditfleet.common.tables.sources import Source
from banditfleet.common.tables.stored import Stored

_log = logging.getLogger("banditfleet")
# In order of preference: a semicolon file is full of commas too, and dates hold spaces.
_SEPARATORS = ("::", "\t", ";", ",", "|", " ")
_SAMPLE = 200
_PROSE = re.compile(r":|\s.*\s")
# NumPy breaks a long array into lines, which a CSV file holds within quotes.
_QUOTED_LIST = re.compile(r'"(?:array\()?\[[^"]*"(?!")')
_SAMPLE_CHARACTERS = 2**22

Row = tuple[int, list[str]]
# How well a row passes for the header: 0, SHAPED, or more for each expected name in it.
HeaderTest = Callable[[list[str]], int]
# A row that has only the shape of a header is none once the data has begun.
SHAPED, NAMED = 1, 2


class NoRowsError(InputError):
    pass


class Table:
    """With no header, `is_data` finds the first row of data.

    any_cells: the caller takes nested columns too, and checks the cells of those that it uses.
    """

    def __init__(
        self,
        source: Source,
        as_header: HeaderTest,
        is_data: Callable[[list[str]], bool],
        *,
        any_cells: bool = False,
    ) -> None:
        self.file = source.name
        self._source, self._any_cells = source, any_cells
        self.separator = source.separator or _find_separator(source.text)
        self.header: list[str] | None = None
        # A row that is shaped like a header but has other names than expected.
        self.unknown_header: Row | None = None
        # Nested columns go last, so that a column has one number whether they are taken or not.
        self._stored = [column for column in source.columns if not column.nested]
        self._stored += [column for column in source.columns if column.nested and any_cells]
        if not self._stored:
            self._find_header(as_header, is_data)
            return
        # The file says what its columns and rows are, so there are no titles, comments or notes.
        names = [column.name for column in self._stored]
        self.width, self._start = len(names), 2
        if as_header(names):
            self.header = names
        else:
            self.unknown_header = 1, names

    @property
    def stores_types(self) -> bool:
        """Whether the file declares its columns and their types, as Parquet and JSON do."""
        return bool(self._stored)

    def _find_header(self, as_header: HeaderTest, is_data: Callable[[list[str]], bool]) -> None:
        sample = list(itertools.islice(self._rows(), _SAMPLE))
        if not sample:
            raise InputError(f"{self.file} is empty")
        # Unless most rows start with #, those that do are comments. One may still be the header.
        comments = [row for row in sample if _is_comment(row[1])]
        self._has_comments = len(comments) <= len(sample) / 2 or not any(
            is_data(c) for _, c in comments[-1:]
        )
        sample = [
            row for row in sample if not (self._has_comments and _is_comment(row[1]))
        ] or sample
        self.width = Counter(len(_trimmed(cells)) for _, cells in sample).most_common(1)[0][0]
        disguised = [(n, [c[0].lstrip("# "), *c[1:]]) for n, c in comments if n < sample[0][0]]
        begun = next((n for n, c in sample if len(c) >= self.width and is_data(c)), 2**62)
        scored = [(as_header(row[1]), row) for row in (*sample, *reversed(disguised))]
        if fitting := [(s, row) for s, row in scored if s > (SHAPED if row[0] > begun else 0)]:
            line, cells = max(fitting, key=lambda pair: pair[0])[1]
            self.header, self.width, self._start = cells, len(_trimmed(cells)), line + 1
            return
        self._start = next((line for line, cells in sample if is_data(cells)), 2**62)
        above = [row for row in sample if row[0] < self._start and len(row[1]) > 1]
        if above:
            self.unknown_header = max(above, key=lambda row: len(_trimmed(row[1])))

    def find(self, option: str, wanted: str) -> list[int]:
        """Columns by comma-separated names, wildcards, numbers from 1, or ranges such as 3-13."""
        whole = self._match(wanted)
        found = []
        for part in [] if whole else wanted.split(","):
            if not (matches := self._match(part.strip())):
                raise self._no_column(option, part.strip())
            found += matches
        return list(dict.fromkeys(whole or found))

    def has(self, wanted: str) -> bool:
        return bool(self._match(wanted)) or all(self._match(p.strip()) for p in wanted.split(","))

    def find_one(self, option: str, wanted: str) -> int:
        found = self.find(option, wanted)
        if len(found) > 1:
            raise InputError(f"{self.file}: {option} {wanted!r} matches {len(found)} columns")
        return found[0]

    def name_of(self, index: int) -> str:
        return self.header[index] if self.header else str(index + 1)

    def columns(self, indices: Iterable[int]) -> dict[int, Column]:
        found = self._stored_columns(indices) if self._stored else self._split_columns(indices)
        return found if self._any_cells else {i: column.readable() for i, column in found.items()}

    def _stored_columns(self, indices: Iterable[int]) -> dict[int, Column]:
        found = {}
        for index in dict.fromkeys(indices):
            if index >= self.width:
                raise InputError(f"{self.file}: expected {index + 1} columns, found {self.width}")
            cells, codes = self._stored[index].read()
            if not len(codes):
                raise NoRowsError(f"{self.file} has no rows of data")
            places = np.arange(1, len(codes) + 1)
            found[index] = Column([self.file], self.name_of(index), cells, codes, places, "row")
        return found

    def _split_columns(self, indices: Iterable[int]) -> dict[int, Column]:
        readers: list[tuple[int, dict[str, int], array[int]]]
        readers = [(index, {}, array("q")) for index in dict.fromkeys(indices)]
        lines = array("q")
        for line, cells in self._data(max(index for index, _, _ in readers) + 1):
            lines.append(line)
            for index, seen, codes in readers:
                codes.append(seen.setdefault(cells[index], len(seen)))
        if not lines:
            raise NoRowsError(f"{self.file} has no rows of data")
        return {
            index: Column(
                [self.file], self.name_of(index), list(seen), np.asarray(codes), np.asarray(lines)
            )
            for index, seen, codes in readers
        }

    def _match(self, pattern: str) -> list[int]:
        names = [plain_name(name) for name in self.header or ()]
        wanted = plain_name(pattern)
        exact = [i for i, name in enumerate(names) if name == wanted]
        if len(exact) > 1:
            exact = [i for i in exact if self.name_of(i) == pattern]
            if len(exact) != 1:
                raise InputError(f"{self.file} has more than one column named {pattern!r}")
        if exact:
            return exact
        if span := re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", wanted):
            first, last = int(span[1]), int(span[2] or span[1])
            if first < last and {*map(str, range(first, last + 1))} <= {*names}:
                return [names.index(str(number)) for number in range(first, last + 1)]
            return list(range(first - 1, last)) if first >= 1 and last <= self.width else []
        return by_wildcard(pattern, self.header or ())

    def _no_column(self, option: str, name: str) -> InputError:
        line, names = (
            (self._start - 1, self.header) if self.header else self.unknown_header or (1, [])
        )
        if not self.header and 2 * sum(map(looks_numeric, names)) >= len(names):
            return InputError(
                f"{self.file}, line {line}: there is no header, so {option} {name!r} was not "
                f"found: give columns by number, from 1 to {self.width}"
            )
        return InputError(
            f"{self.file}, line {line}: there is no column {name!r} for {option}"
            f"{checks.suggestion(name, names) or f' in {names!r:.300}'}"
        )

    def _data(self, needed: int) -> Iterator[Row]:
        width, commented = max(self.width, needed), 0
        notes: list[Row] = []
        for line, cells in self._rows():
            if line < self._start or cells == self.header:
                continue
            if self._has_comments and _is_comment(cells):
                commented += len(cells) == width
                continue
            if not (len(cells) == width > 1 and cells[-1]) and self._is_note(cells, width):
                notes.append((line, cells))
                continue
            # Data follows, so these were no notes. With all their fields, they are rows with gaps.
            for place, held in notes:
                if len(held) < width or any(held[width:]) or _PROSE.search(held[0]):
                    raise InputError(
                        f"{self.file}, line {place}: {held[0]!r:.60} is not a row of {width} fields"
                    )
                yield place, held
            notes.clear()
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{self.file}, line {line}: expected {width} fields, found {len(cells)}"
                )
            yield line, cells
        if commented:
            _log.warning("%s: %d rows that start with # were left out", self.file, commented)
        if notes:
            message = "%s, line %d: the text below the table was left out, from %.60r on"
            _log.warning(message, self.file, notes[0][0], notes[0][1][0])

    def _is_note(self, cells: list[str], width: int) -> bool:
        """Notes may follow the table. A row that was cut short must not pass for one."""
        if width == 1 or _is_value(cells[0]) or (len(cells) >= width and any(cells[1:])):
            return False
        words = [cell for cell in cells if not looks_numeric(cell)]
        is_prose = self.separator == " " or any(" " in cell or ":" in cell for cell in words)
        return not any(cells[1:]) or (is_prose and len(cells) - len(words) < 2)

    def _rows(self) -> Iterator[Row]:
        """The rows that are not blank, with their line numbers."""
        if self._source.rows:
            yield from ((n, cells) for n, cells in enumerate(self._source.rows, 1) if any(cells))
            return
        reader = _split(_lines(self._source.text), self.separator)
        line = 1
        try:
            for row in reader:
                cells = list(map(str.strip, row))
                if any(cells):
                    yield line, cells
                line = getattr(reader, "line_num", line) + 1
        except csv.Error as error:
            raise InputError(f"{self.file}, line {line}: unbalanced quotes ({error})") from None


def by_wildcard(pattern: str, names: Sequence[str]) -> list[int]:
    # Wildcards keep their underscores if they can, so that p_* does not take in "place".
    for fold in (lambda name: re.sub(r"\s+", "_", name).casefold(), plain_name):
        glob = fold(pattern)
        # Brackets may hold a unit, as in "Load* [MW]".
        for spelt in dict.fromkeys([glob, glob.replace(".*", "*"), glob.replace("[", "[[]")]):
            if found := [i for i, n in enumerate(names) if fnmatch.fnmatchcase(fold(n), spelt)]:
                return found
    return []


def header_naming(wanted: Iterable[str | None]) -> HeaderTest:
    """Recognises the header by the columns that options name, or by its shape if they name none."""
    parts = [part.strip() for text in wanted if text for part in {text, *text.split(",")}]
    names = [part for part in parts if not re.fullmatch(r"[\d,\s*?.-]*", part)]

    def as_header(cells: list[str]) -> int:
        if sum(map(bool, cells)) < 2:
            return 0
        if not names:
            words = [cell for cell in cells if not is_missing(cell)]
            return SHAPED * (len(words) > 2 and not any(map(looks_numeric, cells)))
        return NAMED * sum(bool(by_wildcard(name, cells)) for name in names)

    return as_header


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _split(lines: Iterable[str], separator: str) -> Iterator[Sequence[str]]:
    if separator == "::":
        return (line.split("::") for line in lines)
    # Spaces round quotes are harmless, so they go; other stray quotes could swallow whole rows.
    padding = re.compile(rf'(?<=")[ \xa0]+(?={re.escape(separator)}|\n|$)')
    lines = (padding.sub("", line) if '"' in line and separator != " " else line for line in lines)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def _is_value(cell: str) -> bool:
    """A number, or a spreadsheet's error in place of one."""
    return looks_numeric(cell) or (cell.startswith("#") and is_missing(cell))


def _is_comment(cells: list[str]) -> bool:
    if not cells[0].startswith("#") or is_missing(cells[0]):
        return False
    # In a workbook, a row with a number in it is data, even if it starts with a hashtag.
    return not any(type(cell) is Stored for cell in cells)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(i for i, cell in enumerate(cells) if cell) + 1]


def _find_separator(text: str) -> str:
    text = _QUOTED_LIST.sub('""', text[:_SAMPLE_CHARACTERS])
    sample = list(itertools.islice(filter(str.strip, _lines(text)), _SAMPLE))
    scores = {}
    for separator in _SEPARATORS:
        widths: Counter[int] = Counter()
        for line in sample:
            try:
                widths[len(next(_split([line], separator), ()))] += 1
            except csv.Error:
                continue
        scores[separator] = max((n for width, n in widths.items() if width > 1), default=0)
    best = max(scores[separator] for separator in _SEPARATORS[:-1])
    if scores[" "] > 2 * best:
        return " "
    return next(separator for separator in _SEPARATORS if scores[separator] >= 0.8 * best)
