"""Commands that run and show experiments. They import late, so that agents stay small."""

import importlib.util
from pathlib import Path
from typing import Annotated

import typer

from banditfleet.cli import output
from banditfleet.cli.options import Out, Overwrite, WriteReport, option, takes_experiment
from banditfleet.common import checks
from banditfleet.common.errors import RunError
from banditfleet.common.runtime import stopping
from banditfleet.common.storage.results import (
    REGRETS,
    SUMMARY,
    SWEEP_TABLE,
    Result,
    claim,
    leading_regret,
    write_json,
)
from banditfleet.worlds.experiment import Experiment


@takes_experiment
def run(
    experiment: Experiment, *, out: Out, overwrite: Overwrite = False, page: WriteReport = True
) -> None:
    """Run an experiment as real processes that talk gRPC over loopback.

    Example: banditfleet run --preset tuned --agents 5 --out results/tuned
    """
    from banditfleet import experiments

    try:
        with output.progress("rounds") as progress:
            result = experiments.run(experiment, out, overwrite=overwrite, progress=progress)
    except KeyboardInterrupt:
        saved = f": the rounds so far are in {out}" if (out / SUMMARY).exists() else ""
        typer.echo(f"interrupted{saved}", err=True)
        raise
    conclude(result, experiment, out, page)


@takes_experiment
def simulate(
    experiment: Experiment,
    *,
    out: Out,
    trials: Annotated[int, option("trials", "Seeds to run, on all cores", "N", min=1)] = 1,
    overwrite: Overwrite = False,
    page: WriteReport = True,
) -> None:
    """Run an experiment in one process, with the decisions of run but no sockets.

    Example: banditfleet simulate --topology ring --trials 20 --out results/ring
    """
    from banditfleet import experiments
    from banditfleet.experiments.reports.charts import mean_and_margin
    from banditfleet.experiments.runners.trials import save_trials

    if trials == 1:
        claim(out, overwrite)
        try:
            result = experiments.simulate(experiment)
        except KeyboardInterrupt:
            typer.echo("interrupted: nothing was saved", err=True)
            raise
        with stopping.interruptible(False):
            result.save(out, overwrite=True)
        conclude(result, experiment, out, page)
        return
    with output.progress("trials") as progress:
        records = save_trials(experiment, trials, out, overwrite, progress)
    rows = []
    for name in (*REGRETS, "syncs", "payload_bytes"):
        mean, margin = mean_and_margin([record[name] for record in records])
        rows.append({"": name.replace("_", " "), "mean": float(mean), "± 95%": float(margin)})
    output.print_table(rows)
    print(f"Results are in {out}")


def sweep(
    file: Annotated[
        Path,
        typer.Argument(metavar="SWEEP.toml", help="A file with the grid of settings and its seeds"),
    ],
    out: Annotated[
        Path | None, option("out", "Folder for the results (default: SWEEP-results)", "DIR")
    ] = None,
    scheduler: Annotated[
        str | None,
        option("scheduler", "Run the cells on the Dask cluster of this scheduler", "ADDRESS"),
    ] = None,
    workers: Annotated[
        int | None,
        option("workers", "Local processes to run cells in (default: one for each core)", "N"),
    ] = None,
    overwrite: Annotated[bool, option("overwrite", "Start afresh instead of resuming")] = False,
) -> None:
    """Run a grid of settings and seeds into one table. Run it again to resume.

    Example: banditfleet sweep examples/sweep.toml --out results/sweep
    """
    from banditfleet import experiments

    out = out or Path(f"{file.stem}-results")
    with output.progress("cells") as progress:
        records = experiments.sweep(
            file, out, scheduler=scheduler, workers=workers, overwrite=overwrite, progress=progress
        )
    errors = [record["error"] for record in records if record["error"]]
    if len(errors) < len(records):
        print(f"{len(records)} cells are in {out / SWEEP_TABLE}")
    if errors:
        raise RunError(f"{len(errors)} cells failed; the first: {errors[0]}")


def paper(
    out: Out,
    data: Annotated[
        Path | None, option("data", "A ratings file or folder, for the third figure", "RATINGS")
    ] = None,
    trials: Annotated[int, option("trials", "Trials for each curve", "N", min=1)] = 20,
    wire: Annotated[bool, typer.Option(help="Measure wire bytes in networked runs")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Draw the paper's figures, its regret bound and its communication cost.

    Example: banditfleet paper --out results/figures
    """
    from banditfleet import experiments
    from banditfleet.worlds.rating_files import download_path

    with output.progress("runs") as progress:
        tables = experiments.paper(
            out, data, trials=trials, wire=wire, overwrite=overwrite, progress=progress
        )
    for name in tables:
        print(f"{out / name}.png, .pdf, .csv")
    if not data:
        print(f"For figure 3: banditfleet download ml-100k, then add --data {download_path()}")


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Folders of runs, trials or sweeps")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The page to write (default: report.html or comparison.html)"
        ),
    ] = None,
) -> None:
    """Write one self-contained HTML page: a run in detail, or several compared.

    Example: banditfleet report results/tuned results/paper
    """
    from banditfleet import experiments

    print(experiments.report(folders, out))


def download(
    name: Annotated[str, typer.Argument(metavar="ml-100k", help="The data set to fetch")],
    url: Annotated[str | None, option("url", "Fetch the data set from this mirror", "URL")] = None,
    md5: Annotated[
        str | None, option("md5", "The expected checksum, if the mirror's file differs", "HEX")
    ] = None,
) -> None:
    """Fetch MovieLens 100K into the cache, where the ratings world finds it.

    Example: banditfleet download ml-100k
    """
    from banditfleet.experiments import _download

    checks.one_of("the data set", name, ["ml-100k"])
    print(_download.TERMS, flush=True)
    with output.progress("bytes") as progress:
        path, fetched = _download.download(url or _download.URL, md5 or _download.MD5, progress)
    print(f"{'Saved as' if fetched else 'Already cached as'} {path}")


def conclude(result: Result, experiment: Experiment, out: Path, page: bool) -> None:
    output.print_summary(result.summary)
    if page and importlib.util.find_spec("matplotlib"):
        from banditfleet import experiments
        from banditfleet.experiments.runners.alone import regret_alone

        # A service that has been told to stop still writes its page, but starts no simulation.
        if not stopping.requested() and (
            alone := regret_alone(experiment, result.summary["settings"])
        ):
            lead = leading_regret(result.summary)
            print(f"With each site alone, the {lead.replace('_', ' ')} is {alone[lead]:,.2f}")
            write_json(out / SUMMARY, result.summary | {"alone": alone})
        experiments.report(out)
    print(f"Results are in {out}")
