"""How much frost protection to buy tonight. The reward is minus the loss."""

import numpy as np

ACTIONS = [0, 0.25, 0.5, 0.75, 1]
THETA = [-1.0, -0.4]
NOISE_SCALE = 0.05


def features(protection, temperature):
    severity = np.clip(-temperature / 4, 0, 1)  # temperature in °C
    return [(1 - protection) * severity, protection**2]
