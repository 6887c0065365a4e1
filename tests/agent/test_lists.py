"""`choose_list` fills slots with true probabilities, and blames no item for a low slot."""

from collections import Counter
from itertools import count

import numpy as np
import pytest
from support.clock import Clock
from support.totals import assert_same_totals, totals_of

from banditfleet.agent import Bandit, Forecast, InputError, Schema

RATES = {"a": 0.8, "b": 0.55, "c": 0.35, "d": 0.1, "e": 0.05}
SEEN = (1, 0.6, 0.3)
FIELDS = {"device": ["mobile", "pc"], "temp": {"type": "number", "low": 0, "high": 9}}
NAMED = Schema(FIELDS, list(RATES), size=0)
SIZE = {"size": {"type": "number", "low": 0, "high": 4}}
DESCRIBED = Schema(
    FIELDS, {n: {"size": i % 2} for i, n in enumerate(RATES)}, attributes=SIZE, size=0
)
ROW = {"device": "pc", "temp": 4.5}
each_kind = pytest.mark.parametrize("schema", [NAMED, DESCRIBED], ids=["named", "described"])


def names(choices):
    return "".join(choice.action for choice in choices)


def show(bandit, lists, seed=0, only_clicks=False, **options):
    rng = np.random.default_rng(seed)
    for _ in range(lists):
        for choice in (shown := bandit.choose_list(ROW, **options)):
            click = float(rng.random() < RATES[choice.action] * SEEN[choice.slot])
            if click or not only_clicks:
                bandit.observe(choice.id, click)
    return shown


@pytest.mark.slow
@pytest.mark.parametrize(("schema", "only_clicks"), [(NAMED, False), (DESCRIBED, True)])
def test_it_learns_the_slots_weights_and_each_items_own_value(schema, only_clicks):
    options = {"default_reward": 0, "max_age": 1e6} if only_clicks else {}
    bandit = Bandit(schema, seed=0, clock=count().__next__, **options)
    show(bandit, 1200, only_clicks=only_clicks)
    latest = [names(show(bandit, 1, seed, only_clicks)) for seed in range(300)]
    assert bandit.status().slot_weights == pytest.approx(SEEN, abs=0.1)
    # About one list in seven is still shuffled, and others explore.
    assert latest.count("abc") > 210
    predicted = bandit.predict(ROW)
    assert [predicted[name] for name in "abc"] == pytest.approx([0.8, 0.55, 0.35], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "own"),
    [({}, None), ({"holdout": 0.3}, "edc"), ({"holdout": 0.3, "baseline": "c"}, None)],
)
def test_each_slots_probability_is_true_given_those_above(options, own):
    # Each list has expired by the next reading of the clock, so all are drawn from one state.
    bandit = Bandit(NAMED, seed=1, max_age=0.5, clock=count().__next__, **options)
    lists = [bandit.choose_list(ROW, own=own and list(own), barred={"a": 0}) for _ in range(1500)]
    stated = {names(shown): np.prod([c.probability for c in shown]) for shown in lists}
    assert sum(stated.values()) == pytest.approx(1, abs=0.02)  # A rare list may not have come.
    for shown, seen in Counter(map(names, lists)).items():
        assert abs(seen - 1500 * stated[shown]) < 4 * (1500 * stated[shown]) ** 0.5
    held_out = {names(shown) for shown in lists if any(choice.held_out for choice in shown)}
    assert held_out == ({own or "cab"} if options else set())


@each_kind
def test_pins_and_bars_hold_and_never_leave_a_slot_empty(schema):
    bandit = Bandit(schema, seed=0)
    rules = {"pinned": {"e": 1}, "barred": {"a": [2, 3], "b": 3, "c": (0, 3), "elsewhere": 0}}
    lists = [bandit.choose_list(ROW, 4, **rules) for _ in range(60)]
    assert set(map(names, lists)) == {"aebd", "aecd", "becd"}
    assert {shown[1].probability for shown in lists} == {1}
    assert [choice.slot for choice in lists[0]] == [0, 1, 2, 3]
    assert len({choice.id for shown in lists for choice in shown}) == bandit.status().pending == 240


def test_an_event_id_gives_the_same_list_and_the_weights_survive_a_restart(tmp_path):
    with Bandit(NAMED, state_dir=tmp_path / "state", seed=0) as bandit:
        show(bandit, 30)
        first, weights = bandit.choose_list(ROW, event_id="page"), bandit.status().slot_weights
        bandit.save(tmp_path / "model.json")
    assert Bandit.load(tmp_path / "model.json").status().slot_weights == weights
    with Bandit(NAMED, state_dir=tmp_path / "state") as bandit:
        assert bandit.status().slot_weights == weights != (1, 2**-0.5, 3**-0.5)
        bandit.observe("page/1", 1)
        assert bandit.choose_list(ROW, event_id="page") == first
        assert [choice.id for choice in first] == ["page/0", "page/1", "page/2"]
        with pytest.raises(InputError, match="another list"):
            bandit.choose_list(ROW, 4, event_id="page")
        with pytest.raises(InputError, match="another list"):
            bandit.choose_list(ROW, 2, event_id="page")


def test_a_lower_slot_takes_its_forecasts_outcome_and_a_revision():
    bandit, twin = (Bandit(NAMED, seed=0) for _ in range(2))
    second = bandit.choose_list({"temp": Forecast.ensemble([1.0, 3.0])}, pinned={"a": 1})[1]
    bandit.observe(second.id, 5, {"temp": 8})
    bandit.revise(second.id, 1)
    twin.observe(twin.choose_list({"temp": 8}, pinned={"a": 1})[1].id, 1)
    assert_same_totals(totals_of(bandit), totals_of(twin))
    assert totals_of(bandit)["a"][1] == pytest.approx(0.5)  # The square of the first guess.


def test_shadow_mode_plays_the_callers_list():
    bandit = Bandit(NAMED, shadow=True, seed=0, clock=Clock())
    shown = show(bandit, 20, own=["e", "d", "c"])
    assert (names(shown), [choice.probability for choice in shown]) == ("edc", [1, 1, 1])
    assert shown[0].suggested != "e"
    with pytest.raises(InputError, match="shadow mode needs own"):
        bandit.choose_list(ROW)


def test_shares_count_the_lists_in_which_an_action_stands():
    bandit = Bandit(NAMED, seed=0, min_share={"e": 0.5}, max_share={"a": 0.5})
    show(bandit, 400)
    assert [limit.use for limit in bandit.status().limits] == pytest.approx([0.5, 0.5], abs=0.09)


@pytest.mark.slow
def test_a_site_that_has_shown_no_list_gets_the_items_values_from_the_fleet(coordinator):
    with Bandit.connect(coordinator.address, NAMED, seed=0, timeout=60) as site:
        show(site, 800)
        expected = site.predict(ROW)
    with Bandit.connect(coordinator.address, NAMED, timeout=60) as other:
        other.sync(60)
        assert other.predict(ROW)["c"] == pytest.approx(expected["c"], abs=0.05)
        assert other.predict(ROW)["c"] == pytest.approx(RATES["c"], abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"slots": 0}, "slots"),
        ({"slots": 6}, "6 slots need as many actions, and 5 are on offer"),
        ({"pinned": ["a"]}, "pinned must map actions to slots"),
        ({"pinned": {"aa": 0}}, "'aa', which is not on offer"),
        ({"pinned": {"a": 3}}, "the slot of 'a' in pinned"),
        ({"pinned": {"a": 1, "b": 1}}, "both pinned to slot 1"),
        ({"pinned": {"a": 1}, "barred": {"a": 1}}, "both pinned to slot 1 and barred"),
        ({"barred": dict.fromkeys(RATES, 2)}, "not every slot can be filled"),
        ({"barred": {"a": "top"}}, "the slot of 'a' in barred"),
        ({"own": "abc"}, "own must be a list"),
        ({"own": ["a", "a", "b"]}, "3 different actions"),
        ({"own": ["a", "b", "z"]}, "'z', which is not on offer"),
    ],
)
def test_bad_input_is_named_and_opens_nothing(arguments, message):
    bandit = Bandit(NAMED)
    with pytest.raises(InputError, match=message):
        bandit.choose_list(ROW, **arguments)
    assert bandit.status().pending == 0
