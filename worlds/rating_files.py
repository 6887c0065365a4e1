"""Reads ratings and demographics from a MovieLens folder, zip or file, or from any such table."""

import logging
import os
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.tables.numbers import read_numbers
from banditfleet.common.tables.table import (
    Column,
    Table,
    is_missing,
    looks_numeric,
    plain_name,
)
from banditfleet.common.tables.text import decode, read_bytes

_log = logging.getLogger("banditfleet")
# Each ratings file, with the demographics file that may lie beside it.
_COMPANIONS = {"u.data": "u.user", "ratings.dat": "users.dat", "ratings.csv": None}
# Larger than any rating, and smaller than any date written as a number.
_TIMESTAMP = 1e7
_NAMES = {
    "user": ("user", "userid", "uid", "customer", "customerid"),
    "item": ("item", "itemid", "iid", "movie", "movieid", "product", "productid", "bookid"),
    "rating": ("rating", "ratings", "score", "stars"),
}


class Ratings(NamedTuple):
    """One entry for each rated pair. Users and items are numbered in the order of their ids."""

    users: Integers
    items: Integers
    values: Floats
    cohorts: Integers | None  # by user
    notes: dict[str, int]


def download_path() -> Path:
    """Where `banditfleet download ml-100k` puts the data set."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("BANDITFLEET_CACHE") or Path(cache) / "banditfleet") / "ml-100k.zip"


def rating_files(data: str | None) -> list[Path]:
    """The ratings file or zip that `data` stands for, then its demographics if there are any."""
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
            raise InputError(f"{path} holds none of {', '.join(_COMPANIONS)}")
        if found[0].parent != path and len({p.parent for p in found}) > 1:
            raise InputError(f"{path} holds several rating sets: name one")
        path = found[0]
    companion = _COMPANIONS.get(path.name)
    beside = [path.with_name(companion)] if companion else []
    return [path, *filter(Path.exists, beside)]


def read_ratings(files: list[Path], encoding: str | None, decimal: str | None) -> Ratings:
    contents = _unzipped(files[0]) if zipfile.is_zipfile(files[0]) else None
    contents = contents or [(str(path), read_bytes(path)) for path in files]
    (name, text), *people = [(name, decode(data, name, encoding)) for name, data in contents]

    table = Table(name, text, lambda cells: any(_roles(cells).values()), _is_rating_row)
    positions = _positions(table)
    columns = table.columns(positions)
    absent = np.any([column.test(is_missing) for column in columns.values()], axis=0)
    if absent.all():
        raise InputError(f"{name} has no complete rating")
    user, item, rating = (columns[position].take(~absent) for position in positions)
    values = read_numbers([rating], table.separator, decimal)[:, 0]
    if values.min() < 0:
        raise rating.error(rating.cells[rating.codes[values.argmin()]], "is negative")

    (users, user_ids), (items, item_ids) = _numbered(user), _numbered(item)
    if not table.header and (len(user_ids) == len(users) > 1 or np.median(values) > _TIMESTAMP):
        raise InputError(
            f"{name}: the first three columns do not look like user, item and rating: "
            "add a header that names them"
        )
    pairs, pair_of, repeats = np.unique(
        users * len(item_ids) + items, return_inverse=True, return_counts=True
    )
    notes = {"rows": len(absent), "rows_dropped": int(absent.sum())}
    notes |= {"rows_repeated": len(values) - len(pairs), "users": len(user_ids)}
    if notes["rows_dropped"]:
        _log.warning("%s: %d rows dropped for missing values", name, notes["rows_dropped"])
    if notes["rows_repeated"]:
        _log.warning("%s: %d repeated ratings were averaged", name, notes["rows_repeated"])
    return Ratings(
        pairs // len(item_ids),
        pairs % len(item_ids),
        np.bincount(pair_of, values) / repeats,
        _cohorts(*people[0], user_ids) if people else None,
        notes | {"items": len(item_ids)},
    )


def _unzipped(path: Path) -> list[tuple[str, bytes]]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {PurePosixPath(member).name: member for member in archive.namelist()}
            for name, companion in _COMPANIONS.items():
                if name in members:
                    wanted = [members[n] for n in (name, companion) if n in members]
                    return [(f"{path}/{member}", archive.read(member)) for member in wanted]
    except (zipfile.BadZipFile, zlib.error, OSError, RuntimeError, EOFError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    raise InputError(f"{path} holds none of {', '.join(_COMPANIONS)}")


def _roles(cells: list[str]) -> dict[str, list[int]]:
    """The columns named for each role. A title, or a row of data, names none."""
    is_names = sum(map(bool, cells)) > 1 and not any(map(looks_numeric, cells))
    names = [plain_name(cell).replace("-", "") for cell in cells] if is_names else []
    return {role: [i for i, n in enumerate(names) if n in known] for role, known in _NAMES.items()}


def _is_rating_row(cells: list[str]) -> bool:
    # Generous, so that a damaged first row is reported and not passed over as a title.
    numeric = [looks_numeric(cell) for cell in cells[:3]]
    return numeric[2:] == [True] or numeric[:2] == [True, True]


def _positions(table: Table) -> list[int]:
    if not table.header:
        if table.unknown_header:
            line, names = table.unknown_header
            _log.warning(
                "%s, line %d: taking %r as user, item, rating", table.file, line, names[:3]
            )
        return [0, 1, 2]
    roles = _roles(table.header)
    for role, found in roles.items():
        if len(found) != 1:
            raise InputError(
                f"{table.file}: the header {table.header!r:.200} needs one {role} column, "
                f"named one of {', '.join(_NAMES[role])}"
            )
    return [found[0] for found in roles.values()]


def _plain_id(cell: str) -> str:
    """007, 7.0 and 7 are one id, as are 1,234 and 1234."""
    match = re.fullmatch(r"(\d+|\d{1,3}(?:[.,' \xa0\u202f]\d{3})+)(?:[.,]00?)?", cell, re.ASCII)
    return (re.sub(r"\D", "", match[1]).lstrip("0") or "0") if match else cell


def _numbered(column: Column) -> tuple[Integers, list[str]]:
    ids = [_plain_id(cell) for cell in column.cells]
    numeric = np.array([text.isdigit() for text in ids])
    if not numeric.all() and numeric[column.codes].mean() >= 0.5:
        raise column.error(column.cells[int(numeric.argmin())], "is not an id like the others")
    ordered = sorted(set(ids), key=lambda text: (len(text), text))
    numbers = {text: number for number, text in enumerate(ordered)}
    return np.array([numbers[text] for text in ids], dtype=np.int64)[column.codes], ordered


def _cohorts(name: str, text: str, user_ids: list[str]) -> Integers:
    """Users of one age decade, gender and occupation. One who is not listed stands alone."""
    table = Table(name, text, lambda _: False, lambda cells: looks_numeric(cells[0]))
    user, age, gender, occupation = table.columns(range(4)).values()
    if not any(map(looks_numeric, age.cells)):  # MovieLens 1M gives the gender first.
        age, gender = gender, age
    decades = read_numbers([age], table.separator, None)[:, 0] // 10
    known = {
        _plain_id(user.cells[u]): f"{decade}|{gender.cells[g]}|{occupation.cells[o]}".casefold()
        for u, decade, g, o in zip(user.codes, decades, gender.codes, occupation.codes, strict=True)
    }
    keys = [known.get(user_id, user_id) for user_id in user_ids]
    return np.unique(keys, return_inverse=True)[1].astype(np.int64)
