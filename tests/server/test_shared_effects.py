"""Sparse effects in a fleet of real Bandits and a real coordinator process."""

import shutil
import sqlite3
from contextlib import ExitStack, closing
from itertools import product

import numpy as np
import pytest

from banditfleet.agent import Bandit, Schema
from banditfleet.agent.sync.client import SyncClient
from banditfleet.common.learning.effect_table import PRECISION
from banditfleet.common.schema.tokens import Hasher

SCHEMA = Schema(
    {"user": "id", "query": "text", "account": {"type": "id", "local": True}}, ["a", "b"], size=0
)


@pytest.fixture
def connect(durable_coordinator):
    with ExitStack() as stack:
        yield lambda name, **options: stack.enter_context(
            Bandit.connect(
                durable_coordinator.address, SCHEMA, agent_id=name, seed=0, timeout=60, **options
            )
        )


@pytest.fixture
def effect_bytes(monkeypatch):
    """The size of the effects in each message that this process sends or gets."""
    sizes, poll, receive = [], SyncClient.poll, SyncClient.receive

    def polling(client):
        if request := poll(client):
            sizes.append(request.upload.effects.ByteSize())
        return request

    def receiving(client, message):
        sizes.append(message.model.effects.ByteSize())
        receive(client, message)

    monkeypatch.setattr(SyncClient, "poll", polling)
    monkeypatch.setattr(SyncClient, "receive", receiving)
    return sizes


def play(bandit, rows, reward=lambda row, action: float(action == "a")):
    for row in rows:
        choice = bandit.choose(row)
        bandit.observe(choice.id, reward(row, choice.action))
    bandit.sync()


def precision(bandit, name, user="ann"):
    """Of one of the table's arrays, over both actions."""
    table = bandit._runtime.memory.learner.effects.table
    [row] = table.find(Hasher(SCHEMA).of_row({"user": user}).keys)
    return float(getattr(table, name)[row, PRECISION].sum())


def is_told(listener, *speakers):
    listener.sync()
    expected = sum(precision(each, "own") for each in speakers)
    # A precision is rounded by up to 9% on the way up, and again on the way down.
    return precision(listener, "received") == pytest.approx(expected, rel=0.2)


ANN = [{"user": "ann"}]


def test_rare_words_and_local_fields_put_nothing_on_the_wire(connect, effect_bytes, tmp_path):
    site = connect("site")
    words = enumerate(map("".join, product("bcdfghjk", "aeiou", ["lp"])))
    play(site, [{"query": word, "user": f"user{n // 2}", "account": "x"} for n, word in words])
    assert effect_bytes
    assert not any(effect_bytes)
    play(site, [{"user": "user9", "account": "x"}])
    assert any(effect_bytes)
    path = tmp_path / "coordinator" / "coordinator.sqlite"
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as stored:
        tokens = [token for [token] in stored.execute("SELECT DISTINCT token FROM effects")]
    assert tokens == Hasher(SCHEMA).of_row({"user": "user9"}).keys.tolist()


def test_a_site_knows_users_that_only_another_has_met_and_is_told_once(connect, effect_bytes):
    first, second = connect("first"), connect("second")
    rows = [{"user": f"user{n}"} for n in range(20)]
    play(first, rows * 12, lambda row, action: float("ab"[int(row["user"][4:]) % 2] == action))
    second.sync()
    assert sum(second.choose(row).action == "ab"[n % 2] for n, row in enumerate(rows)) >= 18
    effect_bytes.clear()
    first.sync()
    second.sync()
    assert not any(effect_bytes)


def test_min_upload_holds_for_each_token_across_a_restart(connect, tmp_path):
    options = {"min_upload": 10, "state_dir": tmp_path / "site"}
    site, listener = connect("site", **options), connect("listener")
    play(site, [{}] * 11 + ANN * 9)
    assert is_told(listener)
    play(site, [{}] * 20 + ANN + [{}] * 20)
    assert is_told(listener, site)
    told = precision(listener, "received")
    play(site, ANN * 9 + [{}] * 20)
    site.close()
    connect("site", **options).sync()
    listener.sync()
    assert precision(listener, "received") == told


def test_a_new_incarnation_adds_and_a_removed_agent_is_taken_out(connect, durable_coordinator):
    listener, first = connect("listener"), connect("site")
    play(first, ANN * 30)
    first.close()
    again = connect("site")
    play(again, ANN * 30)
    assert is_told(listener, first, again)
    assert is_told(again, first)
    again.close()
    durable_coordinator.admin.remove_agent("default", "site")
    assert is_told(listener)
    assert precision(listener, "total") == 0


def test_an_old_backup_and_a_move_to_another_model_count_nothing_twice(connect, tmp_path):
    folder, other = tmp_path / "site", connect("other")
    play(other, ANN * 60)
    with connect("site", state_dir=folder) as site:
        play(site, ANN * 30)
    shutil.copytree(folder, tmp_path / "backup")
    with connect("site", state_dir=folder) as site:
        play(site, ANN * 30)
    with connect("site", state_dir=tmp_path / "backup") as site:
        assert is_told(site, other)
        assert is_told(other, site)
    moved = connect("site", state_dir=folder, model="next", carry_over=True)
    assert is_told(moved)
    assert precision(moved, "total") == precision(moved, "own")
    assert is_told(connect("listener", model="next"), moved)


def test_a_site_that_is_left_out_neither_gives_nor_gets_effects(connect):
    sites = [connect(name) for name in ("first", "second", "third")]
    for site, unit in zip(sites, (1, 1, 1000), strict=True):
        play(site, ANN * 30, lambda row, action, unit=unit: unit)
    assert is_told(sites[0], sites[1])
    assert is_told(sites[2])


def test_a_site_comes_to_distrust_effects_that_do_not_hold_there(connect):
    rng = np.random.default_rng(0)
    liking = dict(zip((f"user{n}" for n in range(30)), rng.normal(size=30), strict=True))
    rows = [{"user": user} for user in liking]
    shares = {}
    play(connect("first"), rows * 10, lambda row, _: liking[row["user"]] + rng.normal())
    for name, sign in (("alike", 1), ("opposed", -1)):
        site = connect(name)
        play(site, rows * 4, lambda row, _, sign=sign: sign * liking[row["user"]] + rng.normal())
        own, total, received = (
            sum(precision(site, array, user) for user in liking)
            for array in ("own", "total", "received")
        )
        shares[name] = (total - own) / received
    assert shares["alike"] > 0.5
    assert shares["opposed"] < 0.05
