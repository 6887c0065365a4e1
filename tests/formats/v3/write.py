"""How the samples beside this file were written, by the commit that added them.

It is kept to say what they hold. Never run it on a later commit.
It takes the address of a coordinator whose state folder is `coordinator`, beside this file.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

from banditfleet.agent import Bandit, Schema

HERE = Path(__file__).parent
QUANTILES = [-9, -3, 1, 5, 9, 13, 17, 22, 29]
FIELDS = {
    "temp": {"type": "number", "mean": 10, "sd": 9, "quantiles": QUANTILES},
    "device": ["mobile", "pc"],
    "user": "id",
    "account": {"type": "id", "local": True},
    "query": "text",
    "interests": "tags",
}
MORE_FIELDS = {
    "when": {"type": "time", "zone": "Asia/Tokyo"},
    "short": {"type": "vector", "length": 3, "mean": [0.1, 0, -0.1], "scale": 2},
}
# A long vector has 64 dense features, which would make a folder large. So only its features and
# tokens are frozen, in the schema "every-field".
LONG = {"long": {"type": "vector", "length": 70}}
ATTRIBUTES = {"price": {"type": "number", "low": 1, "high": 9}, "kind": ["tea", "juice"]}
ITEMS = {
    "sale": {"price": 3, "kind": "tea"},
    "new": {"price": 4, "kind": "juice"},
    "old": {"price": 8, "kind": "cocoa"},
}
FEW_FIELDS = {name: FIELDS[name] for name in ("device", "user", "query")}
# The schema with which each fleet's model begins, and the one to which it is updated.
FLEETS = {
    "named": (
        Schema(FIELDS, list(ITEMS), size=4, seed=3),
        Schema(FIELDS | MORE_FIELDS, list(ITEMS), size=4, seed=3),
    ),
    "described": (
        Schema(FEW_FIELDS, ITEMS, attributes=ATTRIBUTES, size=4, seed=4),
        Schema(FEW_FIELDS | {"member": "boolean"}, ITEMS, attributes=ATTRIBUTES, size=4, seed=4),
    ),
}
EVERY_FIELD = FIELDS | MORE_FIELDS | LONG
SCHEMAS = {
    "every-field": Schema(EVERY_FIELD, ["sale"], size=12, seed=5),
    "every-attribute": Schema(
        FEW_FIELDS,
        {"sale": ITEMS["sale"] | {"title": "Green tea", "labels": ["hot"], "look": [1, 0, 2]}},
        attributes=ATTRIBUTES
        | {"title": "text", "labels": "tags", "look": {"type": "vector", "length": 3}},
        size=4,
        seed=6,
    ),
}
USUAL = {"temp": 12.5, "device": "mobile", "user": "ann", "account": 7, "member": True}
ROWS = [
    USUAL
    | {"query": "Late delivery, 2 days!", "interests": ["tea", 5], "when": "2026-03-02T10:30"}
    | {"short": [1, 2, 3], "long": [n % 7 - 3 for n in range(70)]},
    {},
    {"temp": 900, "device": "Tablet ", "user": 2**70, "query": "緑茶 🍵", "interests": "Tea"},
    {"temp": -4, "device": "PC", "user": "eve", "when": "2026-12-31T23:59+00:00"},
]
OPTIONS = {"max_age": 1e12, "seed": 1, "ignore_unknown_fields": True}
TREES = {"trees": True, "journal_size": 100}


def encoded(bandit):
    """For each row: its dense features, and its tokens with their weights."""
    found = []
    for row in ROWS:
        features, tokens, _ = bandit._rows.one(row, bandit._rows.offer(None))
        keys, weights = (tokens.keys.tolist(), tokens.weights.tolist()) if tokens else ([], [])
        found.append({"features": features.tolist(), "keys": keys, "weights": weights})
    return found


def play(bandit, rng, count, users):
    """Eve likes what is new. The rest of the reward is a rule on two fields, for the trees."""
    for _ in range(count):
        row = ROWS[0] | {"temp": int(rng.integers(-10, 30)), "user": str(rng.choice(users))}
        row["device"] = str(rng.choice(["mobile", "pc"]))
        choice = bandit.choose(row)
        is_new = choice.action == "new"
        liked = (row["temp"] > 10) == (row["device"] == "pc")
        bandit.observe(choice.id, liked + 2 * (is_new and row["user"] == "eve") + rng.random() / 4)


def fleet(name, address):
    """Only the south has met Eve. The north's last 10 observations are not at the coordinator."""
    (first, updated), rng = FLEETS[name], np.random.default_rng(0)
    folder, joining = HERE / name / "agent", OPTIONS | {"model": name, "timeout": 60}
    with (
        Bandit.connect(
            address, first, agent_id="north", state_dir=folder, **joining, **TREES
        ) as north,
        Bandit.connect(address, first, agent_id="south", **joining) as south,
    ):
        play(north, rng, 40, ["ann", "bob"])
        before_the_update = north.choose(ROWS[0], ["sale"], event_id="before-the-update")
        of_a_retired_action = north.choose(ROWS[0], ["old"], event_id="of-a-retired-action")
        north.update_schema(updated)
        north.retire("old")
        south.sync(60)
        play(south, rng, 80, ["ann", "eve"])
        south.sync(60)
        began = time.time()
        play(north, rng, 5, ["ann", "bob"])
        assert north.forget(began) == 5
        play(north, rng, 160, ["ann", "bob"])
        north.sync(60)
    with Bandit(updated, state_dir=folder, **OPTIONS, **TREES) as north:
        play(north, rng, 9, ["ann", "bob"])
        north.observe(north.choose(ROWS[0], event_id="in-parts").id, 1)
        north.revise("in-parts", add=0.5, part="sale")
        waiting = before_the_update, of_a_retired_action, north.choose(ROWS[2], event_id="latest")
        north.save(HERE / name / "model.json")
        return {
            "schema": str(north.schema),
            "open": [[choice.id, choice.action, choice.probability] for choice in waiting],
            "encoded": encoded(north),
            "tree_weight": north.status().tree_weight,
        }


def late():
    """Of 40 decisions, a second apart, every fourth has converted at once. The rest are open."""
    schema, now = Schema({"device": ["mobile", "pc"]}, ["sale", "plain"], size=0), 0
    options = {"default_reward": 0, "max_age": 1000, "holdout": 0.5, "baseline": "plain"}
    folders = {"state_dir": HERE / "late" / "agent", "decision_log": HERE / "late" / "log"}
    with Bandit(schema, clock=lambda: now, seed=1, **options, **folders) as bandit:
        for now in range(40):
            bandit.choose({"device": "pc"}, event_id=str(now))
            if now % 4 == 0:
                bandit.observe(str(now), 1)
        bandit.revise("0", add=4, part="sale")
        assert bandit.forget(4, 8) == 4
    return str(schema)


if __name__ == "__main__":
    frozen = {"rows": ROWS, "schemas": {}, "encoded": {}}
    for key, each in SCHEMAS.items():
        frozen["schemas"][key] = str(each)
        frozen["encoded"][key] = encoded(Bandit(each, ignore_unknown_fields=True))
    (HERE / "features.json").write_text(json.dumps(frozen) + "\n")
    late_schema = late()
    (HERE / "late" / "schema.toml").write_text(late_schema)
    for key in FLEETS:
        facts = fleet(key, sys.argv[1])
        (HERE / key / "facts.json").write_text(json.dumps(facts) + "\n")
