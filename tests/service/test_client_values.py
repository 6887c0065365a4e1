"""The client takes what a Bandit takes, and the service then decides as that Bandit does."""

import dataclasses
import enum
import json
from collections import namedtuple
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from types import SimpleNamespace
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pydantic
import pytest
from support.service import Service

from banditfleet.agent import Bandit, Schema
from banditfleet.client import Client, InputError
from banditfleet.client._values import plain_row
from banditfleet.common.schema.schema import Contents

HUGE = 2**70 + 1
SCHEMA = f"""
actions = [{{ name = "usual", price = 1 }}]
ignore = ["note"]

[fields]
temp = {{ type = "number", low = -5, high = 5 }}
device = {{ type = "category", values = ["mobile", "true", "7", "{HUGE}"] }}
when = "time"

[attributes]
price = {{ type = "number", low = -5, high = 5 }}
"""
Word = enum.Enum("Word", {"MOBILE": "mobile", "SALE": "sale", "TEMP": "temp"}, type=str)
Plain = enum.Enum("Plain", {"SEVEN": 7, "MOBILE": "mobile"})
Level = enum.IntEnum("Level", {"HIGH": 3})
TOKYO = datetime(2024, 3, 1, 23, 30, tzinfo=ZoneInfo("Asia/Tokyo"))
SEQUENCES = list, tuple, pd.Series, pl.Series, pa.array, np.array
ITEMS = {"sku": [2**63 - 1, 2**63 - 2], "price": [1.5, None]}


@dataclasses.dataclass
class Visit:
    temp: float


class Form(pydantic.BaseModel):
    temp: float


ROWS = [
    *({"temp": x} for x in (Decimal("1.50"), Decimal("NaN"), Fraction(1, 3), np.float32(0.1))),
    *({"temp": x} for x in (np.int8(2), np.longdouble(2), pd.NA, np.ma.masked, Level.HIGH)),
    *({"device": x} for x in (Word.MOBILE, Plain.MOBILE, np.True_, Decimal("7.00"))),
    *({"device": x} for x in (HUGE, HUGE - 1, Decimal(HUGE), UUID(int=1))),
    *({"when": x} for x in (TOKYO, pd.Timestamp(TOKYO), date(2024, 3, 2), pd.NaT)),
    *({"when": np.datetime64(x, "ns")} for x in ("2024-03-01T05:00", "NaT")),
    *({"note": x} for x in (object(), b"\xff", {"any": {"depth": [1]}}, np.timedelta64(1, "s"))),
    *(Visit(2), Form(temp=3), SimpleNamespace(temp=1), namedtuple("Row", "temp")(2)),
    *(pd.Series({"temp": 1, "device": "mobile"}), {Word.TEMP: 2}),
]
OFFERS = [
    *(pd.DataFrame(ITEMS), pl.DataFrame(ITEMS), pl.LazyFrame(ITEMS), pa.table(ITEMS)),
    *(make(["usual"]) for make in (pd.Series, pd.Index, pl.Series, pa.array, np.array, frozenset)),
    [{"id": name, "price": 2} for name in (Word.SALE, Plain.SEVEN, Decimal(HUGE), True, 3.0)],
    {Word.SALE: {"price": Decimal("3.00")}, HUGE: pd.Series({"price": 1})},
    [{"price": price} for price in (Decimal("3.00"), np.int64(2), Plain.SEVEN, 10**-200, 1)],
    [{"price": 1, "note": "long " * 40}],
    [SimpleNamespace(name="a", price=1), namedtuple("Item", "sku price")("b", 2)],
]


def assert_same_decisions(spawn, tmp_path, schema, calls):
    (tmp_path / "schema.toml").write_text(schema)
    service = Service(spawn, "--seed", 1, schema=tmp_path / "schema.toml").start()
    bandit = Bandit(Schema.load(tmp_path / "schema.toml"), seed=1)
    with Client(service.url, timeout=60) as client:
        # In the second pass, every prediction depends on how the values of the first were read.
        for number, (row, actions, options) in enumerate(2 * calls):
            results = []
            for each in (client, bandit):
                choice = each.choose(row, actions, top=np.int64(9), **options)
                each.observe(choice.id, Decimal(number % 7))
                results.append((choice.ranking, choice.probability, choice.predicted_reward))
            assert results[0] == results[1], (row, actions)


def test_rows_and_actions_of_every_type(spawn, tmp_path):
    calls = [(row, None, {}) for row in ROWS] + [({}, offer, {}) for offer in OFFERS]
    offer = [{"id": 7, "price": 1}, {"id": "sale", "price": 2}]
    calls += [
        ({}, offer, {"own": 7, "own_probability": Decimal("0.5")}),
        ({}, offer, {"own": Word.SALE, "own_probability": {7.0: 0.25, Word.SALE: Fraction(3, 4)}}),
    ]
    assert_same_decisions(spawn, tmp_path, SCHEMA, calls)


def test_ids_text_and_tags(spawn, tmp_path):
    schema = 'actions = ["a", "b"]\nfields = { user = "id", query = "text", likes = "tags" }'
    rows = [
        *({"user": user} for user in ("007", 7, HUGE, Decimal(HUGE - 1), UUID(int=1), Plain.SEVEN)),
        *({"user": make(b"\x00id\xff!")} for make in (bytes, bytearray, np.bytes_)),
        {"query": 'Crème brûlée 東京 🍮 "[[[[[[[[[{{{" \\'},
        *({"likes": make(["tea", "jazz"])} for make in (*SEQUENCES, set, frozenset)),
        *({"likes": likes} for likes in ([], {Word.SALE, Plain.MOBILE}, [HUGE, None])),
    ]
    assert_same_decisions(spawn, tmp_path, schema, [(row, None, {}) for row in rows])
    # A model may ignore a field's values, so they are also compared as the service gets them.
    fields = Contents(Schema.load(tmp_path / "schema.toml")).fields
    for row in rows:
        ((name, sent),) = json.loads(json.dumps(plain_row("the row", row))).items()
        tokens = fields[name].tokenizer(name)
        assert tokens(sent) == tokens(row[name])


def test_the_longest_vectors(spawn, tmp_path):
    vector = '{ type = "vector", length = 4096 }'
    schema = f'actions = [{{ name = "a" }}]\nfields.taste = {vector}\nattributes.look = {vector}'
    vectors = np.random.default_rng(0).normal(size=(20, 4096))
    # Together, these are larger than the usual limit on a body.
    items = [{"id": HUGE + n, "look": vector} for n, vector in enumerate(vectors)]
    calls = [({"taste": make(vectors[0])}, items[:2], {}) for make in (*SEQUENCES, np.float32)]
    assert_same_decisions(spawn, tmp_path, schema, [*calls, ({}, items, {})])


@pytest.mark.parametrize(
    ("row", "actions", "cause"),
    [
        ([1], None, "dict of fields"),
        ({}, "sale", "list of names"),
        ({}, [1.5], "action's name"),
        ({}, {7: {}, "7": {}}, "listed twice"),
        ({"temp": 10**5000}, None, "cannot be sent"),
        ({"temp": float("inf")}, None, "'temp'"),
    ],
    ids=range(6),
)
def test_what_a_bandit_refuses_raises_despite_a_fallback(shared, row, actions, cause):
    with pytest.raises(InputError, match=cause):
        Client(shared.url, timeout=30, fallback="plain").choose(row, actions)
