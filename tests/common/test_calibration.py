"""Calibration gains where forecasts are off, and does no harm elsewhere."""

import numpy as np
import pytest
from support import quantities
from support.agents import SETTINGS
from support.processes import EXAMPLES, shared_data, succeed, summary_of

from banditfleet.agent import Agent, Forecast
from banditfleet.experiments import Experiment, Result, simulate

FROST = EXAMPLES / "frost" / "problem.py"


def experiment(data, **options):
    return Experiment(**{"world": "forecasts", "data": data, "problem": FROST} | options)


def gain(data, **options):
    raw, calibrated = (
        simulate(experiment(data, calibrate=c, **options)).summary for c in (False, True)
    )
    return calibrated["clairvoyant_regret"] / raw["clairvoyant_regret"]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_calibration_learns_bias_and_spread_in_any_unit(unit):
    agent, rng = Agent(SETTINGS), np.random.default_rng(0)
    for mean in rng.normal(0, 3, 1500):
        agent.record_outcome(
            Forecast.normal(mean * unit, 0.1 * unit), (2 + mean / 2 + rng.normal()) * unit
        )
    forecast = agent.calibrate(Forecast.normal(4 * unit, 0.1 * unit))
    values = forecast.values / unit
    assert forecast.weights @ values == pytest.approx(4, abs=0.15)
    assert forecast.weights @ (values - 4) ** 2 == pytest.approx(1, abs=0.2)


def test_calibration_of_categories():
    agent, rng = Agent(SETTINGS), np.random.default_rng(0)
    for chance in rng.choice([0.05, 0.95], 1500):
        agent.record_outcome(
            Forecast.categories([1 - chance, chance]), int(rng.random() < 0.1 + chance / 2)
        )
    assert agent.calibrate(Forecast.categories([0.05, 0.95])).weights[1] == pytest.approx(
        0.575, abs=0.06
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["normal", "ensemble", "skewed"])
@pytest.mark.parametrize("seed", range(2))
def test_calibration_leaves_right_forecasts_alone(tmp_path, form, seed):
    rng = np.random.default_rng(seed)
    mean, sd = rng.normal(-1, 3, (1000, 1)), rng.uniform(0.3, 3, (1000, 1))
    draws = mean + sd * (
        rng.exponential(size=(1000, 31)) if form == "skewed" else rng.normal(size=(1000, 31))
    )
    np.savetxt(
        tmp_path / "t.csv", np.column_stack([np.arange(1000), mean, sd, draws]), delimiter=","
    )
    forecast = {"mean": 2, "sd": 3} if form == "normal" else {"members": "5-34"}
    assert gain(tmp_path / "t.csv", time=1, outcome=4, **forecast) <= 1.05


@pytest.mark.slow
def test_the_frost_example(tmp_path):
    flags = "--time", "time", "--outcome", "temp", "--members", "tempfc.*", "--calibrate"
    succeed(
        "simulate",
        "--world",
        "forecasts",
        "--data",
        FROST.with_name("table.csv"),
        "--problem",
        FROST,
        *flags,
        "--out",
        tmp_path,
    )
    reliability = summary_of(tmp_path)["reliability"]
    assert max(reliability["raw"]["observed"]) < 0.05
    np.testing.assert_allclose(
        reliability["calibrated"]["observed"], reliability["levels"], atol=0.1
    )
    assert "Forecast reliability" in (tmp_path / "report.html").read_text()
    assert Result.load(tmp_path).decisions["time"][0] == "2023-01-01"


@pytest.mark.slow
def test_innsbruck():
    data = shared_data("innsbruck-ensemble/temp.csv")
    assert gain(data, time="time", outcome="temp", members="tempfc.*") <= 0.3


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("agents", "limit"), [(8, 0.9), (969, 0.85)])
def test_pacific_northwest(agents, limit):
    options = {"time": "date", "site": "station", "outcome": "observation", "members": "1-8"}
    data = shared_data("pnw-ensemble/srft.csv")
    assert gain(data, **options, offset=-273.15, agents=agents) < limit


def test_tampere():
    options = {"time": "yyyy,mm,dd", "outcome": "obs", "probabilities": "p24_*", "edges": "0.2,4.4"}
    summary = simulate(
        experiment(shared_data("tampere-pop/pop.csv"), **options, calibrate=True)
    ).summary
    assert (summary["rounds_played"], summary["data"]["rows_dropped"]) == (346, 19)
    assert summary["reliability"]["calibrated"]["crps"] < summary["reliability"]["raw"]["crps"]


def test_covid():
    options = {"time": "target_end_date", "site": "location", "outcome": "observed"}
    options |= {"quantile_level": "quantile_level", "quantile_value": "predicted"}
    where = "model=EuroCOVIDhub-ensemble", "target_type!=Cases", "horizon=1"
    summary = simulate(
        experiment(shared_data("covid-quantiles/example_quantile.csv"), **options, where=where)
    ).summary
    assert (summary["settings"]["agents"], summary["data"]["forecasts"]) == (4, 1012 / 23)


def harm(seeds, **options):
    """Calibrated over raw, for clairvoyant regret and for CRPS."""
    raw, calibrated = (
        [simulate(Experiment(**options, calibrate=c, seed=seed)).summary for seed in seeds]
        for c in (False, True)
    )
    before, after = (sum(s["clairvoyant_regret"] for s in runs) for runs in (raw, calibrated))
    scores = calibrated[0]["reliability"]
    return after / before, scores["calibrated"]["crps"] / scores["raw"]["crps"]


@pytest.mark.parametrize("kind", quantities.KINDS)
def test_an_amount_keeps_its_zeros_its_bounds_and_its_whole_numbers(kind, tmp_path):
    outcomes, members = quantities.made_up(kind, "biased", 10, 800)
    with Agent(SETTINGS, state_dir=tmp_path) as agent:
        for outcome, row in zip(outcomes, members, strict=True):
            agent.record_outcome(Forecast.ensemble(row), outcome)
        before = agent.calibrate(Forecast.ensemble(members[12]))
    with Agent(SETTINGS, state_dir=tmp_path) as agent:
        corrected = [agent.calibrate(Forecast.ensemble(row)) for row in members]
    assert corrected[12].values.tolist() == before.values.tolist()
    means = np.array([each.weights @ each.values for each in corrected])
    assert means.mean() == pytest.approx(outcomes.mean(), rel=0.15)
    zeros = np.mean([each.weights @ (each.values == 0) for each in corrected])
    assert zeros == pytest.approx(np.mean(outcomes == 0), abs=0.03)
    for each, row in zip(corrected, members, strict=True):
        assert 0 <= each.values.min() <= each.values.max() <= max(outcomes.max(), row.max())
        if kind == "count" and len(each.values) <= 34:
            assert (each.values[each.values < outcomes.max()] % 1 == 0).all()


@pytest.mark.parametrize(("days", "measured"), [(0, 0), (1, -0.01), (1, -5), (200, -0.002)])
def test_rain_that_is_told_from_dry_days_still_is(tmp_path, days, measured):
    rng = np.random.default_rng(0)
    rain = (rng.exponential(8, 200) + 0.4).round(1) * (rng.random(200) < 0.4)
    forecasts = rain[:, None] / 2
    rain[np.flatnonzero(rain == 0)[:days]] = measured
    options = quantities.write_table(tmp_path / "rain.csv", rain, forecasts)
    wet = quantities.write_problem(tmp_path / "wet.py", 0.1, 0.2)
    regret, score = harm([0], **options, problem=wet, preset="tuned")
    assert regret <= 1.05
    assert score < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("form", quantities.FORMS)
@pytest.mark.parametrize("kind", quantities.KINDS)
def test_amounts_come_to_no_harm(tmp_path, kind, form):
    outcomes, members = quantities.made_up(kind, form, 10, 1000)
    options = quantities.write_table(tmp_path / "t.csv", outcomes, members)
    for threshold in (0.1, np.median(outcomes[outcomes > 0])):
        problem = quantities.write_problem(tmp_path / "cover.py", threshold, 0.31)
        assert max(harm([0], **options, problem=problem, preset="tuned")) <= 1.05


@pytest.mark.parametrize(("target", "threshold"), [("Deaths", 200), ("Cases", 20_000)])
def test_covid_comes_to_no_harm(tmp_path, target, threshold):
    options = {"time": "target_end_date", "site": "location", "outcome": "observed"}
    options |= {"quantile_level": "quantile_level", "quantile_value": "predicted"}
    options["where"] = "model=EuroCOVIDhub-ensemble", f"target_type={target}", "horizon=1"
    options["data"] = shared_data("covid-quantiles/example_quantile.csv")
    problem = quantities.write_problem(tmp_path / "cover.py", threshold, 0.31)
    assert max(harm([0], world="forecasts", **options, problem=problem, agents=1)) <= 1.05
