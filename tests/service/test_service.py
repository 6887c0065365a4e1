"""The HTTP service and its client, as real processes."""

import base64
import dataclasses
import functools
import http.client
import http.server
import json
import re
import signal
import socket
import ssl
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support.certificates import Authority
from support.offers import MOBILE, hit_rate, play
from support.processes import (
    EXAMPLES,
    Coordinator,
    cli,
    free_address,
    refusal,
    succeed,
    wait_for,
)
from support.service import SCHEMA_FILE, Service, call, get, in_browser, tool

from banditfleet.agent import Bandit, Forecast, Schema, Status
from banditfleet.client import (
    Client,
    InputError,
    RefusedError,
    UnknownDecisionError,
    UnreachableError,
)
from banditfleet.common.model.spec import ModelSpec
from banditfleet.experiments import evaluate

MARKUP = '<img src=x onerror="document.title=1">'


def test_it_decides_as_a_bandit_does(spawn, tmp_path):
    service = Service(spawn, "--seed", 3, "--decision-log", tmp_path / "log").start()
    bandit = Bandit(Schema.load(SCHEMA_FILE), seed=3)
    with Client(service.url, timeout=30) as client:
        log = play(client, 150)
        assert log == play(bandit, 150)
        assert hit_rate(log[100:]) > 0.9
        row = {"device": np.str_("mobile"), "temp": Forecast.quantiles([0.1, 0.9], [-3, 8])}
        ours, theirs = (
            each.choose(row, ["sale", "gift", "new"], top=2) for each in (client, bandit)
        )
        assert (ours.ranking, ours.probability) == (theirs.ranking, theirs.probability)
    spelt = {"device": "mobile", "temp": {"levels": [0.1, 0.9], "values": [-3, 8]}}
    assert service.post("predict", context=spelt) == {
        "rewards": bandit.predict(row),
        "probabilities": bandit.probabilities(row),
    }
    many = service.post("choose-many", contexts=[MOBILE, spelt])["decisions"]
    assert [each["action"] for each in many] == [
        c.action for c in bandit.choose_many([MOBILE, row])
    ]
    assert service.status() == json.loads(json.dumps(dataclasses.asdict(bandit.status())))
    assert service.status().keys() == {field.name for field in dataclasses.fields(Status)}
    assert evaluate(tmp_path / "log")["decisions"] == 150


def test_retries_are_safe_through_a_kill(spawn, tmp_path):
    service = Service(spawn, "--state-dir", tmp_path / "state").start()
    named, plain = (service.post("choose", context=MOBILE, event_id=key) for key in ("7", None))
    assert service.post("observe", id=plain["id"], reward=2)["duplicate"] is False
    service.process.crash()
    service.start()
    assert service.post("choose", context=MOBILE, event_id="7") == named
    assert service.post("observe", id=plain["id"], reward=2) == {
        "id": plain["id"],
        "reward": 2,
        "duplicate": True,
    }
    assert service.post("observe", event_id="7", reward=1)["duplicate"] is False
    assert service.post("choose", context=MOBILE, event_id="7") == named
    assert (service.status()["observations"], service.status()["pending"]) == (2, 0)


def test_sigterm_answers_what_has_begun_and_syncs(spawn, coordinator):
    service = Service(spawn, "--coordinator", coordinator.address).start()
    play(Client(service.url, timeout=30), 20)
    body = json.dumps({"id": service.post("choose", context={})["id"], "reward": 1}).encode()
    host, port = service.address.split(":")
    with socket.create_connection((host, port), 30) as slow:
        head = "POST /v1/observe HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        slow.sendall(f"{head}Expect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n".encode())
        assert b" 100 " in slow.recv(1000)
        service.process.terminate()
        process = psutil.Process(service.process.pid)
        wait_for(lambda: all(each.status != "LISTEN" for each in process.net_connections()))
        slow.sendall(body)
        assert b" 200 " in slow.recv(1000)
    service.process.finish()
    assert coordinator.observations() == 21


def test_rollout_options(spawn):
    flags = "--holdout", 0.5, "--default-reward", 0.5, "--max-age", 0.2
    service = Service(spawn, *flags).start()
    assert "needs own" in service.post("choose", 422, context={})["error"]
    made = service.post("choose-many", contexts=[{}] * 200, own=["plain"] * 200)["decisions"]
    assert {each["action"] for each in made if each["held_out"]} == {"plain"}
    wait_for(lambda: "banditfleet_site_rewards_total 200" in get(service.address, "/metrics"))
    assert service.status()["lift"]["holdout_mean"] == 0.5
    assert "expired" in service.post("observe", 404, id=made[0]["id"], reward=1)["error"]


@pytest.mark.parametrize(
    ("name", "body", "status", "cause"),
    [
        ("choose", {}, 422, "context: Field required"),
        ("choose", {"context": {"devise": "mobile"}}, 422, "did you mean 'device'"),
        ("choose", {"context": {"temp": "warm"}}, 422, "'temp'"),
        ("choose", {"context": {"temp": [1]}}, 422, "'temp'"),
        ("choose", {"context": {"temp": 10**400}}, 422, "'temp'"),
        ("choose", {"context": {"temp": {"mean": 1}}}, 422, "'temp': a forecast has"),
        ("choose", {"context": {"temp": {"members": [[1], 2]}}}, 422, "'temp': members"),
        ("choose", {"context": {"device": {"value": 1}}}, 422, "'device'"),
        ("choose", {"context": {"\ud800": 1}}, 422, "no field '\ufffd'"),
        ("choose", {"context": {}, "actions": []}, 422, "no actions"),
        ("choose", {"context": {}, "actions": [["a"]]}, 422, "action's name"),
        ("choose", {"context": {}, "event_id": "a\nb"}, 422, "event_id"),
        ("choose", {"context": {}, "tops": 2}, 422, "tops"),
        ("choose-many", {"contexts": [{}, {"temp": "x"}]}, 422, "position 1"),
        ("choose-many", {"contexts": [{}, {}], "event_ids": ["a", "a"]}, 422, "event_ids"),
        ("observe", {"id": "x", "reward": "1"}, 422, "reward"),
        ("observe", {"id": "x", "reward": float("nan")}, 422, "reward"),
        ("observe", {"id": "x", "reward": 1e300}, 422, "reward"),
        ("observe", {"id": "never", "reward": 1}, 404, "id: decision 'never'"),
        ("revise", {"id": "never", "add": 1}, 404, "id: decision 'never'"),
        ("revise", {"id": "x"}, 422, "either reward"),
        ("revise", {"id": "x", "reward": 1, "add": 1}, 422, "either reward"),
        ("revise", {"id": "x", "reward": 1, "part": "sale"}, 422, "goes with add"),
        ("revise", {"id": "x", "add": 1e300}, 422, "add"),
        ("forget", {}, 422, "since, until or both"),
        ("forget", {"since": "2026-02-01", "until": "2026-01-01"}, 422, "later than"),
        ("forget", {"until": 1.8e12}, 422, "not milliseconds"),
        ("forget", {"since": "20260131"}, 422, "since must be a time such as"),
        ("forget", {"since": "2026-02-30"}, 422, "since must be a time such as"),
        ("forget", {"since": False}, 422, "since"),
        ("forget", {"since": 0, "action": ""}, 422, "action"),
        ("choose", b"{", 400, "not JSON"),
        ("choose", b"\xff", 400, ""),
        ("choose", b"[" * 100_000, 413, "8 levels"),
        ("choose", b" " * (2**20 + 1), 413, "1,048,576 bytes"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_mistake_is_named_and_changes_nothing(shared, name, body, status, cause):
    before = shared.status()
    found, answer, _ = call(shared.address, "POST", f"/v1/{name}", body)
    assert (found, shared.status()) == (status, before)
    assert cause in answer["error"]


def test_text_that_was_cut_inside_an_emoji_is_taken(shared):
    sent = "\ud83d \U0001f600 \ude00 \\ud83d \ud83d"
    choice = shared.post("choose", context={"device": sent}, event_id=sent)
    assert choice["id"] == "\ufffd \U0001f600 \ufffd \\ud83d \ufffd"


def test_brackets_in_text_are_no_nesting(shared):
    assert shared.post("choose", context={"device": '\\"[{' * 50})["action"]
    chunks = (b" " * 2**16 for _ in range(17))
    assert call(shared.address, "POST", "/v1/choose", chunks)[0] == 413


@pytest.mark.parametrize(
    ("method", "headers", "status"),
    [
        ("POST", {"Origin": "https://other.example"}, 403),
        ("OPTIONS", {"Origin": "null"}, 403),
        ("POST", {"Content-Type": "text/plain"}, 415),
        ("GET", {"Host": "rebound.example:7700"}, 403),
        ("GET", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"}, 403),
        ("GET", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ("GET", {"Host": "north:7700"}, 200),
        ("GET", {"Host": "[::1]:7700"}, 200),
    ],
)
def test_what_a_browser_may_do(shared, method, headers, status):
    path = "/" if method == "GET" else "/v1/choose"
    found, _, answered = call(shared.address, method, path, {"context": {}}, **headers)
    assert found == status
    assert "Access-Control-Allow-Origin" not in answered


@pytest.mark.slow
def test_beyond_loopback_it_needs_tls_and_a_token(spawn, tmp_path):
    assert "--insecure" in refusal("serve", "--schema", SCHEMA_FILE, "--listen", "0.0.0.0:0")
    authority = Authority(tmp_path)
    cert, key = authority.issue("site", ["127.0.0.1"])
    service = Service(spawn, "--tls-cert", cert, "--tls-key", key, env={"BANDITFLEET_TOKEN": "s3"})
    url = service.start().url.replace("http:", "https:")
    idle = Client(url, ca=authority.file, token="s3", timeout=30)
    assert idle.choose({}).action
    for options, cause in (
        ({"ca": authority.file}, "token is required"),
        ({"token": "s3"}, "trust"),
    ):
        with pytest.raises(RefusedError, match=cause):
            Client(url, timeout=30, fallback="plain", **options).choose({})
    ask = functools.partial(
        call, service.address, context=ssl.create_default_context(cafile=authority.file)
    )
    basic = {"Authorization": "Basic " + base64.b64encode(b":s3").decode()}
    assert [ask("GET", path)[0] for path in ("/", "/metrics", "/v1/health")] == [401, 401, 200]
    assert (ask("GET", "/", **basic)[0], ask("POST", "/v1/choose", {}, **basic)[0]) == (200, 401)
    service.process.terminate()
    service.process.finish()
    assert "timeout" not in service.process.output
    idle.close()


@pytest.mark.slow
def test_a_new_model_may_start_afresh_and_a_retry_is_one_decision(spawn, coordinator, tmp_path):
    for model, flags in (("old", ()), ("new", ("--no-carry-over",))):
        fleet = (
            "--coordinator",
            coordinator.address,
            "--model",
            model,
            "--state-dir",
            tmp_path / "s",
        )
        service = Service(spawn, *fleet, *flags).start()
        for _ in range(2):
            service.post("choose", context={}, event_id=model)
        service.post("observe", id=model, reward=1)
        metrics = get(service.address, "/metrics")
        counts = re.findall(r"^banditfleet_site_decisions_total\S* (\S+)", metrics, re.MULTILINE)
        assert (counts, service.status()["observations"]) == (["1.0"], 1)
        service.process.terminate()
        service.process.finish()


def test_overload_is_refused_and_passes(spawn):
    service = Service(spawn).start()
    body, (host, port) = b'{"context": {}}', service.address.split(":")
    request = b"POST /v1/choose HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    callers = [socket.create_connection((host, port), 30) for _ in range(300)]
    process = psutil.Process(service.process.pid)
    wait_for(lambda: process.num_fds() > 300)
    service.process.send_signal(signal.SIGSTOP)
    for caller in callers:
        caller.sendall(request + b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
    service.process.send_signal(signal.SIGCONT)
    heads = [caller.recv(1000) for caller in callers]
    answers = Counter(int(head.split()[1]) for head in heads)
    assert sum(b"retry-after: 0" in head for head in heads) >= 300 - 150
    assert answers.keys() == {200, 503}
    assert service.status()["pending"] == answers[200] <= 150
    assert service.post("choose", context={})["action"]


def test_the_client_names_errors_and_falls_back(shared, caplog):
    client = Client(shared.address, timeout=30, fallback="plain")
    with pytest.raises(InputError, match="did you mean 'device'"):
        client.choose({"devise": "mobile"})
    with pytest.raises(UnknownDecisionError, match="never"):
        client.observe("never", 1)
    choice = client.choose({"temp": float("nan")})
    assert [client.observe(choice.id, np.float32(1)) for _ in range(2)] == [True, False]
    assert client.observe(client.choose({}).id, np.True_)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(UnreachableError, match="timed out"):
            Client(address, timeout=0.05).choose({})
        client = Client(address, timeout=0.05, fallback="plain")
        choice = client.choose({})
        assert client.choose({}, own="new").action == "new"
        assert client.choose({}, [{"name": "tea"}, "juice"]).action == "tea"
    assert (choice.action, choice.fallback, client.observe(choice.id, 1)) == ("plain", True, False)
    assert "playing the fallback" in caplog.text


@pytest.mark.parametrize("host", ["fork", "gevent"])
def test_the_client_is_light_and_fits_its_host(shared, host):
    script = f"""
if {host == "gevent"}:
    from gevent import monkey; monkey.patch_all()
import os, sys
from banditfleet.client import Client
assert not {{"grpc", "numpy"}} & sys.modules.keys()
client = Client("{shared.url}", timeout=30)
def work(name):
    for n in range(30):
        key = f"{host}-{{name}}-{{n}}"
        assert client.choose({{}}, event_id=key).id == key and client.observe(key, 1)
work("first")
if {host == "gevent"}:
    import gevent
    gevent.joinall([gevent.spawn(work, n) for n in range(2)], raise_error=True)
elif child := os.fork():
    work("parent")
    assert os.waitpid(child, 0)[1] == 0
else:
    work("child")
"""
    before = shared.status()["observations"]
    succeed("-c", script, program=[sys.executable])
    assert shared.status()["observations"] == before + 90


def test_the_examples(shared):
    env, before = (
        {"BANDIT_URL": shared.url, "no_proxy": "127.0.0.1"},
        shared.status()["observations"],
    )
    tool("curl")
    assert '"duplicate":false' in succeed(program=[EXAMPLES / "service" / "curl.sh"], env=env)
    assert "duplicate: false" in succeed(
        EXAMPLES / "service" / "choose.mjs", program=[tool("node")], env=env
    )
    assert shared.status()["observations"] == before + 2


def test_names_stay_text_in_metrics_and_pages(spawn):
    metrics = free_address()
    coordinator = Coordinator(spawn, "--metrics", metrics).start()
    service = Service(spawn, "--coordinator", coordinator.address, "--agent-id", MARKUP).start()
    service.post("choose", context={}, actions=[MARKUP])
    families = text_string_to_metric_families(get(service.address, "/metrics"))
    assert next(families).samples[0].labels == {"action": MARKUP}
    for page in (get(service.address, "/"), get(metrics, "/", Accept="text/html")):
        assert ("&lt;img src=x" in page, "<img" in page) == (True, False)
    assert "banditfleet_agents" in get(metrics, "/")
    assert call(metrics, "GET", "/", Accept="text/html", Host="rebound.example")[0] == 403


@pytest.mark.slow
def test_in_a_real_browser(spawn, tmp_path):
    metrics = free_address()
    coordinator = Coordinator(spawn, "--metrics", metrics).start()
    service = Service(spawn, "--coordinator", coordinator.address, "--agent-id", MARKUP).start()
    play(Client(service.url, timeout=30), 30)
    profile = tmp_path / "profile"
    for url, words in ((service.url, "<polyline"), (f"http://{metrics}", "sites connected")):
        page = in_browser(url, profile)
        assert (words in page, "&lt;img" in page, "<img" in page) == (True, True, False)
    assert "does not go by" in in_browser(
        service.url.replace("127.0.0.1", "rebound.example"), profile
    )

    (tmp_path / "index.html").write_text(f"""<body><script>
        const post = {{method: "POST", body: '{{"context": {{}}}}'}};
        const headers = {{"Content-Type": "application/json"}};
        Promise.allSettled([
            fetch("{service.url}/v1/choose", {{...post, mode: "no-cors"}}),
            fetch("{service.url}/v1/choose", {{...post, headers}}),
            fetch("{service.url}/v1/status"),
        ]).then(all => document.body.textContent = all.map(each => each.status).join());
    </script>""")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page = in_browser(f"http://127.0.0.1:{other.server_port}", profile)
        other.shutdown()
    assert "rejected,rejected,rejected" in page
    assert service.status()["pending"] == 0
    assert 'status="403"} 4' in get(service.address, "/metrics")


@pytest.mark.slow
def test_no_input_causes_a_server_error(spawn, tmp_path):
    service = Service(
        spawn, "--state-dir", tmp_path / "s", "--decision-log", tmp_path / "log"
    ).start()
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    checks += ",response_schema_conformance"
    done = cli(
        *(
            "run",
            f"{service.url}/openapi.json",
            "--checks",
            checks,
            "--seed",
            0,
            "--max-examples",
            100,
        ),
        program=[Path(sys.executable).with_name("schemathesis")],
        env={"no_proxy": "127.0.0.1"},
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stdout
    assert "banditfleet_site_decisions_total{" in get(service.address, "/metrics")
    assert "Traceback" not in service.process.output


@pytest.mark.slow
def test_two_web_workers_through_a_reload_and_a_kill(spawn, durable_coordinator, tmp_path):
    flags = "--coordinator", durable_coordinator.address, "--state-dir", tmp_path / "state"
    service, shop = Service(spawn, *flags).start(), free_address()
    web = spawn(
        *("--workers", 2, "--bind", shop, "--chdir", EXAMPLES / "service", "shop:app"),
        program=[sys.executable, "-m", "gunicorn"],
        env={"BANDIT_URL": service.url, "HOME": str(tmp_path)},
    )
    acknowledged, stop = [], threading.Event()

    def answer(*request):
        try:
            status, found, _ = call(shop, *request)
        except (OSError, http.client.HTTPException):
            return None
        assert status in (200, 503), found
        return status == 200 and found

    def customer(seed):
        rng = np.random.default_rng(seed)
        while not stop.is_set():
            offer = wait_for(lambda: answer("GET", "/offer?device=mobile"))
            paid = {"id": offer["id"], "amount": int(rng.integers(1, 100))}
            for _ in range(rng.integers(1, 3)):
                wait_for(lambda paid=paid: answer("POST", "/paid", paid))
            if offer["id"]:
                acknowledged.append(paid["amount"])

    def more():
        target = len(acknowledged) + 100
        wait_for(lambda: len(acknowledged) > target or any(each.done() for each in customers))

    with ThreadPoolExecutor(4) as pool:
        customers = [pool.submit(customer, seed) for seed in range(4)]
        try:
            more()
            web.send_signal(signal.SIGHUP)
            wait_for(lambda: web.output.count("Booting worker") == 4)
            more()
            service.process.crash()
            service.start()
            more()
        finally:
            stop.set()
        for each in customers:
            each.result()
    for process in (web, service.process):
        process.terminate()
        process.finish()
    model = durable_coordinator.admin.export("default")
    totals = ModelSpec.from_message(model).from_bytes(model.count, model.totals)
    assert model.count == len(acknowledged)
    assert sum(block.moment[0] for block in totals.blocks.values()) == pytest.approx(
        sum(acknowledged)
    )
