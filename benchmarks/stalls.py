"""The worst `choose` while compact exchanges go on in the background, beside the worst without."""

from harness import coordinator, show, timed  # isort: skip

import tempfile
import time

import numpy as np

from banditfleet.agent import Agent, Settings

EXCHANGES = 10


def waits(agent, rng, done):
    found, dim = [], agent.settings.dim
    while not done(len(found)):
        candidates = rng.normal(size=(10, dim)) / dim**0.5
        seconds, decision = timed(agent.choose, candidates)
        agent.observe(decision.id, candidates[decision.action, 0] + rng.normal(0, 0.1))
        found.append(1000 * seconds)
        time.sleep(0.002)  # A service's other work.
    return found


def measure(address, dim, folder):
    rng, settings = np.random.default_rng(0), Settings.tuned(dim, sync="always")
    model = f"{dim}-{bool(folder)}"
    with Agent.connect(address, settings, model=model, state_dir=folder, timeout=30) as agent:
        busy = waits(agent, rng, lambda n: n >= 500 and agent.status().exchanges > EXCHANGES)
    calm = waits(Agent(settings), rng, lambda n: n == len(busy))
    return {
        "d": dim,
        "state_dir": "yes" if folder else "no",
        "median (ms)": float(np.median(busy)),
        "worst (ms)": max(busy),
        "worst with no exchanges (ms)": max(calm),
    }


if __name__ == "__main__":
    with coordinator() as (_, address, _), tempfile.TemporaryDirectory() as scratch:
        cases = [(dim, folder) for dim in (128, 512) for folder in (None, f"{scratch}/{dim}")]
        show([measure(address, *case) for case in cases])
