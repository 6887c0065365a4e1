"""What the pages say and draw."""

import re

import numpy as np
import pytest
from support.processes import EXAMPLES, refusal

from banditfleet.experiments import Experiment, report, simulate, sweep
from banditfleet.experiments.reports import charts

FROST = {"world": "forecasts", "problem": EXAMPLES / "frost" / "problem.py", "rounds": 90}
FROST |= {
    "data": EXAMPLES / "frost" / "table.csv",
    "time": "time",
    "outcome": "temp",
    "members": "tempfc.*",
}


@pytest.fixture
def page(tmp_path, monkeypatch):
    """The text of a report, and the axes of its charts."""
    drawn, svg = [], charts.svg
    monkeypatch.setattr(charts, "svg", lambda canvas: drawn.extend(canvas.axes) or svg(canvas))

    def made(*settings):
        drawn.clear()
        results = [simulate(Experiment(**{"rounds": 20} | each)) for each in settings]
        return report(results, tmp_path / "page.html").read_text(), drawn

    return made


def test_the_best_fixed_action_is_the_best_of_always_playing_one():
    summary = simulate(Experiment(**FROST)).summary
    temperatures = np.genfromtxt(FROST["data"], delimiter=",", names=True)["temp"][:90]
    levels = np.linspace(0, 1, 5)
    losses = np.clip(-temperatures / 4, 0, 1)[:, None] * (1 - levels) + 0.4 * levels**2
    fixed = summary["best_fixed_action"]
    assert fixed["action"] == losses.sum(axis=0).argmin()
    assert fixed["clairvoyant_regret"] == pytest.approx(
        losses.sum(axis=0).min() - losses.min(axis=1).sum()
    )


@pytest.mark.slow
def test_a_run_leads_with_the_recommended_regret_on_an_axis_of_dates(page):
    for settings, lead, axis in ((FROST, "clairvoyant", "date"), ({}, "expected", "round")):
        text, axes = page(settings)
        tiles = re.findall(r'"tile"><b>.*?</b>(.*?)<', text)
        assert tiles[:2] == [f"{lead} regret", f"{lead} regret of the best fixed action"]
        assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == (axis, f"{lead} regret")


def test_rounding_is_not_printed(tmp_path):
    result = simulate(Experiment(rounds=2000, agents=1))
    result.summary["regret"] = result.decisions["regret"][0] = 3.331e-16
    result.decisions["regret"][1:] = 0
    text = report(result, tmp_path / "page.html").read_text()
    assert "<b>0</b>regret<" in text
    assert not re.search(r"\de[-−]\d", re.sub(r"<[^!][^>]*>", "", text))


def test_a_comparison_labels_its_axes_and_clips_no_point(page):
    text, (by_bytes, by_time) = page({"sync": "never"}, {"sync": "always"}, {"actions": 10})
    assert (by_bytes.get_xlabel(), by_bytes.get_ylabel()) == ("payload bytes", "expected regret")
    assert (by_time.get_xlabel(), len(by_time.lines)) == ("round", 3)
    points = np.array([bars[0].get_xydata()[0] for bars in by_bytes.containers], float)
    within = by_bytes.transAxes.inverted().transform(by_bytes.transData.transform(points))
    assert 0.02 < within.min() < within.max() < 0.98
    assert "different data" not in text


def test_runs_on_different_data_are_warned_of(page, tmp_path):
    (copy := tmp_path / "copy.csv").write_text(FROST["data"].read_text())
    assert "different data" not in page(FROST, FROST | {"data": copy, "calibrate": True})[0]
    copy.write_text(FROST["data"].read_text().replace(",-", ","))
    assert re.search(r"different data.*\s+in: data\.", page(FROST, FROST | {"data": copy})[0])
    assert "in: seeds." in page({}, {"sync": "never", "seed": 1})[0]


def test_rival_forecasts_are_comparable_if_they_have_the_same_rows(page, tmp_path):
    days = [f"2024-01-{day:02},{day % 3 - 1}" for day in range(1, 25)]
    rows = [f"{d},{m},0,{'' if n == 3 else 1}" for n, d in enumerate(days) for m in "ab"]
    (data := tmp_path / "t.csv").write_text("\n".join(["time,temp,model,whole,gappy", *rows]))
    one = FROST | {
        "data": data,
        "members": None,
        "point": "whole",
        "where": ["model=a"],
        "rounds": 20,
    }
    text, (_, by_time) = page(one, one | {"where": ["model=b"]})
    assert ("different data" in text, by_time.get_xlabel()) == (False, "date")
    assert "in: the rows that they could use." in page(one, one | {"point": "gappy"})[0]


def test_any_differing_setting_separates_runs(page):
    bounds = [{"theta_bound": 1 + seed, "seed": seed} for seed in (0, 1)]
    assert "2 runs of 2 variants" in page(*bounds)[0]
    own = {"world": EXAMPLES / "greedy_trap.py"}
    assert "2 runs of 2 variants" in page(*(each | own for each in bounds))[0]


def test_a_report_is_not_replaced_unasked(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    assert "--overwrite" in refusal("simulate", "--no-report", "--rounds", 5, "--out", tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


def test_rule_files_have_their_own_helpers(tmp_path):
    for name, period in (("a", 2), ("b", 5)):
        (tmp_path / name / "parts").mkdir(parents=True)
        (tmp_path / name / "parts" / "period.py").write_text(f"PERIOD = {period}")
        (tmp_path / name / "helper.py").write_text("from parts.period import PERIOD")
        (tmp_path / name / "rule.py").write_text(
            "def should_sync(p):\n    import helper\n    return p.round % helper.PERIOD == 0\n"
        )
    (file := tmp_path / "s.toml").write_text(
        'rounds = 20\n[grid]\nsync = ["a/rule.py", "b/rule.py"]'
    )
    for _ in ("run", "resumed"):
        assert [row["syncs"] for row in sweep(file, tmp_path / "out", workers=1)] == [10, 4]
