"""The routing benchmark, on real prompts."""

import re
import subprocess
import sys

import pytest
from support.processes import ROOT, shared_data


@pytest.mark.slow
def test_reading_the_prompt_beats_the_best_mixture_within_the_budget():
    table = shared_data("routing") / "prompts.csv"
    command = sys.executable, ROOT / "benchmarks" / "routing.py", table
    flags = "--budgets", "0.0003", "--seeds", "1"
    printed = subprocess.run([*command, *flags], capture_output=True, text=True, check=True).stdout
    _, score, cost, mixture = map(float, re.findall(r"\| (\d\.\d+)", printed))
    assert round(mixture, 3) == 0.868
    # The worst of the five seeds in docs/routing.md.
    assert score >= 0.885
    assert cost == pytest.approx(1, abs=0.05)
