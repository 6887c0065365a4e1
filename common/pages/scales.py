"""An axis of a chart that a template draws as SVG."""

import math
from collections.abc import Collection
from typing import NamedTuple


class Scale(NamedTuple):
    ticks: list[float]
    # Where the first and the last of them are drawn.
    start: float
    end: float

    @staticmethod
    def round(values: Collection[float], start: float, end: float) -> "Scale":
        """With round ticks that take in all the values."""
        low, high = min(values), max(values)
        rough = max(high - low, 1e-6 * abs(high)) / 6 if high > low else abs(high) / 4 or 0.25
        power = 10.0 ** math.floor(math.log10(max(rough, 1e-100)))
        step = next(power * each for each in (1, 2, 5, 10) if power * each >= rough * 0.999)
        first = math.floor(low / step + 1e-9)
        last = max(math.ceil(high / step - 1e-9), first + 1)
        return Scale([n * step for n in range(first, last + 1)], start, end)

    def holds(self, value: float) -> bool:
        return -1e-6 <= self._share(value) <= 1 + 1e-6

    def at(self, value: float) -> float:
        return round(self.start + min(max(self._share(value), 0), 1) * (self.end - self.start), 1)

    def _share(self, value: float) -> float:
        return (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
