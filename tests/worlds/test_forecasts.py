"""The forecasts world, its tables, and calibration."""

import csv
import datetime

import numpy as np
import pytest
from support.agents import SETTINGS
from support.processes import EXAMPLES, cli, summary_of

from banditfleet.agent import Agent, Forecast, InputError
from banditfleet.common.forecasts.forecast import crps
from banditfleet.experiments import Experiment, run, simulate

FROST = EXAMPLES / "frost" / "problem.py"
ENSEMBLE = {"time": "date", "site": "site", "outcome": "obs", "members": "m*"}
_rng = np.random.default_rng(0)
DAYS = [datetime.date(2023, 12, 20) + datetime.timedelta(day) for day in range(30)]
ROWS = [
    (day, site, *(_rng.normal(-1, 2) + _rng.normal(2 * np.arange(3) == 0, 1)).round(2))
    for day in DAYS
    for site in ("Zürich", "=Bern", "NA")
    if _rng.random() < 0.8
]


def table(rows=ROWS, date="{:%F}", header="date,site,obs,m1,m2\n"):
    return header + "".join(
        ",".join([date.format(day), *map(str, rest)]) + "\n" for day, *rest in rows
    )


def experiment(data, **options):
    return Experiment(**{"world": "forecasts", "data": data, "problem": FROST} | options)


@pytest.fixture
def replay(tmp_path):
    def play(content, base=ENSEMBLE, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return simulate(experiment(path, **base | options))

    return play


def columns(result, *names):
    return [result.decisions[name].tolist() for name in names or result.decisions]


def test_rewards_and_regrets_follow_the_problem(replay):
    result = replay(table(), world_noise=0)
    rows = {(str(day), site): values for day, site, *values in ROWS}
    levels = np.linspace(0, 1, 5)
    names = "time", "site", "action", "reward", "regret", "expected_regret", "clairvoyant_regret"
    for time, site, action, *scores in zip(*columns(result, *names), strict=True):
        severity = np.clip(-np.array(rows.pop((time, site))) / 4, 0, 1)
        true, *members = (1 - levels) * severity[:, None] + 0.4 * levels**2
        mean = np.mean(members, axis=0)
        expected = -true[action], true[action] - true[mean.argmin()], mean[action] - mean.min()
        assert scores == pytest.approx([*expected, true[action] - true.min()])
    assert not rows
    assert (result.summary["settings"]["agents"], result.summary["rounds_played"]) == (3, 30)


def test_sites_are_dealt_out_and_the_network_agrees(replay, tmp_path):
    simulated = replay(table(), agents=2, calibrate=True)
    assert set(zip(*columns(simulated, "site", "agent"), strict=True)) == {
        ("=Bern", 0),
        ("NA", 1),
        ("Zürich", 0),
    }
    real = run(
        experiment(tmp_path / "table.csv", **ENSEMBLE, agents=2, calibrate=True), tmp_path / "out"
    )
    assert columns(real) == columns(simulated)
    with (tmp_path / "out" / "decisions.csv").open(encoding="utf-8") as file:
        assert {row["site"] for row in csv.DictReader(file)} == {"'=Bern", "NA", "Zürich"}


@pytest.mark.parametrize("delay", [0, 3])
def test_no_decision_sees_an_outcome_before_it_is_delivered(replay, delay):
    changed = [(d, s, -90 if d == DAYS[15] else y, *m) for d, s, y, *m in ROWS]
    results = [
        replay(table(rows), agents=1, calibrate=True, delay=delay, members="*")
        for rows in (ROWS, changed)
    ]
    differs = results[0].decisions["expected_regret"] != results[1].decisions["expected_regret"]
    assert results[0].decisions["round"][differs].min() == 17 + delay


GERMAN = table(date="{:%d/%m/%Y}").replace(",", ";").replace(".", ",").replace("/", ".")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table().encode("utf-8-sig"), {}),
        (table().replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), {}),
        (("Frost;;;;\nStand: März 2024\n\n" + GERMAN).encode("cp1252"), {}),
        (b"Stand: M\xe4rz\n" + table().encode(), {}),
        (("# Columns: date, obs, and so on\n" + table()).encode(), {}),
        (("# made by hand\n# " + table()).encode(), {}),
        (table(date="{:%Y%m%d},0", header="date,h,site,obs,m1,m2\n"), {"time": "date,h"}),
        (table().encode("mac-roman"), {"encoding": "mac-roman"}),
        (table(ROWS[::-1], header=" Date , SITE,Obs , M 1,M 2\n").replace("\n", "\n,,,,\n"), {}),
        (table().replace(",-", ",−"), {}),
        (table(header=""), {"time": 1, "site": 2, "outcome": 3, "members": "4-5"}),
        (table(header="date,site,obs,1,2\n"), {"members": "1-2"}),
        (table() + "Source: the weather office, 2024\nEnd\n", {}),
        (table(), {"time": 1, "site": 2, "outcome": 3, "members": [4, 5]}),
        (table(date="{:%Y,%m,%d}", header="y,mo,d,site,obs,m1,m2\n"), {"time": "y,mo,d"}),
        (table(date="{:%d/%m/%y}"), {"date_order": "dmy"}),
        *(
            (table(date=spelling), {})
            for spelling in (
                "{:%m/%d/%Y}",
                "{:%d/%m/%Y 0:00}",
                "{:%m/%d/%Y 12:00 AM}",
                "{:%Y%m%d00}",
                "{:%Y/%m/%d}",
                "{:%d %b %Y} 00:00 UTC",
                "{:%d-%b-%y}",
                '"{:%B %d, %Y}"',
                "{:%FT01:00:00+01:00}",
            )
        ),
    ],
)
def test_tables_as_people_save_them(replay, content, options):
    assert columns(replay(content, **options)) == columns(replay(table()))


def test_a_hash_is_data_if_all_sites_start_with_one(replay):
    result = replay("site,date,obs,m1\n#1,1,0,0\n#2,1,0,0\n#1,2,0,0\n")
    assert result.decisions["site"].tolist() == ["#1", "#2", "#1"]


def test_missing_values_are_counted(replay, caplog):
    gaps = "2024-03-01,NA,,1,1\n2024-03-02,NA,1,NaN,-\n,NA,1,1,1\n2024-03-03,NA,-999.0,1,1\n"
    gaps += "2024-03-04,#N/A,1,1,1\n2024-03-05,NA,1,M,M\n"
    result = replay(table() + gaps, missing=[-999, "M"])
    assert result.summary["data"]["rows_dropped"] == 6
    assert "6 rows dropped" in caplog.text
    assert columns(result) == columns(replay(table()))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("date,site,obs,m1\n01/02/2024,a,1,1\n01/03/2024,a,1,1\n", {}, "line 2.*--date-order"),
        (
            table() + "2024-02-30,NA,1,1,1\n",
            {},
            f"line {len(ROWS) + 2}, column date: '2024-02-30' is not a date",
        ),
        (table(date="{:%d%m%Y}"), {}, "looks like a date"),
        (table(date="{:%d%m%y}"), {}, "looks like a date"),
        (table(date="{:%d.%m}"), {}, "looks like a date"),
        ("site,date,obs,m1\na,1,0,0\na,2,0,0\nNew York,3,0\n", {}, "line 4: expected 4 fields"),
        ("site,date,obs,m1\na,1,0,0\na,2,0,0\na,3", {}, "line 4: expected 4 fields"),
        (table(), {"where": "obs>=0"}, "COLUMN=VALUE"),
        (table(date="{:%m.%Y}"), {}, "looks like a date"),
        ("date,site,obs,m1\n2023.9,a,1,1\n2023.10,a,1,1\n", {}, "line 3.*looks like a date"),
        (table(date="{:%F} 06:00 CST"), {}, "ambiguous zone name CST"),
        (table(), {"members": None, "quantiles": "m*"}, "both sides of the median"),
        (table(date="{:%d %b}"), {}, "not a date"),
        ("date;site;obs;m1\n1;a;1,234;2\n", {}, "line 2, column obs: '1,234' may be 1234 or 1.234"),
        ("date;site;obs;m1\n1;a;1,5;2\n2;a;2,5;2\n3;a;1.5;2\n", {}, "line 4.*decimal mark"),
        (table(ROWS + ROWS[:1]), {}, f"line {len(ROWS) + 2}: a second forecast for the same time"),
        (table(), {"outcome": "ob"}, "did you mean 'obs'"),
        (table(header=""), {}, "no header"),
        (table(header="date,site,obs,obs,m2\n"), {}, "more than one column"),
        ("date,site,obs,m1\n1,a,,1\n", {}, "most in column obs"),
        (table(), {"point": "m1"}, "exactly one of"),
        (table(), {"where": "site=Basel"}, "no row is left"),
        (table(), {"agents": 4}, "3 sites, too few"),
        (table(), {"members": None, "mean": "m1", "sd": "m2"}, "line .*deviation is negative"),
        (table(), {"members": None, "probabilities": "m*"}, "line 2: the probabilities"),
        (b"PK\3\4" + bytes(40), {}, "cannot unpack"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(replay, content, options, cause):
    with pytest.raises(InputError, match=cause):
        replay(content, **options)


def test_the_forecast_forms_agree_where_they_should(replay):
    base, site_rows = (
        {"time": "date", "site": "site", "outcome": "obs"},
        [(d, s, y, min(m), max(m)) for d, s, y, *m in ROWS],
    )
    long = [
        (d, s, y, level, value)
        for d, s, y, *m in site_rows
        for level, value in zip((25, 75), m, strict=True)
    ]
    ensemble = columns(replay(table()))
    assert (
        columns(
            replay(table(site_rows, header="date,site,obs,q0.25,q0_75\n"), base, quantiles="q*")
        )
        == ensemble
    )
    assert (
        columns(replay(table(long[::-1]), base, quantile_level="m1", quantile_value="m2"))
        == ensemble
    )
    kelvin = [(d, s, *(np.array(v) + 256)) for d, s, *v in ROWS]
    assert columns(replay(table(kelvin), offset=-256), "action") == [ensemble[2]]
    certain = table([(*row[:4], 0) for row in ROWS])
    assert columns(replay(certain, base, mean="m1", sd="m2"), "action") == columns(
        replay(certain, base, point="m1"), "action"
    )


def test_numbered_categories_keep_their_order_wherever_the_columns_stand(replay):
    options = {"time": "t", "outcome": "y", "probabilities": "p*", "edges": "0.5"}
    for text in ("t,y,p9,p10\n1,0.5,0.9,0.1\n", "t,p10,y,p9\n1,10%,0.5,90%\n"):
        assert replay(text, options).summary["reliability"]["raw"]["crps"] == pytest.approx(0.01)


def test_quantile_names_may_spell_the_point_otherwise(replay):
    base, rows = {"time": "t", "outcome": "y", "quantiles": "q*"}, "\n1,0,-9,-1,5\n"
    for name in ("q97.5", "q97_5", "q97p5"):
        summary = replay(f"t,y,q10,q50,{name}{rows}", base).summary
        assert summary["data"]["forecast_columns"] == ["q10", "q50", name]
        assert summary["reliability"]["raw"]["crps"] == pytest.approx(
            crps(Forecast.quantiles([0.1, 0.5, 0.975], [-9, -1, 5]), 0)
        )


@pytest.mark.parametrize("chance", ["0.1", "10", "10%"])
def test_one_column_is_the_chance_of_an_event(replay, chance):
    options = {"time": "t", "outcome": "rain", "probabilities": "pop", "edges": "0.2"}
    summary = replay(f"t,rain,pop\n1,0,{chance}\n", options).summary
    assert summary["reliability"]["raw"]["crps"] == pytest.approx(0.01)


def test_repeated_flags_add_up_and_trials_warn_once(tmp_path):
    (tmp_path / "t.csv").write_text("t,y,a,b\n1,0,0,1\n2,-99,0,1\n3,0,M,M\n")
    flags = "--world forecasts --data t.csv --time t --outcome y --members a --members b --out out"
    flags += " --missing -99 --missing M --where a!=7 --trials 3"
    done = cli("simulate", *flags.split(), "--problem", FROST, cwd=tmp_path)
    assert [done.stderr.count(words) for words in ("2 rows dropped", "has no '7'")] == [1, 1]
    assert summary_of(tmp_path / "out" / "seed-0")["data"]["forecast_columns"] == ["a", "b"]


def test_a_problem_file_need_not_take_arrays(replay, tmp_path):
    plain = FROST.read_text().replace(
        "np.clip(-temperature / 4, 0, 1)", "min(max(-temperature / 4, 0), 1)"
    )
    (tmp_path / "plain.py").write_text(plain)
    assert columns(replay(table(), problem=tmp_path / "plain.py")) == columns(replay(table()))
    # Right for one context, but on an array it would give every scenario the worst of them.
    (tmp_path / "mixing.py").write_text(
        FROST.read_text().replace("-temp", "-np.min(temp", 1).replace("ure / 4", "ure) / 4")
    )
    assert columns(replay(table(), problem=tmp_path / "mixing.py")) == columns(replay(table()))
    (tmp_path / "plain.py").write_text(plain.replace("-0.4]", "-0.4, 1]"))
    with pytest.raises(InputError, match="has 2 entries, but THETA has 3"):
        replay(table(), problem=tmp_path / "plain.py")


def test_forecast_helpers():
    normal = Forecast.normal(3, 2)
    assert normal.weights @ normal.values**2 == pytest.approx(13, rel=1e-3)
    assert crps(normal, 3) == pytest.approx(2 * 0.2337, rel=0.02)
    assert Forecast.quantiles([0.9, 0.1, 0.5], [9, 1, 5]).weights == pytest.approx([0.3, 0.4, 0.3])
    scenarios, weights = Forecast.categories([10, 30]).scenarios(
        lambda a, c: [a, [5, 7][c]], [1, 2]
    )
    assert (scenarios.tolist(), weights.tolist()) == (
        [[[1, 5], [2, 5]], [[1, 7], [2, 7]]],
        [0.25, 0.75],
    )
    for bad in (
        lambda: Forecast([1, 2], [0.5, 0.5]),
        lambda: Forecast.ensemble([]),
        lambda: Forecast.ensemble([1, np.nan]),
        lambda: Forecast.normal(0, -1),
        lambda: Forecast.quantiles([10, 90], [1, 2]),
        lambda: Forecast.categories([1, -1]),
        lambda: Agent(SETTINGS).record_outcome(Forecast.categories([1, 1]), 2),
        lambda: Agent(SETTINGS).record_outcome(Forecast.point(1), np.nan),
        lambda: Agent(SETTINGS).calibrate([1, 2]),
    ):
        with pytest.raises(InputError):
            bad()
