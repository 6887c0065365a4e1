"""Vowpal Wabbit's text and DSJSON logs, checked against Vowpal Wabbit's own parser."""

import gzip
import json

import numpy as np
import pytest

from banditfleet.agent import Bandit, InputError, Schema
from banditfleet.experiments import evaluate, read_log

ITEMS = ["sale", "plain", "new"]


def written(tmp_path, text, name="log.txt"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def event(number, played=0, reward=0.0, device="mobile", **changes):
    """As Personalizer writes one."""
    ranking = [played + 1, *(n for n in (1, 2, 3) if n != played + 1)]
    items = [{"_tag": n, "i": {"constant": 1, "id": n}, "j": [{"size": len(n)}]} for n in ITEMS]
    whole = {
        "_label_cost": -reward,
        "_label_probability": 1 / 3,
        "_label_Action": played + 1,
        "_labelIndex": played,
        "Timestamp": f"2026-01-01T10:{number // 60:02}:{number % 60:02}.1230000Z",
        "EventId": f"e{number}",
        "a": ranking,
        "c": {"user": [{"device": device}, {"age": 30 + number % 9}], "_x": 1, "_multi": items},
        "p": [1 / 3] * 3,
    }
    return json.dumps({k: v for k, v in (whole | changes).items() if v is not None}) + "\n"


def random_log(kind, count=300):
    """Mobile wants "sale", and pc wants "new"."""
    rng, lines = np.random.default_rng(0), []
    for number in range(count):
        device, played = ["mobile", "pc"][rng.integers(2)], int(rng.integers(3))
        reward = float(played == (0 if device == "mobile" else 2))
        label = f"{-reward}:{1 / 3}"
        if kind == "dsjson":
            lines.append(event(number, played, reward, device))
        elif kind == "cb":
            lines.append(f"{played + 1}:{label} 'e{number} |user device={device}\n")
        else:
            lines.append(f"shared 'e{number} |user device={device}\n")
            for position in rng.permutation(3):
                start = f"0:{label} " * bool(position == played)
                lines.append(f"{start}|item article={ITEMS[position]}\n")
            lines.append("\n")
    return "".join(lines)


@pytest.mark.parametrize("kind", ["cb", "adf", "dsjson"])
def test_a_log_is_evaluated_and_starts_a_bandit(kind, tmp_path):
    file = written(tmp_path, random_log(kind))
    sale, new = ("1", "3") if kind == "cb" else ("sale", "new")
    best = {"best": lambda row, _: sale if row["user.device"] == "mobile" else new}
    found = evaluate(file, best)
    assert (found["decisions"], found["policies"]["best"]["snips"]["value"]) == (300, 1)
    assert "user.device" in found["context"]
    history = read_log(file)
    with Bandit(Schema.infer(history.rows, history.offered)) as bandit:
        bandit.warm_start(history.rows, history.actions, history.rewards)
        assert bandit.predict({"user.device": "pc"})[new] == pytest.approx(1, abs=0.1)
        assert bandit.predict({"user.device": "pc"})[sale] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "flags"), [("cb", "--cb 3"), ("adf", "--cb_adf"), ("dsjson", "--cb_adf --dsjson")]
)
def test_labels_are_those_that_vowpal_wabbit_reads(kind, flags, tmp_path):
    workspace = pytest.importorskip("vowpalwabbit").Workspace(flags, quiet=True)
    text, theirs = random_log(kind, 30), []
    for part in text.strip().split("\n\n" if kind == "adf" else "\n"):
        parsed = workspace.parse(part)
        examples = [parsed] if kind == "cb" else parsed[1:]
        [(position, label)] = [
            (position, label)
            for position, example in enumerate(examples)
            for label in example.get_label().costs
        ]
        if kind == "adf":
            name = part.split("\n")[position + 1].rpartition("=")[2]
        else:
            name = str(label.action) if kind == "cb" else examples[position].get_tag()
        theirs.append((name, -label.cost))
    history = read_log(written(tmp_path, text))
    assert list(zip(history.actions, history.rewards, strict=True)) == theirs


def test_amounts_are_those_that_vowpal_wabbit_reads(tmp_path):
    line = "1:2:0.4 tag|a:2 x:3 y |b z:-1.5e1 w:+.5 | :4 :7 v:nan"
    example = pytest.importorskip("vowpalwabbit").Workspace("--cb 2 --noconstant", quiet=True)
    theirs = [value for _, value in example.parse(line).iter_features()]
    [row] = read_log(written(tmp_path, line)).rows
    assert row == {"a.x": 6, "a.y": 2, "b.z": -15, "b.w": 0.5, "0": 4, "1": 7}
    assert sorted(row.values()) == sorted(theirs)


def test_features_become_fields(tmp_path):
    text = (
        "1:0:0.5 |u age:25 city=paris n n:2 |device mobile |likes g=a g=b | evening\n"
        "2:1:0.5 |u city:rome n |device pc |likes g=a | morning wet\n"
    )
    first, second = read_log(written(tmp_path, text)).rows
    common = {"likes.g=a": True}
    assert first == common | {
        "u.age": 25,
        "u.city": "paris",
        "u.n": 3,
        "device": "mobile",
        "likes.g=b": True,
        "evening": True,
        "morning": False,
        "wet": False,
    }
    assert second == common | {
        "u.age": 0,
        "u.city": "rome",
        "u.n": 1,
        "device": "pc",
        "likes.g=b": False,
        "evening": False,
        "morning": True,
        "wet": True,
    }
    many = "".join(f"1:0:0.5 |query w{n} w{n + 1}\n" for n in range(40))
    assert read_log(written(tmp_path, many)).rows[0] == {"query": ["w0", "w1"]}


@pytest.mark.parametrize(
    ("text", "actions", "offered"),
    [
        ("1:1:.5|a x\n2:1:.5 'tag|a y\n3:1:.5 tag |a z\n| unlabelled\n", "1 2 3", "1 2 3"),
        ("1:1:.5 2.5 | x\n\n2:1:.5 0.5 tag| y\n", "1 2", "1 2"),
        ("1 2:1:.5 | x\n3:1:.5 4 | y\n", "2 3", "1 2 3 4"),
        ("left:1:.5 | x\nright:1:.5 | y\n", "left right", "left right"),
        ("|a x\n0:1:.5 |a y\n\n7:1:.5 |a x\n|a y\n", "y x", "x y"),
        ("shared| u\nup|a x\n0:1:.5 'down |a y\nshared| u\n0:1:.5 up|a x\n", "down up", "down up"),
        ("shared | u\n|\n0:1:.5 |\n\nshared | u\n|\n|\n", "2", "1 2"),
    ],
)
def test_the_forms_of_labels_and_tags(tmp_path, text, actions, offered):
    history = read_log(written(tmp_path, text))
    assert (history.actions, sorted(history.offered)) == (actions.split(), offered.split())


def test_actions_whose_features_change_have_attributes(tmp_path):
    rng, lines = np.random.default_rng(0), []
    for _ in range(300):
        prices, played = rng.random(2).round(3), rng.integers(2)
        lines.append("shared |u age:1")
        for n, price in enumerate(prices):
            lines.append(f"0:{-price}:0.5 " * bool(n == played) + f"'{ITEMS[n]}| price:{price}")
    file = written(tmp_path, "\n".join(lines))
    assert evaluate(file)["policies"]["learned"]["dr"]["value"] == pytest.approx(2 / 3, abs=0.03)
    history = read_log(file)
    with Bandit(Schema.infer(history.rows, history.offered, size=0)) as bandit:
        bandit.warm_start(history.rows, history.actions, history.rewards)
        predicted = bandit.predict(history.rows[0], [{"name": "sale", "price": 0.9}])
    assert predicted["sale"] == pytest.approx(0.9, abs=0.03)


def test_what_personalizer_writes_between_its_events(tmp_path):
    lines = [
        '[{"PartitionId":"0","Offset":"12"}]\n',
        event(5, 1, 0.5),
        event(5, 1, 0.5),
        event(1, 2, _label_cost=None, _labelIndex=None, _label_probability=None, o=[{"v": 2}]),
        event(2, _skipLearn=True),
        '{"RewardValue":1,"EnqueuedTimeUtc":"2026-01-01T11:00:00Z","EventId":"old"}\n',
        event(3, _labelIndex=9),
        event(4)[:50],
    ]
    (tmp_path / "2026").mkdir()
    data = gzip.compress("".join(lines).replace("\n", "\r\n").encode("utf-16"))
    (tmp_path / "2026" / "01_0.json.gz").write_bytes(data)
    history = read_log(tmp_path)
    assert (history.actions, history.rewards) == (["new", "plain"], [2, 0.5])
    assert history.rows[0] == {"user.age": 31, "user.device": "mobile"}
    found = evaluate(tmp_path, "uniform")
    said = " ".join(found["notes"] + found["warnings"])
    for words in ("1 events repeat", "1 events were never", "1 rewards came", "left out: 2, first"):
        assert words in said


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda events: json.dumps(events, indent=2),
        lambda events: ",\n".join(map(json.dumps, events)),
        lambda events: "\n".join(json.dumps(each | {"_labelIndex": 1.0}) for each in events),
        lambda events: "\n".join(json.dumps(each | {"a": ["2", "1"]}) for each in events),
    ],
)
def test_events_that_another_tool_has_saved_again(tmp_path, rewrite):
    events = [json.loads(event(number, 1, number)) for number in range(3)]
    history = read_log(written(tmp_path, rewrite(events), "log.json"))
    assert (history.actions, history.rewards) == (["plain"] * 3, [0, 1, 2])


def test_a_missing_probability_can_be_stated(tmp_path):
    file = written(tmp_path, "1:0 | a\n2:-1 | b\n")
    with pytest.raises(InputError, match="--probability estimate"):
        evaluate(file)
    found = evaluate(file, "always:2", probability=0.5)
    assert found["policies"]["always:2"]["ips"]["value"] == 1


def test_a_table_with_bars_and_times_of_day_is_a_table(tmp_path):
    text = "clock|action|reward|probability\n10:00:01|a|1|0.5\n10:30:00|b|0|0.5\n11:00:15|b|0|0.5\n"
    assert read_log(written(tmp_path, text)).actions == ["a", "b", "b"]


@pytest.mark.parametrize(
    ("name", "text", "options", "cause"),
    [
        ("a.vw", "1 | a\n-1 | b\n", {}, "no label of the form action:cost:probability"),
        ("a.vw", "1:x:0.5 | a\n", {}, "line 1: '1:x:0.5' is not a label"),
        ("a.vw", "1:0:0.5 2:1:0.5 | a\n", {}, "more than one action has a cost"),
        ("a.vw", "ccb shared | a\nccb action | b\nccb slot 0:1:0.5 | c\n", {}, "log of slots"),
        ("a.vw", "", {}, "it is empty"),
        ("a.vw", "1:0:0.5 | a\n", {"since": "2026-01-01"}, "need the date of each decision"),
        ("a.vw", "1:0:0.5 | a\n", {"probability": 0.3}, "has its own probabilities"),
        ("a.json", event(1, _outcomes=[]), {}, "several slots"),
        ("a.json", event(1), {"action": "a"}, "columns of tables, but this is DSJSON"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, name, text, options, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(written(tmp_path, text, name), **options)


def test_formats_are_not_mixed(tmp_path):
    written(tmp_path, random_log("cb", 3), "a.vw")
    written(tmp_path, event(1), "b.json")
    with pytest.raises(InputError, match="one format, not both"):
        evaluate(tmp_path)
