"""Schemas: what is inferred, what is written, and the features that follow."""

import datetime
import tomllib
import uuid

import numpy as np
import pandas as pd
import pytest
from support.processes import refusal, succeed

from banditfleet.agent import Bandit, Forecast, InputError, Schema
from banditfleet.common.schema.features import Features
from banditfleet.common.schema.schema import difference

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "order_id": RNG.permutation(200) + 5000,
        "session": [f"s{n:x}" for n in RNG.integers(2**40, size=200)],
        "pressure": RNG.normal(101_325, 900, 200),
        "income": np.exp(RNG.normal(10, 1.5, 200)),
        "age": np.where(RNG.random(200) < 0.2, np.nan, RNG.normal(40, 10, 200)),
        "device": RNG.choice(["mobile", 'de"sk\\top\n☃'], 200),
        "shop": RNG.choice([17, 3, 940], 200),
        "zip code": RNG.choice([10001, 94105], 200),
        "tier": pd.Categorical(RNG.choice([1, 2], 200)),
        "member": RNG.random(200) < 0.3,
        "when": pd.Timestamp("2026-01-01") + pd.to_timedelta(RNG.random(200) * 300, "D"),
    }
)


def features_of(schema, row):
    features = Features(schema)
    return features.of(features.numbers(row))


def test_each_column_gets_its_kind_and_the_rows_own_id_is_left_out(caplog):
    written = tomllib.loads(str(Schema.infer(FRAME, ["a", "b"])))
    fields = written["fields"]
    assert written["ignore"] == ["order_id"]
    assert caplog.messages == [
        f"column {n!r} is left out: it looks like an id" for n in written["ignore"]
    ]
    assert {name: field["type"] for name, field in fields.items()} == {
        **dict.fromkeys(["pressure", "income", "age", "shop"], "number"),
        **dict.fromkeys(["device", "zip code", "tier"], "category"),
        "session": "id",
        "member": "boolean",
        "when": "time",
    }
    assert [name for name, field in fields.items() if "knee" in field] == ["income"]
    assert fields["age"]["missing"] == pytest.approx(0.2, abs=0.06)
    assert fields["shop"]["values"] == ["17", "3", "940"]


def test_other_columns_that_pandas_makes(caplog):
    numbers = np.arange(100) * 0.37
    frame = pd.DataFrame(
        {
            "band": pd.cut(numbers, 3),
            "dose": pd.Categorical([0.5, 1.0, 2.5, None] * 25),
            "waited": pd.to_timedelta(numbers, "s"),
            "visitor": [uuid.UUID(int=n) for n in range(100)],
        }
    )
    schema = Schema.infer(frame, ["a", "b"])
    assert tomllib.loads(str(schema))["fields"]["dose"]["values"] == ["0.5", "1", "2.5"]
    assert schema.fields == ("band", "dose", "visitor")
    assert "'waited' is left out: it holds durations" in caplog.text
    distinct = {features_of(schema, row).tobytes() for row in frame.to_dict("records")}
    assert (len(distinct), len(Bandit(schema).choose_many(frame))) == (12, 100)
    with pytest.raises(InputError, match="'price' holds numbers as text"):
        Schema.infer([{"price": f"{number:.2f}"} for number in numbers], ["a"])


def test_no_raw_row_is_in_a_schema():
    text = str(Schema.infer(FRAME, ["a"]))
    secrets = [*FRAME.session, *(f"{v:.2f}" for v in [*FRAME.pressure, *FRAME.income])]
    assert [secret for secret in secrets if secret in text] == []


def test_frames_dicts_and_the_file_agree(tmp_path):
    frame = FRAME.drop(columns="tier")
    schema = Schema.infer(frame, ["a", "b"])
    schema.save(tmp_path / "s.toml")
    assert (
        schema
        == Schema.load(tmp_path / "s.toml")
        == Schema.infer(frame.to_dict("records"), ["a", "b"])
    )
    assert len((tmp_path / "s.toml").read_text().splitlines()) < 18
    shuffled = Schema.infer(frame[frame.columns[::-1]], ["b", "c"])
    assert difference(schema, shuffled) is None
    row = frame.iloc[0].to_dict()
    assert features_of(schema, row).tolist() == features_of(shuffled, row).tolist()


@pytest.mark.parametrize("convert", [lambda f: f, pd.DataFrame.convert_dtypes])
def test_whole_columns_are_written_as_single_rows_are(convert):
    bandit = Bandit(Schema.infer(convert(FRAME), ["a"]))
    bandit.warm_start(FRAME, ["a"] * 200, np.arange(200))
    one_by_one = [bandit.predict(row)["a"] for row in FRAME.to_dict("records")]
    together = [choice.predicted_reward for choice in bandit.choose_many(convert(FRAME))]
    assert together == pytest.approx(one_by_one)


def test_features_are_scaled_and_never_change():
    schema = Schema.infer(FRAME, ["a"], size=0)
    linear = np.array([features_of(schema, row) for row in FRAME.to_dict("records")])
    assert (linear[:, 1:] ** 2).sum(axis=1).mean() == pytest.approx(1, abs=0.1)
    fixed = Schema({"x": {"type": "number", "low": 0, "high": 8}, "c": ["u", "v"]}, ["a"], size=4)
    # Stored models and running fleets depend on these.
    assert features_of(fixed, {"x": 5, "c": "v"}) == pytest.approx(
        [
            1.0,
            -0.276172385,
            0.276172385,
            0.460287309,
            0.552190219,
            -0.441685366,
            0.628635133,
            -0.32375588,
        ],
        abs=1e-8,
    )


def test_the_ways_to_write_one_value_agree():
    schema = Schema({"c": [7, 8], "b": "boolean", "t": "time"}, ["a"])
    noon = datetime.datetime(2026, 3, 1, 12)
    same = [
        {"c": 7, "b": True, "t": noon},
        {"c": "7", "b": "Yes", "t": "2026-03-01T12:00+09:00"},
        {"c": np.float32(7), "b": np.int8(1), "t": np.datetime64(noon)},
    ]
    absent = [{}, {"c": "unseen", "b": None, "t": pd.NaT}, {"c": np.nan, "b": pd.NA}]
    for rows in (same, absent):
        assert len({features_of(schema, row).tobytes() for row in rows}) == 1
    assert features_of(schema, same[0]).tolist() != features_of(schema, {}).tolist()


def test_a_forecast_gives_the_mean_of_the_features():
    number = {"type": "number", "mean": 0, "sd": 2}
    schema = Schema({"x": number, "y": number | {"knee": 1}, "z": number}, ["a"])
    features, xs, ys = Features(schema), [-3, 0, 40], [1, 9]
    numbers = features.numbers({"z": 1}).copy()
    spreads = features.row.overwrite(
        numbers, {"x": Forecast.ensemble(xs), "y": Forecast.ensemble(ys)}
    )
    each = [features_of(schema, {"x": x, "y": y, "z": 1}) for x in xs for y in ys]
    np.testing.assert_allclose(features.of(numbers, spreads), np.mean(each, axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[fields]", "needs actions"),
        ("actions = []", "no actions"),
        ('actions = "ab"', "must be a list"),
        ('actions = ["a", "a"]', "listed twice"),
        ("format_version = 3", "format 3.*upgrade"),
        ('actions = ["a"]\nsiz = 3', "did you mean 'size'"),
        ('actions = ["a"]\nsize = 100000', "at most 512"),
        ('actions = ["a"]\nfields.x = "numbr"', "type of field 'x' must be one of"),
        ('actions = ["a"]\nfields.x = "number"', "needs mean and sd, or low and high"),
        ('actions = ["a"]\nfields.x = {type = "number", mean = 1, sd = 0}', "sd of field 'x'"),
        ('actions = ["a"]\nfields.x = {type = "number", man = 1}', "did you mean 'mean'"),
        ('actions = ["a"]\nfields.x = ["u", "u"]', "distinct"),
        (f'actions = ["a"]\nfields.x = {list(range(300))}', "limit is 256"),
        (f"actions = {list(range(1001))}", "limit is 1000"),
        ('actions = ["a"]\nfields.x = "vector"', "needs a length"),
        ('actions = ["a"]\nfields.x = {type = "vector", length = 4097}', "at most 4096"),
        ('actions = ["a"]\nfields.x = {type = "vector", length = 2, mean = [1]}', "mean of 2"),
        ('actions = ["a"]\nfields.x = {type = "id", local = 1}', "true or false"),
        ('actions = ["a"]\nfields.x = {type = "time", local = true}', "cannot have 'local'"),
        ('actions = ["a"]\nfields.x = {type = "time", zone = "Asia/Tokio"}', "mean 'Asia/Tokyo'"),
        ('actions = ["a"]\nfields.x = {type = "time", zone = "../x"}', "must name a time zone"),
        (
            'actions = ["a"]\nfields.x = {type = "number", mean = 1, sd = 1, quantiles = [1]}',
            "be 9",
        ),
        ("actions.a.price = 1", "lists no attributes"),
        (
            'actions = ["a"]\n' + "\n".join(f'fields.x{i} = "time"' for i in range(50)),
            "limit is 512",
        ),
        (
            'actions = ["a"]\n' + "\n".join(f'fields.x{i} = "time"' for i in range(257)),
            "257 fields",
        ),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_file_is_named(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=rf"s\.toml: .*{cause}"):
        Schema.load(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([], "no rows"),
        ({"x": 1}, "DataFrame or a list of dicts"),
        ([{"x": 1}, {"x": "n/a"}], "column 'x'.*'n/a'"),
        ([{"x": [1.5]}, {"x": [1.5, 2]}], "column 'x'.*equally many"),
        ([{"x": [1.5, np.nan]}], "column 'x' must be finite"),
        ([{"x": {"y": 1}}], "column 'x'"),
        ([{"x": np.inf}], "column 'x' must be finite"),
        (pd.DataFrame([[1, 2]]), "column's name"),
    ],
)
def test_a_bad_sample_is_named(rows, cause):
    with pytest.raises(InputError, match=cause):
        Schema.infer(rows, ["a"])


def test_the_command_reads_a_table_as_people_save_it(tmp_path):
    table, out = tmp_path / "rows.csv", tmp_path / "s.toml"
    lines = [
        f"{n},5;{n % 3:05};{n % 28 + 1}.02.2026;{'yes' if n % 2 else 'NO'};1;0" for n in range(30)
    ]
    table.write_text("Offers\n\nx;zip;day;member;reward_a;spent\n" + "\n".join(lines), "utf-16")
    command = "schema", table, "--actions", "a,b", "--ignore", "sp*", "--out", out
    succeed(*command)
    written = tomllib.loads(out.read_text())
    assert [field["type"] for field in written["fields"].values()] == [
        "number",
        "category",
        "time",
        "boolean",
    ]
    assert (written["fields"]["x"]["mean"], written["ignore"]) == (15, ["reward_a", "spent"])
    assert "--overwrite" in refusal(*command)
