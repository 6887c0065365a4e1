"""Route requests between a small and a large language model, within a mean cost for each."""

import random
from statistics import mean

from banditfleet.agent import Bandit, Schema

# What the bandit has to find out: how often each model answers well, and its price for a token.
QUALITY = {
    "chat": {"small": 0.85, "large": 0.9},
    "code": {"small": 0.3, "large": 0.9},
}
PRICE = {"small": 1e-7, "large": 1e-6}

rng = random.Random(0)
tokens_field = {"type": "number", "low": 200, "high": 800}
schema = Schema({"task": list(QUALITY), "tokens": tokens_field}, actions=list(PRICE))
bandit = Bandit(schema, budget=0.0003, seed=0)

scores, costs = [], []
for _request in range(4000):
    task, tokens = rng.choice(list(QUALITY)), rng.randint(200, 800)
    choice = bandit.choose({"task": task, "tokens": tokens})
    scores.append(float(rng.random() < QUALITY[task][choice.action]))
    costs.append(tokens * PRICE[choice.action])
    bandit.observe(choice.id, scores[-1], cost=costs[-1])

# Spending the same budget with no regard to the request would score 0.76.
print(f"mean cost: {mean(costs):.6f}")
print(f"mean score: {mean(scores):.3f}")
