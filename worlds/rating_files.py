"""Reads ratings and demographics from a MovieLens folder, zip or file, or from any such table."""

import logging
import os
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.tables.column import Column, Spelling, is_missing, looks_numeric, plain_name
from banditfleet.common.tables.folders import Stack, table_files
from banditfleet.common.tables.numbers import blanked, read_numbers
from banditfleet.common.tables.sources import Source, Unpacker, damage_named
from banditfleet.common.tables.table import NAMED, Table, header_naming
from banditfleet.common.tables.text import read_bytes

_log = logging.getLogger("banditfleet")
# Each ratings file, with the demographics file that may lie beside it.
_COMPANIONS = {"u.data": "u.user", "ratings.dat": "users.dat", "ratings.csv": None}
# Larger than any rating, and smaller than any date written as a number.
_TIMESTAMP = 1e7
_NAMES = {
    "user": r"(user|customer|reviewer|member|visitor|reader|person|account|profile)(id|name)?|uid",
    "item": (
        r"(item|movie|film|product|book|business|anime|game|song|track|artist|joke|recipe|app|"
        r"article|place|hotel|beer)(id)?|iid|isbn|(parent)?asin|sku"
    ),
    "rating": r"(user|book|movie|item|product|review|star)?(ratings?|score|stars|overall)|rate",
}
# User, item, rating and a time. A wider table with no known names could be anything.
_USUAL_WIDTH = 4


class Reading(NamedTuple):
    """The options that say how a table of ratings is read."""

    spelling: Spelling = Spelling()
    user: str | None = None
    item: str | None = None
    rating: str | None = None
    offset: float = 0.0


class Ratings(NamedTuple):
    """One entry for each rated pair. Users and items are numbered in the order of their ids."""

    users: Integers
    items: Integers
    values: Floats
    cohorts: Integers | None  # by user
    notes: dict[str, Any]


def download_path() -> Path:
    """Where `banditfleet download ml-100k` puts the data set."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("BANDITFLEET_CACHE") or Path(cache) / "banditfleet") / "ml-100k.zip"


def rating_files(data: str | None) -> list[Path]:
    """The files of ratings that `data` stands for, then their demographics if there are any."""
    path = Path(data) if data else download_path()
    if not data and not path.exists():
        raise InputError("the ratings world needs --data, or first: banditfleet download ml-100k")
    if path.is_dir():
        found = [
            p
            for pattern in ("{}", "*/{}")
            for n in _COMPANIONS
            for p in path.glob(pattern.format(n))
        ]
        if not found:
            return table_files(path)
        if found[0].parent != path and len({p.parent for p in found}) > 1:
            raise InputError(f"{path} holds several rating sets: name one")
        path = found[0]
    companion = _COMPANIONS.get(path.name)
    beside = [path.with_name(companion)] if companion else []
    return [path, *filter(Path.exists, beside)]


def read_ratings(files: list[Path], reading: Reading) -> Ratings:
    sources, people = _sources(files, Unpacker(reading.spelling))
    given = {role: getattr(reading, role) for role in _NAMES}
    by_option = header_naming(given.values())

    def as_header(cells: list[str]) -> int:
        known = NAMED * sum(map(bool, _roles(cells).values()))
        return known + (by_option(cells) if any(given.values()) else 0)

    parts = [Table(source, as_header, _is_rating_row) for source in sources]
    table = Stack(str(files[0].parent), parts) if parts[1:] else parts[0]
    name, (positions, roles) = table.file, _positions(table, given)
    columns = table.columns(positions)
    columns[positions[2]] = blanked(columns[positions[2]], reading.spelling.missing)
    absent = np.any([column.test(is_missing) for column in columns.values()], axis=0)
    if absent.all():
        raise InputError(f"{name} has no complete rating")
    user, item, rating = (columns[position].take(~absent) for position in positions)
    values = read_numbers([rating], table.separator, reading.spelling.decimal)[:, 0]
    if (lowest := values.min()) + reading.offset < 0:
        raise rating.error(
            rating.cells[rating.codes[values.argmin()]],
            f"is negative, but unrated counts as 0: give --missing {lowest:g} if it means unrated, "
            f"or --offset {1 - lowest:g} to lift the scale",
        )
    values += reading.offset

    (users, user_ids), (items, item_ids) = _numbered(user), _numbered(item)
    guessed = not table.header and not all(given.values())
    if guessed and (len(user_ids) == len(users) > 1 or np.median(values) > _TIMESTAMP):
        raise InputError(
            f"{name}: the first three columns do not look like user, item and rating: "
            "add a header, or give --user, --item and --rating"
        )
    if guessed and not _COMPANIONS.get(PurePosixPath(name).name):
        _log.warning("%s: assuming %s (see --user, --item and --rating)", name, ", ".join(roles))
    pairs, pair_of, repeats = np.unique(
        users * len(item_ids) + items, return_inverse=True, return_counts=True
    )
    notes: dict[str, Any] = {"roles": roles, "rows": len(absent), "rows_dropped": int(absent.sum())}
    notes |= {"rows_repeated": len(values) - len(pairs), "users": len(user_ids)}
    if notes["rows_dropped"]:
        _log.warning("%s: %d rows dropped for missing values", name, notes["rows_dropped"])
    if notes["rows_repeated"]:
        _log.warning("%s: %d repeated ratings were averaged", name, notes["rows_repeated"])
    return Ratings(
        pairs // len(item_ids),
        pairs % len(item_ids),
        np.bincount(pair_of, values) / repeats,
        _cohorts(people, user_ids) if people else None,
        notes | {"items": len(item_ids)},
    )


def _sources(files: list[Path], unpacker: Unpacker) -> tuple[list[Source], Source | None]:
    """The tables of ratings, and the demographics."""
    contents = _movielens_zip(files[0], unpacker) or [(str(p), read_bytes(p)) for p in files]
    sources = [source for content in contents for source in unpacker.sources(*content)]
    first, last = (PurePosixPath(sources[end].name).name for end in (0, -1))
    return (sources[:-1], sources[-1]) if _COMPANIONS.get(first) == last else (sources, None)


def _movielens_zip(path: Path, unpacker: Unpacker) -> list[tuple[str, bytes]]:
    if zipfile.is_zipfile(path):
        with damage_named(str(path)), zipfile.ZipFile(path) as archive:
            members = {PurePosixPath(member).name: member for member in archive.namelist()}
            for name in (name for name in _COMPANIONS if name in members):
                wanted = [members[n] for n in (name, _COMPANIONS[name]) if n in members]
                return [(f"{path}/{m}", unpacker.member(str(path), archive, m)) for m in wanted]
    return []


def _roles(cells: list[str]) -> dict[str, list[int]]:
    """The columns named for each role. A title, or a row of data, names none."""
    is_names = sum(map(bool, cells)) > 1 and not any(map(looks_numeric, cells))
    names = [re.sub(r"\W", "", plain_name(cell)) for cell in cells] if is_names else []
    found = {}
    for role, known in _NAMES.items():
        fitting = [i for i, name in enumerate(names) if re.fullmatch(known, name)]
        # Beside user_id, user_name is only a label.
        best = [i for i in fitting if names[i].endswith("id") or names[i] == "rating"]
        found[role] = best or fitting
    return found


def _is_rating_row(cells: list[str]) -> bool:
    # Generous, so that a damaged first row is reported and not passed over as a title.
    numeric = [looks_numeric(cell) for cell in cells[:3]]
    return numeric[2:] == [True] or numeric[:2] == [True, True]


def _positions(table: Table, given: dict[str, str | None]) -> tuple[list[int], list[str]]:
    """The user, item and rating columns, and the same in words."""
    found = {role: table.find_one(f"--{role}", name) for role, name in given.items() if name}
    if table.header:
        for role, fitting in _roles(table.header).items():
            fitting = [index for index in fitting if index not in found.values()]
            if role not in found and len(fitting) != 1:
                raise InputError(
                    f"{table.file}: the header {table.header!r:.200} needs one {role} column: "
                    f"name it with --{role}"
                )
            found[role] = found[role] if role in found else fitting[0]
    elif len(found) < len(given) and table.width > _USUAL_WIDTH:
        raise InputError(
            f"{table.file} has {table.width} columns and no header with known names: say which "
            "hold the ratings, by name or number, as in --user 1 --item 2 --rating 3"
        )
    free = (index for index in range(_USUAL_WIDTH) if index not in found.values())
    found = {role: found[role] if role in found else next(free) for role in given}
    if len({*found.values()}) < len(found):
        raise InputError("--user, --item and --rating must be three different columns")
    names = dict(enumerate(table.header or (table.unknown_header or (0, []))[1]))
    roles = [f"{role} = {names.get(i) or f'column {i + 1}'}" for role, i in found.items()]
    return list(found.values()), roles


def _plain_id(cell: str) -> str:
    """An id is text, but a spreadsheet may have written 1234 as 1234.0 or 1,234."""
    match = re.fullmatch(r"(\d+|\d{1,3}(?:[.,' \xa0\u202f]\d{3})+)(?:[.,]00?)?", cell, re.ASCII)
    return re.sub(r"\D", "", match[1]) if match else cell


def _unpadded(text: str) -> str:
    return text.lstrip("0") or "0" if text.isdigit() else text


def _numbered(column: Column) -> tuple[Integers, list[str]]:
    ids = [_plain_id(cell) for cell in column.cells]
    ordered = sorted(set(ids), key=lambda text: (len(short := _unpadded(text)), short, text))
    numbers = {text: number for number, text in enumerate(ordered)}
    return np.array([numbers[text] for text in ids], dtype=np.int64)[column.codes], ordered


def _cohorts(people: Source, user_ids: list[str]) -> Integers | None:
    """Users of one age decade, gender and occupation. One who is not listed stands alone."""
    try:
        table = Table(people, lambda _: 0, lambda cells: looks_numeric(cells[0]))
        user, age, gender, occupation = table.columns(range(4)).values()
        if not any(map(looks_numeric, age.cells)):  # MovieLens 1M gives the gender first.
            age, gender = gender, age
        decades = read_numbers([age], table.separator, None)[:, 0] // 10
    except InputError as error:
        _log.warning(
            "%s is not MovieLens's table of users, and is not used (%s)", people.name, error
        )
        return None
    ids = [_unpadded(_plain_id(cell)) for cell in user.cells]
    known = {
        ids[u]: f"{decade}|{gender.cells[g]}|{occupation.cells[o]}".casefold()
        for u, decade, g, o in zip(user.codes, decades, gender.codes, occupation.codes, strict=True)
    }
    keys = [known.get(_unpadded(user_id), user_id) for user_id in user_ids]
    return np.unique(keys, return_inverse=True)[1].astype(np.int64)
