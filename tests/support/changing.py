"""Schemas that follow one another, and a world in which the field that they add matters."""

import numpy as np

from banditfleet.agent import Schema

NUMBER = {"type": "number", "mean": 0, "sd": 1}
FIELDS = {"temp": NUMBER, "device": ["mobile", "pc"], "junk": NUMBER}
ACTIONS = ["a", "b", "c"]
ROW = {"temp": 1.0, "device": "pc", "junk": -0.5}


def schema_with(*, without=(), actions=ACTIONS, size=16, format_version=1, **more):
    fields = {name: field for name, field in (FIELDS | more).items() if name not in without}
    return Schema(fields, actions, size=size, format_version=format_version)


FIRST, SECOND = schema_with(), schema_with(wind=NUMBER)


def regret(bandit, count, seed=0, wind_effect=0.5):
    """Play rows with the fields that the bandit's schema has."""
    rng, total = np.random.default_rng(seed), 0.0
    for _ in range(count):
        temp, junk, wind, noise = rng.normal(size=4).tolist()
        row = {
            "temp": temp,
            "device": FIELDS["device"][rng.integers(2)],
            "junk": junk,
            "wind": wind,
        }
        on_mobile = row["device"] == "mobile"
        means = [0.5 * temp + wind_effect * wind, 0.5 * on_mobile - wind_effect * wind, -0.3 * temp]
        choice = bandit.choose({name: row.get(name) for name in bandit.schema.fields}, ACTIONS)
        mean = means[ACTIONS.index(choice.action)]
        bandit.observe(choice.id, mean + 0.5 * noise)
        total += max(means) - mean
    return total
