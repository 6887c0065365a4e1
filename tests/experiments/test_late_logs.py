"""Logs in which rewards come late, are revised or are forgotten."""

import json
import logging

import numpy as np
import pytest
from support.processes import refusal, succeed

from banditfleet.agent import Bandit, Choice, InputError, Schema
from banditfleet.agent.decisions.log import DecisionLog
from banditfleet.agent.inputs.rows import Offer
from banditfleet.experiments import evaluate, read_log

DAY, START = 86_400, 1_800_000_000
WINDOW = 0.0, 7.0 * DAY
ACTIONS = "good", "poor"
SCHEMA = Schema({}, ACTIONS)


class Writer:
    """One site's log. Times are seconds after START."""

    def __init__(self, folder, window=None, site="north", model="shop"):
        self.log, self.site = DecisionLog(folder, 2**26, False, model, window), site

    def decide(self, now, key, action="good"):
        choice = Choice(str(key), action, 0.5, 0.0, (action,), action)
        self.log.decision(START + now, self.site, {}, Offer(ACTIONS, None), choice)

    def reward(self, now, key, reward, *, default=False):
        self.log.outcome(START + now, self.site, str(key), reward, default, None)

    def play(self, now, key, reward, action="good"):
        self.decide(now, key, action)
        self.reward(now, key, reward)

    def revise(self, now, key, reward, part=None):
        self.log.revision(START + now, self.site, str(key), reward, part)

    def forget(self, now, since=None, until=None, action=None):
        span = [None if end is None else START + end for end in (since, until)]
        self.log.forgetting(START + now, self.site, *span, action)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.log.close()


def conversions(folder, seed, days, rates, *, count=3000, window=WINDOW, site="north", start=0):
    """A uniform policy's log, in which only conversions are reported, a day late on average."""
    rng, end = np.random.default_rng(seed), start + days * DAY
    made, played = np.linspace(start, end, count), rng.integers(2, size=count)
    delays = -DAY * np.log1p(rng.random(count) * np.expm1(-WINDOW[1] / DAY))
    converts = rng.random(count) < np.array(rates)[played]
    closed = made + np.where(converts, delays, WINDOW[1])
    with Writer(folder, window, site) as writer:
        for now, closes, key in sorted(
            (now, closes, key)
            for closes, times in enumerate([made, closed])
            for key, now in enumerate(times.tolist())
            if now <= end
        ):
            if closes:
                writer.reward(now, key, float(converts[key]), default=not converts[key])
            else:
                writer.decide(now, key, ACTIONS[played[key]])


def notes_on(log, **options):
    return " ".join(evaluate(log, "logged", **options)["notes"])


def test_the_last_revision_wins_whatever_it_follows(tmp_path):
    with Writer(tmp_path) as writer:
        for key in range(4):
            writer.decide(key, key)
        writer.reward(5, 0, 1.0)
        writer.reward(5, 1, 0.0, default=True)
        writer.reward(5, 3, 1.0)
        for key in range(3):
            writer.revise(5, key, 99.0)
            writer.revise(5, key, 20.0 + key, "sale")
        writer.revise(6, "unknown", 1.0)
    assert read_log(tmp_path).rewards == [20, 21, 22, 1]
    assert notes_on(tmp_path) == (
        "6 revisions of rewards are applied. 1 revisions have no decision in these logs."
    )


def test_corrections_apply_across_files_in_any_order(tmp_path):
    with Writer(tmp_path / "a") as writer:
        for key in range(3):
            writer.play(key, key, 1.0)
    for folder, now in ("b", 10), ("c", 20):
        with Writer(tmp_path / folder) as writer:
            writer.revise(now, 0, now)
            writer.forget(now, since=2)
    for order in "abc", "cba":
        assert read_log([tmp_path / folder for folder in order]).rewards == [20, 1]


def test_a_revision_is_of_the_latest_decision_with_its_id_at_its_site(tmp_path):
    with Writer(tmp_path, site="south") as south, Writer(tmp_path) as north:
        north.play(0, "visit", 1.0)
        north.play(10, "visit", 2.0)
        south.play(15, "visit", 3.0)
        north.revise(20, "visit", 9.0)
        north.play(20, "visit", 4.0)
    assert read_log(tmp_path).rewards == [1, 9, 3, 4]


@pytest.mark.parametrize(
    ("span", "left"),
    [
        ({}, []),
        ({"since": 1, "until": 3}, [0, 3]),
        ({"since": 2.000_01}, [0, 1, 2]),
        ({"until": 1.000_01, "since": -np.inf}, [2, 3]),
        ({"until": 1e300, "action": "poor"}, [0, 2]),
        ({"since": 1e300}, [0, 1, 2, 3]),
    ],
)
def test_forgetting_covers_its_span_at_its_site_so_far(tmp_path, span, left):
    with Writer(tmp_path) as writer:
        for key in range(3):
            writer.play(key, key, key, ACTIONS[key % 2])
        writer.decide(3, 3, "poor")
        writer.forget(3, **span)
        writer.play(3, "later", 4.0, "poor")
        writer.reward(4, 3, 3.0)
    for reward, other in enumerate([{"site": "south"}, {"model": "outlet"}], 5):
        with Writer(tmp_path, **other) as writer:
            writer.play(1, 1, reward, "poor")
    assert sorted(read_log(tmp_path).rewards) == [*left, 4, 5, 6]
    assert notes_on(tmp_path) == f"{4 - len(left)} decisions were forgotten, and are left out." * (
        len(left) < 4
    )


def test_a_rebuilt_model_has_the_corrected_rewards(tmp_path):
    with Writer(tmp_path / "log") as writer:
        for key in range(40):
            writer.play(key, key, 100.0 if key < 20 else 1.0)
            writer.revise(key, key, 3.0) if key >= 20 else None
        writer.forget(50, until=20)
    SCHEMA.save(tmp_path / "schema.toml")
    files = "--schema", tmp_path / "schema.toml", "--out", tmp_path / "model.json"
    printed = succeed("rebuild", tmp_path / "log", *files)
    assert "A model of 20 decisions" in printed
    assert Bandit.load(tmp_path / "model.json").predict({})["good"] == pytest.approx(3)


def test_a_bandits_log_has_the_rewards_that_it_ends_with(tmp_path):
    now, keys = START, []
    options = {"default_reward": -1, "max_age": 10, "clock": lambda: now}
    with Bandit(SCHEMA, decision_log=tmp_path, **options) as bandit:
        for now in range(START, START + 7):  # noqa: B007
            keys.append(bandit.choose({}).id)
        bandit.observe(keys[0], 1)
        bandit.revise(keys[0], add=20, part="sale")
        bandit.revise(keys[0], add=20, part="sale")
        bandit.revise(keys[1], add=20, part="sale")
        bandit.observe(keys[1], 2)
        bandit.revise(keys[2], 3)
        bandit.observe(keys[3], 99)
        assert bandit.forget(since=START + 3, until=START + 5) == 2
        now += 11
        bandit.revise(keys[5], 6)
        assert bandit.status().observations == 5
    assert read_log(tmp_path).rewards == [21, 22, 3, 6, -1]


def test_only_corrections_need_the_new_format(tmp_path):
    with Writer(tmp_path, WINDOW) as writer:
        writer.play(0, 0, 1.0)
        writer.revise(1, 0, 21.0, "sale")
        writer.forget(2, since=0.5)
    [file] = tmp_path.iterdir()
    decision, reward, revision, forget = map(json.loads, file.read_text().splitlines())
    assert (decision["default_reward"], decision["max_age"]) == WINDOW
    assert [line["format_version"] for line in (decision, reward, revision, forget)] == [1, 1, 2, 2]
    assert (revision["type"], revision["reward"], revision["part"]) == ("revision", 21, "sale")
    assert (forget["since"], forget["until"]) == ("2027-01-15T08:00:00.500000Z", None)


@pytest.mark.parametrize(
    "damage",
    [
        {"type": "revision", "reward": "much"},
        {"type": "revision", "reward": 5, "time": "noon"},
        {"type": "revision", "reward": 5, "id": ["0"]},
        {"type": "forget", "since": "noon", "until": None, "action": None},
        {"type": "forget"},
        {"max_age": -1},
        {"default_reward": "none"},
    ],
)
def test_a_damaged_correction_or_window_is_counted_and_changes_nothing(tmp_path, damage):
    with Writer(tmp_path, WINDOW) as writer:
        writer.play(0, 0, 1.0)
        writer.play(1, 1, 2.0)
    [file] = tmp_path.iterdir()
    text = file.read_text()
    file.write_text(text + json.dumps(json.loads(text.splitlines()[2]) | damage) + "\n")
    assert read_log(tmp_path).rewards == [1, 2]
    assert notes_on(tmp_path).startswith("Damaged lines are left out: 1,")


def test_logs_that_cannot_answer_say_why(tmp_path):
    with Writer(tmp_path / "open", WINDOW) as writer:
        for key in range(5):
            writer.decide(key, key)
    with pytest.raises(InputError, match="cannot answer yet"):
        evaluate(tmp_path / "open")
    assert read_log(tmp_path / "open", max_age=0).rewards == [0] * 5
    with Writer(tmp_path / "plain") as writer:
        writer.decide(0, 0)
    with pytest.raises(InputError, match="--max-age needs --default-reward"):
        evaluate(tmp_path / "plain", max_age=60)
    with pytest.raises(InputError, match="max_age must be between 0"):
        evaluate(tmp_path / "plain", max_age=-1)
    with Writer(tmp_path / "plain") as writer:
        writer.forget(1)
    with pytest.raises(InputError, match="all 1 decisions of the log were forgotten"):
        evaluate(tmp_path / "plain")
    (tmp_path / "table.csv").write_text("action,reward,probability\na,1,0.5\nb,0,0.5\n")
    with pytest.raises(InputError, match="--max-age is for decision logs"):
        evaluate(tmp_path / "table.csv", max_age=60)


def test_a_decision_past_its_window_has_the_default_reward_without_a_line(tmp_path):
    with Writer(tmp_path, (-1.0, 10.0)) as writer:
        writer.decide(0, 0)
        writer.play(11, 1, 1.0)
    assert read_log(tmp_path).rewards == [-1, 1]
    assert read_log(tmp_path, default_reward=-2).rewards == [-2, 1]


@pytest.mark.slow
def test_a_log_with_no_window_looks_censored_until_it_is_given(tmp_path, caplog):
    conversions(tmp_path / "old", 0, 3, (0.2, 0.05), window=None)
    conversions(tmp_path / "new", 0, 3, (0.2, 0.05))
    for options in {}, {"default_reward": 0}:
        assert "look censored" in " ".join(evaluate(tmp_path / "old", **options)["warnings"])
    with caplog.at_level(logging.WARNING):
        read_log(tmp_path / "old", default_reward=0)
    assert "look censored" in caplog.text
    flags = "--default-reward", 0, "--max-age", 7 * DAY, "--json", "--out", tmp_path / "page.html"
    printed = succeed("evaluate", tmp_path / "old", *flags)
    found = json.JSONDecoder().raw_decode(printed, printed.index("{"))[0]
    assert found == evaluate(tmp_path / "new")
    assert "still await a reward" in (tmp_path / "page.html").read_text()
    assert "must be finite" in refusal("evaluate", tmp_path / "old", "--max-age", "nan", "--json")


def test_prompt_rewards_do_not_look_censored(tmp_path):
    with Writer(tmp_path) as writer:
        for key in range(1000):
            writer.decide(key, key)
            writer.reward(key + 2, key, 1.0) if key % 10 == 0 else None
    assert evaluate(tmp_path, "logged", default_reward=0)["warnings"] == []


def test_each_sites_decisions_are_as_old_as_its_own_log(tmp_path):
    conversions(tmp_path / "north", 0, 4, (0.6, 0.2), count=1000)
    for start in 0, 30 * DAY:
        conversions(tmp_path / str(start), 1, 4, (0.6, 0.2), count=1000, site="south", start=start)
    together, apart = (read_log([tmp_path / "north", tmp_path / str(s)]) for s in (0, 30 * DAY))
    assert sorted(together.rewards) == sorted(apart.rewards)


def coverage(folder, days, rates, seeds):
    """The estimates' mean over the truth, and the share of intervals that cover it."""
    truth = np.array([np.mean(rates), *rates, (rates[0] - rates[1]) / 2])
    found = []
    for seed in range(seeds):
        conversions(folder / str(seed), seed, days, rates)
        result = evaluate(folder / str(seed), [f"always:{name}" for name in ACTIONS], schema=SCHEMA)
        estimates = [each["dr"] for each in result["policies"].values()]
        found.append([[*e.values()] for e in (*estimates, result["difference"]["always:good"])])
    values, lows, highs = np.transpose(found, (2, 0, 1))
    return values.mean(axis=0) / truth, ((lows <= truth) & (truth <= highs)).mean(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(("rates", "error"), [((0.1, 0.04), 0.07), ((0.7, 0.2), 0.025)])
def test_estimates_are_near_the_truth_in_a_log_with_no_closed_window(tmp_path, rates, error):
    ratios, covered = coverage(tmp_path, 5, rates, 25)
    assert ratios == pytest.approx(1, abs=error)
    assert covered.mean() >= 0.92


@pytest.mark.slow
def test_intervals_allow_for_rewards_that_come_later_than_the_log_is_long(tmp_path):
    ratios, covered = coverage(tmp_path, 1, (0.2, 0.08), 12)
    assert ratios == pytest.approx(1 - np.exp(-1), abs=0.07)
    assert covered.min() >= 0.95
    assert "younger than max_age" in evaluate(tmp_path / "0", "logged")["warnings"][0]
