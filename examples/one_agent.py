"""One agent alone: choose tonight's frost protection from an ensemble that runs too cold."""

import numpy as np

from banditfleet.agent import Agent, Forecast, Settings

ACTIONS = [0, 0.25, 0.5, 0.75, 1]


def features(protection, temperature):
    severity = min(max(-temperature / 4, 0), 1)
    return [(1 - protection) * severity, protection**2]


rng = np.random.default_rng(0)
agent = Agent(Settings.tuned(dim=2, noise_scale=0.05, theta_bound=1.5), seed=0)

for _night in range(500):
    usual = rng.normal(0, 3)
    forecast = Forecast.ensemble(usual - 2 + rng.normal(0, 1, size=11))

    scenarios, weights = agent.calibrate(forecast).scenarios(features, ACTIONS)
    decision = agent.choose(scenarios, weights)

    # The next morning, the temperature and the loss are known.
    temperature = usual + rng.normal(0, 1)
    realised = features(ACTIONS[decision.action], temperature)
    reward = -realised[0] - 0.4 * realised[1] + rng.normal(0, 0.05)
    agent.observe(decision.id, reward, realised)
    agent.record_outcome(forecast, temperature)

print("learned:", agent.theta.round(2).tolist())
print("true:    [-1.0, -0.4]")
