"""What a Bandit writes to its decision log is what `evaluate` and `read_log` get back."""

import enum
import json
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from support.offers import ACTIONS, SCHEMA, play, rows
from support.processes import FORMATS, free_address, refusal, succeed

from banditfleet.agent import Bandit, Forecast, InputError, Schema
from banditfleet.experiments import evaluate, read_log


def lines_in(folder):
    files = sorted(folder.iterdir())
    return [json.loads(line) for file in files for line in file.read_text().splitlines()]


def rewrite(folder, change):
    """Leaves one file, whose lines are those that `change` returns."""
    lines = lines_in(folder)
    for file in folder.iterdir():
        file.unlink()
    (folder / "all.jsonl").write_text("".join(json.dumps(change(line)) + "\n" for line in lines))


def unnamed(line):
    return {key: value for key, value in line.items() if key != "model"}


def log_site(folder, model, actions, reward, field="x"):
    """A fleet's site decides even if its coordinator is away."""
    schema = Schema({field: ["a"]}, actions)
    options = {"model": model, "agent_id": "north", "timeout": 0, "decision_log": folder}
    bandit = Bandit.connect(free_address(), schema, **options)
    choices = [bandit.choose({field: "a"}, event_id=str(number)) for number in range(4)]
    for choice in choices:
        bandit.observe(choice.id, reward)
    bandit.close(timeout=0)


def mean_of(found):
    return found["decisions"], found["policies"]["logged"]["ips"]["value"]


def test_models_are_never_pooled_silently(tmp_path):
    log_site(tmp_path, "shop", ["sale", "plain"], 1)
    log_site(tmp_path, "outlet", ["sale", "gift"], 3)
    assert {line["model"] for line in lines_in(tmp_path)} == {"shop", "outlet"}
    pooled = evaluate(tmp_path, "logged")
    assert "2 models are pooled: 'outlet' (4 decisions), 'shop'" in pooled["warnings"][0]
    asked = evaluate(tmp_path, "logged", model=["shop", "outlet"])
    assert (mean_of(pooled), mean_of(asked), asked["warnings"]) == ((8, 2), (8, 2), [])
    log_site(tmp_path, "mail", ["short", "long"], 5)
    assert "no action in common: 'mail' (4 decisions)" in refusal("evaluate", tmp_path, "--json")
    found = json.loads(succeed("evaluate", tmp_path, "--model", "mail", "--json"))
    assert (mean_of(found), found["notes"]) == ((4, 5), [])
    with pytest.raises(InputError, match="did you mean 'shop'"):
        evaluate(tmp_path, model="shops")


def test_bandits_on_their_own_are_told_apart_by_their_schemas(tmp_path):
    for schema in (SCHEMA, Schema.infer(rows(30), ACTIONS, size=0)):
        with Bandit(schema, decision_log=tmp_path) as bandit:
            play(bandit, 5)
    assert evaluate(tmp_path, "logged")["warnings"] == []
    with Bandit(Schema({"other": ["a"]}, ACTIONS), decision_log=tmp_path) as bandit:
        bandit.observe(bandit.choose({"other": "a"}).id, 1)
    assert "2 models are pooled: 'local-" in evaluate(tmp_path, "logged")["warnings"][0]


def test_lines_that_name_no_model(tmp_path):
    log_site(tmp_path / "shop", "shop", ["sale", "plain"], 1)
    rewrite(tmp_path / "shop", lambda line: unnamed(line) if line["type"] == "decision" else line)
    assert mean_of(evaluate(tmp_path, "logged")) == (4, 1)
    log_site(tmp_path / "mail", "mail", ["short", "long"], 5, field="y")
    found = evaluate([tmp_path / "mail", FORMATS / "v2" / "log"], "logged")
    assert "name no model, and are pooled" in found["warnings"][0]
    rewrite(tmp_path / "mail", unnamed)
    assert "look like logs of different models" in evaluate(tmp_path, "logged")["warnings"][0]


def test_a_period_of_a_decision_log(tmp_path):
    with Bandit(SCHEMA, decision_log=tmp_path) as bandit:
        early = [bandit.choose(row) for row in rows(3)]
        cut = datetime.now(UTC)
        late = [bandit.choose(row) for row in rows(2)]
        for reward, choice in enumerate(early + late):
            bandit.observe(choice.id, reward)
    assert read_log(tmp_path, until=cut).rewards == [0, 1, 2]
    flags = "--since", cut.isoformat(), "--until", "2200-01-01", "--json"
    assert mean_of(json.loads(succeed("evaluate", tmp_path, *flags))) == (2, 3.5)


@pytest.mark.parametrize(
    "ids",
    [
        [2**53 + 1, 2**53 + 2, 7],
        [np.uint64(2**63 + 5), np.uint64(2**63 + 6), np.int64(-(2**63))],
        [2**63 + 5, 2**70 + 1, 2**70 + 2, -(2**63) - 1],
        [Decimal(2**70 + 1), Decimal(2**60 + 1)],
    ],
)
def test_large_ids_stay_apart(ids, tmp_path):
    exact = [int(each) for each in ids]
    with Bandit(Schema({"k": exact}, ["a"]), decision_log=tmp_path) as bandit:
        for each in ids:
            bandit.observe(bandit.choose({"k": each}).id, 1)
    logged = [line["context"]["k"] for line in lines_in(tmp_path) if "action" in line]
    assert list(map(str, logged)) == list(map(str, exact))
    assert [row["k"] for row in read_log(tmp_path).rows] == exact


class Device(enum.Enum):
    MOBILE = "mobile"


class Tier(enum.IntEnum):
    GOLD = 3


# One value that orjson refuses sends the whole line down another path.
@pytest.mark.parametrize("odd", [None, 2**70, "\ud800", Fraction(10**400), object()], ids=type)
def test_enums_are_logged_by_value_and_collections_as_lists(odd, tmp_path):
    given = {
        "device": Device.MOBILE,
        "tier": Tier.GOLD,
        "tags": {"b", "a", Device.MOBILE},
        "pair": ("x", np.int8(2)),
        "vector": np.array([0.5, 2], np.float32),
        "none": [],
    }
    schema = Schema({"device": ["mobile"]}, ["a"], ignore=[*list(given)[1:], "odd"])
    with Bandit(schema, decision_log=tmp_path) as bandit:
        for choice in bandit.choose(given | {"odd": odd}), *bandit.choose_many([given]):
            bandit.observe(choice.id, 1)
    expected = {"device": "mobile", "tier": 3, "tags": ["a", "b", "mobile"], "pair": ["x", 2]}
    expected |= {"vector": [0.5, 2], "none": []}
    assert read_log(tmp_path, ignore="odd").rows == [expected] * 2
    assert "device" in evaluate(tmp_path)["context"]


def test_a_warm_start_learns_from_what_came_of_a_forecast(tmp_path):
    with Bandit(SCHEMA, decision_log=tmp_path) as bandit:
        row = rows(1)[0] | {"temp": Forecast.normal(10, 1)}
        bandit.observe(bandit.choose(row).id, 1, {"temp": 12.5})
        bandit.observe(bandit.choose(row).id, 0)
        bandit.choose(row)
    history = read_log(tmp_path)
    assert [row["temp"] for row in history.rows] == pytest.approx([12.5, 10])
    assert read_log(tmp_path, default_reward=-1).rewards == [1, 0, -1]
    with Bandit(SCHEMA) as successor:
        successor.warm_start(history.rows, history.actions, history.rewards)
        assert successor.status().observations == 2


def test_context_that_was_logged_first_stays_and_the_probabilities_are_blamed(tmp_path):
    with Bandit(SCHEMA, decision_log=tmp_path, shadow=True) as bandit:
        for row in rows(200):
            own = "sale" if row["device"] == "mobile" else "plain"
            bandit.observe(bandit.choose(row, own=own, own_probability=0.5).id, row["temp"])
    found = evaluate(tmp_path, "logged")
    assert "device" in found["context"]
    assert "'device' depends" in found["warnings"][0]
    assert "the probabilities look wrong" in found["warnings"][0]
