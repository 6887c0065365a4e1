"""Tells from a sample what kind of field each column is. Only rounded summaries are kept."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from numbers import Integral
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_NAME_LENGTH, MAX_VECTOR_LENGTH
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema import first_inference
from banditfleet.common.schema.column_names import names_an_id, names_the_row, names_what_recurs
from banditfleet.common.schema.fields import Boolean, Category, Field, Time
from banditfleet.common.schema.summaries import summarised_number, summarised_vector
from banditfleet.common.schema.token_fields import Id, Tags, Text
from banditfleet.common.schema.values import (
    as_id,
    as_list,
    as_text,
    as_time,
    is_missing,
    is_number,
)
from banditfleet.common.schema.wide import commonest, narrowed
from banditfleet.common.schema.words import WITHOUT_SPACES, folded

_log = logging.getLogger("banditfleet")
Columns = Mapping[str, Sequence[Any]]
# Inference reads this many rows at most, and this many vectors, spread evenly over those given.
_SAMPLE = 10_000
_VECTOR_SAMPLE = 1000
# A category lists this many values at most. If it has more, a listed one must occur this often.
_MAX_LISTED = 32
_LEAST_OCCURRENCES = 3
# Fewer rows cannot show that a column hardly repeats itself.
_ENOUGH = 20
# Above this share of distinct values, a column never repeats itself but for a duplicated row.
_ALL_DISTINCT = 0.95
# Text has over this share of distinct values. The share falls as a sample grows, so it is also
# measured on this many rows.
_DISTINCT_IN_TEXT = 0.3
_ROWS_FOR_TEXT = 200
_NAMES_OF_UTC = {"UTC", "UCT", "GMT", "GMT0", "GMT+0", "GMT-0", "Greenwich", "Universal", "Zulu"}
_AMOUNT, _CURRENCY = r"[-+]?\d+(?:[.,]\d+)*", "[$€£¥₹₩]"
# As in $4.50, 4,50 €, 12%, 20°C, 3.5 kg and 80 km/h. A code such as 12ab is none.
_NUMBER_WITH_UNIT = re.compile(
    rf"-?{_CURRENCY} ?{_AMOUNT}|{_AMOUNT}(?: ?(?:{_CURRENCY}|%|°\w?)| [^\W\d]{{1,4}}(?:/\w+)?)"
)
_ROW_NAME = "it looks like an id"


def sample_of(columns: Columns, left_out: Collection[str]) -> Columns:
    return {
        name: _spread(column, _SAMPLE)
        for name, column in columns.items()
        if checks.label("a column's name", name) not in left_out
    }


def inferred_fields(
    sample: Columns, categories: Collection[str], stored_as_categories: Collection[str], budget: int
) -> dict[str, Field]:
    """The fields of the columns that can be used, in about `budget` dense numbers at most.

    categories: the columns that the user says are categories.
    stored_as_categories: those that a data frame says are, which may still be ids or text.
    """
    fields = {}
    for name, column in sample.items():
        found = _field(name, column, forced=name in categories, coded=name in stored_as_categories)
        if isinstance(found, str):
            _log.warning("column %r is left out: %s", name, found)
        else:
            fields[name] = found
    fields = narrowed(fields, budget)
    for name, field in fields.items():
        if isinstance(field, Id | Text):
            _log.info("column %r is a field of type %s", name, field.kind)
    return fields


def first_fields(sample: Columns, categories: Collection[str]) -> dict[str, Field]:
    """The fields that format 1 has for the same sample. Nothing is logged."""
    found = {
        name: first_inference.infer_field(name, column, category=name in categories)
        for name, column in sample.items()
    }
    return {name: field for name, field in found.items() if isinstance(field, Field)}


def _field(name: str, column: Sequence[Any], *, forced: bool, coded: bool) -> Field | str:
    """The field, or why the column is left out."""
    if not (values := first_inference.present(column)):
        return "it has no values in the sample"
    if all(isinstance(value, timedelta | np.timedelta64) for value in values):
        return "it holds durations: give them as numbers, such as seconds"
    if not (forced or coded):
        if all(isinstance(value, bool | np.bool_) for value in values):
            return Boolean()
        if all(map(is_number, values)):
            return _from_numbers(name, values, len(column))
        if all(map(as_time, values)):
            return Time(_zone(values))
        if all(isinstance(value, bytes) for value in values):
            return _named_id(name, len({*values}), len(values)) or Id()
        if any(as_list(value) is not None for value in values):
            return _from_lists(name, values)
    texts = list(map(as_id, values)) if _are_mixed_names(name, values) else values
    counts = first_inference.text_counts(name, texts, category=forced or coded)
    if forced or any(as_id(value) is None for value in values):
        return _category(counts, len(column), forced=True)
    if len(counts) > _MAX_LISTED and all(map(_NUMBER_WITH_UNIT.fullmatch, counts)):
        _log.warning(
            "column %r has values such as %.60r, which are taken as names. "
            "To use them as numbers, remove their unit",
            name,
            values[0],
        )
    return _named_id(name, len(counts), len(values)) or _from_texts(values, counts, len(column))


def _are_mixed_names(name: str, values: list[Any]) -> bool:
    """Whether whole numbers or bytes among text are names too, as ids and categories take them.

    A few words among numbers are more likely mistakes, unless the column is named like an id.
    """
    others = [value for value in values if not isinstance(value, str)]
    if not others or any(as_id(value) is None for value in others):
        return False
    return names_an_id(name) or len(others) < len(values) / 2


def _named_id(name: str, distinct: int, count: int) -> Id | str | None:
    """An id, or why the column is left out, if its name and its distinct values say so."""
    if count <= 2 or not names_an_id(name):
        return None
    if names_the_row(name) and distinct > _ALL_DISTINCT * count:
        return _ROW_NAME
    return Id() if distinct > min(_MAX_LISTED, count / 2) else None


def _from_numbers(name: str, values: list[Any], rows: int) -> Field | str:
    # Before the check for size, which a hash of 128 bits would fail.
    if all(isinstance(value, Integral) for value in values) and _beyond_floats(values):
        return _named_id(name, len({*values}), len(values)) or Id()
    numbers = first_inference.finite_numbers(name, values)
    if (numbers == numbers.round()).all():
        counts_rows = len(values) >= _ENOUGH and (np.diff(numbers) == 1).all()
        if counts_rows and not names_what_recurs(name):
            return _ROW_NAME
        counts = Counter(str(int(value)) for value in values)
        if found := _named_id(name, len(counts), len(values)):
            return found
        if names_an_id(name) or first_inference.CODE_NAME.search(name):
            return _category(counts, rows)
        if _look_like_hashes(numbers):
            return Id()
    return summarised_number(name, values, numbers, rows)


def _beyond_floats(values: list[Any]) -> bool:
    """Whether most of these whole numbers have more digits than any measurement, or a float."""
    return sum(abs(int(value)) > 2**53 for value in values) > len(values) / 2


def _look_like_hashes(numbers: Floats) -> bool:
    """Hashes of 31 bits or more are spread evenly from zero up, and their last digits are random.

    Timestamps are far from zero, and large amounts are skewed or round.
    """
    sizes = np.unique(np.abs(numbers))
    if len(sizes) <= _MAX_LISTED or not 2**30 < sizes[-1] <= 2**64:
        return False
    levels = np.array([0.25, 0.5, 0.75])
    even = np.abs(np.quantile(sizes, levels) / sizes[-1] - levels).max() < 0.2
    return bool(even and np.mean(sizes % 10 == 0) < 0.5)


def _from_texts(values: list[Any], counts: Counter[str], rows: int) -> Field:
    distinct = len({*map(folded, counts)})
    hardly_repeats = len(values) >= _ENOUGH and distinct > len(values) / 2
    category = Id() if hardly_repeats else _category(counts, rows)
    wordy = sum(count for text, count in counts.items() if _has_several_words(text))
    if wordy <= len(values) / 2 or not all(isinstance(value, str) for value in values):
        return category
    few = _spread(values, _ROWS_FOR_TEXT)
    share = max(distinct / len(values), len({*map(folded, few)}) / len(few))
    varied = distinct > _MAX_LISTED and share > _DISTINCT_IN_TEXT
    return Text() if varied or isinstance(category, Id) else category


def _has_several_words(text: str) -> bool:
    return len(text.split(maxsplit=1)) > 1 or bool(WITHOUT_SPACES.search(text))


def _category(counts: Counter[str], rows: int, *, forced: bool = False) -> Category | Id:
    """An id if no value is worth listing, unless the column is `forced` to be a category."""
    spellings = defaultdict(list)
    for text in counts:
        spellings[folded(text)].append(text)
    merged = {
        min(texts, key=lambda t: (t != t.strip(), -counts[t], t)): sum(counts[t] for t in texts)
        for texts in spellings.values()
    }
    usable = sorted((-n, text) for text, n in merged.items() if len(text) <= MAX_NAME_LENGTH)
    least = _LEAST_OCCURRENCES if len(merged) > _MAX_LISTED else 1
    frequent = sum(merged[text] >= least for _, text in usable[:_MAX_LISTED])
    if not usable or not (frequent or forced):
        return Id()
    ranked = tuple(text for _, text in usable)
    shares = tuple(round(merged[text] / rows, 3) for text in ranked)
    return commonest(Category(ranked, shares), max(frequent, 1))


def _from_lists(name: str, values: list[Any]) -> Field | str:
    lists = [as_list(value) for value in _spread(values, _VECTOR_SAMPLE)]
    lengths = {None if entries is None else len(entries) for entries in lists}
    entries = [entry for each in lists for entry in each or ()]
    one_of_each_type = {type(entry): entry for entry in entries}.values()
    ordered = not any(isinstance(value, set | frozenset) for value in values)
    if entries and ordered and len(lengths) == 1 and all(map(is_number, one_of_each_type)):
        if (length := len(entries) // len(lists)) > MAX_VECTOR_LENGTH:
            return f"its lists have {length:,} numbers; the limit is {MAX_VECTOR_LENGTH:,}"
        return summarised_vector(checks.finite(f"column {name!r}", lists, 2))
    for value in values:
        tags = [value] if isinstance(value, str) else as_list(value)
        if tags is None or any(as_text(tag) is None and not is_missing(tag) for tag in tags):
            raise InputError(
                f"column {name!r} must hold only lists of tags, or only lists of equally many "
                f"numbers, but has {value!r:.60} among its values: convert it, or ignore it"
            )
    return Tags()


def _zone(times: list[Any]) -> str:
    """The name of the zone that the zoned times share. UTC says nothing about the local clock."""
    zones = [zone for time in times if (zone := getattr(time, "tzinfo", None))]
    # The standard library's zones have a key, and those of pytz a zone.
    names = {getattr(zone, "key", None) or getattr(zone, "zone", None) or "" for zone in zones}
    if len(names) != 1 or (name := names.pop()).removeprefix("Etc/") in _NAMES_OF_UTC:
        return ""
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return ""


def _spread(values: Sequence[Any], most: int) -> Sequence[Any]:
    return values[:: max(len(values) - 1, 0) // most + 1]
