"""`banditfleet schema` finds the fields in samples as people export them."""

import json
import tomllib
from datetime import datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import typer

from banditfleet.agent import Bandit, Schema
from banditfleet.cli.schema import schema
from banditfleet.common.errors import InputError
from banditfleet.common.tables.digit_times import digit_times

TIMES = [datetime(2014, 10, 21) + timedelta(hours=25 * i) for i in range(30)]
DEVICES = ["pc", "mobile"] * 15


@pytest.fixture
def run(tmp_path, capsys, caplog):
    """Gives the fields' types by name, the ignored columns, and what was said."""
    app = typer.Typer()
    app.command()(schema)

    def ran(columns, *options, lines=False):
        rows = list(zip(*columns.values(), strict=True))
        if lines:
            text = "\n".join(json.dumps(dict(zip(columns, row, strict=True))) for row in rows)
        else:
            text = "\n".join(",".join(map(str, row)) for row in [columns, *rows])
        (tmp_path / "rows").write_text(text)
        app([str(tmp_path / "rows"), "--actions", "sale,new", *options], standalone_mode=False)
        printed = capsys.readouterr()
        made = tomllib.loads(printed.out)
        types = {name: field["type"] for name, field in made["fields"].items()}
        return types, made.get("ignore", []), printed.err + caplog.text

    return ran


def test_json_lines(run):
    columns = {"date": [f"{time:%F}" for time in TIMES], "device": DEVICES}
    columns |= {"basket": [i * 1.5 for i in range(30)], "extra": [{"a": 1}] * 30}
    types, ignored, _ = run(columns, lines=True)
    assert types == {"date": "time", "device": "category", "basket": "number"}
    assert ignored == ["extra"]


def test_no_field_is_an_error_unless_it_was_asked_for(run):
    with pytest.raises(InputError, match="no column that can be a field"):
        run({"user": [{"a": 1}] * 30, "reward": [1] * 30}, lines=True)
    assert run({"device": DEVICES}, "--ignore", "*")[:2] == ({}, ["device"])


def test_a_total_row_does_not_change_a_type(run):
    types, _, said = run({"date": [*(f"{t:%F}" for t in TIMES), "Total"], "x": [1.5] * 30 + [45]})
    assert types["date"] == "time"
    assert "line 32: the row 'Total' is left out" in said


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("hour", "%y%m%d%H"),
        ("orderDate", "%y%m%d"),
        ("ts", "%y%m%d%H%M"),
        ("x", "%Y%m%d"),
        ("x", "%Y%m%d%H"),
        ("x", "%Y%m%d%H%M%S"),
    ],
)
@pytest.mark.parametrize("lines", [False, True])
def test_times_written_as_digits(run, name, layout, lines):
    cells = [time.strftime(layout) for time in TIMES]
    assert digit_times(name, cells)[1] == [datetime.strptime(cell, layout) for cell in cells]
    types, _, said = run({name: list(map(int, cells))}, lines=lines)
    assert types == {name: "time"}
    assert f"{name!r} is taken as a time" in said


@pytest.mark.parametrize("zeros", ["", "000", "000000000"])
def test_unix_times(zeros):
    (time,) = digit_times("created_at", [f"1700000000{zeros}"])[1]
    assert time.isoformat() == "2023-11-14T22:13:20+00:00"


def test_a_spreadsheets_count_of_days():
    assert digit_times("Order Date", ["46082"])[1] == [datetime(2026, 3, 1)]
    assert digit_times("visits_per_day", ["46082"]) is None


@pytest.mark.parametrize(
    ("name", "first"), [("price", 100101), ("order_id", 20240101), ("bytes", 1700000000)]
)
def test_other_numbers_are_no_times(name, first):
    assert digit_times(name, [str(first + i) for i in range(20)]) is None


def test_what_a_log_adds_is_left_out_and_named(run):
    log = {"offer": ["sale", "new"] * 15, "Propensity Score": [0.5] * 30}
    log |= {"is_click": [0, 1] * 15, "spend": [0, 9.5] * 15}
    context = {"last_offer": log["offer"], "rain_probability": [0.2, 0.7] * 15}
    types, ignored, said = run(context | log)
    assert (list(types), ignored) == (list(context), list(log))
    assert all(f"{name!r} is left out" in said for name in log)
    assert list(run(context | log, "--keep", "spend")[0]) == [*context, "spend"]


def test_spend_is_context_in_a_table_that_is_no_log(run):
    assert run({"spend": [0, 9.5] * 15, "reward": [0, 1] * 15})[:2] == (
        {"spend": "number"},
        ["reward"],
    )


@pytest.mark.parametrize(
    ("stored", "zone"), [("Asia/Tokyo", "Asia/Tokyo"), ("UTC", None), ("+09:00", None)]
)
def test_a_parquet_column_gives_its_zone(tmp_path, capsys, stored, zone):
    times = pa.array([*TIMES, None], pa.timestamp("ns", stored))
    pq.write_table(pa.table({"when": times}), tmp_path / "rows.parquet")
    schema(tmp_path / "rows.parquet", "sale,new")
    field = tomllib.loads(capsys.readouterr().out)["fields"]["when"]
    assert (field["type"], field.get("zone")) == ("time", zone)


def test_a_log_whose_ids_are_both_numbers_and_text(tmp_path, capsys):
    written = Schema({"user_id": "id", "shelf": "id"}, ["sale", "new"])
    with Bandit(written, decision_log=tmp_path) as bandit:
        for n in range(60):
            bandit.choose({"user_id": n if n % 9 else f"guest{n}", "shelf": ["a", "b", 7][n % 3]})
    schema(tmp_path)
    fields = tomllib.loads(capsys.readouterr().out)["fields"]
    assert fields["user_id"] == {"type": "id"}
    assert sorted(fields["shelf"]["values"]) == ["7", "a", "b"]


@pytest.mark.parametrize("form", ["{}.5 kg", "${}.50", "{} €", "{}°C"])
def test_numbers_with_a_unit_are_not_silently_taken_as_names(run, form):
    sizes, codes = list(map(form.format, range(40))), [f"{n}ab" for n in range(40)]
    said = run({"size": sizes, "code": codes})[2]
    assert f"'size' has values such as {form.format(0)!r}" in said
    assert "'code' has values" not in said
