"""The client behind proxies that refuse, stall or ask it to wait."""

import http.server
import json
import socket
import threading
import time
from contextlib import suppress
from email.utils import formatdate

import pytest

from banditfleet.client import Client, InputError, RefusedError, UnreachableError

CHOICE = {"id": "a", "action": "new", "probability": 1, "predicted_reward": 0}
GOOD = json.dumps(CHOICE | {"ranking": ["new"], "suggested": "new"}).encode()


class Front(http.server.ThreadingHTTPServer):
    """Gives its `answers` in turn, and the last one from then on.

    Each is a status, a body and headers; or else a function that writes to the connection.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.answers, self.arrivals = f"http://127.0.0.1:{self.server_port}", [], []


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        front = self.server
        front.arrivals.append(time.monotonic())
        answer = front.answers.pop(0) if len(front.answers) > 1 else front.answers[0]
        if callable(answer):
            self.close_connection = True
            with suppress(OSError):
                answer(self.wfile)
            return
        self.rfile.read(int(self.headers["Content-Length"]))
        status, body, headers = answer
        self.send_response_only(status)
        for header in ({"Content-Length": len(body)} | headers).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def front():
    with Front() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def resolving_to(monkeypatch, addresses, wait=lambda: None):
    """Stands in for the name server. It returns the list of names that were looked up."""
    asked = []

    def look_up(host, *_, **__):
        asked.append(host)
        wait()
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", address) for address in addresses]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return asked


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (429, b'{"message": "rate limit exceeded"}', "429 Too Many Requests: rate limit"),
        (408, b'{"error": "the body took over 10 s"}', "408 .*took over"),
        (502, b"<html>\xff", "502 Bad Gateway"),
        (503, b'{"error": "the disk is full"}', "503 .*disk is full"),
        (200, b"<html>Back soon</html>", "not the service's"),
        (200, b'{"ok": true}', "not the service's"),
    ],
)
def test_a_passing_fault_is_retried_and_then_falls_back(front, status, body, cause):
    front.answers = [(status, body, {}), (200, GOOD, {})]
    assert Client(front.url, timeout=30).choose({}).action == "new"
    front.answers = [(status, body, {"Retry-After": "3600"})]
    assert Client(front.url, timeout=30, fallback="plain").choose({}).fallback
    with pytest.raises(UnreachableError, match=cause):
        Client(front.url, timeout=30).observe("a", 1)
    assert len(front.arrivals) == 4


@pytest.mark.parametrize("body", [b"", b"<html>No</html>", b"[]", b'{"error": {"code": 1}}'])
@pytest.mark.parametrize("status", [301, 308, 400, 401, 403, 404, 405, 407, 413])
def test_a_refusal_raises_at_once_and_names_its_status(front, status, body):
    front.answers = [(status, body, {"Location": "https://moved.example/"})]
    with pytest.raises(InputError if status == 413 else RefusedError, match=str(status)) as raised:
        Client(front.url, timeout=30, fallback="plain").choose({})
    assert (len(front.arrivals), "moved.example" in str(raised.value)) == (1, status < 400)


def test_a_refusal_is_read_although_the_body_could_not_be_sent(front):
    front.answers = [lambda out: out.write(b"HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n")]
    with pytest.raises(InputError, match="413"):
        Client(front.url, timeout=30, fallback="plain").choose({"text": "x" * 2**24})


@pytest.mark.parametrize(
    ("headers", "wait"),
    [
        ({"Retry-After": "0.3"}, 0.3),
        ({"Retry-After": formatdate(1001, usegmt=True), "Date": formatdate(1000, usegmt=True)}, 1),
        ({"Retry-After": formatdate(1000, usegmt=True)}, 0),
        ({"Retry-After": "soon"}, 0),
    ],
)
def test_a_retry_waits_as_long_as_it_is_asked_to(front, headers, wait):
    front.answers = [(429, b"", headers), (200, GOOD, {})]
    assert Client(front.url, timeout=30).choose({}).action == "new"
    assert front.arrivals[1] - front.arrivals[0] >= wait


@pytest.mark.parametrize(
    "start",
    [
        b"HTTP/1.1 200 OK\r\nPadding: ",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nfffff\r\n",
        b"HTTP/1.0 200 OK\r\n\r\n",
    ],
)
def test_an_answer_that_trickles_for_ever_meets_the_deadline(front, start):
    def trickle(out):
        out.write(start)
        while out.write(b" "):
            time.sleep(0.01)

    front.answers = [trickle]
    with pytest.raises(UnreachableError, match="timed out"):
        Client(front.url, timeout=0.2).choose({})


def test_a_slow_name_server_holds_no_call_and_its_answer_is_used(front, monkeypatch):
    front.answers, answered = [(200, GOOD, {})], threading.Event()
    asked = resolving_to(monkeypatch, [front.server_address], answered.wait)
    client = Client("http://bandit.internal", timeout=0.2, fallback="plain")
    assert [client.choose({}).fallback for _ in range(2)] == [True, True]
    answered.set()
    assert any(client.choose({}).action == "new" for _ in range(100))
    assert set(asked) == {"bandit.internal"}


def test_a_dead_address_leaves_time_for_the_next(front, monkeypatch):
    front.answers = [(200, GOOD, {})]
    # Linux ignores a connection to a port whose queue is full, as a dead host does.
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as dead,
        socket.create_connection(dead.getsockname()),
    ):
        resolving_to(monkeypatch, [dead.getsockname(), front.server_address])
        assert Client("http://bandit.internal", timeout=2).choose({}).action == "new"


@pytest.mark.parametrize(
    ("actions", "played"),
    [
        ([{"sku": "a", "price": 1}, {"sku": "b", "price": 2}], "a"),
        ([{"item_id": 3.0}, {"item_id": 7}], "7"),
        ({"a": {"name": "7"}}, "a"),
        ([{"price": 1}], '{"price": 1}'),
        ({"b", "a"}, "a"),
        (iter(["a", 7]), "7"),
    ],
)
def test_the_fallback_is_on_offer(front, actions, played):
    front.answers = [(503, b"", {"Retry-After": "3600"})]
    client = Client(front.url, timeout=30, fallback=7)
    assert client.choose({}, actions).action == played
    for wrong, cause in ({"actions": []}, "no actions"), ({"actions": [1], "own": 2}, "on offer"):
        with pytest.raises(InputError, match=cause):
            client.choose({}, **wrong)
