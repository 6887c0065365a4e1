"""Replays of real outcomes, and the self-tuning preset in the other worlds."""

import numpy as np
import pandas as pd
import pytest
from support.offers import ACTIONS, rows, worth
from support.processes import EXAMPLES, shared_data, succeed, summary_of

from banditfleet.experiments import Experiment, InputError, Result, run, simulate, sweep

SITES = ["north", "=south", "north", "<b>east", "north", "=south"]


@pytest.fixture
def table(tmp_path):
    frame = pd.DataFrame(rows(120)).assign(site=SITES * 20)
    for action in ACTIONS:
        frame[f"reward_{action}"] = [10 * worth(row, action) + 1 for row in rows(120)]
    frame.to_csv(tmp_path / "table.csv", index=False)
    return {"world": "table", "data": tmp_path / "table.csv", "rewards": "reward_*", "size": 4}


def share_missed(name, **changes):
    data = shared_data(f"rewards/{name}.csv")
    summary = simulate(Experiment(world="table", data=data, rewards="reward_*", **changes)).summary
    return summary["regret"] / summary["best_possible_reward"]


@pytest.mark.parametrize(
    "changes",
    [{}, {"agents": 2}, {"preset": "tuned"}, {"delay": 2, "half_life": 9}, {"free_running": True}],
    ids=str,
)
def test_every_row_is_played_once_in_its_sites_order(table, changes):
    result = simulate(
        Experiment(
            **table | {"rewards": "reward_new,reward_plain,reward_sale"}, site="site", **changes
        )
    )
    played, frame = pd.DataFrame(result.decisions).sort_values("row"), pd.read_csv(table["data"])
    rewards = frame.filter(like="reward_").to_numpy()
    assert (played.row.tolist(), played.site.tolist()) == (list(range(1, 121)), SITES * 20)
    assert played["round"].tolist() == (frame.groupby("site").cumcount() + 1).tolist()
    assert played.reward.tolist() == rewards[range(120), played.action].tolist()
    assert played.regret.tolist() == (11 - played.reward).tolist()
    fixed = result.summary["best_fixed_action"]
    assert (fixed["regret"], fixed["name"]) == (
        1320 - rewards.sum(0).max(),
        ACTIONS[rewards.sum(0).argmax()],
    )
    assert result.summary["regret"] < 0.6 * fixed["regret"]
    assert (
        simulate(Experiment(**result.summary["settings"])).summary["regret"]
        == result.summary["regret"]
    )


def test_agents_see_only_the_reward_of_what_they_chose(table):
    first, frame = simulate(Experiment(**table)).decisions, pd.read_csv(table["data"])
    for index, action in enumerate(ACTIONS):
        frame.loc[first["action"] != index, f"reward_{action}"] = 999
    frame.to_csv(table["data"], index=False)
    assert simulate(Experiment(**table)).decisions["action"].tolist() == first["action"].tolist()


def test_a_label_names_the_action_that_earns_one(tmp_path):
    (tmp_path / "t.csv").write_text("x,digit\n" + "1,10\n-1,9\n" * 30)
    result = simulate(Experiment(world="table", data=tmp_path / "t.csv", label="digit", agents=2))
    assert result.summary["data"]["actions"] == ["9", "10"]
    assert result.decisions["action"][-10:].tolist() == [1, 0] * 5


@pytest.mark.parametrize(
    "changes", [{}, pytest.param({"half_life": 15}, marks=pytest.mark.slow)], ids=str
)
def test_processes_do_what_the_simulator_does(table, changes):
    real, simulated = (
        play(Experiment(**table, site="site", **changes)) for play in (run, simulate)
    )
    assert {k: v.tolist() for k, v in real.decisions.items()} == {
        k: v.tolist() for k, v in simulated.decisions.items()
    }
    counts = real.summary["communication"]
    assert (
        counts["wire_bytes"]
        > counts["payload_bytes"]
        == simulated.summary["communication"]["payload_bytes"]
    )


@pytest.mark.slow
def test_the_report_shows_the_baselines_and_a_sweep_runs(table, tmp_path):
    out = tmp_path / "out"
    flags = [part for name, value in table.items() for part in (f"--{name}", value)]
    assert "regret of the best fixed action" in succeed(
        "simulate", *flags, "--site", "site", "--out", out
    )
    alone = simulate(Experiment(**table, site="site", sync="never")).summary["regret"]
    assert summary_of(out)["alone"]["regret"] == alone
    page = (out / "report.html").read_text()
    assert f"<b>{alone:.4g}</b>regret alone" in page
    assert "regret of the best fixed action" in page
    assert {*Result.load(out).decisions["site"]} == {*SITES}
    (tmp_path / "grid.toml").write_text(
        'world = "table"\ndata = "table.csv"\nrewards = "reward_*"\nsite = "site"\n'
        '[grid]\nsize = [4]\nsync = ["never"]\n'
    )
    assert [cell["regret"] for cell in sweep(tmp_path / "grid.toml", tmp_path / "grid")] == [alone]


@pytest.mark.parametrize(
    ("text", "changes", "cause"),
    [
        ("x,r_a,r_b\n1,0,1\n", {"rewards": None}, "either --rewards or --label"),
        (
            "x,y\n" + "".join(f"1,{n}.5\n" for n in range(30)),
            {"rewards": None, "label": "y"},
            "name no actions",
        ),
        ("x,r_a,r_b\n1,0,1\n", {"rewards": "r_a"}, "at least two"),
        ("x,r_a,r_b\n1,0,1\n", {"site": "xx"}, "no column 'xx'"),
        ("x,r_a,r_b\n1,0,1\n", {"agents": 2}, "1 rows, too few for 2 agents"),
        ("x,r_a,r_b\n1,0,1\n", {"rounds": 2}, "rows for 1 rounds"),
        ("x,r_a,r_b\n1,0,1\n", {"calibrate": True}, "does not apply"),
        ("x,r_a,r_b\n1,0,1\n2,NA,1\n", {}, "line 3, column r_a: 'NA' is missing"),
        (
            "x,r_a,r_b\n" + "1,0,1\n" * 20 + "1O,0,1\n",
            {},
            "line 22, column x: '1O' is not a number",
        ),
        ("x,x,r_a,r_b\n1,1,0,1\n", {}, "more than one column named 'x'"),
        ("1,0,1\n2,0,1\n", {}, "needs a header"),
        ("x,r_a,r_b\n", {}, "no rows"),
    ],
    ids=range(12),
)
def test_a_bad_table_is_named(tmp_path, text, changes, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        simulate(
            Experiment(**{"world": "table", "data": tmp_path / "t.csv", "rewards": "r_*"} | changes)
        )


def test_synthetic_sites_differ_and_drift_as_far_as_asked():
    def best_rewards(**changes):
        played = simulate(Experiment(agents=2, rounds=30, world_noise=0, **changes)).decisions
        return (played["reward"] + played["clairvoyant_regret"]).reshape(30, 2)

    same = best_rewards()
    gaps = [np.abs(np.diff(best_rewards(site_spread=s))).mean() for s in (0, 0.1, 1)]
    assert gaps[0] < 1e-12 < gaps[1] < gaps[2]
    drifted = best_rewards(drift=0.3)
    np.testing.assert_allclose(drifted[:, 0], drifted[:, 1])
    assert drifted[0] == pytest.approx(same[0])
    assert np.abs(drifted - same)[15:].mean() > 0.05


@pytest.mark.slow
def test_forgetting_pays_when_the_world_drifts():
    world = {"preset": "tuned", "sync": "always", "drift": 0.1, "rounds": 500}
    forgets, remembers = (
        simulate(Experiment(**world, half_life=h)).summary["expected_regret"] for h in (15, None)
    )
    assert forgets < 0.6 * remembers


@pytest.mark.slow
def test_auto_beats_the_paper_and_escapes_the_trap():
    trap = {"world": EXAMPLES / "greedy_trap.py", "agents": 2, "rounds": 1600}
    auto, paper = (
        sum(simulate(Experiment(preset=p, seed=s, **trap)).curve() for s in range(3))
        for p in ("auto", "paper")
    )
    assert auto[-1] < paper[-1] / 5  # docs/auto.md has a thirteenth, on longer runs.
    assert auto[-1] - auto[799] < 0.25 * auto[799]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "documented", "peer"),
    [("pendigits", 0.0981, 0.170), ("jobs", 0.295, 0.326), ("diamonds", 0.186, 0.206)],
)
def test_real_outcomes_beat_the_best_peer(name, documented, peer):
    """`documented` is a mean over seeds in docs/auto.md, so one seed gets 15% more."""
    assert share_missed(name) < min(peer, 1.15 * documented)


@pytest.mark.slow
def test_real_sites_gain_by_joining():
    fleet, alone = (share_missed("crackers", site="site", size=0, sync=s) for s in (None, "never"))
    assert fleet < 0.85 * alone
