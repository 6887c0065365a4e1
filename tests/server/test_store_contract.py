"""The contract in server/coordinator/store.py, for every back end. Add new ones to BACK_ENDS."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from banditfleet.common.errors import StateError
from banditfleet.server.coordinator.memory_store import MemoryStore
from banditfleet.server.coordinator.sqlite_store import FORMAT, SqliteStore
from banditfleet.server.coordinator.store import (
    AgentRecord,
    EffectKey,
    EffectSums,
    ModelRecord,
    StoredModel,
    TotalsRecord,
)


class InMemory:
    def __init__(self, _folder):
        self.store = MemoryStore()

    def reloaded(self):
        return self.store.load()


class OnSqlite:
    def __init__(self, folder):
        self._folder, self.store = folder, SqliteStore.open(folder)

    def reloaded(self):
        """What the next coordinator would find."""
        self.store.close()
        self.store = SqliteStore.open(self._folder)
        return self.store.load()

    @contextmanager
    def failing_after(self, rows):
        """Writes fail once they have changed so many rows."""
        connection, changed = self.store._database._connection, []
        connection.create_function("fails", 0, lambda: changed.append(1) or len(changed) > rows)
        triggers = [(table, event) for table in FORMAT.tables for event in ("INSERT", "DELETE")]
        for table, event in triggers:
            connection.execute(
                f"CREATE TEMP TRIGGER {table}_{event} BEFORE {event} ON {table} WHEN fails() "
                "BEGIN SELECT RAISE(ABORT, 'the disk is full'); END"
            )
        yield
        for table, event in triggers:
            connection.execute(f"DROP TRIGGER {table}_{event}")


BACK_ENDS = [InMemory, OnSqlite]
FALLIBLE = [each for each in BACK_ENDS if hasattr(each, "failing_after")]
MODEL = ModelRecord("m", {"dim": 3, "noise": 0.1 + 0.2, "half_life": None, "actions": ["a", "☃"]})


def agent(name, model="m", exchanges=0):
    return AgentRecord(model, name, {"exchanges": exchanges, "last_seen": 1e9 + 1 / 3})


def totals(incarnation=1, count=1):
    return TotalsRecord(incarnation, count, bytes(range(256)) * count, epoch=count / 3)


def effect(name, token=2**63 - 1):
    return EffectKey(name, 1, "☃", token)


SUMS = EffectSums(0.1 + 0.2, -1e-30, 1 / 3)


@pytest.fixture(params=BACK_ENDS)
def back_end(request, tmp_path):
    made = request.param(tmp_path)
    yield made
    made.store.close()


def fill(store):
    for model in (MODEL, ModelRecord("other", {})):
        for name in "abc":
            store.add_agent(model, agent(name, model.name), totals())
        store.put_totals(agent("a", model.name), totals(incarnation=2), [(effect("a"), SUMS)])
        store.admit_agent(model.name, "b")
        store.remove_agent(model.name, "c")
    return store.load()


def test_a_models_settings_are_replaced_and_all_else_is_kept(back_end):
    expected = fill(back_end.store)
    expected["m"].record = ModelRecord("m", {"dim": 4})
    back_end.store.put_model(expected["m"].record)
    assert back_end.reloaded() == expected


def test_a_new_store_is_empty_and_may_be_closed_twice(back_end):
    assert back_end.reloaded() == {}
    back_end.store.close()


def test_records_come_back_exactly(back_end):
    extreme = TotalsRecord(2**64 - 1, 2**53, b"\0")
    back_end.store.add_agent(MODEL, agent("a"))
    back_end.store.add_agent(MODEL, agent("b", exchanges=2**63), extreme)
    agents = {"a": agent("a"), "b": agent("b", exchanges=2**63)}
    assert back_end.reloaded() == {"m": StoredModel(MODEL, agents, {("b", 2**64 - 1): extreme})}


def test_names_are_text_and_are_compared_exactly(back_end):
    names = ["a", "A", "a ", "%", "1", "01", "x'); DROP TABLE agents; -- ☃"]
    for name in names:
        back_end.store.add_agent(ModelRecord(name, {}), agent(name, name), totals())
    back_end.store.delete_model("%")
    found = {name: list(model.totals) for name, model in back_end.reloaded().items()}
    assert found == {name: [(name, 1)] for name in names if name != "%"}


def test_a_model_keeps_its_first_settings(back_end):
    back_end.store.add_agent(MODEL, agent("a"))
    back_end.store.add_agent(ModelRecord("m", {"dim": 4}), agent("b"))
    assert back_end.reloaded()["m"].record == MODEL


def test_totals_replace_those_of_their_incarnation_and_come_last(back_end):
    fill(back_end.store)
    for _ in range(2):
        back_end.store.put_totals(agent("a", exchanges=9), totals(count=5))
    stored = back_end.reloaded()["m"]
    assert list(stored.totals.items()) == [
        (("b", 1), totals()),
        (("a", 2), totals(incarnation=2)),
        (("a", 1), totals(count=5)),
    ]
    assert stored.agents["a"] == agent("a", exchanges=9)


def test_counters_are_replaced_alone(back_end):
    expected = fill(back_end.store)
    back_end.store.put_counters([])
    back_end.store.put_counters([agent("b", exchanges=7)])
    expected["m"].agents["b"] = agent("b", exchanges=7)
    assert back_end.reloaded() == expected


def test_an_agent_is_removed_with_all_its_totals_from_one_model(back_end):
    before = fill(back_end.store)
    back_end.store.admit_agent("m", "b")
    back_end.store.remove_agent("m", "a")
    left = StoredModel(MODEL, {"b": agent("b")}, {("b", 1): totals()}, {"a", "c"}, {"b"})
    assert back_end.reloaded() == {"m": left, "other": before["other"]}
    assert "a" in before["m"].agents  # What was loaded earlier is as it was.


def test_a_deleted_model_leaves_nothing_to_its_namesake(back_end):
    before, namesake = fill(back_end.store), ModelRecord("m", {"dim": 4})
    back_end.store.delete_model("m")
    assert back_end.reloaded() == {"other": before["other"]}
    back_end.store.add_agent(namesake, agent("c"))
    assert back_end.reloaded()["m"] == StoredModel(namesake, {"c": agent("c")})


def test_any_thread_may_call(back_end):
    with ThreadPoolExecutor(1) as pool:
        written = pool.submit(fill, back_end.store).result()
    assert back_end.reloaded() == written


WRITES = {
    "add_agent": (ModelRecord("new", {}), agent("a", "new"), totals()),
    "put_totals": (agent("a", exchanges=9), totals(count=5)),
    "put_counters": ([agent("a", exchanges=9), agent("b", exchanges=9)],),
    "put_retirements": ("m", {"☃": [2, 1]}, [(agent("a"), totals(count=5))], [(effect("a"), SUMS)]),
    "admit_agent": ("m", "a"),
    "remove_agent": ("m", "a"),
    "delete_model": ("m",),
}


@pytest.mark.parametrize("back_end", FALLIBLE, indirect=True)
@pytest.mark.parametrize("method", WRITES)
def test_a_write_that_fails_at_any_row_changes_nothing_and_can_be_retried(back_end, method):
    before, errors = fill(back_end.store), []
    while True:
        with back_end.failing_after(len(errors)):
            try:
                getattr(back_end.store, method)(*WRITES[method])
            except StateError as error:
                errors.append(error)
                assert back_end.store.load() == before
            else:
                break
    assert errors
    assert back_end.reloaded() != before


def test_retirements_are_replaced_together_with_totals_and_effects(back_end):
    store = back_end.store
    store.add_agent(MODEL, agent("a"), totals(), [(effect("a"), SUMS)])
    store.put_retirements("m", {"a": [1, 0]}, [])
    changed = [(agent("a"), totals(count=2))]
    store.put_retirements("m", {"☃": [2**53, 1]}, changed, [(effect("a"), None)])
    stored = back_end.reloaded()["m"]
    assert (stored.retirements, stored.effects) == ({"☃": [2**53, 1]}, {})
    assert stored.totals == {("a", 1): totals(count=2)}


def test_effects_are_replaced_and_deleted_and_go_with_their_agent(back_end):
    store, newer = back_end.store, SUMS._replace(precision=2.0)
    for name in "abc":
        store.add_agent(MODEL, agent(name), totals(), [(effect(name), SUMS)])
    changes = [(effect("a"), newer), (effect("b"), None), (effect("b", token=1), None)]
    for _ in range(2):
        store.put_totals(agent("a"), totals(), changes)
    store.remove_agent("m", "c")
    assert back_end.reloaded()["m"].effects == {effect("a"): newer}
