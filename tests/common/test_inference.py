"""Which field a column of a sample becomes, and how an inferred schema meets a stored one."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from banditfleet.agent import Bandit, InputError, RefusedError, Schema
from banditfleet.common.schema.schema import Contents, difference, in_format_1, parse_schema

RNG = np.random.default_rng(0)
ROWS = 200
DISTINCT = RNG.permutation(5000)[:ROWS]


def infer(values, name="x", **options):
    return Schema.infer(pd.DataFrame({name: values}), ["a", "b"], **options)


def field_of(values, name="x", **options):
    return Contents(infer(values, name, **options)).fields.get(name)


def cycle(pattern, distinct):
    return [pattern.format(n % distinct) for n in range(ROWS)]


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("id", "userid user_id customerID sku USERID id_user hotelid videoid account_no"),
        ("number", "paid valid humid amountpaid bid uric_acid heat_index orders"),
        (None, "order_id requestId uuid id index"),
    ],
)
def test_a_name_tells_what_distinct_whole_numbers_are(kind, names):
    found = {name: getattr(field_of(DISTINCT, name), "kind", None) for name in names.split()}
    assert found == dict.fromkeys(names.split(), kind)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("x", range(ROWS), None),
        ("user_id", range(ROWS), "id"),
        ("order_id", DISTINCT % 50, "id"),
        ("shop_id", DISTINCT % 5, "category"),
        ("user_id", pd.Categorical(cycle("u{}", 40)), "id"),
        ("x", cycle("u{}", 120), "id"),
        ("x", cycle("u{}", 60), "category"),
        ("x", [str(n).encode() for n in DISTINCT], "id"),
        ("x", RNG.integers(2**32, size=ROWS), "id"),
        ("x", RNG.integers(-(2**63), 2**63, size=ROWS), "id"),
        ("x", 1_770_000_000_000 + DISTINCT * 1234, "number"),
        ("x", np.exp(RNG.normal(20, 2, ROWS)).round(), "number"),
        ("x", cycle("red shoes {}", 70), "text"),
        ("x", cycle("赤い靴{}", 70), "text"),
        ("x", cycle("Airline {}", 42), "category"),
        ("x", cycle("a long text " * 20 + "{}", 3), "text"),
        ("x", [["a", "b"], [], None, ["c"]], "tags"),
        ("x", [[1, 2], [3]], "tags"),
        ("x", list(RNG.normal(size=(ROWS, 100))), "vector"),
        ("x", [[0.5] * 5000], None),
    ],
    ids=lambda value: ascii(value)[:16],
)
def test_the_kind_of_a_column(name, values, kind, caplog):
    assert getattr(field_of(values, name), "kind", None) == kind
    assert bool(caplog.messages) == (kind is None)


def test_only_values_that_recur_are_listed_among_many():
    values = [*["common"] * 150, *["rare"] * 3, *["rarer"] * 2, *map(str, range(45))]
    assert field_of(values).values == ("common", "rare")
    assert field_of(values[:160]).values == (*"01234", "common", "rare", "rarer")


def test_spellings_of_one_value_are_one_category():
    field = field_of(["Mobile", "mobile ", "mobile", "mobile", "pc"])
    assert (field.values, field.shares) == (("mobile", "pc"), (0.8, 0.2))


def test_a_vector_has_the_samples_mean_and_scale():
    field = field_of(list(RNG.normal(3, 0.5, size=(ROWS, 16))))
    assert field.mean == pytest.approx([3] * 16, abs=0.15)
    assert field.scale == pytest.approx(2, abs=0.11)


def test_numbers_get_quantiles():
    assert field_of(np.linspace(0, 100, 501)).quantiles == (2, 14, 26, 38, 50, 62, 74, 86, 98)
    assert not field_of(DISTINCT % 2).curved
    assert field_of([-5.0, 25.0]).curved


@pytest.mark.parametrize("wild", [[99999], [-9999] * 25, [-9999, 2**31 - 1], [999]])
def test_outliers_do_not_set_the_scale(wild, caplog):
    field = field_of([*np.random.default_rng(1).normal(30, 6, 500), *wild])
    assert (field.mean, field.sd, field.knee) == pytest.approx((30, 6, 0), abs=0.6)
    assert f"has {' and '.join(map(str, sorted({*wild})))}, far from" in caplog.text


def test_heavy_tails_are_not_outliers(caplog):
    rng = np.random.default_rng(2)
    for _ in range(20):
        rare = rng.exponential(size=ROWS) * (rng.random(ROWS) < 0.1)
        for values in (rng.lognormal(0, 2, ROWS), rng.pareto(1.5, ROWS), rare):
            schema = infer(values)
            new, old = (Contents(s).fields["x"] for s in (schema, in_format_1(schema)))
            assert (new.mean, new.sd, new.knee) == (old.mean, old.sd, old.knee)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("categories", "numbers", "fields", "most"),
    [(26, 13, 39, 256), (300, 0, 300, 256), (1, 384, 385, 448), (0, 600, 512, 512)],
)
def test_a_wide_table_gives_a_working_schema(categories, numbers, fields, most, caplog):
    frame = pd.DataFrame(
        {f"c{n}": [f"k{value % 30}" for value in range(60)] for n in range(categories)}
        | {f"x{n}": RNG.normal(size=60) for n in range(numbers)}
    )
    schema = Schema.infer(frame, ["a", "b"])
    assert len(schema.fields) == fields
    assert sum(len(field.variances) for field in Contents(schema).fields.values()) <= most
    assert Bandit(schema).choose(frame.iloc[0]).action in "ab"
    assert ("a vector" in caplog.text) == (numbers > 256)


@pytest.mark.parametrize(("zone", "kept"), [("Asia/Tokyo", "Asia/Tokyo"), ("UTC", ""), (None, "")])
def test_a_zoned_sample_gives_its_zone(zone, kept):
    assert field_of(pd.date_range("2026-01-01", periods=5, tz=zone)).zone == kept


def test_a_change_of_offset_is_warned_of_once(caplog):
    winter, summer = (
        {"t": datetime.datetime(2026, month, 1, tzinfo=ZoneInfo("America/Denver")).isoformat()}
        for month in (1, 7)
    )
    utc = {"t": "2026-01-01T07:00Z"}
    local = Bandit(Schema.infer([winter], ["a"]))
    local.choose_many([winter, summer, {"t": "2026-01-01T07:00"}, {}])
    Bandit(Schema({"t": {"type": "time", "zone": "UTC"}}, ["a"])).choose_many([winter, utc])
    Bandit(Schema.infer([winter, utc], ["a"])).choose_many([winter, utc])
    assert not caplog.messages

    warmed = Bandit(Schema({"t": "time"}, ["a"]))
    warmed.warm_start([utc], ["a"], [1])
    for bandit in (warmed, Bandit(Schema.infer([utc], ["a"]))):
        caplog.clear()
        bandit.choose(winter)
        bandit.choose(summer)
        (message,) = caplog.messages
        assert "UTC-7 and UTC+0" in message
        assert "set its zone" in message


def test_an_inferred_schema_yields_to_the_folders(tmp_path):
    frame = pd.DataFrame({"session": cycle("s{}", ROWS), "temp": RNG.normal(size=ROWS)})
    items = [{"name": f"i{n}", "price": n * 1.5, "title": f"Item {n}"} for n in range(40)]
    stored = parse_schema(str(in_format_1(Schema.infer(frame, items))))
    with Bandit(stored, state_dir=tmp_path) as bandit:
        bandit.observe(bandit.choose(frame.iloc[0]).id, 1.0)

    later = Schema.infer(frame[50:], items[5:])
    with Bandit(later, state_dir=tmp_path) as bandit:
        assert difference(stored, bandit.schema) is None
        assert (bandit.status().observations, bandit.schema.actions) == (1, later.actions)
        assert bandit.choose(frame.iloc[0]).action in later.actions
    with pytest.raises(InputError, match="the state folder has a schema with"):
        Bandit(parse_schema(str(later)), state_dir=tmp_path)


@pytest.mark.slow
def test_a_schema_too_long_for_a_fleet_still_reopens_its_folder(coordinator, tmp_path):
    items = [{"name": f"i{n}", "embedding": RNG.normal(size=384)} for n in range(150)]
    schema = Schema.infer([{"x": 1.0}, {"x": 2.0}], items)
    with pytest.raises(RefusedError, match=r"over the limit.*list fewer actions"):
        Bandit.connect(coordinator.address, schema, timeout=60)
    for count in (1, 2):
        with Bandit(schema, state_dir=tmp_path / "site") as bandit:
            bandit.observe(bandit.choose({"x": 1}).id, 1.0)
            assert bandit.status().observations == count
