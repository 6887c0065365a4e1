"""Updates of a schema, and the features that its history gives."""

import numpy as np
import pytest

from banditfleet.agent import Forecast, InputError, Schema
from banditfleet.agent.inputs.rows import Rows
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.history import continues, parse_model_schema, without_history
from banditfleet.common.schema.updates import at_site, conflict, reopened, updated

NUMBER = {"type": "number", "mean": 1, "sd": 2}
FIELDS = {"temp": NUMBER, "device": ["mobile", "pc"]}
ROW = {"temp": 3.0, "device": "pc"}
# Each kind of field, with a value.
ADDED = {
    "number": (NUMBER, 4.0),
    "gappy": (NUMBER | {"missing": 0.2, "values": [1, 2]}, 2),
    "category": (["u", "v"], "u"),
    "boolean": ("boolean", True),
    "time": ("time", "2026-03-01T10:00"),
    "vector": ({"type": "vector", "length": 3}, [1.0, 2.0, 0.5]),
}


def schema(fields=FIELDS, actions=("a", "b"), **more):
    return Schema(fields, actions, **{"size": 16} | more)


def after(*schemas):
    held = schemas[0]
    for wanted in schemas[1:]:
        held = updated(held, wanted).schema
    return held


def encode(held, row):
    rows = Rows(held, lambda _, forecast: forecast)
    return rows.one(row, rows.offer(None)).features


@pytest.mark.parametrize("described", [False, True])
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ADDED)
def test_a_new_field_appends_features_that_are_zero_without_it(kind, version, described):
    more = {"format_version": version}
    if described:
        more |= {"actions": {"a": {"price": 1}, "b": {"price": 5}}, "attributes": {"price": NUMBER}}
    field, value = ADDED[kind]
    first = schema(**more)
    second = after(first, schema(FIELDS | {"added": field}, **more))
    third = after(second, schema(FIELDS | {"added": field, "a_third": NUMBER}, **more))
    for earlier, later, row, new in (
        (first, second, ROW, {"added": value}),
        (second, third, ROW | {"added": value}, {"a_third": -1}),
    ):
        old, width = encode(earlier, row), features_of(earlier).width
        without, given = encode(later, row), encode(later, row | new)
        assert np.allclose(without[..., :width], old, 0, 1e-12)
        assert np.allclose(given[..., :width], old, 0, 1e-12)
        assert np.abs(without[..., width:]).max() < 1e-12 < 0.1 < np.abs(given[..., width:]).max()
        features, last = features_of(later), np.atleast_2d(given)[-1]
        assert sum(part.width for part in features.parts) == features.width == len(last)
        assert np.allclose(features.of(features.numbers_behind(last)), last, 0, 1e-12)
    assert parse_model_schema(str(third)) == third
    assert str(third).startswith("format_version = 2\n")
    assert continues(third, first)
    assert not continues(third, without_history(third))


def test_a_new_attribute_is_crossed_with_the_row():
    first = schema(actions={"a": {"price": 1}}, attributes={"price": NUMBER}, size=0)
    actions = {"a": {"price": 1}, "b": {"price": 1, "red": True}}
    second = after(
        first, schema(actions=actions, attributes={"price": NUMBER, "red": "boolean"}, size=0)
    )
    width = features_of(first).width
    plain, red = encode(second, ROW)[:, width:]
    assert not plain.any()
    assert np.count_nonzero(red) == len(red) == 4
    assert at_site(second, first).actions == ("a", "b")


def test_batches_and_forecasts_agree_with_single_rows():
    held = after(schema(), schema({"device": FIELDS["device"], "wind": NUMBER}, size=24))
    rows, winds = Rows(held, lambda _, forecast: forecast), [-3.0, 0.5, 6.0]
    each = [encode(held, ROW | {"wind": wind}) for wind in winds]
    columns = {"wind": winds, "device": ["pc"] * 3, "temp": ["ignored"] * 3}
    assert np.allclose(rows.many(columns, 3, rows.offer(None), 99).features, each)
    forecast = Forecast.ensemble(winds)
    assert np.allclose(encode(held, ROW | {"wind": forecast}), np.mean(each, axis=0))


def test_a_dropped_field_is_missing_until_it_comes_back():
    first, fewer = schema(), schema({"temp": NUMBER})
    dropped = after(first, fewer)
    assert without_history(dropped) == fewer
    assert encode(dropped, ROW).tolist() == encode(first, {"temp": 3.0}).tolist()
    assert encode(after(dropped, first), ROW).tolist() == encode(first, ROW).tolist()
    retyped = after(dropped, schema({"temp": NUMBER, "device": "boolean"}))
    assert features_of(retyped).width > features_of(first).width
    assert parse_model_schema(str(retyped)) == retyped


def test_a_new_value_keeps_its_token():
    first = schema()
    update = updated(first, schema(FIELDS | {"device": ["tv", "mobile", "pc"]}))
    assert update.changes == ["add 'tv' to field 'device'"]
    before, since = (features_of(s).hasher.of_row({"device": "tv"}) for s in (first, update.schema))
    assert before.keys.tolist() == since.keys.tolist()
    assert reopened(update.schema, first).changes == []


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [
        (schema(FIELDS | {"temp": "boolean"}), "type = 'number', not 'boolean'.*another name"),
        (schema(FIELDS | {"temp": NUMBER | {"sd": 3}}), "sd = 2.0, not 3.0.*another name"),
        (schema(FIELDS | {"device": ["pc", "tv"]}), "must keep listing"),
        (schema(size=8), "size = 16, not 8. The size can only rise"),
        (schema(seed=1), "seed = 0, not 1"),
        (schema(format_version=2), "format_version = 1, not 2"),
        (schema(actions={"a": {"p": 1}}, attributes={"p": NUMBER}), "only names"),
    ],
)
def test_what_cannot_change_is_refused_with_the_way_to_do_it(wanted, cause):
    for change in (updated, reopened):
        with pytest.raises(InputError, match=cause):
            change(schema(), wanted)


def test_an_update_from_an_older_schema_conflicts():
    held = after(schema(), schema(FIELDS | {"x": NUMBER}))
    for stale in (
        schema(FIELDS | {"y": NUMBER}),
        schema({"temp": NUMBER}),
        schema(size=32),
        schema(actions=["a", "c"]),
    ):
        assert conflict(held, stale) == "add field 'x' (number)"
    for sound in (schema(), schema(FIELDS | {"x": NUMBER, "y": NUMBER}), schema({"x": NUMBER})):
        assert conflict(held, sound) is None


@pytest.mark.parametrize("damage", ["size = 99\n", "fields = 3\n", "= =\n", ""])
def test_a_damaged_history_is_refused(damage):
    with pytest.raises(InputError, match="history is damaged"):
        parse_model_schema(f"{schema()}\n[[history]]\n{damage}")
