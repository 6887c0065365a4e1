"""Parquet, JSON and workbooks are read with the types that they store, and text by its looks."""

import json
import uuid
from datetime import date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from support.processes import EXAMPLES

from banditfleet.common.errors import InputError
from banditfleet.common.schema.values import as_time, is_missing
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.typed import TypedTable
from banditfleet.experiments import Experiment, evaluate, simulate
from banditfleet.worlds.rating_files import Reading, read_ratings

FORECASTS = {"world": "forecasts", "problem": EXAMPLES / "frost" / "problem.py"}
FORECASTS |= {"time": "t", "outcome": "y", "point": "f"}


def read(path, **spelling):
    table = TypedTable([path], Spelling(**spelling))
    columns = table.values(list(table.columns))
    return {name: [None if is_missing(c) else c for c in cells] for name, cells in columns.items()}


@pytest.fixture
def parquet(tmp_path):
    def written(columns):
        pq.write_table(pa.table(columns), tmp_path / "t.parquet", row_group_size=2)
        return tmp_path / "t.parquet"

    return written


@pytest.fixture
def text(tmp_path):
    def written(content):
        (tmp_path / "t.txt").write_text(content)
        return tmp_path / "t.txt"

    return written


@pytest.fixture(params=["parquet", "lines", "array", "wrapped"])
def stored(request, parquet, text):
    def written(columns):
        rows = pa.table(columns).to_pylist()
        if request.param == "parquet":
            return parquet(columns)
        if request.param == "lines":
            return text("\n".join(map(json.dumps, rows)))
        return text(json.dumps(rows if request.param == "array" else {"data": rows}, indent=1))

    return written


@pytest.fixture
def workbook(tmp_path):
    def written(*rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return written


@pytest.mark.parametrize(
    "columns",
    [
        {"sizes": ["1,5", "2,5", "3,5"], "x": [1.234, 2.345, 3.456]},
        {"tag": ["#sale", "a", "b"], "x": [1, 2, 3]},
        {"shop": ["a", "b c", "Note: d"], "x": [1, None, None]},
        {"a": [None, 1, None], "b": [None, "b", "a"]},
        {"a": ["a", "x"], "b": ["b", "y"]},
        {"country": ["NA", "NO"], "plan": ["none", "-"], "answer": ["yes", "no"]},
        {"code": ["007", "12"], "digits": ["1", "2"], "version": ["1.2.10", "1.3.11"]},
        {"shop": [2**60 + 1, 2**60 + 2, None], "member": [True, False, None]},
        {"name": [" a ", 'b\n"c"', "d" * 140_000]},
        {"0": [1.5, 2.5], "1": [3, 4]},
        {"day": ["1", "2", "3", "Total"], "x": [1, 2, 3, 6]},
        {"vector": [[0.5, 1.0], [2.0, 3.0], None], "tags": [["a", "NA"], [], ["b"]]},
    ],
    ids=lambda columns: "-".join(columns),
)
def test_every_row_and_value_comes_back_as_stored(stored, columns):
    assert read(stored(columns)) == read(stored(columns), decimal=",") == columns


def test_a_nested_column_is_left_out_and_named(stored, caplog):
    path = stored({"x": [1, 2], "user": [{"age": 3}, {"age": 4}], "grid": [[[1]], [[2]]]})
    assert read(path) == {"x": [1, 2]}
    assert "column user" in caplog.text
    assert "column grid" in caplog.text


def test_a_log_is_evaluated_in_spite_of_a_nested_column(parquet):
    log = {"action": ["NA", "none"] * 20, "reward": [1.234, 0.0] * 20, "probability": [0.5] * 40}
    report = evaluate(parquet(log | {"user": [{"age": 3}] * 40}), "always:NA")
    assert report["policies"]["always:NA"]["snips"]["value"] == pytest.approx(1.234)


def test_missing_values_may_be_named_in_a_typed_file(stored):
    path = stored({"x": [1.5, -999.0], "shop": ["a", "unknown"]})
    assert read(path, missing=["-999", "unknown"]) == {"x": [1.5, None], "shop": ["a", None]}


@pytest.mark.parametrize(
    ("array", "value"),
    [
        (pa.array([uuid.UUID(int=1).bytes, None], pa.uuid()), str(uuid.UUID(int=1))),
        (pa.array([b"\x01\xff", None]), "01ff"),
        (pa.array([b"tea", None]), "tea"),
        (pa.array(["{}", None], pa.json_()), "{}"),
        (pa.array([Decimal("1.234"), None]), 1.234),
        (pa.array([0.1, np.nan], pa.float32()), 0.1),
        (pa.array(np.array([0.5, np.nan], np.float16)), 0.5),
        (pa.array([2**64 - 1, None], pa.uint64()), 2**64 - 1),
        (pa.array([timedelta(minutes=2), None]), 120),
        (pa.array(["NA", None]).dictionary_encode(), "NA"),
        (pa.array([[0.5, 1], None], pa.large_list(pa.float32())), [0.5, 1]),
        (pa.nulls(2), None),
    ],
    ids=lambda given: str(getattr(given, "type", "")),
)
def test_parquet_types(parquet, array, value):
    assert read(parquet({"x": [1, 2], "odd": array})) == {"x": [1, 2], "odd": [value, None]}


def test_parquet_times_keep_their_clock(parquet):
    evening = datetime(2026, 3, 2, 20, tzinfo=ZoneInfo("Asia/Tokyo"))
    found = read(parquet({"at": [evening], "day": [date(2026, 3, 2)], "text": ["31.01.2026"]}))
    assert [as_time(cells[0]).isoformat() for cells in found.values()] == [
        "2026-03-02T20:00:00+09:00",
        "2026-03-02T00:00:00",
        "2026-01-31T00:00:00",
    ]


def test_an_odd_column_does_not_block_a_file(tmp_path, caplog):
    columns = {"x": [1, 2], "month": pd.period_range("2024-01", periods=2, freq="M")}
    frame = pd.DataFrame(columns | {"ratio": [1, np.inf]}, index=[["a", "b"], [3, 4]])
    frame.to_parquet(tmp_path / "t")
    assert read(tmp_path / "t") == {"x": [1, 2], "index": ["a", "b"], "level_1_index": [3, 4]}
    assert "column month" in caplog.text
    assert "row 2, column ratio" in caplog.text


def test_hive_partitions_are_decoded(tmp_path):
    sites = ["New York", "Zürich/Ost", None]
    pq.write_to_dataset(pa.table({"x": [0, 1, 2], "site": sites}), tmp_path, ["site"])
    table = TypedTable([tmp_path], Spelling())
    column = table.column(table.table.find_one("--site", "site"))
    found = {
        x: column.cells[c] for x, c in zip(table.numbers([0])[:, 0], column.codes, strict=True)
    }
    assert found == {0: "New York", 1: "Zürich/Ost", 2: ""}


def test_forecasts_and_ratings_trust_stored_types_too(stored):
    path = stored({"site": ["#1", "-", "NA"], "t": [1, 1, 1], "y": [1.234] * 3, "f": [0.0] * 3})
    result = simulate(Experiment(**FORECASTS, data=path, site="site", decimal=","))
    assert result.decisions["site"].tolist() == ["#1", "-", "NA"]
    assert result.summary["reliability"]["raw"]["crps"] == pytest.approx(1.234)

    path = stored({"user": ["NA", "#a"], "item": ["none", "b"], "rating": [1.234, 2.345]})
    ratings = read_ratings([path], Reading(spelling=Spelling(decimal=",")))
    assert sorted(ratings.values) == [1.234, 2.345]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"a": 1}\n{"a": 2,}\n', "line 2: not valid JSON"),
        ('{"a": 1}\n[2]\n', "row 2 must be a JSON object"),
        ("[]", "has no rows"),
    ],
)
def test_bad_json_is_named(text, content, cause):
    with pytest.raises(InputError, match=cause):
        read(text(content))


def test_json_rows_may_lack_keys(text):
    assert read(text('{"a": 1}\n\n{"b": "x"}\n')) == {"a": [1, None], "b": [None, "x"]}


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
def test_uncalculated_formulas_are_never_numbers(tmp_path, engine, caplog):
    frame = pd.DataFrame({"t": [1, 2], "y": ["=A2*2", "=A3*2"], "f": [1, 2]})
    frame.to_excel(path := tmp_path / "t.xlsx", index=False, engine=engine)
    assert read(path) == {"t": [1, 2], "f": [1, 2]}
    assert "never calculated" in caplog.text
    cause = r"line 2, column y: '=A2\*2' is a formula that was never calculated"
    with pytest.raises(InputError, match=cause):
        TypedTable([path], Spelling()).numbers([1])
    with pytest.raises(InputError, match=cause):
        simulate(Experiment(**FORECASTS, data=path))


def test_a_formula_is_its_saved_result(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "y"])
        for row, result in enumerate([0, 2, "#DIV/0!"], 1):
            sheet.write(row, 0, row)
            sheet.write_formula(row, 1, "=A1", None, result)
    assert read(path) == {"x": [1, 2, 3], "y": [0, 2, None]}


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!"])
def test_an_error_cell_is_missing_and_keeps_its_row(workbook, text, error):
    expected = {"a": [1, None, 3, None], "b": [1, 2, 3, None]}
    assert read(workbook(["a", "b"], [1, 1], [error, 2], [3, 3], [error, None])) == expected
    assert read(text(f"a,b\n1,1\n{error},2\n3,3\n{error},\n")) == expected


def test_a_workbook_has_true_numbers_and_hashtags(workbook):
    path = workbook(["tag", "x", "typed"], ["#sale", 1.234, "1,5"], ["b", 2.345, "2,5"])
    assert read(path) == {"tag": ["#sale", "b"], "x": [1.234, 2.345], "typed": [1.5, 2.5]}


def test_hour_24_is_told_from_the_first_of_january_1900(tmp_path, workbook):
    assert as_time(read(workbook(["a", "b"], [1, date(1900, 1, 1)]))["b"][0]).year == 1900
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    book.active.append(["a", "b"])
    book.active.append([1, 1.0])
    book.active["B2"].number_format = "h:mm"
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx")["b"] == ["24:00:00"]


def test_a_row_of_text_and_gaps_is_no_note_if_data_follows(text):
    assert read(text("shop,x\na,1\nNew York,\nc,3\n"))["x"] == [1, None, 3]


@pytest.mark.parametrize(
    "printed", [json.dumps, str, lambda v: str(np.array(v)), lambda v: str(list(np.array(v)))]
)
def test_printed_lists_are_lists(text, printed):
    vectors = [[(i + j) / 4 for j in range(100)] for i in range(3)]
    columns = {"vector": vectors, "tags": [["a, b", "it's"], [], ['"c"', "é"]]}
    frame = pd.DataFrame({name: list(map(printed, cells)) for name, cells in columns.items()})
    assert read(text(frame.to_csv(index=False))) == columns


def test_text_in_brackets_is_no_list_and_a_shortened_one_is_left_out(text, caplog):
    assert read(text("a,b\n[deleted],[0. 1. ... 9.]\n[1],[1.]\n")) == {"a": ["[deleted]", "[1]"]}
    assert "without its middle" in caplog.text


def test_long_digits_and_padded_ids_stay_text(text):
    path = text(f"card,shop_id,month\n{2**60 + 1},01,01\n{2**60 + 2},12,12\n")
    assert read(path) == {
        "card": [str(2**60 + 1), str(2**60 + 2)],
        "shop_id": ["01", "12"],
        "month": [1, 12],
    }


DAYS = "2026-03-01,pc,1\n2026-03-02,pc,2\n2026-03-03,tv,4\n"
SHOPS = "a,pc,1\nb,pc,2\nc,tv,4\n"


@pytest.mark.parametrize(
    "rows",
    [
        DAYS + "Total,,7\n",
        DAYS + "TOTAL:,all,7\nAverage,,2.3\n",
        DAYS + ",Grand Total,7\n",
        DAYS + ",,7\n",
        "Gesamt,,7\n" + DAYS,
        DAYS.replace("2026-03-03", "March Total,,3\n2026-04-01"),
        SHOPS + "Total,3,7\n",
        SHOPS + "Total,,2.3\n",
    ],
)
def test_totals_are_dropped_and_named(text, caplog, rows):
    assert read(text("key,device,x\n" + rows))["x"] == [1, 2, 4]
    assert "is left out" in caplog.text


def test_a_brand_called_total_is_kept(text):
    assert read(text("brand,device,x\n" + SHOPS + "Total,pc,3\n"))["x"] == [1, 2, 4, 3]
