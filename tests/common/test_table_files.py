"""Compressed files, Parquet, workbooks, folders, a separate truth, and rows of every kind."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from support.processes import EXAMPLES

from banditfleet.agent import InputError
from banditfleet.experiments import Experiment, simulate, sweep

FROST = EXAMPLES / "frost" / "problem.py"
_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "date": np.repeat(pd.date_range("2024-01-01 06:00", periods=8), 2),
        "site": ["01", "Zürich, Ost"] * 8,
        **{name: _rng.normal(-1, 2, 16).round(3) for name in ("obs", "m1", "m2")},
    }
)
TEXT = FRAME.to_csv(index=False)
OPTIONS = {"time": "date", "site": "site", "outcome": "obs", "members": "m*"}


def replay(data, base=OPTIONS, **options):
    return simulate(
        Experiment(**{"world": "forecasts", "problem": FROST} | base | options, data=data)
    )


def played(data, **options):
    return {name: cells.tolist() for name, cells in replay(data, **options).decisions.items()}


@pytest.fixture
def write(tmp_path):
    def written(content, name="t.csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return written


@pytest.fixture
def clean(write):
    return played(write(TEXT, "clean.csv"))


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compressed_files_whatever_their_name(write, clean, packer):
    packed = packer.compress(TEXT.encode("utf-16"))
    assert played(write(packed, "data")) == clean
    with pytest.raises(InputError, match=r"cannot unpack .*cut"):
        replay(write(packed[:-20], "cut"))


def test_parquet(tmp_path, write, clean):
    typed = FRAME.astype({"site": "category", "m1": "float32"}).assign(tags=[[1, 2]] * 16)
    typed.set_index("date").to_parquet(path := tmp_path / "t.parquet")
    assert played(path) == clean
    zoned = FRAME.assign(date=FRAME.date.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"))
    zoned.sample(frac=1, random_state=0).to_parquet(path)
    assert played(path) == clean
    with pytest.raises(InputError, match=r"cannot read .*cut as Parquet"):
        replay(write(path.read_bytes()[:-20], "cut"))


def test_workbooks(tmp_path, clean, caplog):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx", engine="openpyxl") as book:
        FRAME.to_excel(book, sheet_name="Daten", startrow=2, index=False)
        book.sheets["Daten"]["A1"] = "Frost, 2024"
        apart = FRAME.assign(date=FRAME.date.dt.normalize(), hour=datetime.timedelta(hours=6))
        apart.assign(hour=datetime.time(6)).to_excel(book, sheet_name="apart")
    assert played(path) == played(path, sheet="apart", time="date,hour") == clean
    assert "reading sheet 'Daten'" in caplog.text
    with pytest.raises(InputError, match="did you mean 'Daten'"):
        replay(path, sheet="Date")


def test_a_folder_or_a_zip_is_one_table(tmp_path, write, clean):
    write(FRAME[:5].to_csv(index=False), "all/a.csv")
    write(FRAME[:0].to_csv(index=False), "all/empty.csv")
    write(gzip.compress(FRAME[5:9].iloc[:, ::-1].to_csv(sep=";").encode()), "all/b/b.csv.gz")
    FRAME[9:].to_parquet(tmp_path / "all" / "c.parquet")
    for name in ("README.txt", ".hidden.csv", "notes.md"):
        write("words\n", f"all/{name}")
    assert played(tmp_path / "all") == clean
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for file in (tmp_path / "all").rglob("*"):
            archive.write(file, file.relative_to(tmp_path))
    assert played(tmp_path / "all.zip") == clean
    write(TEXT.replace("2024-01-03", "2024-01-33"), "all/d.csv")
    with pytest.raises(InputError, match=r"d.csv, line 6, column date"):
        replay(tmp_path / "all")
    write(TEXT.replace("m2", "x"), "all/d.csv")
    with pytest.raises(InputError, match=r"d.csv needs one column 'm2'"):
        replay(tmp_path / "all")


def test_the_table_world_reads_them_too(tmp_path, write):
    frame = FRAME.assign(reward_a=FRAME.obs > 0, reward_b=FRAME.obs <= 0)
    frame.to_parquet(tmp_path / "t.parquet")
    for site, rows in frame.groupby("site"):
        write(rows.drop(columns="site").to_csv(index=False), f"parts/site={site}/rows.csv")
    found = [
        simulate(Experiment(world="table", data=tmp_path / name, rewards="reward_*", site="site"))
        for name in ("t.parquet", "parts")
    ]
    assert [result.summary["best_possible_reward"] for result in found] == [16, 16]
    assert found[0].decisions["site"].tolist() == found[1].decisions["site"].tolist()


@pytest.mark.parametrize("kind", ["gzip", "zip", "parquet"])
@pytest.mark.slow
def test_what_unpacks_past_the_limit_is_refused(tmp_path, kind):
    path = tmp_path / "large"
    if kind == "gzip":
        path.write_bytes(gzip.compress(b"1,1\n" * 2**22) * 65)
    elif kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("t.csv", TEXT)
            archive.getinfo("t.csv").file_size = 2**31 - 1
    else:
        cells = pyarrow.DictionaryArray.from_arrays([0] * 2000, ["x" * 2**20])
        pyarrow.parquet.write_table(
            pyarrow.table({"a": cells}), path, store_schema=False, dictionary_pagesize_limit=2**22
        )
    with pytest.raises(InputError, match="unpacks past the limit of 1 GiB"):
        replay(path)


def test_a_separate_truth(tmp_path, write, clean, caplog):
    later = FRAME[:3].assign(date=FRAME.date + pd.Timedelta(days=30))
    data = write(pd.concat([FRAME, later]).drop(columns="obs").to_csv(index=False))
    truth = (
        FRAME[::-1]
        .replace({"01": "1", "Zürich, Ost": "Zu\u0308rich, Ost"})
        .rename(columns={"date": "day", "site": "place"})
    )
    path = write(truth.to_csv(index=False, date_format="%Y%m%d %-H:%M"), "truth.csv")
    options = {"truth": path, "truth_time": "day", "truth_site": "place"}
    assert played(data, **options) == clean
    assert replay(data, **options).summary["data"]["rows_unmatched"] == 3
    assert "3 rows have no match" in caplog.text
    for changed, cause in (
        (pd.concat([truth, truth[:1].assign(obs=9)]), "line 18: a second outcome"),
        (truth.assign(place=truth.place + "x"), "no forecast has a match.*'1x'"),
        (truth.assign(day=truth.day.dt.tz_localize("UTC")), "time zones: give --time-zone"),
    ):
        write(changed.to_csv(index=False), "truth.csv")
        with pytest.raises(InputError, match=cause):
            replay(data, **options)


@pytest.mark.parametrize(("column", "given"), [("geo", "geo"), ("loc", "loc"), ("loc", None)])
def test_a_truth_has_only_some_parts_of_a_site_and_its_own_weeks(write, caplog, column, given):
    data = write("year,week,loc,horizon,m1\n2016,1,A,1,0\n2016,1,A,2,0\n2016,2,B,1,0\n")
    truth = f"year,week,{column},obs\n2014,53,A,9\n2016,1,A,1\n2016,2,B,2\n"
    options = {"time": "year,week", "site": "loc,horizon", "truth": write(truth, "truth.csv")}
    found = replay(data, **options, truth_site=given, calibrate=True).summary["data"]
    assert (found["forecasts"], found["rows_unmatched"]) == (3, 0)
    assert "need --delay" in caplog.text


def test_a_forecast_hub_in_a_sweep(tmp_path, write):
    for model, shift in (("good", 0), ("bad", 9)):
        for day in (6, 13):
            rows = [
                f"2024-01-{day + 7 * horizon:02},{horizon},flu,US,{kind},{level},{value + shift}\n"
                for horizon in (0, 1)
                for kind, level, value in [
                    ("quantile", 0.1, -5),
                    ("quantile", 0.9, -3),
                    ("pmf", "up", 1),
                ]
            ]
            head = "target_end_date,horizon,target,location,output_type,output_type_id,value\n"
            write(head + "".join(rows), f"hub/{model}/2024-01-{day}-{model}.csv")
    truth = "date,location,target,value\n2024-01-06,US,flu,-4\n"
    truth += "2024-01-13,US,flu,-4\n2024-01-13,US,rsv,7\n"
    write(truth, "hub/truth.csv")
    settings = f"""
        world = "forecasts"
        problem = "{FROST}"
        data = "hub"
        truth = "hub/truth.csv"
        time = "target_end_date"
        site = "location,horizon"
        outcome = "value"
        quantile_level = "output_type_id"
        quantile_value = "value"
        [grid]
        where = [["output_type=quantile", "target=flu", "folder=good"]]
    """
    (record,) = sweep(write(settings, "hub.toml"), tmp_path / "out", workers=1)
    assert record["error"] is None
    (cell,) = (tmp_path / "out" / "cells").iterdir()
    summary = pd.read_json(cell, typ="series")
    assert summary["data"] | {"forecasts": 3, "sites": 2, "rows_unmatched": 2} == summary["data"]
    assert summary["reliability"]["raw"]["crps"] == pytest.approx(0.5)


def test_sites_of_several_columns_and_events_that_share_a_time(write, caplog):
    text = "t,land,town,y,f\n1,a,x,1,1\n1,a,y,2,1\n1,b,x,3,1\n2,a,x,1,1\n"
    base = {"time": "t", "outcome": "y", "point": "f"}
    sites = replay(write(text), base, site="land,town").decisions["site"]
    assert sites.tolist() == ["a / x", "a / y", "b / x", "a / x"]
    assert replay(write(text), base).decisions["round"].tolist() == [1, 1, 1, 2]
    assert "2 rows share their time and site" in caplog.text


def test_a_clock_change_makes_a_round_of_its_own(write, caplog):
    text = "t,y,f\n" + "".join(f"2024-10-27 0{hour}:00,1,1\n" for hour in "1223")
    result = replay(write(text), {"time": "t", "outcome": "y", "point": "f"})
    assert result.decisions["round"].tolist() == [1, 2, 3, 4]
    assert "clock change" in caplog.text


@pytest.mark.parametrize("words", [("1", "0"), ("TRUE", "FALSE"), ("yes", "No"), ("Y", "N")])
def test_outcomes_as_words(write, words):
    base, text = (
        {"time": "t", "outcome": "won", "probabilities": "p"},
        "t,p,won\n1,0.9,{}\n2,0.3,{}\n",
    )
    scores = replay(write(text.format(*words)), base).summary["reliability"]
    assert scores["raw"]["crps"] == pytest.approx((0.01 + 0.09) / 2)
    with pytest.raises(InputError, match=r"line 3: the outcome 0.5 .*--where 'won!=0.5'"):
        replay(write(text.format(1, 0.5)), base)


def test_the_members_that_are_there_are_used(write):
    base = {"time": "t", "outcome": "y", "members": "m*"}
    gaps = played(write("t,y,m1,m2,m3\n1,0,-1,NA,-3\n2,1,,0,-2\n"), base=base)
    assert gaps == played(write("t,y,m1,m2\n1,0,-1,-3\n2,1,0,-2\n"), base=base)


def test_the_header_is_found_by_any_name_and_never_among_the_data(write):
    numbered = {"time": 1, "outcome": 2, "point": 3}
    data = replay(write("1,0,0\n2,0,0\nNA,NA,NA\n3,0,0\n"), numbered).summary["data"]
    assert (data["forecasts"], data["rows_dropped"]) == (3, 1)
    wild = {"time": "date", "outcome": "Actual*", "point": "Fore* [MW]"}
    assert played(write("date,Forecast [MW],Actual [MW]\n1,1,2\n"), base=wild)["round"] == [1]
    with pytest.raises(InputError, match="there is no column 'obs'"):
        replay(write("z,date,0.1,0.5,0.9\n1,1,1,2,3\n"), members=None, site=None, quantiles="0.*")
