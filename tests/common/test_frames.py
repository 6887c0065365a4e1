"""A frame, whichever library made it, reads as its own rows do."""

import json
import subprocess
import sys
from datetime import date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from banditfleet.agent import Bandit, Schema
from banditfleet.common.errors import InputError
from banditfleet.common.schema.frames import category_columns
from banditfleet.common.schema.values import as_columns, as_text, as_time, is_missing

NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
FROM_ARROW = {
    "arrow": lambda table: table,
    "arrow batch": lambda table: table.to_batches()[0],
    "pandas": lambda table: table.to_pandas(types_mapper=NULLABLE.get),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "lazy polars": lambda table: pl.from_arrow(table).lazy(),
}
EVENING = datetime(2026, 3, 2, 20, tzinfo=ZoneInfo("Asia/Tokyo"))
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=FROM_ARROW)
def frame(request):
    return lambda **columns: FROM_ARROW[request.param](pa.table(columns))


def cells(frame, column):
    return as_columns("rows", frame(x=column))[0]["x"]


def test_times_keep_their_clock_and_zone(frame):
    zoned, gap = cells(frame, [EVENING, None])
    assert as_time(zoned).isoformat() == "2026-03-02T20:00:00+09:00"
    assert is_missing(gap)
    assert as_time(cells(frame, [datetime(2026, 3, 2, 20), None])[0]) == datetime(2026, 3, 2, 20)
    assert as_time(cells(frame, [date(2026, 3, 2), None])[0]) == datetime(2026, 3, 2)


@pytest.mark.parametrize(("first", "kind"), [(2**60 + 1, pa.int64()), (2**63 + 1, pa.uint64())])
@pytest.mark.parametrize("gaps", [[], [None]])
def test_large_integers_stay_exact(frame, first, kind, gaps):
    found = cells(frame, pa.array([first, first + 1, *gaps], kind))
    assert [as_text(cell) for cell in found[:2]] == [str(first), str(first + 1)]


@pytest.mark.parametrize("value", [1, 1.5, True, "a", Decimal("3.00"), [1.0], timedelta(1)])
def test_nulls_are_missing(frame, value):
    assert [is_missing(cell) for cell in cells(frame, [value, None])] == [False, True]


@pytest.mark.parametrize("column", [[1, 2], [1.5, None], [True, False]])
def test_plain_numbers_arrive_as_arrays(frame, column):
    assert cells(frame, column).dtype.kind in "bif"


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.list_(pa.float64(), 2)])
def test_a_list_column_has_a_list_in_each_cell(frame, kind):
    found = cells(frame, pa.array([[0.5, 1], [2, 3]], kind))
    assert [list(cell) for cell in found] == [[0.5, 1], [2, 3]]


def test_stored_categories_are_categories(frame):
    rows = frame(shop=pa.array(["b", "a", None]).dictionary_encode(), n=[1, 2, 3])
    assert category_columns(rows) == ["shop"]
    assert list(as_columns("rows", rows)[0]["shop"][:2]) == ["b", "a"]


def test_a_polars_enum_is_a_category():
    assert category_columns(pl.DataFrame({"x": pl.Series(["a"], dtype=pl.Enum(["a"]))})) == ["x"]


def test_a_frame_gives_the_schema_and_predictions_of_its_rows(frame):
    columns = {"when": [EVENING + timedelta(hours=i) for i in range(48)], "n": [1.5, 4.0] * 24}
    rows = pa.table(columns).to_pylist()
    schema = Schema.infer(rows, ["a"])
    assert Schema.infer(frame(**columns), ["a"]) == schema
    bandit = Bandit(schema, seed=1)
    bandit.warm_start(rows, ["a"] * 48, [float(row["when"].hour >= 12) for row in rows])
    expected = [bandit.predict(row)["a"] for row in rows]
    found = [choice.predicted_reward for choice in bandit.choose_many(frame(**columns))]
    assert found == pytest.approx(expected)


def test_items_may_be_a_frame(frame):
    columns = {"id": [2**60 + 1, 2**60 + 2], "price": [1.5, None], "size": [1, 3]}
    schema = Schema.infer([{"x": 1.0}], frame(**columns))
    assert schema == Schema.infer([{"x": 1.0}], pa.table(columns).to_pylist())
    assert schema.actions == (str(2**60 + 1), str(2**60 + 2))


@pytest.mark.parametrize("series", [pd.Series, pl.Series, pa.array, np.array])
def test_names_may_be_a_series(series):
    assert Schema({}, series(["a", "b"])).actions == ("a", "b")


def test_a_warm_start_takes_frames_of_rows_and_items(frame):
    rows, items = {"x": [1.0, 2.0] * 5}, {"name": ["a", "b"] * 5, "price": [1.0, 3.0] * 5}
    schema = Schema.infer(frame(**rows), pa.table(items)[:2])
    ours, plain = Bandit(schema), Bandit(schema)
    ours.warm_start(frame(**rows), frame(**items), [0.0, 1.0] * 5)
    plain.warm_start(pa.table(rows).to_pylist(), pa.table(items).to_pylist(), [0.0, 1.0] * 5)
    assert ours.predict({"x": 1.0}) == plain.predict({"x": 1.0})


@pytest.mark.parametrize(
    "series", [pd.Series, pl.Series, pa.array, lambda v: pa.chunked_array([v])]
)
def test_series_serve_as_actions_rewards_and_event_ids(series):
    rows, bandit = [{}, {}], Bandit(Schema({}, ["a", "b"]), shadow=True)
    bandit.warm_start(rows * 20, series(["a", "b"] * 20), series([0, 1] * 20))
    assert bandit.predict({}) == pytest.approx({"a": 0, "b": 1}, abs=0.05)
    choices = bandit.choose_many(
        rows,
        event_ids=series(["e1", "e2"]),
        own=series(["b", "a"]),
        own_probabilities=series([0.25, 0.5]),
    )
    found = [(choice.id, choice.action, choice.probability) for choice in choices]
    assert found == [("e1", "b", 0.25), ("e2", "a", 0.5)]


def test_the_log_keeps_large_integers_and_arrays_exact(tmp_path):
    ids, vector = [np.uint64(2**63 + 5), 2**70 + 1, Decimal(2**60 + 1)], np.arange(2000.0)
    schema = Schema({"k": ids}, ["a"], ignore=["vector"])
    with Bandit(schema, decision_log=tmp_path) as bandit:
        for k in ids:
            bandit.choose({"k": k, "vector": vector})
    (file,) = tmp_path.glob("*.jsonl")
    rows = [json.loads(line)["context"] for line in file.read_text().splitlines()]
    assert [row["k"] for row in rows] == [2**63 + 5, str(2**70 + 1), 2**60 + 1]
    assert all(row["vector"] == vector.tolist() for row in rows)


def test_two_columns_of_one_name_are_refused():
    for rows in pa.table([[1], [2]], ["x", "x"]), pd.DataFrame([[1, 2]], columns=["x", "x"]):
        with pytest.raises(InputError, match="two columns of one name"):
            as_columns("rows", rows)


def test_a_program_without_frames_does_not_load_narwhals():
    program = (
        "import sys; from banditfleet.agent import Bandit, Schema\n"
        "Bandit(Schema.infer([{'x': 1.0}], ['a'])).choose_many([{'x': 2.0}])\n"
        "assert 'narwhals' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
