"""Many models in one real process, and reloading their file."""

import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from many_models import ManyModels
from prometheus_client.parser import text_string_to_metric_families
from support.offers import MOBILE, play
from support.processes import refusal
from support.service import SCHEMA_FILE, call, get

from banditfleet.agent import Bandit, Schema
from banditfleet.client import InputError, RefusedError, UnknownDecisionError
from banditfleet.experiments import evaluate

pytestmark = pytest.mark.slow
WIDER = SCHEMA_FILE.read_text() + 'plan = ["free", "paid"]\n'


def test_each_model_has_its_own_schema_options_folder_and_log(spawn, tmp_path):
    (tmp_path / "wider.toml").write_text(WIDER)
    models = {
        "default": {"seed": 1, "state_dir": "a", "decision_log": "log"},
        "größe.2": {"seed": 2, "schema": "wider.toml", "max_body": 500, "max_pending": 1},
    }
    service = ManyModels(
        spawn, tmp_path, models, env={"BANDITFLEET_COORDINATOR_TOKEN": "t"}
    ).start()
    first, second = map(service.client, models)
    assert play(first, 30) == play(Bandit(Schema.load(SCHEMA_FILE), seed=1), 30)
    assert play(second, 10) == play(Bandit(Schema.load(tmp_path / "wider.toml"), seed=2), 10)
    assert evaluate(tmp_path / "log")["decisions"] == service.status()["observations"] == 30
    with pytest.raises(UnknownDecisionError):
        first.observe(second.choose({"plan": "paid"}).id, 1)
    with pytest.raises(InputError, match="no field 'plan'"):
        first.choose({"plan": "x" * 500})
    with pytest.raises(InputError, match="limit of 500 bytes"):
        second.choose({"plan": "x" * 500})
    with pytest.raises(RefusedError, match="did you mean 'default'"):
        service.client("defualt").choose({})
    for _ in range(25):
        second.choose({})
    assert "WARNING model 'größe.2': most decisions expire" in service.process.output

    families = {f.name: f for f in text_string_to_metric_families(get(service.address, "/metrics"))}
    rewards = {s.labels["model"]: s.value for s in families["banditfleet_site_rewards"].samples}
    assert rewards == {"default": 30, "größe.2": 10}
    assert 'href="v1/models/gr%C3%B6%C3%9Fe.2/"' in get(service.address, "/")
    assert "10 observations" in get(service.address, "/v1/models/gr%C3%B6%C3%9Fe.2/")
    assert "/v1/models/{model}/choose" in get(service.address, "/openapi.json")["paths"]
    for path in ("/v1/models", "/v1/models/default/status"):
        assert call(service.address, "GET", path, Host="rebound.example")[0] == 403
    assert "--state-dir" in refusal("serve", "--config", service.file, "--state-dir", "s")


def test_one_model_from_flags_answers_to_its_name_too(shared):
    choice = shared.post("models/default/choose", context={})
    assert shared.post("observe", id=choice["id"], reward=1)["duplicate"] is False
    assert "no model 'other'" in shared.post("models/other/choose", 404, context={})["error"]


def test_a_reload_adds_changes_and_removes_models_and_loses_no_request(spawn, tmp_path):
    (tmp_path / "a.toml").write_text(SCHEMA_FILE.read_text())
    models = {
        "kept": {"schema": "a.toml", "state_dir": "kept"},
        "memory": {"schema": "a.toml"},
        "old": {"state_dir": "old"},
        "gone": {"state_dir": "gone"},
    }
    service, stop = ManyModels(spawn, tmp_path, models).start(), threading.Event()
    opened = {name: service.client(name).choose(MOBILE).id for name in models}
    assert "/v1/models/NAME" in service.post("choose", 404, context={})["error"]

    def traffic():
        """With no retries."""
        count = 0
        while not stop.is_set():
            key = service.post("models/kept/choose", context=MOBILE)["id"]
            count += not service.post("models/kept/observe", id=key, reward=1)["duplicate"]
        return count

    with ThreadPoolExecutor(1) as pool:
        rewarded = pool.submit(traffic)
        try:
            (tmp_path / "a.toml").write_text(WIDER)
            models |= {"renamed": models.pop("old"), "new": {}}
            del models["gone"]
            assert service.reload(models) == (
                "reloaded: added 'renamed', 'new'; changed 'kept', 'memory'; removed 'old', 'gone'"
            )
            models["kept"] |= {"holdout": 0.5, "baseline": "plain"}
            assert service.reload(models) == "reloaded: changed 'kept'"
            assert service.reload() == "reloaded: nothing has changed"
        finally:
            stop.set()
    for name, was in (("kept", "kept"), ("memory", "memory"), ("renamed", "old")):
        assert service.client(name).observe(opened[was], 1)
    counts = {name: status["observations"] for name, status in service.statuses().items()}
    assert counts == {"kept": rewarded.result() + 1, "memory": 1, "renamed": 1, "new": 0}
    assert f'rewards_total{{model="kept"}} {counts["kept"]}.0' in get(service.address, "/metrics")
    assert service.client("memory").choose({"plan": "paid"}).action
    made = service.post("models/kept/choose-many", contexts=[{"plan": "paid"}] * 50)["decisions"]
    assert any(each["held_out"] for each in made)
    with Bandit(Schema.load(SCHEMA_FILE), state_dir=tmp_path / "gone") as released:
        assert released.status().pending == 1


def test_a_bad_file_changes_nothing(spawn, tmp_path):
    (tmp_path / "wider.toml").write_text(WIDER)
    (tmp_path / "other.toml").write_text(WIDER.replace('["mobile", "desktop"]', '"text"'))
    (tmp_path / "file").touch()
    holdout = {"holdout": 0.5, "baseline": "plain"}
    models = {"a": {"state_dir": "a", **holdout}, "b": {"state_dir": "b"}, "c": {}}
    service = ManyModels(spawn, tmp_path, models).start()
    for name in models:
        play(service.client(name), 100 if name == "a" else 1)
    before = service.statuses()
    assert before["a"]["lift"]
    # On its own, this change would update the schema and begin the holdout's comparison anew.
    good = models | {"a": models["a"] | {"schema": "wider.toml", "holdout": 0.2}}
    for bad, cause in (
        ({"b": {"state_dir": "b", "max_age": -1}}, "model 'b': max_age must be positive"),
        ({"b": {"state_dir": "b", "schema": "other.toml"}}, "'device'"),
        ({"b": {"state_dir": "b", "decision_log": "file/log"}}, "cannot keep a decision log"),
        ({"c": {"max_age": 5}}, "model 'c': it has no state_dir"),
        ({"d": {"state_dir": "file"}, "e": {"state_dir": "e"}}, "model 'd': "),
    ):
        line = service.reload(good | bad)
        assert line.startswith("the reload failed")
        assert cause in line
        assert service.statuses() == before
    service.file.unlink()
    assert "cannot read" in service.reload()
    assert "reload_failed 1.0" in get(service.address, "/metrics")
    service.post("models/a/choose", 422, context={"plan": "paid"})
    assert service.reload(good | {"e": {"state_dir": "e"}}) == "reloaded: added 'e'; changed 'a'"
    assert "reload_failed 0.0" in get(service.address, "/metrics")
    assert "Traceback" not in service.process.output


def test_models_join_fleets_and_a_refused_one_is_put_back(spawn, coordinator, tmp_path):
    (tmp_path / "other.toml").write_text(WIDER.replace('["mobile", "desktop"]', '"text"'))
    models = {name: {"coordinator": coordinator.address, "state_dir": name} for name in "ab"}
    service = ManyModels(spawn, tmp_path, models).start()
    play(service.client("a"), 5)
    assert "half_life needs a restart" in service.reload(
        models | {"a": models["a"] | {"half_life": 9}}
    )
    assert "failed" in service.reload(models | {"b": models["b"] | {"schema": "other.toml"}})
    models["a"]["max_age"] = 60
    assert service.reload(models) == "reloaded: changed 'a'"
    for name in models:
        play(service.client(name), 3)
    service.process.terminate()
    service.process.finish()
    assert [(coordinator.observations(n), len(coordinator.agents(n))) for n in "ab"] == [
        (8, 1),
        (3, 1),
    ]


def test_twenty_small_models_take_under_twice_the_memory_of_one(spawn, tmp_path):
    def resident(count):
        models = {f"m{n}": {"state_dir": f"{count}/{n}"} for n in range(count)}
        service = ManyModels(spawn, tmp_path, models).start()
        for name in models:
            play(service.client(name), 50)
        return psutil.Process(service.process.pid).memory_info().rss

    assert resident(20) < 2 * resident(1)
