"""A span of corrupted rewards has passed, and only then is it forgotten or revised."""

import contextlib

import numpy as np
import pytest

from banditfleet.agent import Bandit, Schema

pytestmark = pytest.mark.slow

SCHEMA = Schema({"x": {"type": "number", "mean": 0, "sd": 1}}, ["a", "b"], size=0)
BEFORE, CORRUPTED, AFTER = 400, 300, 200


class World:
    """One decision a second. The actions take turns, so every run has the same data."""

    def __init__(self):
        self.now = 1_800_000_000

    def play(self, bandit, count, seed, factor=1):
        """Returns the right reward of each decision, by its id."""
        rng, right = np.random.default_rng(seed), {}
        for step, (x, noise) in enumerate(rng.normal(size=(count, 2)).tolist()):
            self.now += 1
            key = bandit.choose({"x": x}, ["ab"[step % 2]]).id
            right[key] = 1 + x * (step % 2) + 0.3 * noise
            bandit.observe(key, factor * right[key])
        return right

    def corrupt_and_mend(self, bandit, factor, remedy, sync=lambda: None):
        self.play(bandit, BEFORE, 0)
        sync()
        since = self.now + 1
        right = self.play(bandit, CORRUPTED, 1, factor)
        sync()
        self.play(bandit, AFTER, 2)
        if remedy == "forget":
            bandit.forget(since, since + CORRUPTED)
        else:
            for key, reward in right.items():
                bandit.revise(key, reward)
        sync()

        reference = Bandit(SCHEMA)
        for seed, count in enumerate([BEFORE, CORRUPTED * (remedy == "revise"), AFTER]):
            self.play(reference, count, seed)
        assert bandit.status().observations == reference.status().observations
        assert own_sums(bandit) == pytest.approx(own_sums(reference), rel=1e-6, abs=1e-6)


def own_sums(bandit):
    sums = bandit._memory.learner.sums()
    return np.array([(sums.own + sums.fresh).blocks[action].values for action in "ab"])


@pytest.mark.parametrize("factor", [100, -1, 0, 1e9])
@pytest.mark.parametrize("remedy", ["forget", "revise"])
def test_a_site_ends_with_the_right_totals(remedy, factor):
    world = World()
    world.corrupt_and_mend(Bandit(SCHEMA, clock=lambda: world.now), factor, remedy)


@pytest.mark.parametrize("remedy", ["forget", "revise"])
def test_so_does_a_site_that_was_left_out_meanwhile(coordinator, remedy):
    world = World()
    options = {"clock": lambda: world.now, "timeout": 60}
    with contextlib.ExitStack() as stack:
        site, *others = (
            stack.enter_context(Bandit.connect(coordinator.address, SCHEMA, **options))
            for _ in range(4)
        )
        for seed, other in enumerate(others, 10):
            world.play(other, BEFORE, seed)
            other.sync(60)
        world.corrupt_and_mend(site, 100, remedy, lambda: site.sync(60))
        others[0].sync(60)
        assert others[0].status().model_observations == 3 * BEFORE + site.status().observations
