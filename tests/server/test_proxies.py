"""Agents behind real nginx and HAProxy, configured as docs/proxies.md says."""

import os
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest
from support.agents import SETTINGS, History
from support.certificates import Authority
from support.processes import ROOT, Coordinator, free_address, wait_for

from banditfleet.agent import Agent, Credentials, RefusedError, Settings, UnreachableError
from banditfleet.common.wire.address import Address
from banditfleet.proto.v1 import sync_pb2 as pb

BLOCKS = re.findall(r"```(haproxy|nginx)\n(.*?)```", (ROOT / "docs/proxies.md").read_text(), re.S)
DOCUMENTED = dict(zip(["haproxy-tcp", "haproxy-http", "nginx"], BLOCKS, strict=True))
NGINX_MAIN = """daemon off; master_process off; pid nginx.pid; events {}
http { access_log off; client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t;
uwsgi_temp_path t; scgi_temp_path t; %s }"""


class Front:
    def __init__(self, spawn, folder):
        self._spawn, self._folder, self._process = spawn, folder, None
        self.address, self.ca = free_address(), Authority(folder)
        self.credentials = Credentials(ca=self.ca.file)
        cert, key = (file.read_text() for file in self.ca.issue("server", ["127.0.0.1"]))
        for name, text in (
            ("server.pem", cert),
            ("server.key", key),
            ("server-and-key.pem", cert + key),
        ):
            (folder / name).write_text(text)

    def start(self, kind, backend, *changes):
        tool, text = DOCUMENTED[kind]
        program = shutil.which(tool, path=f"{os.environ['PATH']}:/usr/sbin")
        if not program:
            assert not os.environ.get("CI"), f"CI needs {tool}"
            pytest.skip(f"needs {tool}")
        for old, new in (*changes, ("127.0.0.1:7600", backend), ("/etc/banditfleet", self._folder)):
            assert old in text
            text = text.replace(old, str(new))
        text = re.sub(":?7443", self.address, text, count=1)
        file = self._folder / "proxy.conf"
        file.write_text(NGINX_MAIN % text if tool == "nginx" else text)
        flags = ("-p", self._folder, "-e", "stderr", "-c") if tool == "nginx" else ("-db", "-f")
        if self._process:
            self._process.crash()
        self._process = self._spawn(*flags, file, program=[program])
        wait_for(self._listens)

    def _listens(self):
        assert self._process.poll() is None, self._process.output
        with socket.socket() as probe:
            return not probe.connect_ex(Address.parse(self.address))

    def connect(self, settings=SETTINGS, **options):
        return Agent.connect(self.address, settings, credentials=self.credentials, **options)


@pytest.fixture
def front(spawn, tmp_path):
    return Front(spawn, tmp_path)


def assert_keeps_trying(agent, cause=""):
    def failed():
        with pytest.raises(UnreachableError):
            agent.sync(0.3)
        return re.search(cause, agent.status().error or "") if agent.status().error else None

    wait_for(failed, 20)


def assert_delivers(agent, coordinator, total):
    History().feed(agent, 2)
    agent.sync(30)
    assert coordinator.observations() == total


@pytest.mark.slow
@pytest.mark.parametrize("kind", DOCUMENTED)
def test_an_agent_outlasts_a_proxy_without_a_backend(spawn, front, kind):
    coordinator = Coordinator(spawn)
    # HAProxy then hangs up at once, as it does when its health check has failed.
    changes = [("timeout connect 5s", "timeout connect 5s\n    retries 0")] * (kind != "nginx")
    front.start(kind, coordinator.address, *changes)
    # One upload is over nginx's default limit.
    with front.connect(Settings(512), timeout=0) as agent:
        assert_keeps_trying(agent)
        coordinator.start()
        assert_delivers(agent, coordinator, 2)
        coordinator.process.crash()
        assert_keeps_trying(agent)
        coordinator.start()
        assert_delivers(agent, coordinator, 4)
        if kind == "haproxy-http":
            return  # It loses refusals, as the page says.
        coordinator.admin.remove_agent("default", *coordinator.agents())
        wait_for(lambda: "was removed" in (agent.status().error or ""))
        with pytest.raises(RefusedError, match="was removed"):
            agent.sync(30)


@pytest.mark.parametrize("versions", ["", " ssl-min-ver TLSv1.3"])
def test_a_first_connect_to_haproxy_without_a_backend_is_retried(front, versions):
    changes = ("5s", "5s\n    retries 0"), ("alpn h2", f"alpn h2{versions}")
    front.start("haproxy-tcp", free_address(), *changes)
    with front.connect(timeout=0) as agent:
        assert_keeps_trying(agent)
        assert "certificate" not in agent.status().error
        agent.close(0)


def test_a_proxy_that_wants_a_client_certificate_is_named(front):
    verify = "alpn h2", f"alpn h2 verify required ca-file {front.ca.file}"
    front.start("haproxy-tcp", free_address(), verify)
    with pytest.raises(RefusedError, match="requires a client certificate"):
        front.connect(timeout=30)


@pytest.mark.slow
def test_nothing_that_a_proxy_says_stops_an_agent_that_has_connected(front, coordinator):
    front.start("nginx", coordinator.address)
    with front.connect() as agent:
        assert_delivers(agent, coordinator, 2)
        for status in (404, 401, 403, 502):
            front.start("nginx", coordinator.address, ("grpc_pass", f"return {status}; grpc_pass"))
            assert_keeps_trying(agent, f"HTTP status {status}")
        front.start("nginx", coordinator.admin_address)
        assert_keeps_trying(agent, "does not offer")
        front.start("nginx", coordinator.address, (" ssl http2", " http2"))
        assert_keeps_trying(agent, "does not speak TLS")
        front.start("nginx", coordinator.address)
        assert_delivers(agent, coordinator, 4)


def test_a_first_404_is_retried_and_a_first_403_is_not(front):
    front.start("nginx", free_address(), ("grpc_pass", "return 404; grpc_pass"))
    with front.connect(timeout=0) as agent:
        assert_keeps_trying(agent, "HTTP status 404")
        agent.close(0)
    front.start("nginx", free_address(), ("grpc_pass", "return 403; grpc_pass"))
    with pytest.raises(RefusedError, match="HTTP status 403"):
        front.connect(timeout=30)


@pytest.mark.slow
def test_a_502_is_no_certificate_fault_when_grpc_has_its_own_roots(front):
    front.start("nginx", free_address())
    program = f"""
from banditfleet.agent import Agent, Credentials, Settings
agent = Agent.connect("{front.address}", Settings(2), credentials=Credentials(tls=True), timeout=0)
agent.sync(2)"""
    roots = os.environ | {"GRPC_DEFAULT_SSL_ROOTS_FILE_PATH": str(front.ca.file)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=roots, capture_output=True, text=True, check=False
    )
    assert "HTTP status 502" in done.stderr
    assert "RefusedError" not in done.stderr


@contextmanager
def welcoming_once(code, details):
    """A server that welcomes one stream, and ends all with a status that bears no trailer."""
    welcomes = [pb.SyncResponse(welcome=pb.Welcome()).SerializeToString()]

    def sync(_requests, context):
        if welcomes:
            yield welcomes.pop()
        context.abort(grpc.StatusCode[code], details)

    methods = {"Sync": grpc.stream_stream_rpc_method_handler(sync)}
    handler = grpc.method_handlers_generic_handler("banditfleet.v1.SyncService", methods)
    server, address = grpc.server(ThreadPoolExecutor(2), [handler]), free_address()
    server.add_insecure_port(address)
    server.start()
    try:
        yield address
    finally:
        server.stop(0).wait()


@pytest.mark.parametrize(
    ("code", "details", "final"),
    [
        ("UNAUTHENTICATED", "the token is wrong", True),
        ("PERMISSION_DENIED", "agent 'a' was removed from model 'default'", True),
        ("NOT_FOUND", "model 'default' was deleted", True),
        ("RESOURCE_EXHAUSTED", "the limit of 3 models is reached", True),
        ("FAILED_PRECONDITION", "model 'default' has another dim", True),
        ("PERMISSION_DENIED", "RBAC: access denied", False),
        ("RESOURCE_EXHAUSTED", "rate limited", False),
    ],
)
def test_the_first_releases_refusals_are_told_from_a_gateways(code, details, final):
    with welcoming_once(code, details) as at, Agent.connect(at, SETTINGS, timeout=0) as agent:
        wait_for(lambda: details in (agent.status().error or ""))
        with pytest.raises(RefusedError if final else UnreachableError):
            agent.sync(0.2)
        agent.close(0)
