"""A lockstep run is the same in any order of messages, and with a coordinator that is lost."""

import random

import numpy as np
import pytest

from banditfleet.experiments import Experiment, simulate
from banditfleet.experiments.runners.simulator import Simulation
from banditfleet.proto.v1.sync_pb2 import SyncResponse
from banditfleet.server.coordinator.core import Coordinator
from banditfleet.worlds.resolved import ResolvedExperiment


class ForgetfulSimulation(Simulation):
    """The coordinator restarts with nothing, and agents find it again one by one."""

    def __init__(self, resolved, seed):
        super().__init__(resolved, shuffle=True)
        self._faults, self._away, self._restarts = random.Random(seed), [], 0

    def upset(self):
        if self._restarts < 5 and self._faults.random() < 0.01:
            self._restarts += 1
            self.coordinator, self._away = Coordinator(), self._faults.sample(self.nodes, 4)
            self._mail.clear()
            for index, node in enumerate(self.nodes):
                node.player.client.disconnected()
                kept = [message for message in node.inbox if not isinstance(message, SyncResponse)]
                node.inbox.clear()
                node.inbox.extend(kept)
                self._mail.extend([index] * len(kept))
        while self._away and (not self._mail or self._faults.random() < 0.2):
            self._away.pop().connect()


@pytest.mark.parametrize(
    "seeds", [[0], pytest.param(range(1, 15), marks=pytest.mark.slow)], ids=["first", "others"]
)
@pytest.mark.parametrize(
    "changes",
    [
        {"sync_threshold": 0.5},
        {"sync": "always"},
        {"sync": "async", "sync_threshold": 0.1},
        {"preset": "tuned", "sync_threshold": 1.2},
        {"preset": "tuned", "sync": "async", "delay": 2},
        {"preset": "tuned", "sync": "paper", "sync_threshold": 0.0, "delay": 2},
        {"preset": "auto", "site_spread": 0.5},
    ],
)
def test_lockstep_is_the_same_under_any_order_and_any_restart(changes, seeds):
    for seed in seeds:
        experiment = Experiment(agents=4, rounds=40, contexts="independent", seed=seed, **changes)
        expected, simulation = (
            simulate(experiment),
            ForgetfulSimulation(ResolvedExperiment(experiment), seed),
        )
        result = simulation.play(simulation.upset)
        assert result.decisions["action"].tolist() == expected.decisions["action"].tolist()
        for key in ("sync_rounds", "theta"):
            assert result.summary[key] == expected.summary[key]


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_lockstep_shares_effects_alike_under_any_order_and_any_restart(tmp_path, seed):
    users = np.random.default_rng(seed).integers(40, size=480)
    lines = [f"{n % 4},user-{user},{user % 2},{1 - user % 2}" for n, user in enumerate(users)]
    (tmp_path / "users.csv").write_text("\n".join(["site,user,reward_a,reward_b", *lines]))
    experiment = Experiment(
        world="table", data=tmp_path / "users.csv", rewards="reward_*", site="site", seed=seed
    )
    simulation = ForgetfulSimulation(ResolvedExperiment(experiment), seed)
    actions = simulation.play(simulation.upset).decisions["action"]
    assert actions.tolist() == simulate(experiment).decisions["action"].tolist()
    assert simulation._restarts
    assert all(node.player._learner.effects.table.received.any() for node in simulation.nodes)
