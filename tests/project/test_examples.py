"""The examples of lists, shares and a budget show what they say."""

import re
import sys

import pytest
from support.processes import EXAMPLES, succeed

pytestmark = pytest.mark.slow


def run(name):
    """What each line of its output says, by the label before the colon."""
    lines = succeed(EXAMPLES / name, program=[sys.executable]).splitlines()
    return dict(line.split(": ") for line in lines)


def numbers(text):
    return [float(found) for found in re.findall(r"\d+\.?\d*", text)]


def test_the_list_is_the_best_that_is_allowed():
    said = run("fill_slots.py")
    assert said["usual page"] == "sport, ad, politics"
    assert numbers(said["slots seen"]) == pytest.approx([1, 0.6, 0.3], abs=0.12)


def test_shares_are_met_where_they_lose_least():
    said = run("keep_shares.py")
    assert numbers(said["coupon"])[:2] == pytest.approx([20, 0], abs=1.5)
    assert numbers(said["banner"])[:2] == pytest.approx([0, 10], abs=1.5)


def test_the_budget_goes_to_the_requests_that_need_it():
    said = run("keep_budget.py")
    assert float(said["mean cost"]) == pytest.approx(0.0003, rel=0.05)
    assert float(said["mean score"]) > 0.85
