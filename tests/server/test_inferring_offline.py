"""A site that infers its schema while the coordinator is down ends up in the fleet's model."""

import numpy as np
import pytest

from banditfleet.agent import Bandit, RefusedError, Schema
from banditfleet.common.schema.schema import Contents, in_format_1


def rows(seed, count=300):
    """Format 1 reads `userid` as a number, and format 2 as an id. Only 2 uses the query's words."""
    rng = np.random.default_rng(seed)
    return [
        {"device": str(rng.choice(["mobile", "pc"])), "temp": float(rng.normal(10, 5))}
        | {"userid": int(rng.integers(150)) * 7919, "query": f"item number {rng.integers(200)}"}
        for _ in range(count)
    ]


def inferred(sample, **options):
    return Schema.infer(rows(sample), ["a", "b"], **{"size": 4} | options)


def mean_reward(row, action):
    return (row["temp"] - 10) / 5 if action == "a" else float(row["device"] == "pc")


def found_model_and_crash(coordinator, schema):
    with Bandit.connect(coordinator.address, schema, timeout=60) as founder:
        fleets = founder.schema
    coordinator.process.crash()
    return fleets


def learn_offline(site):
    log, actions = rows(2, 200), ["a", "b"] * 100
    site.warm_start(log, actions, list(map(mean_reward, log, actions)))


@pytest.mark.parametrize(
    ("format_version", "restarts"),
    [
        (2, False),
        pytest.param(2, True, marks=pytest.mark.slow),
        pytest.param(1, False, marks=pytest.mark.slow),
    ],
)
def test_it_takes_the_models_schema_and_keeps_what_it_learned(
    durable_coordinator, tmp_path, format_version, restarts
):
    coordinator = durable_coordinator
    fleets = found_model_and_crash(
        coordinator, inferred(0) if format_version == 2 else in_format_1(inferred(0))
    )
    assert Contents(fleets).format_version == format_version

    def start():
        return Bandit.connect(coordinator.address, inferred(1), state_dir=tmp_path / "site")

    site = start()
    assert Contents(site.schema).format_version == 1
    learn_offline(site)
    waiting = site.choose(row := rows(3)[0])
    if restarts:
        site.close(0)
    coordinator.start()
    with start() if restarts else site as site:
        site.sync(60)
        assert site.schema == fleets
        site.observe(waiting.id, mean_reward(row, waiting.action))
    with start() as site, Bandit.connect(coordinator.address, timeout=60) as newcomer:
        site.sync(60)
        assert (site.schema, coordinator.observations()) == (fleets, 201)
        errors = [
            predicted - mean_reward(row, action)
            for row in rows(4, 50)
            for action, predicted in newcomer.predict(row).items()
        ]
    # The rewards have a standard deviation of about 0.8.
    assert np.sqrt(np.mean(np.square(errors))) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("reason", ["trees", "another column", "another seed", "a written schema"])
def test_it_is_refused_if_its_data_cannot_be_converted(durable_coordinator, tmp_path, reason):
    coordinator = durable_coordinator
    found_model_and_crash(coordinator, inferred(0))
    in_format_1(inferred(1)).save(file := tmp_path / "schema.toml")
    wider = [row | {"member": row["temp"] > 9} for row in rows(1)]
    schema = {
        "trees": inferred(1),
        "another column": Schema.infer(wider, ["a", "b"], size=4),
        "another seed": inferred(1, seed=1),
        "a written schema": Schema.load(file),
    }[reason]
    with Bandit.connect(coordinator.address, schema, trees=reason == "trees") as site:
        site.observe(site.choose(rows(2)[0]).id, 1.0)
        coordinator.start()
        with pytest.raises(RefusedError, match="has a schema with"):
            site.sync(60)
        assert (site.status().observations, coordinator.observations()) == (1, 0)
