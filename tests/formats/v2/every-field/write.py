"""How the samples beside this file were written, by the code of commit 2ca562d.

It is kept to say what they hold. Never run it on a later commit.
"""

import json
import sys
from pathlib import Path

import numpy as np

from banditfleet.agent import Bandit, Forecast, Schema
from banditfleet.common.forecasts.forecast import with_forecasts

HERE = Path(__file__).parent
FIELDS = {
    "temp": {"type": "number", "low": -15, "high": 35},
    "income": {"type": "number", "mean": 2.1, "sd": 0.9, "knee": 5000, "missing": 0.2},
    "floor": {"type": "number", "mean": 2, "sd": 1, "values": [1, 2, 3], "shares": [0.5, 0.3, 0.2]},
    "device": {"type": "category", "values": ["mobile", "Mobile", "pc"], "shares": [0.6, 0.1, 0.3]},
    "dose": ["0.5", "1.5"],
    "member": "boolean",
    "when": "time",
}
ATTRIBUTES = {"price": {"type": "number", "low": 1, "high": 9}, "kind": ["tea", "juice"]}
ITEMS = {"green": {"price": 3, "kind": "tea"}, "apple": {"price": 4, "kind": "juice"}, "bare": {}}
# With this many attributes, random mixtures stand in for their products with the row's numbers.
MANY_ATTRIBUTES = ATTRIBUTES | {"colour": list("abcdefgh")}
SCHEMAS = {
    "named": Schema(FIELDS, ["sale", "new", "plain"], size=9, seed=3, ignore=["order"]),
    "described": Schema(FIELDS, ITEMS, attributes=ATTRIBUTES, size=6, seed=4),
    "mixed": Schema(FIELDS, ITEMS, attributes=MANY_ATTRIBUTES, size=2, seed=5),
    "linear": Schema(FIELDS, ["sale"], size=0),
    "empty": Schema({}, ["sale"]),
}
USUAL = {"temp": 12.5, "income": 31000, "floor": 2, "device": "mobile", "dose": 0.5, "member": True}
ROWS = [
    USUAL | {"when": "2026-03-02T10:30"},
    {},
    {"temp": 900, "income": -5, "floor": 2.5, "device": "tablet", "member": "no"},
    {"income": 0, "floor": 7, "device": "Mobile", "dose": "1.5", "when": "2026-12-31T23:59+09:00"},
    {"device": "mobile ", "when": "2024-02-29", "member": 1},
    USUAL | {"temp": {"members": [-3, 1, 14], "weights": [0.2, 0.5, 0.3]}},
    USUAL | {"temp": {"mean": 3, "sd": 2}, "income": {"levels": [0.1, 0.9], "values": [9e3, 6e4]}},
    USUAL | {"floor": {"probabilities": [0.1, 0.2, 0.3, 0.4]}},
]
OPTIONS = {"half_life": 1e11, "holdout": 0.3, "max_age": 1e12, "seed": 1}


def features(schema, rows):
    reader = Bandit(schema)._rows
    return [reader.one(with_forecasts(row), reader.offer(None))[0].tolist() for row in rows]


def site(name, address):
    """Ninety closed decisions that the coordinator has, thirty that it has not, and three open."""
    schema, rng, observed = SCHEMAS[name], np.random.default_rng(0), []
    options = OPTIONS | {"baseline": schema.actions[0], "model": name, "agent_id": "north"}
    with Bandit.connect(address, schema, state_dir=HERE / name / "agent", **options) as bandit:
        for step in range(90):
            observed.append(play(bandit, rng, f"event-{step}"))
    del options["model"], options["agent_id"]
    with Bandit(schema, state_dir=HERE / name / "agent", **options) as bandit:
        observed += [play(bandit, rng, f"event-{step}") for step in range(90, 120)]
        for outcome in range(8):
            choice = bandit.choose(USUAL | {"temp": Forecast.point(outcome)})
            bandit.observe(choice.id, 1.0, {"temp": outcome + 4})
            observed.append([USUAL | {"temp": outcome + 4}, choice.action, 1.0])
        waiting = [
            bandit.choose(ROWS[0]),
            bandit.choose(ROWS[3], event_id="open"),
            bandit.choose(with_forecasts(ROWS[5])),
        ]
        bandit.save(HERE / name / "model.json")
        return {
            "observed": observed,
            "open": [[choice.id, choice.action, choice.probability] for choice in waiting],
            "lift": vars(bandit.status().lift),
            "predicted": [bandit.predict(with_forecasts(row)) for row in ROWS],
        }


def play(bandit, rng, event_id):
    row = USUAL | {"temp": int(rng.integers(-10, 30)), "device": str(rng.choice(["mobile", "pc"]))}
    choice = bandit.choose(row, event_id=event_id)
    good = (choice.action == bandit.schema.actions[1]) == (row["device"] == "pc")
    reward = round(good + row["temp"] / 20 + rng.normal(0, 0.2), 2)
    bandit.observe(choice.id, reward)
    return [row, choice.action, reward]


if __name__ == "__main__":
    frozen = {"rows": ROWS, "schemas": {}, "features": {}}
    for key, each in SCHEMAS.items():
        frozen["schemas"][key] = str(each)
        frozen["features"][key] = features(each, ROWS if each.fields else [{}])
    (HERE / "features.json").write_text(json.dumps(frozen) + "\n")
    for key in ("named", "described"):
        facts = site(key, sys.argv[1])
        (HERE / key / "facts.json").write_text(json.dumps(facts) + "\n")
