"""Observations and effects count once while the model changes: support/changing_schedules.py."""

import pytest
from support.changing_schedules import (
    EFFECTS,
    EVERYTHING,
    RETIREMENTS,
    UPDATES,
    ChangingSchedule,
    effect_sums,
)

from banditfleet.agent.sync import effect_exchange
from banditfleet.common.model.cells import Cells
from banditfleet.common.model.totals import Totals
from banditfleet.server.coordinator import effect_stream


def play(monkeypatch, seed, mixture):
    """Half the seeds have a released site, half have tiny messages, and a third forget."""
    for module in (effect_exchange, effect_stream):
        monkeypatch.setattr(module, "PAGE_CELLS", 2 if seed % 4 > 1 else 100)
    schedule = ChangingSchedule(seed, mixture, forgets=seed % 3 == 2, released=seed % 2 == 1)
    try:
        schedule.play_and_check()
    except Exception as error:
        error.add_note(f"The seed is {seed}.")
        raise
    return schedule


@pytest.mark.parametrize(
    "seeds", [range(4), pytest.param(range(4, 48), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_all_counts_once_under_every_kind_of_change_together(monkeypatch, seeds):
    played = [play(monkeypatch, seed, EVERYTHING) for seed in seeds]
    for what, happened in {
        "an update": lambda each: each.model_spec().revision,
        "a void observation": lambda each: len(each.surviving()) < len(each.accepted),
        "a revival": lambda each: any(d.revived for d in each.retirements().dates.values()),
        "a kill in mid-change": lambda each: each.kills,
        "a shared effect": lambda each: any(effect_sums(s, "received").any() for s in each.sites),
    }.items():
        assert sum(bool(happened(each)) for each in played) >= len(seeds) / 2, f"too rare: {what}"


@pytest.mark.parametrize(
    "mixture", [(EFFECTS,), (UPDATES,), (RETIREMENTS,), (EFFECTS, RETIREMENTS)], ids="+".join
)
@pytest.mark.parametrize(
    "seeds", [[5], pytest.param(range(24, 40), marks=pytest.mark.slow)], ids=["one", "many"]
)
def test_all_counts_once_under_fewer_kinds_of_change(monkeypatch, seeds, mixture):
    """Without updates, a released site stays in the fleet to the end."""
    for seed in seeds:
        play(monkeypatch, seed, mixture)


def test_the_schedules_notice_effects_that_count_twice(monkeypatch):
    plus = Cells.plus
    monkeypatch.setattr(Cells, "plus", lambda a, b: plus(a, b.where(b.sums[:, 0] > 0)))
    with pytest.raises(AssertionError, match="wrong effects from the other sites"):
        play(monkeypatch, 0, [EFFECTS])


def test_the_schedules_notice_totals_that_outlive_their_retirement(monkeypatch):
    monkeypatch.setattr(Totals, "dropping", lambda totals, _actions: totals)
    with pytest.raises(AssertionError, match=r"retired action|wrong count"):
        play(monkeypatch, 0, [RETIREMENTS])
