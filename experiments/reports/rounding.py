"""Keeps the rounding of floating-point sums out of reports."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from banditfleet.common.storage.results import REGRETS


def denoised(values: Any, scale: float = 1.0) -> Any:
    """With 0 for what is only the rounding of sums of numbers of that scale."""
    return np.where(np.abs(values) < 1e-11 * scale, 0, values).tolist()


def scale_of(summary: Mapping[str, Any]) -> float:
    return max(abs(float(summary.get(name, 1))) for name in ("best_possible_reward", *REGRETS))
