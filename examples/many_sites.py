"""Four sites learn one model through a coordinator, and a fifth starts from what they know.

Pass a coordinator's HOST:PORT, or nothing to have one started on a free port.
"""

import contextlib
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from banditfleet.agent import Agent, Settings

THETA = np.array([0.6, -0.3, 0.5, 0.2])
SETTINGS = Settings(dim=4, noise_scale=0.1, theta_bound=1.0)


def run_site(address, number):
    rng = np.random.default_rng(number)
    with Agent.connect(address, SETTINGS, agent_id=f"site-{number}", model="example") as agent:
        for _ in range(500):
            scenarios = rng.uniform(-0.5, 0.5, (3, 8, 4))  # 3 scenarios, 8 actions, 4 features
            weights = rng.dirichlet(np.ones(3))
            decision = agent.choose(scenarios, weights)
            realised = scenarios[rng.choice(3, p=weights), decision.action]
            agent.observe(decision.id, realised @ THETA + rng.normal(0, 0.1), realised)
    return agent.status()


@contextlib.contextmanager
def own_coordinator():
    command = [sys.executable, "-m", "banditfleet.cli", "coordinator"]
    command += ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield next(m[1] for line in process.stderr if (m := re.search(r"on (\S+),", line)))
        finally:
            process.terminate()


with contextlib.nullcontext(sys.argv[1]) if sys.argv[1:] else own_coordinator() as address:
    with ThreadPoolExecutor() as pool:
        for status in pool.map(run_site, [address] * 4, range(4)):
            print(f"{status.agent_id}: {status.exchanges} exchanges, {status.payload_bytes} bytes")

    with Agent.connect(address, SETTINGS, agent_id="newcomer", model="example") as newcomer:
        print(f"the newcomer starts from {newcomer.status().model_observations} observations")
        print("learned:", newcomer.theta.round(2).tolist())
        print("true:   ", THETA.tolist())
