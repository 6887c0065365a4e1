"""The correction for amounts, such as rain, power or counts: skewed, and often exactly zero.

The chance of zero and the size of what is not zero are corrected apart, the size on the scale of
roots, where errors are about as large for small amounts as for large ones.
"""

import bisect
import math
from dataclasses import dataclass, field, replace

import numpy as np

from banditfleet.common.forecasts.forecast import Forecast, unchecked
from banditfleet.common.forecasts.line import Line

# Forecasts are classed by their mean root, as a share of the usual one. The first class is zero.
_CLASSES = (0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5)
# How many outcomes' worth of belief a raw chance of zero starts with.
_BELIEF = 15
_POWER = 3  # Cube roots of rain are close to normal.
_STANDARD = Forecast.normal(0, 1)


@dataclass(frozen=True)
class Amounts:
    # Of the outcomes above zero: their number; the error of the root against the forecast's mean
    # root; and the square of the error that is left, against the forecast's variance.
    positive: int = 0
    location: Line = Line()
    spread: Line = Line()
    # The same for those that were forecast as certainly zero, which would bend that line: their
    # number, and as x their root.
    surprises: int = 0
    surprise: Line = Line()
    # For each class: its outcomes, and their zeros beyond those that were forecast.
    zeros: list[list[float]] = field(default_factory=lambda: [[0, 0]] * (len(_CLASSES) + 1))

    def after(self, forecast: Forecast, outcome: float, memory: int) -> "Amounts":
        chance, mean, variance = _summary(forecast)
        zeros, index = list(self.zeros), self._class_of(chance, mean)
        seen, excess = (value * (1 - 1 / memory) for value in zeros[index])
        zeros[index] = [seen + 1, excess + (outcome <= 0) - chance]
        if outcome <= 0:
            return replace(self, zeros=zeros)
        samples, root = min(self.positive + 1, memory), outcome ** (1 / _POWER)
        if not mean:
            surprise = self.surprise.after(root, 0, 1 / min(self.surprises + 1, memory))
            return replace(self, surprises=self.surprises + 1, surprise=surprise, zeros=zeros)
        error = root - mean - self.location.at(mean, samples)
        return replace(
            self,
            positive=self.positive + 1,
            location=self.location.after(mean, root - mean, 1 / samples),
            spread=self.spread.after(variance, error * error, 2 / (samples + 1)),
            zeros=zeros,
        )

    def corrected(self, forecast: Forecast, memory: int, *, whole: bool) -> Forecast:
        chance, mean, variance = _summary(forecast)
        seen, excess = self.zeros[self._class_of(chance, mean)]
        chance = min(max(chance + excess / (seen + _BELIEF), 0), 1)
        samples = min(self.positive, memory)
        centre, variance = (
            (mean + self.location.at(mean, samples), self.spread.variance_at(variance, samples))
            if mean
            else (self.surprise.x, self.surprise.xx)
        )
        roots = centre + math.sqrt(variance) * _STANDARD.values
        weights = _STANDARD.weights * (roots > 0)
        if weights.sum() < 1e-3:
            return forecast
        values = np.maximum((roots**_POWER).round(), 1) if whole else roots**_POWER
        values, weights = (
            np.append(0, values),
            np.append(chance, weights * (1 - chance) / weights.sum()),
        )
        return unchecked(values[weights > 0], weights[weights > 0])

    def _class_of(self, chance: float, mean: float) -> int:
        usual = self.location.x or mean or 1
        return bisect.bisect_left(_CLASSES, (1 - chance) * mean / usual)


def _summary(forecast: Forecast) -> tuple[float, float, float]:
    """The chance of zero; and given more than zero, the mean and variance of the root."""
    above = forecast.values > 0
    weights, roots = forecast.weights[above], forecast.values[above] ** (1 / _POWER)
    if (total := float(weights.sum())) < 1e-12:
        return 1.0, 0.0, 0.0
    mean = float(weights @ roots) / total
    # A single value shows no variance, but a larger one has more.
    variance = float(weights @ (roots - mean) ** 2) / total if len(above) > 1 else mean
    return max(1 - total, 0), mean, variance
