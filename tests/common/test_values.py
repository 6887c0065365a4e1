"""Enums, decimals and records count as the plain values that they stand for."""

import enum
import sqlite3
from collections import namedtuple
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pydantic
import pytest

from banditfleet.agent import Bandit, Schema
from banditfleet.common.schema.values import as_plain, as_row, as_text, is_missing

WORDS, NUMBERS = {"A": "tea", "B": "juice"}, {"A": 7, "B": 9}
ENUMS = {
    "str mixin": enum.Enum("Kind", WORDS, type=str),
    "StrEnum": enum.StrEnum("Kind", WORDS),
    "plain of text": enum.Enum("Kind", WORDS),
    "int mixin": enum.Enum("Kind", NUMBERS, type=int),
    "IntEnum": enum.IntEnum("Kind", NUMBERS),
    "plain of numbers": enum.Enum("Kind", NUMBERS),
}


@pytest.fixture(params=ENUMS)
def kind(request):
    return ENUMS[request.param]


def test_a_member_is_its_value_in_a_row(kind):
    schema = Schema({"kind": list(kind)}, ["a"])
    assert schema == Schema({"kind": [kind.A.value, kind.B.value]}, ["a"])
    bandit = Bandit(schema, seed=1)
    bandit.warm_start([{"kind": kind.A}, {"kind": kind.B}] * 20, ["a"] * 40, [1.0, 0.0] * 20)
    assert bandit.predict({"kind": kind.A}) == bandit.predict({"kind": kind.A.value})
    assert bandit.predict({"kind": kind.A})["a"] > 0.9


def test_members_are_inferred_as_their_values(kind):
    members, values = ([{"x": cell} for cell in c] * 20 for c in (kind, [m.value for m in kind]))
    assert Schema.infer(members, ["a"]) == Schema.infer(values, ["a"])


def test_a_member_names_an_action_by_its_value(kind):
    first, second = (str(member.value) for member in kind)
    bandit = Bandit(Schema({}, kind), shadow=True)
    assert bandit.schema.actions == (first, second)
    choice = bandit.choose({}, list(kind), own=kind.B, own_probability={kind.A: 0.25, kind.B: 0.75})
    assert (choice.action, choice.probability) == (second, 0.75)


def test_a_member_is_its_value_as_an_attribute(kind):
    def schema(cells):
        return Schema.infer([{"x": 1.0}], [{"name": cell, "kind": cell} for cell in cells])

    assert str(schema(kind)) == str(schema([member.value for member in kind]))


@pytest.mark.parametrize("named", [True, False])
def test_a_decimal_is_its_number(named):
    def schema(number):
        prices = [number("3.00"), number("4.50"), number("0.00")]
        items = [{"price": p} | ({"name": i} if named else {}) for i, p in enumerate(prices)]
        return Schema.infer([{"x": price} for price in prices], items)

    assert str(schema(Decimal)) == str(schema(float))
    assert Bandit(schema(Decimal)).choose({"x": Decimal("3.00")}).action in schema(float).actions


def test_large_decimals_stay_exact():
    assert as_text(Decimal(2**70 + 1)) == str(2**70 + 1)
    assert as_plain(Decimal(2**70 + 1)) == 2**70 + 1
    assert as_text(Decimal(f"{2**70}.5")) is None


def test_plain_values_of_lists_and_times():
    assert as_plain(np.array([0.5, 1], np.float32)) == [0.5, 1.0]
    assert as_plain({"b", ENUMS["str mixin"].A}) == ["b", "tea"]
    assert as_plain(date(2026, 1, 31)) == "2026-01-31T00:00:00"


def test_what_is_missing():
    assert all(map(is_missing, [None, np.nan, Decimal("NaN"), Decimal("sNaN"), np.ma.masked]))
    assert not any(map(is_missing, [[], [None], np.array([np.nan, 1]), np.array([]), "", 0]))


@dataclass(slots=True)
class Item:
    name: str
    price: float


class Model(pydantic.BaseModel):
    name: str
    price: float


def database_row(name, price):
    database = sqlite3.connect(":memory:")
    database.row_factory = sqlite3.Row
    row = database.execute("SELECT ? AS name, ? AS price", (name, price)).fetchone()
    database.close()
    return row


@pytest.mark.parametrize(
    "record", [Item, Model, SimpleNamespace, namedtuple("Item", "name price"), database_row]
)
def test_a_record_serves_as_a_row_and_as_an_item(record):
    dicts = [{"name": "tea", "price": 3.0}, {"name": "juice", "price": 4.5}]
    records = [record(**fields) for fields in dicts]
    assert as_row("the row", records[0]) == dicts[0]
    assert Schema.infer(records, records) == Schema.infer(dicts, dicts)


def test_a_member_of_numbers_is_a_number():
    bandit = Bandit(Schema({"x": {"type": "number", "low": 5, "high": 10}}, ["a"]))
    bandit.warm_start([{"x": 7}, {"x": 9}], ["a", "a"], [0, 1])
    assert bandit.predict({"x": ENUMS["plain of numbers"].B}) == bandit.predict({"x": 9})


def test_a_member_still_matches_the_name_that_the_last_release_inferred_for_it():
    bandit = Bandit(Schema({"kind": ["Kind.A", "Kind.B"]}, ["a"]))
    bandit.warm_start([{"kind": "Kind.A"}, {"kind": "Kind.B"}], ["a", "a"], [0, 1])
    assert bandit.predict({"kind": ENUMS["str mixin"].B}) == bandit.predict({"kind": "Kind.B"})
