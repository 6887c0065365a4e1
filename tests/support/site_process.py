"""A site to be killed: it journals each observation before `observe`, and retries the last one."""

import contextlib
import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np

from banditfleet.agent import Agent, Settings, UnknownDecisionError

address, name, folder = sys.argv[1], sys.argv[2], Path(sys.argv[3])
stop = []
signal.signal(signal.SIGTERM, lambda *_: stop.append(True))
rng = np.random.default_rng(os.getpid())
path = folder / f"{name}.journal"
settings = Settings(dim=4, sync_threshold=0.01, messages=sys.argv[4])

with Agent.connect(address, settings, agent_id=name, state_dir=folder / name) as agent:
    text = path.read_text() if path.exists() else ""
    whole = text[: text.rfind("\n") + 1]
    for line in whole.splitlines()[-1:]:
        entry = json.loads(line)
        with contextlib.suppress(UnknownDecisionError):
            agent.observe(entry["id"], entry["reward"])
    with path.open("ab", buffering=0) as journal:
        journal.truncate(len(whole))
        print("running", flush=True)
        while not stop:
            candidates = rng.normal(size=(3, 4))
            decision = agent.choose(candidates)
            features, reward = candidates[decision.action].tolist(), rng.normal()
            entry = {"id": decision.id, "features": features, "reward": reward}
            journal.write(json.dumps(entry).encode() + b"\n")
            agent.observe(decision.id, reward)
            time.sleep(0.005)  # The pace of the work, which leaves a core for the restarts.
    agent.sync(timeout=60)
