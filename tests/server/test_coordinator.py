"""The coordinator's checks and limits, and what it offers operators."""

import json
import urllib.request

import grpc
import numpy as np
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from prometheus_client.parser import text_string_to_metric_families
from support.agents import SETTINGS, History, join, raw_stream, upload
from support.processes import Coordinator, free_address, refusal, succeed, wait_for
from support.reference import ridge

from banditfleet.agent import Agent, RefusedError, Settings
from banditfleet.proto.v1 import sync_pb2 as pb

GOOD = [1, 0, 0, 1, 0, 1, 1, 1, 1]
AWKWARD = "[bold]x\"y\\z'); DROP TABLE agents; -- ☃"


def ending(address, *requests):
    with raw_stream(address) as (send, call):
        for request in requests:
            send(request)
        with pytest.raises(grpc.RpcError):
            list(call)
        return f"{call.code().name}: {call.details()}"


def compact(data):
    return pb.SyncRequest(upload=pb.Upload(sequence=1, count=1, compact=data))


def test_bad_uploads_are_refused_and_harm_nobody(durable_coordinator):
    coordinator, history = durable_coordinator, History()
    cases = [
        ([join(), upload(GOOD[:-1])], "take 72 bytes, not 64"),
        ([join(), upload([np.nan, *GOOD[1:]])], "finite"),
        ([join(), upload([*GOOD[:-1], np.inf])], "finite"),
        ([join(), upload([1e200, *GOOD[1:]])], "at most"),
        ([join(), upload([1, 2, 0, 1, 0, 1, 0, 0, 0])], "semi-definite"),
        ([join(), upload([1e12, 0, 0, -0.01, 0, 1, 0, 0, 0])], "semi-definite"),
        ([join(), upload(GOOD, sequence=2)], "sequence 2, not 1"),
        ([join(), upload(GOOD, count=0)], "counts no observations"),
        ([join(), upload(GOOD, count=2**63)], "out of sequence"),
        ([join(), upload([])], "has no totals"),
        ([join(), compact(b"\0" * 9)], "malformed"),
        ([join(), join()], "must be an Upload"),
        ([upload(GOOD)], "must be a Join"),
        ([join(dim=2049, model="wide")], "dim must be at most 2048"),
        ([join(agent="two\nlines")], "printable"),
        ([join(lockstep=pb.Lockstep(agents=2**31))], "at most"),
        ([join(), upload(np.zeros(3_000_000))], "RESOURCE_EXHAUSTED"),
    ]
    with Agent.connect(coordinator.address, SETTINGS) as honest:
        history.feed(honest, 10)
        for requests, cause in cases:
            assert cause in ending(coordinator.address, *requests)
        honest.sync(30)
        np.testing.assert_allclose(honest.theta, ridge(history.features, history.rewards))
        assert honest.status().error is None
    assert [model.name for model in coordinator.admin.status().models] == ["default"]
    assert "Traceback" not in coordinator.process.output


def test_a_repeat_counts_once_and_older_totals_are_refused(coordinator):
    requests = (
        join(),
        upload(GOOD, 1, 5),
        upload(GOOD, 1, 5),
        upload(GOOD, 2, 5),
        upload(GOOD, 3, 4),
    )
    assert "counts 4 observations, after 5" in ending(coordinator.address, *requests)
    assert np.frombuffer(coordinator.admin.export("default").totals).tolist() == GOOD


def test_limits_on_models_agents_and_rate(spawn):
    coordinator = Coordinator(spawn, "--max-models", 1, "--max-agents", 2, "--max-rate", 2).start()
    flood = [upload(GOOD, sequence) for sequence in range(1, 200)]
    assert "rate limit is 2" in ending(coordinator.address, join(), *flood)
    with Agent.connect(coordinator.address, SETTINGS, timeout=30):
        with pytest.raises(RefusedError, match="limit of 2 agents"):
            Agent.connect(coordinator.address, SETTINGS, timeout=30)
        with pytest.raises(RefusedError, match="limit of 1 models"):
            Agent.connect(coordinator.address, SETTINGS, model="more", timeout=30)


def test_a_client_that_never_reads_stalls_only_itself(coordinator):
    wide = Settings(dim=400)
    with Agent.connect(coordinator.address, wide) as honest:
        History().feed(honest, 1)
        honest.sync(30)
        before = psutil.Process(coordinator.process.pid).memory_info().rss
        with raw_stream(coordinator.address, ("grpc.http2.bdp_probe", 0)) as (send, _call):
            send(join(dim=400))
            for sequence in range(1, 1001):  # Each asks for a model of 645 kB.
                send(upload([], sequence, count=0))
            wait_for(
                lambda: "raw" in coordinator.agents() and coordinator.agents()["raw"].exchanges
            )
            for _ in range(20):
                honest.sync(30)
            assert coordinator.agents()["raw"].exchanges < 20
            assert psutil.Process(coordinator.process.pid).memory_info().rss - before < 100e6


def test_health_and_reflection_are_on_the_admin_port_only(coordinator):
    request = health_pb2.HealthCheckRequest()
    with grpc.insecure_channel(coordinator.admin_address) as channel:
        assert (
            health_pb2_grpc.HealthStub(channel).Check(request).status
            == health_pb2.HealthCheckResponse.SERVING
        )
        database = ProtoReflectionDescriptorDatabase(channel)
        assert "banditfleet.v1.AdminService" in database.get_services()
        assert database.FindFileContainingSymbol("banditfleet.v1.AdminService").service
    with (
        grpc.insecure_channel(coordinator.address) as channel,
        pytest.raises(grpc.RpcError, match="UNIMPLEMENTED"),
    ):
        health_pb2_grpc.HealthStub(channel).Check(request)


@pytest.mark.slow
def test_status_export_and_metrics_keep_names_as_text(spawn, tmp_path):
    metrics, history = free_address(), History()
    coordinator = Coordinator(
        spawn, "--metrics", metrics, "--state-dir", tmp_path / "state"
    ).start()
    admin = "--admin", coordinator.admin_address
    with Agent.connect(coordinator.address, SETTINGS, agent_id=AWKWARD, model=AWKWARD) as agent:
        history.feed(agent, 7)
        agent.sync(30)
        (model,) = json.loads(succeed("status", "--json", *admin))["models"]
        (row,) = model["agents"]
        assert (model["name"], row["name"], row["observations"], row["connected"]) == (
            AWKWARD,
            AWKWARD,
            7,
            True,
        )
        assert row["payload_bytes_up"] + row["payload_bytes_down"] == agent.status().payload_bytes
        assert f"\n{AWKWARD}  " in succeed("status", *admin)
        assert "\\u2603" in succeed("status", *admin, env={"PYTHONIOENCODING": "ascii"})

    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://{metrics}/metrics"
    ) as page:
        families = list(text_string_to_metric_families(page.read().decode()))
    samples = {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}
    assert samples["banditfleet_observations", AWKWARD] == 7
    assert samples["banditfleet_wire_bytes_total", AWKWARD, "up"] >= row["wire_bytes_up"] > 0

    succeed("export", AWKWARD, "--out", tmp_path / "model.json", *admin)
    exported = json.loads((tmp_path / "model.json").read_text())
    np.testing.assert_allclose(exported["theta"], ridge(history.features, history.rewards))
    np.testing.assert_allclose(exported["gram"], np.transpose(history.features) @ history.features)
    assert "--overwrite" in refusal("export", AWKWARD, "--out", tmp_path / "model.json", *admin)
    assert "no model 'default'" in refusal("export", *admin)


@pytest.mark.slow
def test_a_removed_agent_is_gone_for_good(durable_coordinator, tmp_path):
    coordinator, history = durable_coordinator, History()
    admin, state = ("--admin", coordinator.admin_address), tmp_path / "rogue"
    with Agent.connect(coordinator.address, SETTINGS) as honest:
        with Agent.connect(
            coordinator.address, SETTINGS, agent_id="rogue", state_dir=state
        ) as rogue:
            history.feed(honest, 10)
            rogue.observe(rogue.choose([[100, 100, 100]]).id, 1e25)
            for agent in (rogue, honest):
                agent.sync(30)
            assert "nothing was changed" in refusal(
                "remove-agent", "default", "rogue", *admin, input="n\n"
            )
            assert "did you mean 'rogue'" in refusal(
                "remove-agent", "default", "roque", "--yes", *admin
            )
            assert "1 observations" in succeed("remove-agent", "default", "rogue", "--yes", *admin)
            assert "0 observations" in succeed("remove-agent", "default", "rogue", "--yes", *admin)
            with pytest.raises(RefusedError, match="was removed"):
                rogue.sync(30)
        wait_for(lambda: honest.status().model_observations == 10)
        np.testing.assert_allclose(honest.theta, ridge(history.features, history.rewards))
    coordinator.restart()
    with pytest.raises(RefusedError, match="was removed"):
        Agent.connect(coordinator.address, SETTINGS, state_dir=state, timeout=30)
    assert coordinator.observations() == 10


def test_a_deleted_model_is_not_refilled_by_its_agents(durable_coordinator):
    coordinator = durable_coordinator
    with Agent.connect(coordinator.address, SETTINGS) as agent:
        History().feed(agent, 3)
        agent.sync(30)
        succeed("delete-model", "default", "--yes", "--admin", coordinator.admin_address)
        with pytest.raises(RefusedError, match="was deleted"):
            agent.sync(30)
        History().feed(agent, 1)
    coordinator.restart()
    assert not coordinator.admin.status().models
