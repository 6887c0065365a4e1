"""TLS, credentials, addresses and idle connections."""

import json
import socket
import ssl
import urllib.error
import urllib.request

import grpc
import psutil
import pytest
from support.agents import SETTINGS, History, join
from support.certificates import Authority
from support.processes import Coordinator, Run, error_line, free_address, refusal, succeed, wait_for
from support.proxy import Proxy

from banditfleet.agent import Agent, Credentials, InputError, RefusedError
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.transport import Endpoint
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

TOKEN, ADMIN_TOKEN = "agents-s3cret", "admins-s3cret"
ADMIN = {"BANDITFLEET_ADMIN_TOKEN": ADMIN_TOKEN}
BOTH = ADMIN | {"BANDITFLEET_TOKEN": TOKEN}


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path)


def models(coordinator, ca):
    flags = "--admin", coordinator.admin_address, "--tls-ca", ca.file
    return json.loads(succeed("status", "--json", *flags, env=ADMIN))["models"]


def assert_refused(address, credentials, cause, **options):
    with pytest.raises(RefusedError, match=cause):
        Agent.connect(address, SETTINGS, credentials=credentials, timeout=30, **options)


def assert_works(address, credentials=None, **options):
    with Agent.connect(address, SETTINGS, credentials=credentials, **options) as agent:
        History().feed(agent, 2)
        agent.sync(30)
        assert agent.status().unsent == 0


@pytest.mark.slow
def test_tokens(spawn, ca, tmp_path):
    coordinator = Coordinator(spawn, *ca.server_flags(), env=BOTH).start()
    for credentials, cause in [
        (Credentials(ca=ca.file), "a token is required"),
        (Credentials(ca=ca.file, token="guess"), "the token is wrong"),
        (Credentials(ca=ca.file, token=ADMIN_TOKEN), "the token is wrong"),
        (Credentials(token=TOKEN), "it speaks TLS"),
        (
            Credentials(ca=Authority(tmp_path, "other").file, token=TOKEN),
            "certificate is not accepted",
        ),
        (Credentials(tls=True, token=TOKEN), "certificate is not accepted"),
    ]:
        assert_refused(coordinator.address, credentials, cause)
    assert models(coordinator, ca) == []
    assert_works(coordinator.address, Credentials(ca=ca.file, token=TOKEN))

    delete = "delete-model", "default", "--yes", "--admin", coordinator.admin_address
    assert "it speaks TLS" in refusal(*delete, env=ADMIN)
    assert "token is required" in refusal(*delete, "--tls-ca", ca.file)
    assert "token is wrong" in refusal(
        *delete, "--tls-ca", ca.file, env={"BANDITFLEET_ADMIN_TOKEN": TOKEN}
    )
    assert models(coordinator, ca)[0]["observations"] == 2
    assert "s3cret" not in coordinator.process.output + repr(Credentials(token=TOKEN))


def test_a_token_is_checked(spawn):
    coordinator = Coordinator(spawn, env=BOTH).start()
    assert_refused(coordinator.address, Credentials(token="guess"), "the token is wrong")
    assert_works(coordinator.address, Credentials(token=TOKEN))


@pytest.mark.slow
def test_client_certificates(spawn, ca, tmp_path):
    coordinator = Coordinator(spawn, *ca.server_flags(), "--client-ca", ca.file, env=ADMIN).start()

    def holding(files):
        return Credentials(ca=ca.file, cert=files[0], key=files[1])

    good, expired = holding(ca.issue("north")), holding(ca.issue("north", days=-1))
    assert_refused(coordinator.address, Credentials(ca=ca.file), "requires a client certificate")
    assert_refused(
        coordinator.address, holding(Authority(tmp_path, "other").issue("north")), "rejected"
    )
    assert_refused(coordinator.address, expired, "expired on")
    assert_refused(coordinator.address, good, "is for 'north', not 'south'", agent_id="south")
    # The library stops an expired certificate early. The coordinator must not rely on that.
    with (
        Endpoint("coordinator", Address.parse(coordinator.address), expired).channel() as channel,
        pytest.raises(grpc.RpcError),
    ):
        next(SyncServiceStub(channel).Sync(iter([join("north")])))
    assert models(coordinator, ca) == []
    assert_works(coordinator.address, good)
    assert [agent["name"] for agent in models(coordinator, ca)[0]["agents"]] == ["north"]


@pytest.mark.parametrize(
    ("server", "cause"),
    [
        pytest.param({"days": -1}, "has expired", marks=pytest.mark.slow),
        pytest.param({"hosts": ["elsewhere.test"]}, "mismatch", marks=pytest.mark.slow),
        (None, "does not speak TLS"),
    ],
)
def test_a_wrong_server_is_named_and_not_retried(spawn, ca, server, cause):
    coordinator = Coordinator(spawn, *(ca.server_flags(**server) if server else ()))
    with Agent.connect(coordinator.address, SETTINGS, credentials=Credentials(ca=ca.file)) as early:
        coordinator.start()
        with pytest.raises(RefusedError, match=cause):
            early.sync(60)
        assert cause in early.status().error
        History().feed(early, 1)
    assert cause in refusal("agent", "--environment", coordinator.address, "--tls-ca", ca.file)


@pytest.mark.slow
def test_a_secured_run_counts_tls_bytes_and_leaks_no_secret(spawn, ca, tmp_path):
    (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")
    coordinator = Coordinator(spawn, *ca.server_flags(), env=BOTH).start()
    client = "--tls-ca", ca.file, "--token-file", tmp_path / "token"
    (tmp_path / "admin").write_text(ADMIN_TOKEN)
    flags = *ca.server_flags(), *client, "--admin-token-file", tmp_path / "admin"
    fleet = Run(spawn, coordinator, tmp_path / "out", "--agents", 2, "--rounds", 100, *flags)
    fleet.start_environment().start_agents(1, "--tls-ca", ca.file)
    assert "token is required" in error_line(fleet.agents.pop().finish(1))
    with Proxy(coordinator.address) as proxy:
        counted = fleet.start_agents(2, *client, coordinator=proxy.address).finish()[
            "communication"
        ]
        assert counted["wire_bytes"] == pytest.approx(proxy.kernel_count(), rel=0.01)
    assert counted["wire_bytes"] > counted["payload_bytes"] + 2 * 1500
    for path in (*tmp_path.glob("*.log"), *fleet.out.iterdir()):
        assert "s3cret" not in path.read_text()


def test_metrics_take_tls_and_the_admin_token(spawn, ca):
    address = free_address()
    Coordinator(spawn, *ca.server_flags(), "--metrics", address, env=BOTH).start()
    https = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca.file))
    https._context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), https)

    def scrape(token):
        headers = {"Authorization": f"Bearer {token}"}
        with opener.open(
            urllib.request.Request(f"https://{address}/metrics", headers=headers)
        ) as page:
            return page.read()

    with socket.create_connection(Address.parse(address)):  # A silent client blocks nobody.
        assert b"banditfleet_refusals_total" in scrape(ADMIN_TOKEN)
    with pytest.raises(urllib.error.HTTPError, match="401"):
        scrape(TOKEN)


@pytest.mark.slow
def test_listening_beyond_loopback_needs_protection(ca, tmp_path):
    everywhere = free_address("0.0.0.0")
    ports = "coordinator", "--listen", free_address(), "--admin", free_address()
    for flag in ("--listen", "--admin", "--metrics"):
        assert "--insecure" in refusal(*ports, flag, everywhere)
    assert "--insecure" in refusal(*ports, "--listen", free_address("::"), *ca.server_flags())
    assert "--insecure" in refusal(*ports, "--listen", everywhere, env=BOTH)
    assert "--insecure" in refusal("environment", "--listen", everywhere, "--out", tmp_path)
    for admin in ("", TOKEN):
        variables = {"BANDITFLEET_TOKEN": TOKEN, "BANDITFLEET_ADMIN_TOKEN": admin}
        assert "token of their own" in refusal(*ports, env=variables)


def test_a_coordinator_listens_only_where_it_is_told(coordinator):
    sockets = psutil.Process(coordinator.process.pid).net_connections()
    assert {s.laddr.ip.removeprefix("::ffff:") for s in sockets if s.status == "LISTEN"} == {
        "127.0.0.1"
    }


def test_bad_credential_files_are_named(ca, tmp_path):
    cert, key = ca.issue("north")
    for arguments, cause in [
        ({"ca": tmp_path / "absent"}, "cannot read"),
        ({"ca": key}, "not a PEM certificate"),
        ({"cert": cert}, "together"),
        ({"cert": cert, "key": ca.issue("south")[1]}, "its unencrypted key"),
        ({"token": "two words"}, "no spaces"),
    ]:
        with pytest.raises(InputError, match=cause):
            Credentials(**arguments)


@pytest.mark.parametrize("host", ["localhost", "::1"])
@pytest.mark.slow
def test_host_names_and_ipv6_with_proxy_variables_set(spawn, ca, monkeypatch, tmp_path, host):
    if host == "::1" and not socket.has_dualstack_ipv6():
        pytest.skip("this machine has no IPv6")
    with Proxy(free_address()) as trap:
        for name in ("http_proxy", "https_proxy", "grpc_proxy", "HTTPS_PROXY"):
            monkeypatch.setenv(name, f"http://{trap.address}")
        monkeypatch.setenv("no_proxy", "")
        coordinator = Coordinator(spawn, *ca.server_flags(), host=host, env=BOTH).start()
        assert_works(coordinator.address, Credentials(ca=ca.file, token=TOKEN))
        assert models(coordinator, ca)[0]["observations"] == 2
        succeed("run", "--rounds", 5, "--agents", 1, "--no-report", "--out", tmp_path / "out")


def test_a_proxy_is_used_when_asked_for(coordinator, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "")
        proxy.settimeout(30)
        with (
            Agent.connect(coordinator.address, SETTINGS, use_proxy=True, timeout=0) as agent,
            proxy.accept()[0] as connection,
        ):
            assert connection.recv(99).startswith(f"CONNECT {coordinator.address}".encode())
            agent.close(0)


@pytest.mark.slow
def test_an_idle_connection_carries_only_pings_and_survives_them(coordinator):
    with (
        Proxy(coordinator.address) as proxy,
        Agent.connect(proxy.address, SETTINGS, keepalive=1) as agent,
    ):
        agent.sync(30)
        before, payload = proxy.count(), agent.status().payload_bytes
        # A server with gRPC's defaults would hang up after the third ping. One costs 34 bytes.
        wait_for(lambda: proxy.count() - before >= 6 * 34)
        assert agent.status().payload_bytes == payload
        agent.sync(30)
        assert proxy.connections == 1


def test_credentials_are_taken_as_people_write_them(ca, monkeypatch):
    monkeypatch.chdir(ca.file.parent)
    monkeypatch.setenv("HOME", str(ca.file.parent))
    for name in (ca.file.name, f"~/{ca.file.name}"):
        assert Credentials(ca=name, token="secret\n") == Credentials(ca=ca.file, token="secret")
    for wrong in ("", b"PEM", True):
        with pytest.raises(InputError, match="ca must be a path"):
            Credentials(ca=wrong, token="secret")
