"""Tokens and certificates that change while servers and agents run."""

import itertools
import os
import pickle
import socket
import ssl
import threading

import grpc
import pytest
from support.agents import SETTINGS, History, join
from support.certificates import Authority
from support.processes import Coordinator, free_address, wait_for
from support.proxy import Proxy
from support.service import Service, call, get

from banditfleet.agent import Agent, Credentials, InputError, RefusedError
from banditfleet.common.wire import tokens
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import live
from banditfleet.common.wire.tokens import Tokens
from banditfleet.proto.v1.admin_pb2 import GetStatusRequest
from banditfleet.proto.v1.admin_pb2_grpc import AdminServiceStub
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

KEEPING = "keeping the credentials in use"


class Secret:
    """A folder that changes as a Kubernetes volume does, by swapping one symbolic link."""

    def __init__(self, folder, **files):
        self.folder, self._files, self._versions = folder, {}, itertools.count()
        self.update(**files)
        for name in files:
            (folder / name).symlink_to(f"..data/{name}")

    def __truediv__(self, name):
        return self.folder / name

    def update(self, **files):
        self._files |= {k: v if isinstance(v, str) else v.read_text() for k, v in files.items()}
        version = self.folder / f"..{next(self._versions)}"
        version.mkdir(parents=True)
        for name, text in self._files.items():
            (version / name).write_text(text)
        (self.folder / "..next").symlink_to(version.name)
        (self.folder / "..next").replace(self.folder / "..data")


def pair(authority, name="server", **options):
    cert, key = authority.issue(name, ["127.0.0.1"], **options)
    return {"cert": cert, "key": key}


def grpc_accepts(address, authorization, admin=False):
    metadata = [("authorization", authorization)]
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            if admin:
                AdminServiceStub(channel).GetStatus(GetStatusRequest(), metadata=metadata)
            else:
                first = join(f"site-{os.urandom(4).hex()}")
                next(SyncServiceStub(channel).Sync(iter([first]), metadata=metadata))
        except grpc.RpcError as error:
            if error.code() is not grpc.StatusCode.UNAUTHENTICATED:
                raise
            return False
    return True


def certificate_at(address):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2", "http/1.1"])
    with context.wrap_socket(socket.create_connection(Address.parse(address), 30)) as peer:
        return ssl.DER_cert_to_PEM_cert(peer.getpeercert(binary_form=True))


@pytest.mark.slow
def test_tokens_rotate_on_every_port(spawn, tmp_path):
    secret, metrics = Secret(tmp_path / "s", agents="a-old\n", admins="b-old\n"), free_address()
    flags = "--token-file", secret / "agents", "--admin-token-file", secret / "admins"
    coordinator = Coordinator(spawn, *flags, "--metrics", metrics).start()
    service = Service(spawn, "--token-file", secret / "agents").start()

    def accepted(age):
        agents, admins = f"bearer a-{age}", f"BEARER b-{age}"
        return {
            grpc_accepts(coordinator.address, agents),
            grpc_accepts(coordinator.admin_address, admins, admin=True),
            call(metrics, "GET", "/metrics", Authorization=admins)[0] == 200,
            call(service.address, "GET", "/v1/status", Authorization=agents)[0] == 200,
        }

    assert (accepted("old"), accepted("new")) == ({True}, {False})
    secret.update(agents="a-old\r\n\r\n a-new", admins="b-new\nb-old\n")
    wait_for(lambda: accepted("new") == {True})
    assert accepted("old") == {True}
    secret.update(agents="a-new\n", admins="b-new\n")
    wait_for(lambda: accepted("old") == {False})
    assert accepted("new") == {True}

    secret.update(agents="a-new\nb-new\n")
    wait_for(lambda: not grpc_accepts(coordinator.admin_address, "Bearer b-new", admin=True))
    assert "-new" not in coordinator.process.output + service.process.output


@pytest.mark.parametrize(
    "bad", [None, b"", b"\n", b"two words\n", b"\xff\xfe\xfd", b"first-toke", b"first-token\nsec"]
)
def test_a_bad_token_file_keeps_the_old_tokens_and_logs_once(tmp_path, monkeypatch, caplog, bad):
    monkeypatch.setattr(tokens, "_PAUSE", 0)
    (file := tmp_path / "token").write_text("first-token")
    watched = Tokens(file)
    file.unlink() if bad is None else file.write_bytes(bad)
    assert [watched.current() for _ in range(3)] == [("first-token",)] * 3
    assert [KEEPING in record.message for record in caplog.records] == [True]
    file.write_text("second-token")
    assert watched.current() == ("second-token",)


def test_a_token_file_counts_once_its_writer_has_paused(tmp_path, monkeypatch):
    monkeypatch.setattr(tokens, "_PAUSE", 3600)
    (file := tmp_path / "token").write_text("old\n")
    early, late = Tokens(file), Tokens(file)
    file.write_text("new\n")
    assert early.current() == ("old",)
    os.utime(file, (0, 0))
    assert late.current() == ("new",)


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["one\ntwo\n"], daemon=True).start()
    assert Tokens(pipe).current() == ("one", "two")


@pytest.mark.slow
def test_certificates_rotate_on_every_port(spawn, tmp_path):
    authority, metrics = Authority(tmp_path), free_address()
    old, new = pair(authority), pair(authority)
    secret = Secret(tmp_path / "s", **old)
    flags = "--tls-cert", secret / "cert", "--tls-key", secret / "key"
    coordinator = Coordinator(spawn, *flags, "--metrics", metrics).start()
    service = Service(spawn, *flags).start()
    ports = coordinator.address, coordinator.admin_address, metrics, service.address

    def shown():
        return set(map(certificate_at, 2 * ports))

    half_written = new | {"cert": new["cert"].read_text()[:300]}
    for bad in (half_written, old | {"cert": new["cert"]}, pair(authority, days=-1)):
        secret.update(**bad)
        assert shown() == {old["cert"].read_text()}
    # Once for files that are no pair, and once for the certificate that has expired.
    for process in (coordinator.process, service.process):
        assert process.output.count(KEEPING) == 2
    secret.update(**new)
    assert shown() == {new["cert"].read_text()}
    for process in (coordinator.process, service.process):
        process.terminate()
        process.finish()


@pytest.mark.slow
def test_a_whole_fleet_moves_to_another_authority_and_token(spawn, tmp_path):
    old, new = Authority(tmp_path, "old"), Authority(tmp_path, "new")
    hub = Secret(tmp_path / "hub", ca=old.file, token="old\n", **pair(old))
    site = Secret(tmp_path / "site", ca=old.file, token="old\n", **pair(old, "north"))
    flags = "--tls-cert", hub / "cert", "--tls-key", hub / "key", "--client-ca", hub / "ca"
    admin = {"BANDITFLEET_ADMIN_TOKEN": "admin"}
    coordinator = Coordinator(spawn, *flags, "--token-file", hub / "token", env=admin).start()
    files = {name: site / name for name in ("ca", "cert", "key")}
    credentials = Credentials(**files, token_file=site / "token")
    with (
        Proxy(coordinator.address) as proxy,
        Agent.connect(proxy.address, SETTINGS, credentials=credentials) as agent,
    ):

        def exchange():
            History().feed(agent, 1)
            agent.sync(60)
            assert agent.status().unsent == 0

        def reconnect():
            before = proxy.connections
            proxy.cut()
            wait_for(lambda: proxy.connections > before and agent.status().connected)

        exchange()
        hub.update(ca=new.file, token="new\n", **pair(new))
        site.update(ca=new.file, token="new\nold\n", **pair(new, "north"))
        exchange()
        assert proxy.connections == 1
        wait_for(lambda: live(credentials).tokens.current()[0] == "new")
        reconnect()
        exchange()
        site.update(ca="", key="half", token="")
        reconnect()
        exchange()


def test_credentials_with_a_token_file_are_plain_values(tmp_path):
    (file := tmp_path / "token").write_text("s3cret\n")
    credentials = Credentials(token_file=file)
    assert pickle.loads(pickle.dumps(credentials)) == credentials
    assert ("s3cret" in repr(credentials), credentials.tls) == (False, False)
    with pytest.raises(InputError, match="not both"):
        Credentials(token="s3cret", token_file=file)
    with pytest.raises(InputError, match="cannot read"):
        Credentials(token_file=tmp_path / "absent")


@pytest.mark.slow
def test_a_refused_service_serves_on_loudly_and_joins_once_mended(spawn, tmp_path):
    hub, site = Secret(tmp_path / "hub", token="old\n"), Secret(tmp_path / "site", token="old\n")
    admin = {"BANDITFLEET_ADMIN_TOKEN": "admin"}
    coordinator = Coordinator(spawn, "--token-file", hub / "token", env=admin).start()
    flags = "--coordinator", coordinator.address, "--coordinator-token-file", site / "token"
    flags += "--model", "shop", "--state-dir", tmp_path / "state"
    service = Service(spawn, *flags, "--serve-if-refused")
    service.start().process.crash()
    hub.update(token="new\n")
    wait_for(lambda: not grpc_accepts(coordinator.address, "Bearer old"))

    service.start()
    service.post("observe", id=service.post("choose", context={})["id"], reward=1)
    assert wait_for(lambda: service.status()["error"]).endswith("the token is wrong")
    assert (service.status()["refused"], service.status()["unsent"]) == (True, 1)
    assert "banditfleet_site_refused 1" in get(service.address, "/metrics")
    assert "Refused, and deciding alone" in get(service.address, "/")

    site.update(token="new\n")
    wait_for(lambda: service.status()["unsent"] == 0)
    assert (service.status()["refused"], service.status()["error"]) == (False, None)
    assert "banditfleet_site_refused 0" in get(service.address, "/metrics")
    assert service.process.output.count("token is wrong; out of the fleet") == 1


def test_only_a_site_with_state_serves_on_and_only_if_told_to(spawn, tmp_path):
    authority = Authority(tmp_path)
    flags = *authority.server_flags(), "--client-ca", authority.file
    coordinator = Coordinator(spawn, *flags, env={"BANDITFLEET_ADMIN_TOKEN": "admin"}).start()
    site = Secret(tmp_path / "site", **pair(authority, "north", days=-1))

    def connect(**options):
        options["credentials"] = Credentials(
            ca=authority.file, cert=site / "cert", key=site / "key"
        )
        folder = tmp_path / "state"
        return Agent.connect(coordinator.address, SETTINGS, state_dir=folder, timeout=60, **options)

    for _ in range(2):  # A refused start leaves no state behind.
        with pytest.raises(RefusedError, match=r"expired.*no saved state"):
            connect(serve_if_refused=True)
    with Agent(SETTINGS, state_dir=tmp_path / "state") as alone:
        History().feed(alone, 2)
    with pytest.raises(RefusedError, match="expired"):
        connect()
    with connect(serve_if_refused=True) as agent:
        History().feed(agent, 1)
        assert (agent.status().refused, agent.status().unsent) == (True, 3)
        site.update(**pair(authority, "north"))
        agent.sync(60)
        status = agent.status()
        assert (status.agent_id, status.refused, status.unsent) == ("north", False, 0)


def test_a_running_agent_waits_for_its_token_file_to_catch_up(spawn, tmp_path):
    hub, site = Secret(tmp_path / "hub", token="old\n"), Secret(tmp_path / "site", token="old\n")
    admin = {"BANDITFLEET_ADMIN_TOKEN": "admin"}
    coordinator = Coordinator(spawn, "--token-file", hub / "token", env=admin).start()
    options = {"credentials": Credentials(token_file=site / "token"), "timeout": 60}
    with (
        Proxy(coordinator.address) as proxy,
        Agent.connect(proxy.address, SETTINGS, **options) as agent,
    ):
        hub.update(token="new\n")
        wait_for(lambda: not grpc_accepts(coordinator.address, "Bearer old"))
        with pytest.raises(RefusedError, match="token is wrong"):
            Agent.connect(coordinator.address, SETTINGS, **options)
        proxy.cut()
        wait_for(lambda: agent.status().refused)
        History().feed(agent, 1)
        site.update(token="new\n")
        agent.sync(60)
        assert (agent.status().refused, agent.status().unsent) == (False, 0)
