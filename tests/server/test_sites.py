"""Bandits in a fleet: one schema, sites that differ, a site that is wrong, and forgetting."""

import json
import re
import shutil
import time
import urllib.request
from contextlib import ExitStack

import numpy as np
import pytest
from support.offers import ACTIONS, MOBILE, SCHEMA, hit_rate, play, rows, worth
from support.processes import Coordinator, free_address, refusal, succeed, wait_for

from banditfleet.agent import (
    Agent,
    Bandit,
    InputError,
    RefusedError,
    Schema,
    Settings,
    UnreachableError,
)
from banditfleet.common.kinds import kind_of
from banditfleet.common.model import blocks
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.pooling.mixed_model import MixedModel
from banditfleet.proto.v1 import sync_pb2 as pb

SPEC = ModelSpec.for_schema(SCHEMA)


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda coordinator, schema=SCHEMA, **options: stack.enter_context(
            Bandit.connect(coordinator.address, schema, **{"timeout": 30} | options)
        )


def sync_all(sites):
    for site in sites * 2:
        site.sync(30)


def totals_of(count, seed, reward=lambda rng, count: rng.normal(1, 1, count), size=1, spec=SPEC):
    rng = np.random.default_rng(seed)
    features = np.column_stack([np.ones(count), size * rng.normal(0, 0.5, (count, spec.width - 1))])
    return spec.totals_of(rng.choice(ACTIONS, count).tolist(), features, reward(rng, count))


def test_the_first_schema_is_fetched_and_another_is_refused(
    durable_coordinator, connect, tmp_path, caplog
):
    hub = durable_coordinator
    with pytest.raises(RefusedError, match="there is no model 'default'"):
        connect(hub, None)
    first = connect(hub, agent_id="first")
    play(first, 150)
    first.close(30)
    hub.restart()
    with connect(hub, None, state_dir=tmp_path / "s") as newcomer:
        assert (newcomer.schema, newcomer.status().reliance) == (SCHEMA, pytest.approx(1, abs=0.05))
        assert newcomer.predict(MOBILE)["sale"] == pytest.approx(1, abs=0.1)
        assert hit_rate(play(newcomer, 20, 1)) > 0.85
    for schema, cause in (
        (
            Schema.infer(rows(100, 1), ACTIONS, size=8),
            "field 'device' with shares = .*field 'temp' with mean",
        ),
        (
            Schema.infer([{"device": row["device"]} for row in rows(100)], ACTIONS, size=8),
            "field 'temp', which this one lacks",
        ),
    ):
        schema.save(tmp_path / "schema.toml")
        with pytest.raises(RefusedError, match=f"model 'default' has a schema with {cause}"):
            connect(hub, Schema.load(tmp_path / "schema.toml"))
        with connect(hub, schema) as yielding:
            assert yielding.schema == SCHEMA
    assert caplog.text.count("the stored schema uses 'temp'") == 1
    with pytest.raises(RefusedError, match="half_life = None, not 60"):
        connect(hub, half_life=60)
    with pytest.raises(RefusedError, match="needs a Bandit"):
        Agent.connect(hub.address, Settings(3), timeout=30)
    exported = json.loads(succeed("export", "--admin", hub.admin_address))
    assert sum(block["observations"] for block in exported["actions"].values()) == 170

    hub.process.crash()
    assert connect(hub, None, state_dir=tmp_path / "s").status().model_observations == 170
    with pytest.raises(UnreachableError):
        connect(hub, None)


def test_a_restored_backup_takes_its_rounded_totals_back(coordinator, connect, tmp_path):
    connect(coordinator, state_dir=tmp_path / "s").close()
    shutil.copytree(tmp_path / "s", tmp_path / "backup")
    site = connect(coordinator, state_dir=tmp_path / "s", flush_interval=0.01, seed=0)
    play(site, 12)
    wait_for(lambda: not site.status().unsent)
    site._runtime._fleet.link.close()  # As a kill would, with no last exact exchange.
    restored = connect(coordinator, state_dir=tmp_path / "backup")
    play(restored, 3)
    restored.sync(30)
    assert (restored.status().observations, coordinator.observations()) == (15, 15)


def test_a_site_borrows_less_from_sites_that_differ(coordinator, connect):
    def contrary(row, action):
        return 1 - worth(row, action) if action != "plain" else 0.0

    reliance = {}
    for model, tastes in (("alike", [worth] * 4), ("split", [worth, contrary] * 2)):
        sites = [connect(coordinator, model=model, seed=seed) for seed in range(4)]
        for seed, (site, taste) in enumerate(zip(sites, tastes, strict=True)):
            log, noise = rows(60, seed), np.random.default_rng(seed).normal(0, 0.3, 60)
            site.warm_start(log, ACTIONS * 20, noise + list(map(taste, log, ACTIONS * 20)))
        sync_all(sites)
        for site, taste in zip(sites, tastes, strict=True):
            assert site.predict(MOBILE)["sale"] == pytest.approx(taste(MOBILE, "sale"), abs=0.3)
        reliance[model] = sites[0].status().reliance
    assert reliance["alike"] == pytest.approx(0.75, abs=0.1)
    assert reliance["split"] < reliance["alike"] - 0.15


def test_a_newcomer_starts_from_the_mixed_models_fit(monkeypatch):
    """Against the joint Gaussian over θ and every δ, written out."""
    monkeypatch.setattr(MixedModel, "_choice", lambda _: 3)
    monkeypatch.setattr(MixedModel, "_caution", lambda _: 1.0)
    monkeypatch.setattr(MixedModel, "_sites_are_unrelated", lambda _: False)
    spec = ModelSpec(Settings.auto(2))
    monkeypatch.setattr(spec, "unit", lambda _: 1.0)
    pool, sites = MixedModel(spec), [totals_of(10 + 40 * n, n, spec=spec) for n in range(3)]
    for index in (0, 1, 2, 1):
        pool.put((str(index), 1), sites[index])
    maps = [np.kron([1, *(np.arange(3) == i)], np.eye(3)) for i in range(3)]
    parts = list(zip(maps, (site.only(3) for site in sites), strict=True))
    precision = np.diag([0, 0.3, 0.3, *[1 / 0.9, 1 / 0.3, 1 / 0.3] * 3])
    precision += sum(m.T @ part.gram() @ m for m, part in parts)
    joint = np.linalg.solve(precision, sum(m.T @ part.moment for m, part in parts))
    view = pool.view(("newcomer", 1))
    np.testing.assert_allclose(spec.theta(view)[""], joint[:3], atol=1e-3)
    # What it knows of its own θ is the fleet's uncertainty, widened by how far sites differ.
    flat = np.linalg.inv(precision - np.diag([0, 0.3, 0.3, *[0] * 9]))[:3, :3]
    np.testing.assert_allclose(np.linalg.inv(view.only(3).gram()), flat + np.diag([0.9, 0.3, 0.3]))


@pytest.mark.slow
def test_a_site_in_cents_is_left_out_told_and_let_back_in(spawn, connect, tmp_path, caplog):
    metrics = free_address()
    hub = Coordinator(spawn, "--metrics", metrics, "--state-dir", tmp_path / "hub").start()
    wrong = connect(hub, agent_id="cents", seed=9)
    # It comes first, when there is nobody to compare it with.
    play(wrong, 60, 9, unit=100)
    sites = [connect(hub, seed=seed) for seed in range(3)]
    for seed, site in enumerate(sites):
        site.warm_start(*zip(*play(Bandit(SCHEMA, seed=seed), 40, seed), strict=True))
    sync_all(sites)
    # Sizes are binned, and 100 lies between two bins. Either may show, as uploads come in.
    reason = "its rewards are about (90|100) times those of the median site"
    assert re.fullmatch(reason, wait_for(lambda: wrong.status().left_out))
    assert hit_rate(play(wrong, 30, 8, unit=100)) > 0.8
    assert re.search(f"left out of the shared model, and decides alone: {reason}", caplog.text)
    assert sites[0].predict(MOBILE)["sale"] == pytest.approx(1, abs=0.1)
    assert re.search(f"agent 'cents' is left out of model 'default': {reason}", hub.process.output)
    hub.restart()
    status = succeed("status", "--admin", hub.admin_address)
    assert re.search(f"Left out: 'cents', because {reason}", status)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://{metrics}"
    ) as page:
        assert 'banditfleet_left_out{agent="cents",model="default"} 1' in page.read().decode()

    play(wrong, 60, 7)
    sync_all([wrong, *sites])
    assert (wrong.status().left_out, hub.admin.status().models[0].left_out) == (None, {})
    for site in (wrong, sites[0]):
        assert site.predict(MOBILE)["sale"] == pytest.approx(1, abs=0.15)


def test_a_passing_mistake_costs_only_what_came_after_the_last_sync(coordinator, connect, tmp_path):
    others = [connect(coordinator, seed=seed) for seed in range(2)]
    for seed, site in enumerate(others):
        play(site, 40, seed)
    with connect(coordinator, state_dir=tmp_path) as site:
        site.warm_start([MOBILE] * 50, ["local"] * 50, [2.0] * 50)
        sync_all([site, *others])
        site.warm_start([MOBILE] * 5, ["local"] * 5, [500.0] * 5)
        site.sync(30)
    site = connect(coordinator, state_dir=tmp_path)
    assert "times those of the median site" in site.status().left_out
    play(site, 60)
    sync_all([site, *others])
    assert site.status().left_out is None
    for each in (site, *others):
        assert each.predict(MOBILE, ["local"])["local"] == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_sites_with_too_many_actions_between_them_carry_on(coordinator, connect, tmp_path):
    schema = Schema({}, ACTIONS, size=0)
    sites = {site: connect(coordinator, schema, state_dir=tmp_path / site) for site in "ab"}
    for site, bandit in sites.items():
        with bandit:
            bandit.warm_start([{}] * 600, [f"{site}{n}" for n in range(600)], [0, 1] * 300)
            bandit.observe(bandit.choose({}, ["sale"]).id, 1)
            bandit.sync(30)
    assert coordinator.observations() == 997 + 2
    bandit = connect(coordinator, schema, state_dir=tmp_path / "b")
    assert bandit.predict({}, ["b599"])["b599"] > 0.7
    assert bandit.choose({}, ["b599", "plain"]).action in ("b599", "plain")


@pytest.mark.slow
def test_the_operator_may_let_a_site_in(durable_coordinator, connect):
    hub, sites = durable_coordinator, []
    for seed, unit in enumerate([1, 1, 1, 0.001]):
        sites.append(connect(hub, agent_id=f"site-{seed}"))
        sites[-1].warm_start(*zip(*play(Bandit(SCHEMA), 30, seed, unit=unit), strict=True))
        sites[-1].sync(30)
    assert (hub.observations(), "0.001 times" in sites[-1].status().left_out) == (90, True)
    admin = "--admin", hub.admin_address
    assert "did you mean 'site-3'" in refusal("admit-agent", "default", "site_3", *admin)
    succeed("admit-agent", "default", "site-3", *admin)
    wait_for(lambda: sites[-1].status().left_out is None)
    hub.restart()
    assert hub.observations() == 120


@pytest.mark.parametrize("spec", [SPEC, ModelSpec(Settings.auto(3))], ids=["rows", "arrays"])
def test_only_gross_mistakes_are_left_out(spec):
    def clicks(rate):
        return lambda rng, count: (rng.random(count) < rate).astype(float)

    honest = [
        (500, clicks(0.5)),
        (3000, clicks(0.001)),
        (50, clicks(0)),
        (1, clicks(1)),
        (40, clicks(0.1)),
    ]
    uploads = [totals_of(count, 0, reward, spec=spec) for count, reward in honest]
    uploads.append(totals_of(20, 0, clicks(0.5), size=5 if spec.schema else 1000, spec=spec))
    for order in (range(6), range(5, -1, -1)):
        pool = MixedModel(spec)
        for index in order:
            pool.put((str(index), 1), uploads[index])
            pool.count()
        # However often the wrong site restarts, it has one vote.
        for incarnation in range(2, 12):
            pool.put(("5", incarnation), uploads[5])
        assert {(agent, v.measure) for (agent, _), v in pool.left_out().items()} == {
            ("5", "features")
        }
        assert pool.count() == 3591


@pytest.mark.slow
def test_the_whole_fleet_forgets_across_restarts_and_skewed_clocks(
    durable_coordinator, monkeypatch, tmp_path
):
    hub, settings, real = durable_coordinator, Settings(1, theta_bound=100, half_life=2), time.time
    spans = []
    for skew, reward in ((-1e6, 1), (1e6, 100)):
        monkeypatch.setattr(time, "time", lambda skew=skew: real() + skew)
        with Agent.connect(
            hub.address, settings, state_dir=tmp_path / str(reward), timeout=30
        ) as agent:
            began = real()
            agent.observe(agent.choose([[1]]).id, reward)
        spans.append((reward, began, real()))
        hub.restart()
    before, (_, moment), after = real(), np.frombuffer(hub.admin.export("default").totals), real()
    least = sum(reward * 0.5 ** ((after - began) / 2) for reward, began, _ in spans)
    most = sum(reward * 0.5 ** ((before - ended) / 2) for reward, _, ended in spans)
    assert least <= moment <= most < 101


def test_a_folder_forgets_while_it_is_closed_and_ignores_a_clock_set_back(monkeypatch, tmp_path):
    real, thetas = time.time, []
    for ahead in (0, 2000, -1e6):
        monkeypatch.setattr(time, "time", lambda ahead=ahead: real() + ahead)
        with Agent(Settings(1, half_life=1000), state_dir=tmp_path) as agent:
            if not ahead:
                agent.warm_start([[2]], [2])
            thetas.append(agent.theta[0])
    assert thetas[:2] == pytest.approx([4 / 5, 1 / 2], rel=0.02)
    assert thetas[2] <= 4 / 5


@pytest.mark.parametrize("uploads", [True, False])
def test_only_changed_blocks_are_sent_and_they_arrive_close(uploads):
    sender, receiver = (
        kind_of(SPEC).codec(SPEC, uploads=uploads),
        kind_of(SPEC).codec(SPEC, uploads=uploads),
    )
    totals = totals_of(300, 0, lambda rng, count: rng.normal(1e4, 2, count))
    more = SPEC.totals_of(["new"], np.ones((1, SPEC.width)), np.array([1e4]))
    for step, changed in ((totals, ACTIONS), (totals + more, ["new"])):
        data, expected = sender.send(step)
        assert {b.key for b in pb.Blocks.FromString(data).blocks if b.HasField("compact")} == {
            *changed
        }
        received = receiver.unpack(data, step.count)
        assert SPEC.to_bytes(received) == SPEC.to_bytes(expected)
        for key, theta in SPEC.theta(received).items():
            assert theta == pytest.approx(SPEC.theta(step)[key], abs=0.25)
            assert blocks.extras_of(received.blocks[key]).weight == step.blocks[key].count
    assert len(data) < len(SPEC.to_bytes(step)) / 8


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([{"key": "a", "count": 2}], "do not add up"),
        ([{"key": "a", "count": 1}] * 2, "block twice"),
        ([{"key": "a\n", "count": 1}], "action's name"),
        ([{"key": "a", "count": 1}], "has changed, but has no totals"),
        ([{"key": "a", "count": 1, "compact": {"noise": np.nan}}], "out of range"),
        ([{"key": "a", "count": 1, "compact": {"codes": b"\0"}}], "malformed"),
    ],
)
def test_malformed_blocks_are_refused(parts, cause):
    with pytest.raises(InputError, match=cause):
        kind_of(SPEC).codec(SPEC, uploads=True).unpack(
            pb.Blocks(blocks=parts).SerializeToString(), 1
        )
