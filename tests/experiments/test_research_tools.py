"""Trials, sweeps, reports and the paper's figures."""

import csv
import os
import re
import shutil
import signal
import sys

import numpy as np
import pytest
from support.processes import (
    EXAMPLES,
    free_address,
    refusal,
    shared_data,
    succeed,
    summary_of,
    wait_for,
)

from banditfleet.agent import InputError
from banditfleet.experiments import Experiment, Result, paper, report, simulate, sweep
from banditfleet.experiments.reports import paper as _paper


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_trials_write_a_folder_each_and_compare(tmp_path):
    for preset in ("paper", "tuned"):
        flags = "--rounds", 30, "--seed", 5, "--trials", 3, "--preset", preset
        assert "± 95%" in succeed("simulate", *flags, "--out", tmp_path / preset)
    expected = simulate(Experiment(rounds=30, seed=7)).summary
    assert Result.load(tmp_path / "paper" / "seed-7").summary == expected
    assert float(rows_of(tmp_path / "paper" / "trials.csv")[2]["regret"]) == expected["regret"]
    succeed("report", "paper", "tuned", cwd=tmp_path)
    page = (tmp_path / "comparison.html").read_text()
    assert re.findall(r"<td>(preset [^<]+)</td><td>(\d)", page) == [
        ("preset paper, sync paper", "3"),
        ("preset tuned, sync growth", "3"),
    ]


def compare(folder, *experiments):
    for number, experiment in enumerate(experiments):
        simulate(experiment() if callable(experiment) else experiment).save(folder / str(number))
    return report(folder).read_text()


def test_results_are_reported_without_being_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (simulate(Experiment(rounds=10, sync=rule)) for rule in ("never", "always"))
    second.save("saved")
    assert "3 agents, 10 rounds" in (tmp_path / report(first)).read_text()
    assert "2 runs of 2 variants" in (tmp_path / report([first, "saved"])).read_text()
    assert {path.name for path in tmp_path.iterdir()} == {"saved", "report.html", "comparison.html"}


def test_a_comparison_names_every_setting_that_differs(tmp_path):
    page = compare(tmp_path, Experiment(rounds=10, sync="never"), Experiment(rounds=20, agents=2))
    assert "agents 3, rounds 10, sync never" in page
    assert "<th>expected regret</th>" in page
    assert "<th>delta</th>" in page


def test_runs_on_different_forecasts_are_compared_with_hindsight(tmp_path):
    page = compare(tmp_path, *(Experiment(rounds=10, context=c) for c in ("exact", "delayed")))
    assert "<th>clairvoyant regret</th>" in page


def test_an_edited_rule_is_another_variant(tmp_path):
    (tmp_path / "helper_of_rule.py").write_text("EVERY = 5")

    def edited(answer):
        source = f"from helper_of_rule import EVERY\ndef should_sync(now): return {answer}"
        (tmp_path / "rule.py").write_text(source)
        return Experiment(rounds=10, sync=tmp_path / "rule.py")

    page = compare(tmp_path / "out", lambda: edited(False), lambda: edited("now.unsent == EVERY"))
    assert "2 runs of 2 variants" in page
    with pytest.raises(InputError, match="must return True or False"):
        simulate(edited(None))


@pytest.mark.slow
def test_interrupted_trials_mix_with_no_older_ones(spawn, tmp_path):
    out = tmp_path / "out"
    flags = "simulate", "--trials", 40, "--overwrite", "--out", out
    succeed(*flags, "--rounds", 2)
    assert "cannot read" in refusal(*flags, "--sync", "absent.py")
    assert len(rows_of(out / "trials.csv")) == 40
    second = spawn(*flags, "--rounds", 2000, "--seed", 30, start_new_session=True)
    wait_for(lambda: not (out / "trials.csv").exists() and len(list(out.glob("*/*.json"))) >= 2)
    os.killpg(second.pid, signal.SIGINT)
    second.finish(130)
    for row in rows_of(out / "trials.csv"):
        assert float(row["regret"]) == summary_of(out / f"seed-{row['seed']}")["regret"]
    assert {summary_of(path.parent)["rounds_played"] for path in out.glob("*/*.json")} == {2000}


@pytest.mark.slow
def test_overwrite_runs_a_sweep_afresh_unless_it_cannot_run(tmp_path):
    grid, out, answer = tmp_path / "grid.toml", tmp_path / "out", tmp_path / "answer"
    grid.write_text('rounds = 4\nsync = "rule.py"')
    (tmp_path / "rule.py").write_text(f"def should_sync(_): return open({str(answer)!r}).read()")
    answer.write_text("yes")
    assert sweep(grid, out)[0]["syncs"] == 4
    answer.unlink()
    assert "FileNotFoundError" in sweep(grid, out, overwrite=True)[0]["error"]
    assert rows_of(out / "sweep.csv")[0]["syncs"] == "4"
    answer.write_text("")
    assert [sweep(grid, out, overwrite=fresh)[0]["syncs"] for fresh in (False, True)] == [4, 0]


def test_a_report_is_self_contained_and_escapes_users_text(tmp_path):
    world = shutil.copy(EXAMPLES / "greedy_trap.py", tmp_path / "<img src=x>$\\frac$.py")
    simulate(Experiment(world=world, rounds=50)).save(tmp_path / "own")
    simulate(Experiment(rounds=50)).save(tmp_path / "plain")
    for page in (
        report(tmp_path / "own"),
        report([tmp_path / "own", tmp_path / "plain"], tmp_path / "c.html"),
    ):
        text = page.read_text()
        assert "&lt;img src=x&gt;" in text
        assert "<svg" in text
        assert not re.search(r'<(img|script|link)|href="[^#]|url\([^#]', text)


@pytest.mark.slow
def test_overwriting_leaves_nothing_of_another_kind_of_result(tmp_path):
    out, flags = tmp_path / "out", ("--rounds", 5, "--no-report", "--overwrite")
    (tmp_path / "grid.toml").write_text("rounds = 5\nseeds = [1, 1]")
    assert len(sweep(tmp_path / "grid.toml", out)) == 1
    assert "--overwrite" in refusal("simulate", "--out", out)
    for count, names in (
        (3, {"seed-0", "seed-1", "seed-2", "trials.csv"}),
        (2, {"seed-0", "seed-1", "trials.csv"}),
        (1, {"decisions.csv", "summary.json"}),
        (2, {"seed-0", "seed-1", "trials.csv"}),
    ):
        succeed("simulate", *flags, "--trials", count, "--out", out)
        assert {path.name for path in out.iterdir()} == {"cells", *names}
    with pytest.raises(InputError, match="--overwrite"):
        sweep(tmp_path / "grid.toml", out)


def test_arguments_of_the_wrong_type_are_named():
    for call in (lambda: simulate("experiment.toml"), lambda: report(3)):
        with pytest.raises(InputError, match="must be"):
            call()


def test_damaged_results_are_named(tmp_path):
    assert "holds no summary.json" in refusal("report", tmp_path)
    result = simulate(Experiment(rounds=3))
    for change, cause in (({"format_version": 2}, "format 2"), ({"settings": {}}, "damaged")):
        Result(result.decisions, result.summary | change).save(tmp_path, overwrite=True)
        with pytest.raises(InputError, match=cause):
            report(tmp_path)
    with (tmp_path / "decisions.csv").open("a") as file:
        file.write("4,0\n")
    with pytest.raises(InputError, match="line 11"):
        Result.load(tmp_path)


@pytest.mark.slow
def test_a_sweep_resumes_without_redoing_work(spawn, tmp_path):
    grid, out, gate = tmp_path / "grid.toml", tmp_path / "out", tmp_path / "gate"
    text = 'seeds = 3\nrounds = 50\n[grid]\nsync = ["paper", "gated.py"]\n'
    grid.write_bytes(text.encode("utf-16"))
    (tmp_path / "gated.py").write_text(
        f"import os, time\nwhile not os.path.exists({str(gate)!r}):\n    time.sleep(0.1)\n"
        "def should_sync(progress): return False\n"
    )
    first = spawn("sweep", grid, "--out", out, start_new_session=True)
    wait_for(lambda: len(list(out.glob("cells/*.json"))) == 3)
    os.killpg(first.pid, signal.SIGINT)
    assert "Traceback" not in first.finish(130)
    done = {path: path.stat().st_mtime_ns for path in out.glob("cells/*.json")}
    assert len(rows_of(out / "sweep.csv")) == 3

    gate.touch()
    succeed("sweep", grid, "--out", out)
    assert {path: path.stat().st_mtime_ns for path in done} == done
    rows = rows_of(out / "sweep.csv")
    assert [(row["sync"], int(row["seed"])) for row in rows] == [
        (s, n) for s in ("paper", "gated.py") for n in range(3)
    ]
    expected = simulate(Experiment(rounds=50, sync="never", seed=1))
    assert float(rows[4]["regret"]) == expected.summary["regret"]
    assert "6 runs of 2 variants" in report(out).read_text()
    grid.write_text("rounds = 5\n")
    assert "--overwrite" in refusal("sweep", grid, "--out", out)


@pytest.mark.slow
def test_failed_cells_lose_no_others_and_are_tried_again(tmp_path):
    (tmp_path / "raises.py").write_text("def should_sync(progress): raise KeyError('=oops')")
    (tmp_path / "dies.py").write_text("import os\ndef should_sync(progress): os._exit(1)")
    grid = tmp_path / "grid.toml"
    grid.write_text(
        'rounds = 20\n[grid]\nsync = ["never", "dies.py", "raises.py", "absent.py", "always"]'
    )
    assert "3 cells failed" in refusal("sweep", grid, "--out", tmp_path / "out")
    rows = rows_of(tmp_path / "out" / "sweep.csv")
    assert [row["syncs"] for row in rows] == ["0", "", "", "", "20"]
    for row, cause in zip(
        rows[1:4], ("process died", "line 1: KeyError", "cannot read"), strict=True
    ):
        assert cause in row["error"]
    for name in ("raises", "dies", "absent"):
        (tmp_path / f"{name}.py").write_text(
            "def should_sync(progress): return progress.round == 3"
        )
    assert [record["syncs"] for record in sweep(grid, tmp_path / "out")] == [0, 1, 1, 1, 20]


def test_a_networked_sweep_measures_wire_bytes(tmp_path):
    (tmp_path / "grid.toml").write_text("network = true\nrounds = 10\nagents = 1")
    (record,) = sweep(tmp_path / "grid.toml", tmp_path / "out")
    assert record["wire_bytes"] > record["payload_bytes"] > 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[grid]\nagnets = [1]", "unknown key 'agnets'"),
        ("[grid]\nagents = 3", "list of values"),
        ("[grid]\nagents = [1, 0]", "at least 1"),
        ("seed = 3", "seeds"),
        ("seeds = 'many'", "whole number"),
        ("rounds = ", "not valid TOML"),
        ("format_version = 2", "format 2"),
    ],
)
def test_a_bad_sweep_file_is_refused_before_any_work(tmp_path, text, cause):
    (tmp_path / "grid.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        sweep(tmp_path / "grid.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_dask_cluster_whose_workers_cannot_see_the_data(spawn, tmp_path):
    from distributed import Client

    address, private = free_address(), tmp_path / "client"
    shutil.copytree(EXAMPLES, private)
    (private / "grid.toml").write_text(
        'seeds = 3\nworld = "forecasts"\ndata = "frost/table.csv"\nproblem = "frost/problem.py"\n'
        'time = "time"\noutcome = "temp"\nmembers = "tempfc.*"\n'
        '[grid]\nsync = ["paper", "doubling_rule.py"]\nrounds = [50, 999]\n'
    )
    dask, local = (
        [sys.executable, "-m", "dask"],
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    spawn("scheduler", "--port", address.rpartition(":")[2], *local, program=dask)
    for name in ("first", "second"):
        # The client names its files by relative paths, which mean nothing in these folders.
        (tmp_path / name).mkdir()
        spawn(
            "worker",
            address,
            "--nthreads",
            1,
            "--no-nanny",
            *local,
            program=dask,
            cwd=tmp_path / name,
        )
    with Client(address, timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        assert not any(client.run(os.path.exists, "frost/table.csv").values())
        assert "6 cells failed" in refusal(
            "sweep", "grid.toml", "--scheduler", address, cwd=private
        )
        assert all(client.run(lambda: "banditfleet.experiments" in sys.modules).values())
    remote = rows_of(private / "grid-results" / "sweep.csv")
    here = sweep(private / "grid.toml", tmp_path / "local")
    assert [row["regret"] for row in remote] == [str(record.get("regret", "")) for record in here]
    assert "too few for 999 rounds" in remote[3]["error"]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_paper_in_one_command(tmp_path):
    output = succeed("paper", "--out", tmp_path, "--trials", 2, timeout=800)
    assert "banditfleet download ml-100k" in output
    for name in ("figure1_contexts", "figure2_agents", "regret_bound", "wire_bytes"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    finals = [simulate(Experiment(agents=5, seed=seed)).summary["regret"] / 5 for seed in range(2)]
    last = rows_of(tmp_path / "figure2_agents.csv")[-1]
    assert (last["measure"], last["series"], last["round"]) == ("per agent", "M = 5", "500")
    assert float(last["mean"]) == pytest.approx(np.mean(finals))
    assert float(last["high"]) == pytest.approx(np.mean(finals) + 12.706 * np.ptp(finals) / 2)
    wire = rows_of(tmp_path / "wire_bytes.csv")
    assert len(wire) == 18
    assert all(int(row["wire_bytes"]) > int(row["payload_bytes"]) for row in wire)
    always = {row["rounds"]: int(row["wire_bytes"]) for row in wire[3:6]}
    assert {(row["varied"], row["sync"]) for row in wire[3:6]} == {("rounds", "always")}
    assert always["100"] > 3 * always["25"]
    assert "--overwrite" in refusal("paper", "--out", tmp_path)


@pytest.mark.slow
def test_the_papers_third_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(_paper, "_SYNTHETIC", Experiment(agents=3, rounds=20))
    tables = paper(tmp_path, shared_data("ml-latest-small/ratings.csv"), trials=1, wire=False)
    assert [row["series"] for row in tables["figure3_ratings"] if row["round"] == 1000] == [
        "exact",
        "delayed",
        "hidden",
    ]
