"""What calibration gains, and the time and memory of large tables. Pass the real data's folder."""

from harness import ROOT, show, timed  # isort: skip

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from banditfleet.experiments import Experiment, simulate, trials

FROST = {"world": "forecasts", "problem": ROOT / "examples" / "frost" / "problem.py"}
PNW = {
    "time": "date",
    "site": "station",
    "outcome": "observation",
    "members": "1-8",
    "offset": -273.15,
}
ENSEMBLE = "model=EuroCOVIDhub-ensemble"
COVID = {
    "world": "forecasts",
    "time": "target_end_date",
    "site": "location",
    "outcome": "observed",
    "quantile_level": "quantile_level",
    "quantile_value": "predicted",
}


def gain(label, experiment, seeds):
    raw, calibrated = (trials(replace(experiment, calibrate=c), seeds) for c in (False, True))
    before, after = (
        np.array([r.summary["clairvoyant_regret"] for r in runs]) for runs in (raw, calibrated)
    )
    scores = calibrated[0].summary["reliability"]
    return {
        "table": label,
        "seeds": seeds,
        "raw": float(before.mean()),
        "calibrated": float(after.mean()),
        "ratio": float(after.mean() / before.mean()),
        "worst seed": float((after / before).max()),
        "CRPS": f"{scores['raw']['crps']:.2f} to {scores['calibrated']['crps']:.2f}",
        "CRPS ratio": scores["calibrated"]["crps"] / scores["raw"]["crps"],
    }


def amounts(data, scratch):
    """Cover costs 0.31 of the loss, at two thresholds: any amount, and the median one."""
    sys.path.append(str(ROOT / "tests"))
    from support import quantities

    def ratios(options, threshold):
        problem = quantities.write_problem(Path(scratch, "cover.py"), threshold, 0.31)
        found = gain("", Experiment(**options, problem=problem, preset="tuned"), 2)
        return found["ratio"], found["CRPS ratio"]

    def row(label, found):
        regret, score = (f"{min(r):.2f} to {max(r):.2f}" for r in zip(*found, strict=True))
        return {"calibrated over raw": label, "cases": len(found), "regret": regret, "CRPS": score}

    rows = []
    for kind in quantities.KINDS:
        found = []
        for form in quantities.FORMS:
            # The constants were chosen on lower seeds.
            outcomes, members = quantities.made_up(kind, form, 30, 2000)
            options = quantities.write_table(Path(scratch, "made-up.csv"), outcomes, members)
            found += [ratios(options, t) for t in (0.1, np.median(outcomes[outcomes > 0]))]
        rows.append(row(kind, found))
    covid = COVID | {"data": data / "covid-quantiles/example_quantile.csv"}
    found = [
        ratios(
            covid
            | {"agents": agents, "delay": h - 1}
            | {"where": [ENSEMBLE, f"target_type={target}", f"horizon={h}"]},
            t,
        )
        for target, t in (("Deaths", 200), ("Cases", 20_000))
        for h in (1, 2, 3)
        for agents in (1, 4)
    ]
    show([*rows, row("COVID-19 hub", found)])


def right_forecasts(path):
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(0, 4, (2, 3000)) / [[1], [4]]
    np.savetxt(
        path,
        np.column_stack([range(3000), rng.normal(mean, abs(sd) + 0.5), mean, abs(sd) + 0.5]),
        delimiter=",",
    )
    return Experiment(**FROST, data=path, time=1, outcome=2, mean=3, sd=4)


def enlarged(source, target, copies, renumber):
    header, *lines = source.read_text().splitlines()
    rows = (",".join(renumber(line.split(","), copy)) for copy in range(copies) for line in lines)
    target.write_text("\n".join([header, *rows]) + "\n")
    return target


def later_year(cells, copy):
    return [*cells[:9], str(int(cells[9]) + copy * 10**6), *cells[10:]]


def more_users(cells, copy):
    return [str(int(cells[0]) + 1000 * copy), *cells[1:]]


def cost(experiment):
    seconds, result = timed(simulate, experiment)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return {
        "rows": result.summary["data"]["rows"],
        "seconds": seconds,
        "peak memory (MB)": peak / 1000,
    }


if __name__ == "__main__":
    data = Path(sys.argv[1])
    innsbruck = Experiment(
        **FROST,
        data=data / "innsbruck-ensemble/temp.csv",
        time="time",
        outcome="temp",
        members="tempfc.*",
    )
    pnw = Experiment(**FROST, **PNW, data=data / "pnw-ensemble/srft.csv")
    with tempfile.TemporaryDirectory() as scratch:
        amounts(data, scratch)
        show(
            [
                gain("Innsbruck", innsbruck, 10),
                gain("Innsbruck, tuned", replace(innsbruck, preset="tuned"), 10),
                gain("Pacific Northwest, 969 agents", pnw, 2),
                gain("Pacific Northwest, 8 agents", replace(pnw, agents=8), 2),
                gain("Right by construction", right_forecasts(Path(scratch, "right.csv")), 10),
            ]
        )
        rows = []
        for label, experiment, renumber in (
            ("forecasts", replace(pnw, agents=8, calibrate=True), later_year),
            (
                "ratings",
                Experiment(world="ratings", data=data / "ml-latest-small/ratings.csv"),
                more_users,
            ),
        ):
            for copies in (1, 10):
                table = enlarged(
                    Path(experiment.data), Path(scratch, "large.csv"), copies, renumber
                )
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    rows.append(
                        {"table": label}
                        | fresh.submit(cost, replace(experiment, data=table)).result()
                    )
        show(rows)
