"""OFREP, with OpenFeature's own SDK and provider against a real process."""

import pytest
from many_models import ManyModels
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from support.offers import MOBILE, play
from support.processes import COMMAND, Process
from support.service import call

pytestmark = pytest.mark.slow
FLAGS = "/ofrep/v1/evaluate/flags"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("openfeature")
    (folder / "users.toml").write_text('actions = ["a", "b"]\n[fields]\ntargetingKey = "id"')
    models = {
        "offer": {"seed": 0},
        "shadow": {"shadow": True},
        "users": {"schema": "users.toml", "decision_log": "log"},
    }
    service = ManyModels(lambda *flags: Process([*COMMAND, *flags], folder / "out"), folder, models)
    yield service.start()
    service.process.crash()
    assert "Traceback" not in service.process.output


@pytest.fixture
def evaluate(service):
    provider = OFREPProvider(service.url, timeout=30)
    provider.session.trust_env = False
    api.set_provider_and_wait(provider)
    yield lambda flag, **attributes: api.get_client().get_string_details(
        flag, "unset", EvaluationContext("user-1", attributes)
    )
    api.shutdown()
    provider.session.close()


def test_the_sdk_asks_for_decisions_and_the_model_learns(service, evaluate):
    client, best, hits = service.client("offer"), {"mobile": "sale", "desktop": "new"}, []
    for device in [*best] * 75:
        details = evaluate("offer", device=device, email="for another flag")
        assert (details.variant, details.reason) == (details.value, "SPLIT")
        hits.append(details.value == best[device])
        assert client.observe(details.flag_metadata["id"], hits[-1])
    assert sum(hits[-50:]) >= 45


def test_the_context_gives_the_event_id_and_the_other_arguments(service, evaluate):
    first = evaluate("shadow", event_id=7, own="gift", actions=["gift", "sale"])
    assert (first.value, first.flag_metadata["id"]) == ("gift", "7")
    assert evaluate("shadow", event_id="7", own="plain") == first
    assert service.statuses()["shadow"]["pending"] == 1
    assert evaluate("users").flag_metadata["id"] != evaluate("users").flag_metadata["id"]
    (log,) = (service.file.parent / "log").iterdir()
    assert log.read_text().count('"context":{"targetingKey":"user-1"}') == 2


@pytest.mark.parametrize(
    ("flag", "attributes", "code", "cause"),
    [
        ("ofer", {}, "FLAG_NOT_FOUND", "did you mean 'offer'"),
        ("a/b", {}, "FLAG_NOT_FOUND", "no model 'a/b'"),
        ("offer", {"temp": "warm"}, "INVALID_CONTEXT", "'temp'"),
        ("offer", {"event_id": ["a"]}, "INVALID_CONTEXT", "event_id"),
        ("shadow", {}, "INVALID_CONTEXT", "needs own"),
    ],
)
def test_a_mistake_gives_the_default_and_its_cause(
    service, evaluate, flag, attributes, code, cause
):
    before, details = service.statuses(), evaluate(flag, **attributes)
    assert (details.value, details.error_code.value, service.statuses()) == ("unset", code, before)
    assert cause in details.error_message


def test_bulk_evaluation_opens_no_decision(service):
    play(service.client("offer"), 20)
    before, body = service.statuses(), {"context": {"targetingKey": "u", "event_id": "e", **MOBILE}}
    rewards = service.post("models/offer/predict", context=MOBILE)["rewards"]
    status, answer, headers = call(service.address, "POST", FLAGS, body)
    offer, shadow, _ = answer["flags"]
    assert (status, offer["value"], offer["metadata"]) == (200, max(rewards, key=rewards.get), {})
    assert (shadow["reason"], "value" in shadow) == ("DISABLED", False)
    assert all(flag["variant"] for flag in answer["flags"])
    assert call(service.address, "POST", FLAGS, body, If_None_Match=headers["ETag"])[0] == 304
    wrong = {"context": {"temp": "warm"}}
    status, answer, _ = call(service.address, "POST", FLAGS, wrong, If_None_Match=headers["ETag"])
    assert [flag.get("errorCode") for flag in answer["flags"]] == ["INVALID_CONTEXT", None, None]
    assert service.statuses() == before


@pytest.mark.parametrize("path", [FLAGS, f"{FLAGS}/offer"])
def test_bad_bodies_and_the_guards(service, path):
    for body, code in ((b"{", "PARSE_ERROR"), ({"context": []}, "INVALID_CONTEXT")):
        status, answer, _ = call(service.address, "POST", path, body)
        assert (status, answer["errorCode"]) == (400, code)
    assert call(service.address, "POST", path, {}, Origin="https://other.example")[0] == 403
    assert call(service.address, "POST", path, b"{}".ljust(2**20 + 1))[0] == 413
