"""`banditfleet schema` on logs, whose schema must then take the same log as a warm start."""

import json

import pytest
from support.offers import ACTIONS, SCHEMA, rows
from support.processes import refusal, succeed

from banditfleet.agent import Bandit, Schema
from banditfleet.experiments import read_log


def dsjson(device, played):
    context = {"user": {"device": device}, "_multi": [{"_tag": "sale"}, {"_tag": "plain"}]}
    label = {"_label_cost": -1, "_label_probability": 0.5, "_labelIndex": played}
    return json.dumps(label | {"c": context}) + "\n"


LOGS = {
    "cb.vw": ("1:0:0.5 | mobile\n2:1:0.5 | pc\n", ("mobile", "pc"), ("1", "2")),
    "adf.txt": (
        "shared |u age:30\n0:-1:0.5 'sale | price:2\n'plain | price:5\n\n"
        "shared |u age:50\n'sale | price:3\n0:0:0.5 'plain | price:4\n",
        ("u.age",),
        ("sale", "plain"),
    ),
    "events.json": (dsjson("mobile", 0) + dsjson("pc", 1), ("user.device",), ("sale", "plain")),
    "ab.csv": ("device,variant,reward\nmobile,mail,1\npc,none,0\n", ("device",), ("mail", "none")),
}


def inferred(folder, *arguments):
    succeed("schema", *arguments, "--out", "schema.toml", "--overwrite", cwd=folder)
    return Schema.load(folder / "schema.toml")


def warm_started(schema, log):
    history = read_log(log)
    with Bandit(schema) as bandit:
        bandit.warm_start(history.rows, history.actions, history.rewards)
        return bandit.status().observations


@pytest.mark.parametrize("name", LOGS)
def test_fields_and_actions_come_from_the_log(name, tmp_path):
    text, fields, actions = LOGS[name]
    (tmp_path / name).write_text(text)
    schema = inferred(tmp_path, name)
    assert (schema.fields, schema.actions) == (fields, actions)
    assert warm_started(schema, tmp_path / name) == 2


@pytest.mark.slow
def test_a_decision_log_with_options(tmp_path):
    with Bandit(SCHEMA, decision_log=tmp_path / "log") as bandit:
        choices = bandit.choose_many(rows(30))
        bandit.observe(choices[0].id, 1)
    schema = inferred(tmp_path, "log")
    assert ({*schema.fields}, [*schema.actions]) == ({*SCHEMA.fields}, list(ACTIONS))
    schema = inferred(tmp_path, "log", "--actions", "sale,gift", "--ignore", "te*")
    assert ({*schema.fields}, schema.actions) == ({*SCHEMA.fields} - {"temp"}, ("sale", "gift"))
    assert warm_started(schema, tmp_path / "log") == 1
    assert "did you mean 'temp'" in refusal("schema", tmp_path / "log", "--ignore", "tmp")


def test_a_table_with_no_played_actions_needs_their_names(tmp_path):
    (tmp_path / "rows.csv").write_text("device,temp\nmobile,3\npc,4\n")
    assert "as in --actions" in refusal("schema", tmp_path / "rows.csv")
