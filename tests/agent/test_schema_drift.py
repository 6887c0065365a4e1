"""Unknown fields, and rows that have left the schema behind."""

import numpy as np
import pandas as pd
import pytest
from support.service import Service, get

from banditfleet.agent import Bandit, Forecast, InputError, Schema

FIELDS = {
    "price": {"type": "number", "mean": 20, "sd": 5},
    "income": {"type": "number", "mean": 0, "sd": 1, "missing": 0.6},
    "device": ["mobile", "pc"],
    "shop": {"type": "category", "values": ["a", "b"], "shares": [0.2, 0.2]},
    "user": "id",
    "coupon": "text",
}
SCHEMA = Schema(FIELDS, ["sale", "plain"], size=0)


def usual_rows(count, seed=0):
    """Three fields are mostly missing or unlisted, which the schema allows for."""
    rng = np.random.default_rng(seed)
    return [
        {
            "price": rng.normal(20, 5),
            "income": rng.normal() if rng.random() < 0.4 else None,
            "device": ["mobile", "pc"][rng.integers(2)],
            "shop": "abcde"[rng.integers(5)],
            "user": f"u{rng.integers(10**9)}",
            "coupon": "ten off" if rng.random() < 0.2 else None,
        }
        for _ in range(count)
    ]


def one_by_one(bandit, rows):
    for row in rows:
        bandit.choose(row)


def as_frame(bandit, rows):
    bandit.choose_many(pd.DataFrame(rows))


@pytest.mark.parametrize("decide", [one_by_one, as_frame])
@pytest.mark.parametrize(
    ("name", "value", "kind"),
    [
        ("price", None, "missing"),
        ("price", 2000, "clipped"),
        ("price", Forecast.ensemble([1900.0, 2100.0]), "clipped"),
        ("income", float("nan"), "missing"),
        ("device", "tablet", "new"),
        ("device", None, "missing"),
        ("shop", "z", "new"),
        ("user", None, "missing"),
        ("extra", 1, "unknown"),
    ],
)
def test_drift_is_said_once_and_cleared(decide, name, value, kind, caplog):
    bandit = Bandit(SCHEMA, ignore_unknown_fields=True)
    decide(bandit, usual_rows(300))
    assert bandit.status().schema_drift == {}
    decide(bandit, [row | {name: value} for row in usual_rows(650, 1)])
    assert bandit.status().schema_drift == {name: kind}
    decide(bandit, usual_rows(450, 2))
    assert bandit.status().schema_drift == {}
    [warning] = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert repr(name) in warning


def test_what_the_schema_expects_raises_no_alarm(caplog):
    as_frame(Bandit(SCHEMA), usual_rows(10_000))
    assert not caplog.records


def test_an_attribute_in_another_unit_is_noticed():
    bandit = Bandit(Schema({}, {"tea": {"price": 20}}, attributes={"price": FIELDS["price"]}))
    bandit.choose_many([{}] * 300, {"tea": {"price": 2000}, "juice": {"price": 2500}})
    assert bandit.status().schema_drift == {"price": "clipped"}


def test_unknown_fields_are_counted_and_change_nothing_else():
    strict, lenient = Bandit(SCHEMA, seed=1), Bandit(SCHEMA, seed=1, ignore_unknown_fields=True)
    rows = usual_rows(3)
    with pytest.raises(InputError, match="no field 'extra'"):
        strict.choose(rows[0] | {"extra": 1})
    for bandit, extra in ((strict, {}), (lenient, {"extra": Forecast.ensemble([1.0, 2.0])})):
        given = [row | extra for row in rows]
        bandit.warm_start(given, ["sale", "plain", "sale"], [1, 0, 2])
        bandit.observe(bandit.choose(given[0]).id, 1.0, {"price": 3} | extra)
        bandit.choose_many(given)
    assert lenient.predict(given[1]) == strict.predict(rows[1])
    assert lenient.status().unknown_fields == {"extra": 3 + 1 + 1 + 3}


def test_unknown_attributes_are_counted():
    schema = Schema({}, {"tea": {"hot": True}}, attributes={"hot": "boolean"})
    bandit = Bandit(schema, ignore_unknown_fields=True)
    bandit.choose({}, [{"name": name, "hot": True, "size": 2} for name in ("tea", "cocoa")])
    assert bandit.status().unknown_fields == {"size": 1}


def test_unknown_names_are_bounded(caplog):
    bandit = Bandit(SCHEMA, ignore_unknown_fields=True)
    one_by_one(bandit, [{f"{n}\ud800" + "x" * 1000: 1} for n in range(100)])
    counts = bandit.status().unknown_fields
    assert (len(counts), len(caplog.records), counts["(all others)"]) == (33, 33, 68)
    assert max(len(name.encode()) for name in counts) == 128


@pytest.mark.slow
def test_the_service_reports_both(spawn):
    service = Service(spawn, "--ignore-unknown-fields").start()
    service.post("choose-many", contexts=[{'<a"b>': {"any": "object"}}] * 300)
    assert service.status()["unknown_fields"] == {'<a"b>': 300}
    metrics = get(service.address, "/metrics")
    assert 'banditfleet_site_unknown_fields_total{field="<a\\"b>"} 300.0' in metrics
    assert 'banditfleet_site_schema_drift{field="<a\\"b>",kind="unknown"} 1.0' in metrics
    assert "&lt;a&#34;b&gt; is mostly unknown" in get(service.address, "/")
