"""Ways to feed a library agent, and to speak to a coordinator without one."""

import queue
from contextlib import contextmanager

import grpc
import numpy as np

from banditfleet.agent import Settings
from banditfleet.proto.v1 import sync_pb2 as pb
from banditfleet.proto.v1.sync_pb2_grpc import SyncServiceStub

SETTINGS = Settings(dim=3)


class History:
    """Feeds agents random observations, and remembers them all."""

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        self.features, self.rewards = [], []

    def feed(self, agent, count):
        for _ in range(count):
            candidates = self.rng.normal(size=(4, agent.settings.dim))
            decision = agent.choose(candidates)
            reward = candidates[decision.action].sum() / 3 + self.rng.normal(0, 0.1)
            agent.observe(decision.id, reward)
            self.features.append(candidates[decision.action])
            self.rewards.append(reward)


def join(agent="raw", dim=3, model="default", **fields):
    settings = pb.ModelSettings(dim=dim, noise_scale=0.1, theta_bound=1, regularization=1)
    fields = {"incarnation": 1, "process": 1} | fields
    return pb.SyncRequest(join=pb.Join(model=model, agent=agent, settings=settings, **fields))


def upload(values, sequence=1, count=1):
    data = np.array(values, dtype="<f8").tobytes()
    return pb.SyncRequest(upload=pb.Upload(sequence=sequence, count=count, exact=data))


@contextmanager
def raw_stream(address, *options):
    """A function that sends, and the call to read from."""
    outbox = queue.SimpleQueue()
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0), *options]) as channel:
        try:
            yield outbox.put, SyncServiceStub(channel).Sync(iter(outbox.get, None), timeout=100)
        finally:
            outbox.put(None)
