"""Requests as real HTTP clients, probes and clusters send them."""

import http.client
import json
import re
import socket
from pathlib import Path

import pytest
from support.processes import Coordinator, free_address, refusal, succeed
from support.service import SCHEMA_FILE, Service, call, tool

from banditfleet.common.pages.origins import allowed_name, foreign_host
from banditfleet.common.wire.address import Address

OFFER = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


def ids_in(answers):
    return re.findall(r'"id":"([^"]+)"', answers)


def head_and_get(address, path, **headers):
    """On one connection, where a body after HEAD would spoil the next answer."""
    connection, answers = http.client.HTTPConnection(address, timeout=60), []
    for method in ("HEAD", "GET"):
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        answers.append((response.status, response.getheader("Content-Type")))
        response.read()
    connection.close()
    assert answers[0] == answers[1]
    return answers[0][0]


@pytest.mark.slow
def test_the_stock_java_client(shared):
    tool("javac")
    source = Path(__file__).with_name("Choose.java")
    answers = succeed(source, f"{shared.url}/v1/choose", program=[tool("java")])
    assert ids_in(answers) == [f"java-{n}" for n in range(4)]


@pytest.mark.parametrize("padding", [0, 300_000])
@pytest.mark.parametrize("framing", ["X-Framing: length", "Transfer-Encoding: chunked"])
def test_curl_offering_http2(shared, framing, padding):
    key, url = f"curl-{framing}-{padding}", f"{shared.url}/v1/choose"
    flags = "-sS", "--http2", "--noproxy", "*", "-H", "Content-Type: application/json"
    body = " " * padding + json.dumps({"context": {}, "event_id": key})
    answers = succeed(
        *flags, "-H", framing, "--data-binary", "@-", url, url, program=[tool("curl")], input=body
    )
    assert ids_in(answers) == [key, key]


@pytest.mark.parametrize("piece", [1, 50, 10_000])
def test_offers_to_upgrade_may_be_split_or_pipelined(shared, piece):
    def request(key, headers):
        body = json.dumps({"context": {}, "event_id": key})
        start = "POST /v1/choose HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        return f"{start}{headers}Content-Length: {len(body)}\r\n\r\n{body}"

    last = "Connection: close, upgrade\r\nUpgrade: websocket\r\n"
    headers = dict(zip("abcd", [OFFER, "", OFFER, last], strict=True))
    data = "".join(request(*pair) for pair in headers.items()).encode()
    with socket.create_connection(Address.parse(shared.address), 30) as caller:
        caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(data), piece):
            caller.sendall(data[start : start + piece])
        assert ids_in(caller.makefile().read()) == list("abcd")


def test_connect_is_refused_and_does_no_harm(shared):
    with socket.create_connection(Address.parse(shared.address), 30) as caller:
        caller.sendall(f"CONNECT {shared.address} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        assert caller.recv(12) == b"HTTP/1.1 400"
    assert shared.post("choose", context={})["action"]


def test_bodies_as_other_languages_write_them(shared):
    assert call(shared.address, "POST", "/v1/choose", b'\xef\xbb\xbf{"context": {}}')[0] == 200
    assert shared.post("choose", context={}, actions=[7], own=7)["action"] == "7"
    assert shared.post("choose-many", contexts=[{}], actions=[7], own=[7.0])["decisions"]


def test_head_and_the_scheme_in_any_case_on_both_http_ports(spawn):
    metrics = free_address()
    Coordinator(spawn, "--metrics", metrics, env={"BANDITFLEET_ADMIN_TOKEN": "Key"}).start()
    site = Service(spawn, env={"BANDITFLEET_TOKEN": "Key"}).start().address
    pages = [(site, path) for path in ("/", "/metrics", "/v1/status", "/openapi.json")]
    for address, path in [*pages, (metrics, "/"), (metrics, "/metrics")]:
        assert head_and_get(address, path) == 401
        for given in ("Bearer Key", "bearer Key", "BEARER  Key ", "basic OktleQ=="):
            assert head_and_get(address, path, Authorization=given, Accept="text/html") == 200
        for given in ("bearer key", "Key", "Bearer", "Token Key", "Bearer Key x"):
            assert head_and_get(address, path, Authorization=given) == 401
    assert head_and_get(site, "/v1/health") == 200
    assert head_and_get(site, "/v1/choose", Authorization="Bearer Key") == 405
    assert call(site, "POST", "/v1/choose", {"context": {}}, Authorization="bearer Key")[0] == 200


@pytest.mark.parametrize(
    ("host", "allowed", "foreign"),
    [
        ("bandit.shop.svc:7700", [], False),
        ("bandit.shop.svc.cluster.local.:7700", [], False),
        ("bandit.default", [], False),
        ("bandit.service.consul", [], False),
        ("LocalHost.", [], False),
        ("[::ffff:127.0.0.1]:7700", [], False),
        ("a.example.com.", ["a.example.com"], False),
        ("a.example.com", ["A.Example.com.:7700"], False),
        ("a.example.com:80", ["https://a.example.com:8443/bandit"], False),
        ("xn--bcher-kva.example", ["bücher.example"], False),
        ("a.b.example.com", ["*.example.com"], False),
        ("notexample.com", ["*.example.com"], True),
        ("b.a.example.com", ["a.example.com"], True),
        ("rebound.example.", [], True),
        ("a.svc.example.com", [], True),
        ("127.0.0.1.example.com", ["::"], True),
    ],
)
def test_which_host_names_are_foreign(host, allowed, foreign):
    assert foreign_host(host, list(map(allowed_name, allowed))) == foreign


def test_allowed_hosts_on_both_http_ports(spawn):
    metrics, flags = free_address(), ("--allow-host", "a.example.com:7700,b.example.com")
    Coordinator(spawn, "--metrics", metrics, *flags).start()
    site = Service(spawn, *flags).start().address
    for host, status in ("a.example.com.", 200), ("b.example.com:1", 200), ("c.example.com", 403):
        for address in (site, metrics):
            assert head_and_get(address, "/", Host=host, Accept="text/html") == status
        assert head_and_get(site, "/v1/health", Host=host) == 200
    assert "'c.example.com': see --allow-host" in call(site, "GET", "/", Host=host)[1]["error"]
    assert "a DNS name" in refusal("serve", "--schema", SCHEMA_FILE, "--allow-host", "*")


def test_the_limit_on_a_body_can_be_set(spawn):
    address = Service(spawn, "--max-body", 2_000_000).start().address
    body = b'{"context": {}}'
    assert call(address, "POST", "/v1/choose", body.ljust(2_000_000))[0] == 200
    assert call(address, "POST", "/v1/choose", body.ljust(2_000_001))[0] == 413


def test_the_default_limit_on_a_body_follows_an_update_of_the_schema(spawn):
    address = Service(spawn).start().address
    body = b'{"context": {}}'.ljust(2**20 + 1)
    assert call(address, "POST", "/v1/choose", body)[0] == 413
    vector = '[fields]\ntaste = { type = "vector", length = 8 }'
    update = {"schema": Path(SCHEMA_FILE).read_text().replace("[fields]", vector)}
    assert call(address, "POST", "/v1/update-schema", json.dumps(update).encode())[0] == 200
    assert call(address, "POST", "/v1/choose", body)[0] == 200
