"""Off-policy evaluation, from Python and as a command."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from support.offers import ACTIONS, SCHEMA, play, rows, worth
from support.processes import FORMATS, cli, refusal, shared_data, succeed

from banditfleet.agent import Bandit, Forecast, InputError, Schema
from banditfleet.experiments import evaluate


def covers(estimate, truth):
    return estimate["low"] <= truth <= estimate["high"]


@pytest.fixture(scope="module")
def frame():
    """Logged by a policy that plays "plain" half of the time."""
    rng, found = np.random.default_rng(0), pd.DataFrame(rows(1500))
    played = rng.choice(3, len(found), p=(chances := np.array([0.3, 0.2, 0.5])))
    found["action"], found["probability"] = np.take(ACTIONS, played), chances[played]
    found["reward"] = [worth(row, row["action"]) for row in found.to_dict("records")]
    return found


def test_the_estimators_are_the_textbooks(frame):
    found = evaluate(frame, ["always:sale", "uniform", "learned"])
    weights = (frame.action == "sale") / frame.probability
    sale = found["policies"]["always:sale"]
    assert sale["ips"]["value"] == pytest.approx((weights * frame.reward).mean())
    assert sale["snips"]["value"] == pytest.approx(np.average(frame.reward, weights=weights))
    assert found["effective_sample_size"]["always:sale"] == pytest.approx(
        weights.sum() ** 2 / (weights**2).sum()
    )
    truth, logged = (frame.device == "mobile").mean(), frame.reward.mean()
    assert all(covers(estimate, truth) for estimate in sale.values())
    assert sale["dr"]["value"] == pytest.approx(truth, abs=0.01)
    assert covers(found["difference"]["always:sale"], truth - logged)
    assert [each["value"] for each in found["policies"]["logged"].values()] == pytest.approx(
        [logged] * 3
    )
    assert found["policies"]["learned"]["dr"]["low"] > 0.9
    assert not found["warnings"]
    clipped = evaluate(frame, "always:sale", clip=2)["policies"]["always:sale"]["ips"]
    assert clipped["value"] == pytest.approx(sale["ips"]["value"] * 0.6)
    assert covers(clipped, truth)


def test_what_is_learned_is_never_scored_on_itself():
    rng = np.random.default_rng(1)
    noise = pd.DataFrame(rng.normal(size=(600, 30)), columns=[f"x{n}" for n in range(30)])
    noise = noise.assign(action=rng.integers(2, size=600), reward=rng.random(600), probability=0.5)
    assert covers(evaluate(noise, "learned")["policies"]["learned"]["snips"], 0.5)


@pytest.mark.slow
def test_the_command_values_models_and_files(frame, tmp_path):
    frame.rename(columns={"action": "Offer"}).to_csv(tmp_path / "log.csv", sep=";", decimal=",")
    bandit = Bandit(SCHEMA, seed=0)
    play(bandit, 200)
    bandit.save(tmp_path / "model.json")
    (tmp_path / "<b>.py").write_text(
        "print('loaded')\n"
        "def choose(row, actions):\n"
        "    return 'sale' if row['device'] == 'mobile' else {'new': 0.5, 'plain': 0.5}\n"
    )
    flags = "log.csv", "--action", "offer", "--policy", "model.json", "--policy", "<b>.py"
    found = json.loads(succeed("evaluate", *flags, "--json", cwd=tmp_path))["policies"]
    assert covers(found["<b>.py"]["dr"], 0.5 + (frame.device == "mobile").mean() / 2)
    assert found["model.json"]["dr"]["value"] == pytest.approx(1, abs=0.02)
    assert "'model.json' earns more than the logged policy" in succeed(
        "evaluate", *flags, cwd=tmp_path
    )
    page = (tmp_path / "evaluation.html").read_text()
    assert ("&lt;b&gt;.py" in page, "<b>.py" in page, page.count('stroke-width="3"')) == (
        True,
        False,
        9,
    )
    assert "it stays" in refusal("evaluate", *flags, "--out", "log.csv", cwd=tmp_path)


def test_several_sites_logs_with_other_offers_and_forecasts(tmp_path):
    for site, offered in (("north", ACTIONS), ("south", ["sale", "gift"])):
        with Bandit(SCHEMA, decision_log=tmp_path / site, holdout=0.5, log_bytes=30_000) as bandit:
            for number, row in enumerate(rows(300)):
                own, given = (
                    offered[number % len(offered)],
                    row | {"temp": Forecast.normal(row["temp"], 1)},
                )
                choice = bandit.choose(given, offered, own=own, event_id=str(number))
                bandit.observe(choice.id, 1 + (site == "south"))
    first, second = sorted((tmp_path / "north").iterdir())[:2]
    first.with_suffix(".jsonl.gz").write_bytes(gzip.compress(first.read_bytes()))
    first.unlink()
    second.write_text(second.read_text() + '{"format_version":1,"ty')
    found = evaluate(tmp_path, "always:gift")
    assert found == evaluate([tmp_path / "south", tmp_path / "north"], "always:gift")
    assert (found["decisions"], found["policies"]["logged"]["ips"]["value"]) == (600, 1.5)
    assert "Damaged lines are left out: 1" in found["notes"][0]
    second.write_text('{"format_version":3}\n')
    with pytest.raises(InputError, match="has format 3"):
        evaluate(tmp_path)


def test_actions_with_attributes(tmp_path):
    items = [{"name": f"item {n}", "price": n} for n in range(30)][::-1]
    schema, rng = Schema.infer(rows(50), items, size=0), np.random.default_rng(0)
    with Bandit(schema, decision_log=tmp_path / "log", shadow=True) as bandit:
        for row in rows(400):
            offered = [items[n] for n in rng.choice(30, 3, replace=False)]
            choice = bandit.choose(row, offered, own=offered[0]["name"], own_probability=1 / 3)
            bandit.observe(choice.id, offered[0]["price"])
        bandit.save(tmp_path / "model.json")
    found = evaluate(
        tmp_path / "log", {"saved": tmp_path / "model.json", "l": "learned", "s": "suggested"}
    )
    for name in ("saved", "l", "s"):
        assert found["policies"][name]["dr"]["value"] == pytest.approx(22.25, abs=1.2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f.assign(reward=f.reward.where(f.index % 2 == 0)), "50.0%. have no reward"),
        (lambda f: f.assign(probability=f.probability.where(f.index > 0)), "no probability"),
        (lambda f: f.assign(probability=f.probability * (f.index > 0)), "impossible probability"),
        (lambda f: f.assign(probability=1.0), "too little overlap with 'uniform'"),
        (lambda f: f[:60], "too little overlap.*only about"),
        (lambda f: f.assign(probability=f.probability / 3), "probabilities look wrong"),
        (lambda f: f.assign(reward=0), "Every reward is 0"),
    ],
)
def test_a_log_that_cannot_answer_says_so(frame, change, words):
    found = evaluate(change(frame[:400]), "uniform", ignore=["temp"])
    assert pd.Series(found["warnings"]).str.contains(words).any(), found["warnings"]


@pytest.mark.parametrize(
    ("change", "policy", "cause"),
    [
        (lambda f: f.drop(columns="probability"), "uniform", "needs one probability column"),
        (lambda f: f.assign(probability=f.probability * 100), "uniform", "impossible probability"),
        (lambda f: f.assign(reward=np.nan), "uniform", "--default-reward 0"),
        (lambda f: f.assign(reward="much"), "uniform", "line 2, column reward"),
        (lambda f: f, "always:sail", "did you mean 'sale'"),
        (lambda f: f, "suggested", "only a log from shadow mode"),
        (lambda f: f, "uniformly", "did you mean 'uniform'"),
        (lambda f: f, {"mine": lambda row, actions: "gift"}, "mine chose 'gift'"),
        (lambda f: f, {"mine": lambda row, actions: {"sale": 0.5}}, "do not add up to 1"),
    ],
)
def test_bad_input_is_named(frame, tmp_path, change, policy, cause):
    change(frame[:20]).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match=cause):
        evaluate(tmp_path / "log.csv", policy)


def test_the_first_log_format_is_still_read():
    found = evaluate(FORMATS / "v2" / "log", "uniform")
    assert (found["decisions"], found["policies"]["logged"]["ips"]["value"]) == (3, 2)


@pytest.mark.slow
def test_the_open_bandit_dataset():
    folder = shared_data("open-bandit")
    flags = "--action", "item_id", "--reward", "click", "--probability", "propensity_score"
    found = json.loads(
        cli("evaluate", folder / "bts.csv", *flags, "--policy", "uniform", "--json").stdout
    )
    uniform = found["policies"]["uniform"]
    assert [round(uniform[key]["value"], 7) for key in ("ips", "snips")] == [0.0030086, 0.0031894]
    assert round(found["effective_sample_size"]["uniform"], 1) == 655.7
    for estimate in uniform.values():
        assert covers(estimate, pd.read_csv(folder / "random.csv").click.mean())
        assert estimate["high"] < 0.01


@pytest.mark.slow
def test_intervals_cover_on_a_bandits_own_logs(tmp_path):
    table = pd.read_csv(shared_data("rewards/diamonds.csv"))[:500]
    rewards = table.filter(like="reward_")
    context, found = table.drop(columns=rewards.columns), []
    schema = Schema.infer(context, rewards.columns, size=0)
    truths = {
        "uniform": rewards.mean(axis=None),
        f"always:{rewards.columns[0]}": rewards.iloc[:, 0].mean(),
    }
    for seed in range(40):
        with Bandit(schema, seed=seed, decision_log=tmp_path / str(seed)) as bandit:
            for row, earned in zip(
                context.to_dict("records"), rewards.to_dict("records"), strict=True
            ):
                choice = bandit.choose(row)
                bandit.observe(choice.id, earned[choice.action])
        found.append(evaluate(tmp_path / str(seed), truths.keys(), schema=schema)["policies"])
    for name, truth in truths.items():
        for key in ("ips", "snips", "dr"):
            assert np.mean([covers(run[name][key], truth) for run in found]) >= 0.95
        ips, dr = (
            np.mean([abs(run[name][k]["value"] - truth) for run in found]) for k in ("ips", "dr")
        )
        assert dr < ips
