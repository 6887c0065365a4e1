"""A frame, whichever library made it, reads as its own rows do."""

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
