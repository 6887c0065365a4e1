"""Writes table.csv: made-up minimum temperatures, with an ensemble that is cold and too sure."""

from pathlib import Path

import numpy as np

rng = np.random.default_rng(1)
lines = ["time,temp," + ",".join(f"tempfc.{member}" for member in range(1, 6))]
for day in range(365):
    usual = 3 - 6 * np.cos(2 * np.pi * day / 365) + rng.normal(0, 2.5)
    values = [usual + rng.normal(0, 1.5), *(usual - 4 + rng.normal(0, 0.5, 5))]
    lines.append(f"{np.datetime64('2023-01-01') + day}," + ",".join(f"{v:.1f}" for v in values))
Path(__file__).with_name("table.csv").write_text("\n".join(lines) + "\n")
