"""Runs with no coordinator, over a graph of neighbours."""

import contextlib
import random

import numpy as np
import pytest
from support import reference
from support.certificates import Authority
from support.processes import (
    EXAMPLES,
    error_line,
    free_address,
    refusal,
    rounds_in,
    summary_of,
    wait_for,
)
from support.proxy import Proxy

from banditfleet.experiments import Experiment, InputError, Result, report, run, simulate, sweep
from banditfleet.experiments.runners.mesh_simulator import MeshSimulation
from banditfleet.worlds.resolved import ResolvedExperiment
from banditfleet.worlds.topology import TOPOLOGIES

FLEET = {"agents": 7, "rounds": 60, "contexts": "independent", "sync_threshold": 5}


def actions(result):
    return result.decisions["action"].tolist()


def ridge_of(script, decisions, rows):
    rounds, agents, played = (decisions[name][rows] for name in ("round", "agent", "action"))
    features = script["features"][script["contexts"][rounds - 1, agents], played]
    return reference.ridge(features, decisions["reward"][rows])


def assert_survivors_hold_all_once(script, result, dead):
    """All of their own observations, and those that the dead agent had sent."""
    decisions, models = result.decisions, result.summary["models"]
    assert {model["agent"] for model in models} == {*decisions["agent"].tolist()} - {dead}
    own = decisions["agent"] != dead
    (count,) = {model["observations"] for model in models}
    sent = count - own.sum()
    assert (~own).sum() - 2 <= sent <= (~own).sum()
    expected = ridge_of(script, decisions, own | (decisions["round"] <= sent))
    for model in models:
        np.testing.assert_allclose(model["theta"], expected, atol=1e-10)


@pytest.mark.parametrize("relay", ["tree", "flood"])
@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_every_action_is_that_of_the_coordinators_run(topology, relay):
    tuned = {"preset": "tuned", "messages": "exact", "sync_threshold": 1.5, "delay": 2}
    for settings in (FLEET, FLEET | tuned):
        central = simulate(Experiment(**settings))
        ours = simulate(Experiment(**settings, topology=topology, relay=relay))
        assert actions(ours) == actions(central)
        assert ours.summary["sync_rounds"] == central.summary["sync_rounds"]
        assert len(central.summary["sync_rounds"]) > 3
        np.testing.assert_allclose(ours.summary["theta"], central.summary["theta"])


@pytest.mark.parametrize(
    "settings",
    [
        {"agents": 1},
        {"agents": 2},
        {"sync": "never"},
        {"sync": EXAMPLES / "doubling_rule.py"},
        {"world": EXAMPLES / "greedy_trap.py", "sync": "always"},
    ],
)
def test_other_fleets_and_rules_agree_too(settings):
    given = FLEET | settings
    assert actions(simulate(Experiment(**given, topology="ring"))) == actions(
        simulate(Experiment(**given))
    )


@pytest.mark.parametrize("relay", ["tree", "flood"])
@pytest.mark.parametrize("hops", [1, 2])
def test_data_crosses_only_so_many_edges_in_a_round(tmp_path, relay, hops):
    script = reference.make_script(path := tmp_path / "s.npz", 6, rounds=20, independent=True)
    given = {"topology": "line", "relay": relay, "hops": hops, "sync": "always"}
    result = simulate(Experiment(world="script", data=path, **given))
    decisions = result.decisions
    for model in result.summary["models"]:
        late = np.maximum(np.ceil(abs(decisions["agent"] - model["agent"]) / hops) - 1, 0)
        known = decisions["round"] <= 20 - late
        assert model["observations"] == known.sum()
        np.testing.assert_allclose(model["theta"], ridge_of(script, decisions, known), atol=1e-10)


def test_the_order_of_arrival_changes_nothing():
    for given in ({"hops": 1}, {"preset": "tuned", "sync_threshold": 2, "relay": "flood"}):
        experiment = Experiment(**FLEET | given, topology="grid")
        usual = simulate(experiment)
        shuffled = MeshSimulation(ResolvedExperiment(experiment), random.Random(0)).play()
        assert (actions(shuffled), shuffled.summary) == (actions(usual), usual.summary)


def test_a_tree_crosses_each_edge_once_each_way_and_rounding_costs_little():
    given = {"agents": 9, "rounds": 200, "dim": 10, "preset": "tuned", "contexts": "independent"}
    exact, compact = (
        simulate(Experiment(**given, topology="ring", messages=m)).summary
        for m in ("exact", "compact")
    )
    edges = exact["communication"]["by_edge"]
    assert sorted(edge["scalars"] for edge in edges) == [
        0,
        *[2 * 65 * len(exact["sync_rounds"])] * 8,
    ]
    assert sum(edge["payload_bytes"] for edge in edges) == exact["communication"]["payload_bytes"]
    assert compact["communication"]["payload_bytes"] < exact["communication"]["payload_bytes"] / 5
    assert compact["expected_regret"] < 1.2 * exact["expected_regret"]


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 100))]
)
def test_flooding_survives_cut_links_and_a_dead_agent(tmp_path, seed):
    script = reference.make_script(path := tmp_path / "s.npz", 6, 15, True, seed)
    # A prism: it stays connected without any one agent and any one more edge.
    prism = [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (0, 3), (1, 4), (2, 5)]
    (tmp_path / "prism.txt").write_text("".join(f"{a} {b}\n" for a, b in prism))
    given = {"topology": tmp_path / "prism.txt", "relay": "flood", "sync": "always"}
    rng = random.Random(seed)
    simulation = MeshSimulation(
        ResolvedExperiment(Experiment(world="script", data=path, **given)), rng
    )
    dead, when, down = rng.randrange(6), rng.randrange(2, 12), []

    def strike():
        referee = simulation.referee
        if referee.is_playing(dead) and referee.rounds_played >= when and rng.random() < 0.1:
            referee.drop(dead, "it was killed")
            for edge in (edge for edge in prism if dead in edge):
                simulation.cut(*edge)
        # Data that is lost in the very last hop has no later one to be sent again in.
        elif referee.rounds_played < 14 and rng.random() < 0.03:
            if down and (dead not in down[0] or referee.is_playing(dead)):
                simulation.connect(*down[0])
            down[:] = [rng.choice(prism)]
            simulation.cut(*down[0])

    assert_survivors_hold_all_once(script, simulation.play(strike), dead)


@pytest.mark.parametrize(
    ("edges", "settings", "cause"),
    [
        ("0 1\n2 3\n", {}, "not connected: agent 0 cannot reach agent 2"),
        ("1 2\n2 3\n", {}, "numbered from 0"),
        ("0,1\n1,2\n", {"agents": 2}, "names agent 2, but the 2 agents are 0 to 1"),
        ("0,1\n1,2\n", {"agents": 4}, "cannot reach agent 3"),
        ("from,to\n0,1\n1,x\n", {}, "line 3, column 2: 'x' is not an agent's number"),
        ("0 1\n1 1\n", {}, "line 2: agent 1 cannot be its own neighbour"),
        ("0 1\n1 2\n2\n", {}, "line 3: expected 2 fields"),
        ("", {}, "is empty"),
        ("source,target\na,b\n", {}, "each row needs two agents' numbers"),
        ("0,1,0,1\n1,0,1,0\n0,1,0,1\n1,0,1,0\n", {}, "adjacency matrix"),
        ("0 99999999\n", {}, "at most"),
        ("", {"topology": "rng"}, "did you mean 'ring'"),
        ("0 1\n", {"preset": "auto"}, "does not work with the auto preset"),
        ("0 1\n", {"preset": "tuned", "free_running": True}, "does not work with --free-running"),
        ("0 1\n", {"sync": "async"}, "does not work with --sync async"),
        ("0 1\n", {"half_life": 9}, "does not work with --half-life"),
        ("", {"topology": None, "hops": 1}, "go with --topology"),
    ],
)
def test_what_is_wrong_or_unsupported_is_named(tmp_path, edges, settings, cause):
    (tmp_path / "edges").write_text(edges)
    with pytest.raises(InputError, match=cause):
        simulate(Experiment(**{"topology": tmp_path / "edges"} | settings))


@pytest.mark.slow
def test_a_sweep_and_a_report(tmp_path):
    (tmp_path / "mine.csv").write_text(
        "# a triangle\nsource;target;weight\n0;1;5\n1;2;5\n2;0;1\n1;0;1\n"
    )
    (tmp_path / "s.toml").write_text(
        'rounds = 30\nsync = "growth"\nhops = 2\n[grid]\ntopology = ["ring", "mine.csv", ""]'
    )
    ring, mine, hub = sweep(tmp_path / "s.toml", tmp_path / "out", workers=1)
    assert hub["regret"] == simulate(Experiment(rounds=30, sync="growth")).summary["regret"]
    assert (ring["error"], ring | {"topology": "mine.csv"}) == (None, mine)
    result = simulate(Experiment(topology="grid", agents=6, rounds=30, sync="growth"))
    page = report(result, tmp_path / "page.html").read_text()
    assert "Its diameter is 3" in page
    for edge in result.summary["communication"]["by_edge"]:
        assert f"<!-- {edge['payload_bytes']:,} -->" in page or not edge["used"]


def test_real_sockets_agree_with_the_simulator():
    given = {"agents": 3, "rounds": 25, "preset": "tuned", "hops": 1, "relay": "flood"}
    experiment = Experiment(**given, topology="line", contexts="independent")
    real, simulated = run(experiment), simulate(experiment)
    assert (actions(real), real.summary["models"]) == (
        actions(simulated),
        simulated.summary["models"],
    )
    for edge, same in zip(
        *(r.summary["communication"]["by_edge"] for r in (real, simulated)), strict=True
    ):
        assert edge["wire_bytes"] > edge["payload_bytes"] == same["payload_bytes"]


class ByHand:
    """An environment, and agents that are seated in the order in which they start."""

    def __init__(self, spawn, out, *flags, **options):
        self._spawn, self.address, self.agents = spawn, free_address(), []
        command = "environment", "--listen", self.address, "--out", out, "--no-report", *flags
        self.environment = spawn(*command, **options)

    def add(self, *flags, **options):
        agent = self._spawn("agent", "--environment", self.address, *flags, **options)
        wait_for(lambda: "listening" in agent.output or agent.poll() is not None)
        self.agents.append(agent)

    def add_behind_proxies(self, stack, count):
        proxies = []
        for address in (free_address() for _ in range(count)):
            proxies.append(stack.enter_context(Proxy(address)))
            self.add("--listen", address, "--advertise", proxies[-1].address)
        return proxies


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_a_rings_bytes_are_counted_right_and_near_the_coordinators(spawn, tmp_path, preset):
    settings = {"agents": 6, "rounds": 300, "dim": 8, "preset": preset}
    flags = [text for name, value in settings.items() for text in (f"--{name}", value)]
    fleet = ByHand(spawn, tmp_path / "out", "--topology", "ring", *flags)
    with contextlib.ExitStack() as stack:
        proxies = fleet.add_behind_proxies(stack, 6)
        for process in (fleet.environment, *fleet.agents):
            process.finish()
    counts = summary_of(tmp_path / "out")["communication"]
    assert counts["wire_bytes_complete"]
    assert counts["wire_bytes"] == pytest.approx(sum(p.count() for p in proxies), rel=0.01)
    for agent, proxy in enumerate(proxies):
        heard = [edge["wire_bytes"] for edge in counts["by_edge"] if edge["agents"][0] == agent]
        assert sum(heard) == pytest.approx(proxy.count(), rel=0.01)
    assert (
        counts["wire_bytes"]
        <= 1.1 * run(Experiment(**settings)).summary["communication"]["wire_bytes"]
    )


@pytest.mark.slow
def test_a_real_flood_through_cuts_a_stall_and_a_kill(spawn, tmp_path):
    script = reference.make_script(path := tmp_path / "s.npz", 4, 60, True)
    (rule := tmp_path / "gated.py").write_text(
        "import os, time\n"
        "def should_sync(now):\n"
        f"    while now.round % 20 == 10 and not os.path.exists(f'{tmp_path}/go-{{now.round}}'):\n"
        "        time.sleep(0.01)\n"
        "    return True\n"
    )
    flags = "--world", "script", "--data", path, "--topology", "complete", "--relay", "flood"
    flags += "--sync", rule, "--on-stall", "continue", "--deadline", 6
    fleet = ByHand(spawn, out := tmp_path / "out", *flags, env={"BANDITFLEET_SYNC": str(rule)})
    with contextlib.ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        patch.setenv("BANDITFLEET_SYNC", str(rule))
        proxies = fleet.add_behind_proxies(stack, 4)
        # Only agent 3 calls agent 2, so the stall is of that one edge.
        strikes = proxies[0].cut, proxies[2].flowing.clear, fleet.agents[1].crash
        for round_, strike in zip((10, 30, 50), strikes, strict=True):
            wait_for(lambda round_=round_: rounds_in(out) >= round_)
            strike()
            (tmp_path / f"go-{round_}").touch()
        for process in (fleet.environment, fleet.agents[0], *fleet.agents[2:]):
            process.finish()
    assert not any("Traceback" in process.output for process in fleet.agents)
    assert "did not come" in fleet.agents[2].output + fleet.agents[3].output
    assert_survivors_hold_all_once(script, Result.load(out), 1)


@pytest.mark.slow
def test_neighbours_keep_the_rules_of_tls_and_tokens(spawn, tmp_path):
    authority, secret = Authority(tmp_path), {"BANDITFLEET_TOKEN": "s3"}

    def secured(name):
        cert, key = authority.issue(name, ["127.0.0.1"])
        return (
            "--tls-ca",
            authority.file,
            "--client-ca",
            authority.file,
            "--tls-cert",
            cert,
            "--tls-key",
            key,
        )

    flags = "--topology", "ring", "--rounds", 20, "--sync", "always"
    fleet = ByHand(spawn, tmp_path / "out", *flags, *secured("clock"), env=secret)
    for name in "abc":
        fleet.add("--listen", "0.0.0.0:0", *secured(name), env=secret)
    for process in (fleet.environment, *fleet.agents):
        process.finish()
    summary = summary_of(tmp_path / "out")
    assert [model["observations"] for model in summary["models"]] == [60] * 3
    assert [agent["name"] for agent in summary["communication"]["by_agent"]] == [*"abc"]

    fleet = ByHand(spawn, tmp_path / "other", *flags, "--agents", 2)
    fleet.add("--listen", "0.0.0.0:0")
    assert "is not loopback" in error_line(fleet.agents[0].finish(2))
    fleet = ByHand(spawn, tmp_path / "third", *flags, "--agents", 2)
    fleet.add(env=secret)
    fleet.add()
    assert "a token is required" in error_line(fleet.agents[1].finish(1))


@pytest.mark.slow
def test_a_released_agent_is_told_to_upgrade(spawn, first_release, tmp_path):
    fleet = ByHand(spawn, tmp_path / "out", "--topology", "ring")
    assert "upgrade it" in refusal("agent", "--environment", fleet.address, **first_release.command)
