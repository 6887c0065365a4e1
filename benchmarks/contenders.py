"""The forms of our learner that benchmarks compare, and the running of their measurements."""

from harness import show  # isort: skip

import argparse
import sys

import released

from banditfleet.experiments.runners.workers import results

# The options that each gives to Bandit. `released` is `released.COMMIT`; the others, this checkout.
OURS = {"bandit": {}, "bandit+trees": {"trees": True}, "released": {}}


def command_line(description, parts=()):
    """A parser with the arguments that these benchmarks share."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", nargs="+", type=int, metavar="SEED")
    parser.add_argument("--workers", type=int, help="processes; by default, one for each core")
    return parser


def show_parts(description, parts, seeds):
    """Run the parts that the command line picks. Each takes the seeds and the number of workers."""
    arguments = command_line(description, list(parts)).parse_args()
    for name in arguments.parts:
        show(parts[name](arguments.seeds or seeds, arguments.workers))


def job(contender, function, *arguments):
    """A call of one of `replay`'s functions, on the contender's version of the code."""
    if contender == "released":
        return (released.measure, function, *arguments)
    return (function, *arguments)


def run_jobs(jobs, workers):
    """The results of each key's list of jobs. A job is a function followed by its arguments."""
    flat = [each for group in jobs.values() for each in group]
    progress = _show_progress if sys.stderr.isatty() else None
    found = iter(results(_call, flat, workers, progress))
    return {key: [next(found) for _ in group] for key, group in jobs.items()}


def _call(job):
    function, *arguments = job
    return function(*arguments)


def _show_progress(done, total):
    print(f"\r{done} of {total}", end="\n" if done == total else "", file=sys.stderr)
