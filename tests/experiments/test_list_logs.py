"""Logs of lists, in a world whose slots are seen 100%, 60% and 30% of the time."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
from support.processes import refusal, shared_data, succeed

from banditfleet.agent import Bandit, Choice, InputError, Schema
from banditfleet.agent.decisions.log import DecisionLog
from banditfleet.agent.inputs.rows import Offer
from banditfleet.experiments import evaluate, read_log

START = 1_800_000_000
SEEN = np.array([1.0, 0.6, 0.3])
ITEMS = tuple("abcde")
RATES = {"pc": np.array([0.8, 0.6, 0.4, 0.2, 0.1]), "mobile": np.array([0.1, 0.3, 0.5, 0.7, 0.9])}
# The logging policy draws without replacement by these weights, whatever the device.
PREFERENCE = np.array([4.0, 3.0, 2.0, 1.0, 1.0])
SCHEMA = Schema({}, ITEMS)


def best(row, actions):
    return max(actions, key=lambda name: RATES[row["device"]][ITEMS.index(name)])


def worth(ranking):
    """A slot's mean reward, if `ranking` gives the rates of a list from a device's rates."""
    return np.mean([SEEN * ranking(rates) for rates in RATES.values()])


BEST, UNIFORM = worth(lambda rates: np.sort(rates)[:-4:-1]), worth(np.mean)


def write_lists(folder, seed, count, *, pinned=None, noise=True):
    """`pinned` is an item for the second slot. All the slots of a list share one random draw."""
    rng, log = np.random.default_rng(seed), DecisionLog(folder, 2**26, False, "shop")
    for number in range(count):
        device, mood = ("pc", "mobile")[rng.integers(2)], rng.random()
        left = [i for i in range(len(ITEMS)) if i != pinned]
        for slot in range(len(SEEN)):
            eligible = [pinned] if pinned is not None and slot == 1 else left
            chances = PREFERENCE[eligible] / PREFERENCE[eligible].sum()
            item = eligible[drawn := int(chances.cumsum().searchsorted(rng.random()))]
            left = [i for i in left if i != item]
            key, name, rate = f"{number}.{slot}", ITEMS[item], SEEN[slot] * RATES[device][item]
            choice = Choice(key, name, float(chances[drawn]), 0.0, (name,), name)
            offer = Offer(tuple(ITEMS[i] for i in eligible), None)
            log.decision(START + number, "", {"device": device}, offer, choice, str(number), slot)
            log.outcome(START + number, "", key, float(mood < rate if noise else rate), False, None)
    log.close()
    return folder


def table_of_lists(seed, count):
    """Uniform lists. A table's probability is that of the item in its position."""
    rng = np.random.default_rng(seed)
    items = rng.random((count, len(ITEMS))).argsort(axis=1)[:, :3]
    devices = rng.choice(list(RATES), count)
    rates = np.take_along_axis(np.array([RATES[device] for device in devices]), items, 1) * SEEN
    return pd.DataFrame(
        {
            "page": np.arange(count).repeat(3),
            "place": np.tile([1, 2, 3], count),
            "device": devices.repeat(3),
            "action": np.array(ITEMS)[items.ravel()],
            "reward": (rng.random((count, 1)) < rates).ravel() * 1.0,
            "probability": 1 / len(ITEMS),
        }
    )


def covers(estimate, truth):
    return estimate["low"] <= truth <= estimate["high"]


def width(estimate):
    return estimate["high"] - estimate["low"]


def lines_of(folder):
    [file] = folder.iterdir()
    return file, [json.loads(line) for line in file.read_text().splitlines()]


def coverage(logs, count, folder):
    """By kind of log and policy: the mean doubly robust estimate over the truth, the share of
    intervals that cover, and their mean width. docs/evaluation.md has it for 100 logs of 600."""
    policies, truths = {"best": best, "uniform": "uniform"}, {"best": BEST, "uniform": UNIFORM}
    found = {}
    for seed in range(logs):
        log, table = write_lists(folder / str(seed), seed, count), table_of_lists(seed, count)
        for kind, source, options in (
            ("log", log, {}),
            ("log with weights", log, {"slot_weights": SEEN}),
            ("table", table, {"position": "place", "list_id": "page"}),
        ):
            result = evaluate(source, policies, schema=SCHEMA, **options)
            for name, truth in truths.items():
                dr = result["policies"][name]["dr"]
                figures = dr["value"] / truth, covers(dr, truth), width(dr)
                found.setdefault((kind, name), []).append(figures)
    return {key: np.mean(figures, axis=0) for key, figures in found.items()}


@pytest.mark.slow
def test_estimates_are_right_and_intervals_cover(tmp_path):
    for ratio, covered, _ in coverage(12, 600, tmp_path).values():
        assert ratio == pytest.approx(1, abs=0.04)
        assert covered >= 0.9


@pytest.mark.slow
def test_each_policy_fills_a_list_with_distinct_actions(tmp_path):
    log = write_lists(tmp_path, 0, 4000, noise=False)
    policies = {"best": best, "learned": "learned", "e": "always:e"}
    found = evaluate(log, policies, slot_weights=SEEN)
    assert (found["decisions"], found["lists"], found["warnings"]) == (12_000, 4000, [])
    assert found["policies"]["best"]["dr"]["value"] == pytest.approx(BEST, rel=0.01)
    assert found["policies"]["learned"]["dr"]["value"] == pytest.approx(BEST, rel=0.02)
    # "always" swaps its action with the one that the log has on top.
    earned = []
    decisions = [line for line in lines_of(log)[1] if line["type"] == "decision"]
    for top, *lower in zip(*[iter(decisions)] * 3, strict=True):
        swapped = ["e", *(top["action"] if d["action"] == "e" else d["action"] for d in lower)]
        earned.append(SEEN * RATES[top["context"]["device"]][[*map(ITEMS.index, swapped)]])
    by_slot = [slot["policies"]["e"]["value"] for slot in found["slots"]]
    assert by_slot == pytest.approx(np.mean(earned, axis=0), rel=0.01)


@pytest.mark.slow
def test_a_policy_keeps_to_a_pinned_slot(tmp_path):
    log = write_lists(tmp_path, 0, 2000, pinned=2, noise=False)
    found = evaluate(log, {"best": best}, slot_weights=SEEN)
    by_slot = [slot["policies"]["best"]["value"] for slot in found["slots"]]
    assert by_slot == pytest.approx(SEEN * [0.85, 0.45, 0.65], rel=0.015)


@pytest.mark.slow
def test_the_lists_of_a_bandit_with_a_holdout_are_valued(tmp_path):
    rng, schema = np.random.default_rng(0), Schema({"device": list(RATES)}, ITEMS)
    with Bandit(schema, decision_log=tmp_path, holdout=0.3, seed=0) as bandit:
        for device in [*RATES] * 500:
            for choice in bandit.choose_list({"device": device}, 3, own=ITEMS[:3]):
                rate = SEEN[choice.slot] * RATES[device][ITEMS.index(choice.action)]
                bandit.observe(choice.id, float(rng.random() < rate))
    found = evaluate(tmp_path, {"best": best, "uniform": "uniform"})
    assert (found["decisions"], found["lists"]) == (3000, 1000)
    assert covers(found["policies"]["best"]["dr"], BEST)
    assert covers(found["policies"]["uniform"]["dr"], UNIFORM)


def test_the_intervals_take_a_list_as_the_unit():
    table = table_of_lists(0, 300).drop(columns="device")
    table["reward"] = table.page % 2
    apart = evaluate(table, "logged", position="place", ignore="page")
    together = evaluate(table, "logged", position="place", list_id="page")
    ratio = width(together["policies"]["logged"]["dr"]) / width(apart["policies"]["logged"]["dr"])
    assert ratio == pytest.approx(3**0.5, rel=0.02)
    assert (apart["lists"], together["lists"]) == (None, 300)


@pytest.mark.slow
def test_known_slot_weights_narrow_the_intervals(tmp_path):
    log = write_lists(tmp_path, 0, 200)
    unknown, known = (evaluate(log, {"best": best}, slot_weights=w) for w in (None, SEEN))
    assert width(known["policies"]["best"]["dr"]) < width(unknown["policies"]["best"]["dr"])
    assert "--slot-weights narrows" in unknown["notes"][-1]
    assert known["policies"]["logged"] == unknown["policies"]["logged"]


def test_the_lines_of_a_list_are_too_new_for_release_1(tmp_path):
    decisions = lines_of(write_lists(tmp_path, 0, 1))[1][::2]
    assert [(d["format_version"], d["list"], d["slot"]) for d in decisions] == [
        (2, "0", slot) for slot in range(3)
    ]


def test_a_cost_is_logged_with_its_reward(tmp_path):
    log = DecisionLog(tmp_path, 2**26, False, "shop")
    for cost in 0.0, None:
        log.outcome(START, "", "1", 1.0, False, None, cost)
    log.close()
    assert [line.get("cost", "none") for line in lines_of(tmp_path)[1]] == [0.0, "none"]


def test_a_log_with_lines_missing_or_damaged_is_valued_on_the_rest(tmp_path):
    file, lines = lines_of(write_lists(tmp_path, 0, 30))
    lines[10]["slot"] = -1
    del lines[13], lines[:2]  # The third list's top reward, and all of the first list's top slot.
    file.write_text("".join(json.dumps(line) + "\n" for line in lines))
    found = evaluate(tmp_path, {"best": best})
    assert found["decisions"] == 90 - 3 - 1 - 1
    assert "2 slots lack the line of a slot above them, and are left out." in found["notes"]
    assert np.isfinite(list(found["policies"]["best"]["dr"].values())).all()


def test_a_list_may_have_the_id_of_an_earlier_one(tmp_path):
    for seed in range(2):
        write_lists(tmp_path, seed, 10)
    assert evaluate(tmp_path, "uniform")["lists"] == 20


def test_a_warm_start_has_only_first_slots(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        history = read_log(write_lists(tmp_path, 0, 50, pinned=2, noise=False))
    assert "100 of 150 decisions are below the first slot" in caplog.text
    assert sorted(history.offered) == list(ITEMS)
    pairs = zip(history.rows, history.actions, strict=True)
    assert history.rewards == [RATES[row["device"]][ITEMS.index(name)] for row, name in pairs]
    table = table_of_lists(0, 50)
    assert read_log(table, position="place").rewards == list(table.reward[::3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"position": "plaec"}, "no column 'plaec'"),
        ({"position": "page"}, "there are 20 positions, but a list .* has at most 5"),
        ({"position": "half"}, "row 1 has no whole number"),
        ({"position": "reward"}, "needs a column of its own"),
        ({"position": 1}, "position must be"),
        ({"list_id": "page"}, "--list needs --position"),
        ({"position": "place", "list_id": "same"}, "under two lists"),
        ({"position": "place", "list_id": "empty"}, "every slot needs its list"),
        ({"slot_weights": SEEN}, "this log has none"),
        ({"position": "place", "slot_weights": [1, 0.5]}, "for each of 3 slots"),
        ({"position": "place", "slot_weights": [1, 0.5, 0]}, "above 0"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        evaluate(table_of_lists(0, 20).assign(half=0.5, same=1, empty=None), "uniform", **options)


@pytest.mark.slow
def test_the_commands_take_lists(tmp_path):
    log, page = write_lists(tmp_path / "log", 0, 50), tmp_path / "page.html"
    table_of_lists(0, 50).to_csv(table := tmp_path / "lists.csv", index=False)
    flags = "--position", "place", "--list", "page", "--slot-weights", "1,0.6,0.3"
    assert "one of the 50 lists, multiply by 3" in succeed("evaluate", table, *flags, "--out", page)
    assert "By slot" in page.read_text()
    assert "columns of tables" in refusal("evaluate", log, "--position", "place", "--json")
    assert "numbers with commas" in refusal("evaluate", log, "--slot-weights", "high", "--json")
    Schema({"device": ["pc", "mobile"]}, ITEMS).save(schema := tmp_path / "schema.toml")
    said = succeed("rebuild", log, "--schema", schema, "--out", tmp_path / "model.json")
    assert "A model of 50 decisions" in said
    saved = evaluate(log, {"saved": tmp_path / "model.json"})
    assert saved["difference"]["saved"]["value"] > 0


@pytest.mark.slow
def test_the_open_bandit_dataset_is_valued_in_each_position():
    folder = shared_data("open-bandit")
    found = evaluate(folder / "bts.csv", "uniform", position="position")
    assert round(found["policies"]["uniform"]["ips"]["value"], 7) == 0.0030086
    assert "position" not in found["context"]
    measured = pd.read_csv(folder / "random.csv").groupby("position").click.mean()
    for slot, rate in zip(found["slots"], measured, strict=True):
        assert covers(slot["policies"]["uniform"], rate)
