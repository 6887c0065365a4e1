"""Late, revised and forgotten rewards leave the right totals: support/correcting_schedules.py."""

from collections import Counter

import pytest
from support.correcting_schedules import CorrectingSchedule

from banditfleet.common.learning import retraction
from banditfleet.common.learning.generations import Generations


def play(seed):
    """Two seeds in three have a default reward. Half of the others have a half-life."""
    schedule = CorrectingSchedule(seed, late=seed % 3 < 2, forgets=seed % 6 == 5)
    try:
        schedule.play_and_check()
    except Exception as error:
        error.add_note(f"The seed is {seed}.")
        raise
    return schedule


def test_one_schedule_ends_with_the_right_totals():
    play(0)


@pytest.mark.slow
def test_many_schedules_end_with_the_right_totals():
    seeds = range(1, 49)
    happened = Counter(what for seed in seeds for what in play(seed).happened)
    assert len(happened) == 7
    assert min(happened.values()) >= len(seeds) / 2, f"too rare: {happened}"


def test_the_schedules_notice_a_revision_that_is_lost(monkeypatch):
    revision = retraction.revision
    monkeypatch.setattr(retraction, "revision", lambda spec, old, _new: revision(spec, old, old))
    with pytest.raises(AssertionError, match="wrong totals"):
        play(0)


@pytest.mark.slow
def test_the_schedules_notice_an_old_journal_that_is_still_trusted(monkeypatch):
    monkeypatch.setattr(Generations, "end", lambda *_: None)
    with pytest.raises(AssertionError, match="wrong"):
        play(0)
