"""What the kinds of field make of a value: numbers, tokens, or an error."""

import datetime
import uuid

import numpy as np
import pytest

from banditfleet.agent import Bandit, InputError, Schema
from banditfleet.common.schema.fields import Category, Number, Time
from banditfleet.common.schema.schema import Contents, difference, parse_schema
from banditfleet.common.schema.token_fields import Id, Tags, Text, Vector

NUMBER = {"type": "number", "mean": 0, "sd": 1}


def written(field, value):
    return np.frombuffer(field.writer("x")(value)).tolist()


@pytest.mark.parametrize(
    ("entry", "version"),
    [
        *((entry, 1) for entry in (NUMBER, ["u"], "time", "boolean")),
        *((entry, 2) for entry in ("id", "text", "tags", {"type": "vector", "length": 3})),
        (NUMBER | {"quantiles": list(range(9))}, 2),
        ({"type": "time", "zone": "Asia/Tokyo"}, 2),
        ({"type": "category", "values": ["u"], "local": True}, 2),
    ],
)
def test_a_schema_has_the_oldest_format_that_holds_it(entry, version):
    for schema in (Schema({"x": entry}, ["a"]), Schema({}, {"a": {}}, attributes={"x": entry})):
        assert Contents(schema).format_version == version
        assert parse_schema(str(schema)) == schema


def test_the_format_is_a_difference():
    old, new = (Schema({"x": NUMBER}, ["a"], format_version=version) for version in (1, 2))
    assert difference(old, new) == "format_version = 1, not 2"
    assert "upgrade" in difference(new, old)


@pytest.mark.parametrize(
    ("field", "value", "tokens"),
    [
        *((Id(), value, ["7"]) for value in (7, "7", 7.0, np.uint8(7), b"7")),
        (Id(), " Ab", [" Ab"]),
        (Id(), 2**70 + 1, [str(2**70 + 1)]),
        (Id(), uuid.UUID(int=1), ["00000000-0000-0000-0000-000000000001"]),
        (Tags(), ["b", "A ", 3, "a", None, ""], ["3", "a", "b"]),
        (Tags(), np.array(["b", "a"]), ["a", "b"]),
        (Tags(), "Two words", ["two words"]),
        (Text(), "Delivery in 1234567 h? DELIVERED!", ["deliv", "in", "1234567", "h", "?", "!"]),
        (Text(), "Straße \uff21\uff22 e\u0301cole ❤️", ["stras", "ab", "école", "❤"]),
        (Text(), "नमस्ते दुनिया", ["नमस्ते", "दुनिया"]),
        (Text(), "東京へ 5G", ["東", "京", "東京", "へ", "京へ", "5", "g"]),
        (Text(), "ดีมาก", ["ดี", "ม", "ดีม", "า", "มา", "ก", "าก"]),
        (Text(), " ".join(map(str, range(999))), list(map(str, range(256)))),
        (Category(("mobile",)), "Mobile ", []),
        (Category(("mobile",)), " TV", ["tv"]),
        (Category(("ab", "AB")), "Ab", ["ab"]),
        *((field, np.nan, []) for field in (Id(), Tags(), Text(), Category(("u",)))),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_tokens(field, value, tokens):
    assert list(field.tokenizer("x")(value)) == tokens


def test_ascii_text_has_the_same_tokens_beside_other_scripts():
    text, tokens = "".join(map(chr, range(128))) + " don't_stop mp3s", Text().tokenizer("x")
    assert tokens(text + " é") == [*tokens(text), "é"]


@pytest.mark.parametrize(
    ("field", "value"),
    [(Id(), 1.5), (Id(), [1]), (Tags(), [1.5]), (Tags(), {"a": 1}), (Tags(), 3), (Text(), ["a"])],
)
def test_a_value_of_the_wrong_type_has_no_tokens(field, value):
    with pytest.raises(InputError, match="field 'x' must be"):
        field.tokenizer("x")(value)


def test_a_category_matches_exactly_and_else_by_its_one_folded_spelling():
    field = Category(("mobile", "ab", "AB"))
    assert written(field, "\uff2dobile ") == written(field, "mobile") != written(field, None)
    assert written(field, "ab") != written(field, "AB")
    assert written(field, "Ab") == written(field, None)


def test_a_vector_is_centred_scaled_and_clipped():
    read = Vector(2, (1, 1), 2).reader("x")
    assert read([4, 5]) == pytest.approx([1.5, 2])
    assert read(np.array([301, 401])) == pytest.approx([3, 4])
    assert read(None) is None
    assert Vector(2).reader("x")((3, 4)) == pytest.approx([0.6, 0.8])
    assert written(Vector(2), [0, 0]) == written(Vector(2), None) == [0, 0]
    for wrong in ([1], [1, np.nan], [1, None], ["1", "2"], "12", 5, [[1, 2]], {1, 2}):
        with pytest.raises(InputError, match="field 'x'"):
            read(wrong)


@pytest.mark.parametrize("length", [3, 64, 384])
def test_a_vector_weighs_as_much_as_eight_fields_at_most(length):
    field, vectors = Vector(length), np.random.default_rng(0).normal(size=(300, length))
    numbers = field.column(field.writer("x"), vectors)
    assert numbers.shape == (300, min(length, 64))
    assert sum(field.variances) == pytest.approx(min(length, 8))
    assert (numbers**2).sum(axis=1).mean() == pytest.approx(min(length, 8), rel=0.05)


def test_standardised_numbers_are_those_that_are_written():
    field, values = Number(1, 0.5, knee=3, missing=0.1), np.array([-2, 0, 4, 1e9])
    assert field.standardised(values) == pytest.approx([written(field, v)[0] for v in values])


def test_a_zone_makes_one_instant_one_value():
    same = "2026-03-01T03:00Z", "2026-02-28T20:00-07:00", datetime.datetime(2026, 3, 1, 12)
    for value in same:
        assert written(Time("Asia/Tokyo"), value) == written(Time(), "2026-03-01T12:00")


def test_every_type_can_describe_an_action():
    kinds = {"maker": "id", "title": "text", "tags": "tags", "v": {"type": "vector", "length": 2}}
    tea = {"maker": b"m1", "title": "Green tea", "tags": {"hot", None}, "v": np.array([1.0, 2])}
    schema = Schema({}, {"tea": tea}, attributes=kinds)
    assert parse_schema(str(schema)) == schema
    assert Bandit(schema).choose({}).action == "tea"
    with pytest.raises(InputError, match="'title' must be text"):
        Schema({}, {"tea": tea | {"title": 1.5}}, attributes=kinds)


def test_inference_takes_items_of_which_only_some_have_attributes():
    items = ["water", {"name": "tea", "price": 3}, {"name": "juice", "price": 4}]
    schema = Schema.infer([{"temp": -5.0}, {"temp": 25.0}], items)
    assert parse_schema(str(schema)) == schema
    assert list(Bandit(schema).predict({}, items)) == ["water", "tea", "juice"]
